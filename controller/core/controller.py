"""The law, running: one matrix product, and around it the tables of a gain that has them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.core.curves import Chain, InputCurves
from controller.core.linear_filter import WHOLE, LinearFilter, doubles
from controller.model.gain import Gain
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Tracking:
    """How a linear gain follows a reference r. Each matrix acts on r − y0, over the held outputs."""

    to_state: Array  # E; zero unless G1 has modes that never decay
    to_input: Array  # N
    to_output: Array  # where all the outputs then come to rest


def equations(gain: Gain, tracking: Tracking | None) -> tuple[Array, Array]:
    """(η⁺, the readout) as matrices on col(η, signals, r, 1).

    The readout has the predicted y, the target y, and a block for each input. With no schedule that block is
    the demand. With one it has each level's demand but for the terms in `steady`, and then the load.
    """
    n, m, p, held, schedule = gain.states, gain.inputs, gain.outputs, gain.roles.held, gain.schedule
    sizes = np.cumsum([n, 2 * m if schedule else m, p, len(held)])
    eta, inputs, y, r, one = np.split(np.eye(sizes[-1] + 1), sizes)
    centre = (schedule.tables.centre if schedule else gain.y0)[:, None] * one
    offset, moves = r - centre[held], np.eye(p)[:, held]
    if schedule:
        update = schedule.G1 @ eta + schedule.G2 @ np.vstack([inputs, y - centre])
        demands = -schedule.K @ (eta - schedule.rest[:, :p] @ moves @ offset)
        blocks = np.concatenate([demands, [schedule.load @ eta]]).transpose(1, 0, 2)
        if gain.plant and gain.roles.has_free:
            moves = gain.plant.output_slopes
    else:
        follows = tracking or Tracking(*(np.zeros((rows, len(held))) for rows in (n, m, p)))
        u0, moves = gain.u0[:, None] * one, follows.to_output
        update = gain.G1 @ eta + gain.G2 @ np.vstack([inputs - u0, y - centre]) + follows.to_state @ offset
        blocks = (u0 - gain.K @ eta + follows.to_input @ offset)[:, None]
    target = (gain.y0 - moves @ gain.setpoint)[:, None] * one + moves @ r
    return update, np.vstack([centre + gain.C @ eta, target, *blocks])


class Controller(LinearFilter):
    """η⁺ = G1·η + G2·col(u − u0, y − y0) + E·(r − y0), and demand = u0 − K·η⁺ + N·(r − y0).

    With a schedule, the equations are `Schedule`'s. The demand is the next input before ξ and the limits.
    A linear gain without `tracking` ignores r.
    """

    def __init__(self, gain: Gain, eta: Array, tracking: Tracking | None = None) -> None:
        (update, readout), n, m, p = equations(gain, tracking), gain.states, gain.inputs, gain.outputs
        after = readout @ np.vstack([update, np.eye(update.shape[1])[n:]])
        super().__init__(np.vstack([update, after]), n)
        signals = m + p + (m if gain.schedule else 0)
        self.u_step = gain.u_step
        self.tracks, self.eta = bool(tracking or gain.schedule), self._z[:n]
        self._signals, self._r = self.inputs[:signals], self.inputs[signals:]
        self._readout_dot, self._readout = readout.dot, self._next[n:]
        self.predicted, self.target = self.outputs[:p], self.outputs[p : 2 * p]
        self.demand = self.outputs[2 * p :]
        # A block is linear in the signals: a part that is known before the sample, and its slopes.
        known = after[2 * p :].copy()
        self._slopes: list[list[float]] = known[:, n : n + signals].tolist()
        known[:, n : n + signals] = 0.0
        self._known_dot, self._known = known.dot, np.zeros(len(known))
        self._ahead, self._foreseen, self._steady = doubles(self._known), [0.0] * m, [0.0] * m
        self._curves: list[InputCurves] = []
        self._chains: list[Chain] = []
        if schedule := gain.schedule:
            blocks = (np.split(a, m) for a in (self._readout[2 * p :], self._known, np.array(self._slopes)))
            self._curves = [InputCurves(schedule, i, *own) for i, own in enumerate(zip(*blocks, strict=True))]
            self._chains = [Chain(schedule.tables, chain, self._curves) for chain in schedule.tables.chains]
            self._steady, self._wanted = [0.0] * (schedule.rest.shape[1] - p), [0.0] * m
            self._y, self.demand = self._signals[2 * m :], doubles(np.zeros(m))
            self._acting = self.state[n - m :] if schedule.delay else self._signals
        self._r[WHOLE] = doubles(gain.setpoint.copy())
        self.start_from(eta)

    def start_from(self, eta: Array) -> None:
        self.eta[:] = eta
        self._readout_dot(self._z, self._readout)
        for curves in self._curves:
            curves.move_to(self.predicted)
        self.follow(self._r)

    def follow(self, reference: memoryview) -> None:
        self._r[WHOLE] = reference
        self._readout_dot(self._z, self._readout)
        i = len(self._curves)
        while i:
            i -= 1
            self._curves[i].aim(self.target)
        self._command()

    def observe(self, sample: memoryview) -> None:
        """Advance by one sample, col(u, y), with u as it was applied."""
        if self._curves:
            self._shape(sample)
        else:
            self._signals[WHOLE] = sample
        self._dot(self._z, self._next)
        self.state[WHOLE] = self._new_state
        if self._curves:
            self._command()

    def anticipate(self) -> None:
        """Do the work on the next sample that does not need it."""
        self._known_dot(self._z, self._known)

    def foresee(self, sample: list[float]) -> list[float]:
        """The demand that `observe` will come to. Call it once, after `anticipate`."""
        i = len(self._foreseen)
        if self._curves:
            self._shape(sample)
            while i:
                i -= 1
                self._steady[i] = self._curves[i].foresee(self._signals)
            self._demand(self._foreseen, True)
            return self._foreseen
        while i:
            i -= 1
            total, slopes, j = self._ahead[i], self._slopes[i], len(sample)
            while j:
                j -= 1
                total += slopes[j] * sample[j]
            self._foreseen[i] = total
        return self._foreseen

    def _shape(self, sample: Any) -> None:
        """From col(u, y) to the signals col(effort, force, y)."""
        m, i = len(self._curves), len(self._y)
        while i:
            i -= 1
            self._y[i] = sample[m + i]
        while i < m:
            curves = self._curves[i]
            self._signals[i] = curves.effort(sample[i])
            surplus = self._acting[i] - curves.move_to(self._y)
            self._signals[m + i] = curves.strength * surplus
            i += 1

    def _command(self) -> None:
        i = len(self._curves)
        while i:
            i -= 1
            self._steady[i] = self._curves[i].steady(self._curves[i].now[-1])
        self._demand(self.demand, False)

    def _demand(self, demand: Any, ahead: bool) -> None:
        """From the steady efforts, and each input's block as it is now or ahead."""
        curves, chains, i, k = self._curves, self._chains, len(self._curves), len(self._chains)
        while k:
            k -= 1
            chains[k].share_out(self._steady)
        while i:
            i -= 1
            self._wanted[i] = curves[i].wanted(curves[i].ahead if ahead else curves[i].now, self._steady)
        while k < len(chains):
            chains[k].settle(self._wanted, self._steady)
            k += 1
        while i < len(curves):
            demand[i] = curves[i].input_for(self._wanted[i])
            i += 1
