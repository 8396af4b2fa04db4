"""A gain's model as PIDs meet it: paired into loops, linear at each level, and whole for a simulation."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.core.limits import Limits
from controller.design.closed_loop import plant_model
from controller.design.fed_back import fed_back_part
from controller.design.levels.model import RangeModel, Sensors, Term
from controller.design.levels.plants import LEVELS
from controller.design.levels.rehearsal import LONGEST_CROSSING
from controller.design.moves import known_span
from controller.design.setpoint import outputs_at, steady_shift
from controller.linalg import frequency_response
from controller.model.gain import Gain, at_level
from protocol.arrays import Array

SPREADS_IN_INPUT_SPAN = 6.0  # where no survey has used the inputs' whole span
_USABLE_ROOM = 0.8  # of the way to an input's limit: what holding an end of an unsurveyed range may take
_SLEW = 0.5  # of the input's span: how far a rate-limited input must go in a crossing
_NEARLY_STEADY = 1e-4  # per tick: off z = 1, where an integrator has no finite gain
_FAR = 1e3  # times their own length, by which a table's end segments are carried on
_STANDSTILL = 1e-4  # of the range, in a tick


class Linear(NamedTuple):
    A: Array
    B: Array
    C: Array


class PidPlant:
    """For a gain with a predictor and as many held outputs as inputs.

    `surveyed` adds what only a survey's own model has: dry friction, and the sensors' steps and rates.
    Each reading is kept for `staleness` ticks more than the sensors keep it.
    """

    def __init__(
        self, gain: Gain, limits: Limits, surveyed: RangeModel | None = None, staleness: int = 0
    ) -> None:
        assert gain.predictor
        self.gain, self.limits, self._predictor = gain, limits, gain.predictor
        self.u_span = limits.u_max - limits.u_min
        if gain.predictor.learned_range is None:
            self.u_span = np.minimum(self.u_span, SPREADS_IN_INPUT_SPAN * gain.predictor.u_spread)
        p, held = gain.outputs, gain.roles.held
        self.sensors = Sensors(np.sqrt(np.abs(np.diag(gain.predictor.innovation))), np.zeros(p), np.ones(p))
        self.friction = np.zeros(gain.inputs)  # as an effort
        if surveyed:
            self.sensors.noise[held] = surveyed.sensors.noise * surveyed.units.span
            self.sensors.resolution[held] = surveyed.sensors.resolution * surveyed.units.span
            self.sensors.interval[held] = surveyed.sensors.interval
            unit = 1.0 if gain.schedule else surveyed.units.u_span
            self.friction = np.abs(surveyed.curves.terms[:, Term.FRICTION_ON_MOTION]) * unit
        self.beat = int(self.sensors.interval.max()) + staleness  # ticks from one new reading to the next

    @cached_property
    def zone(self) -> Array:
        """2 x held: the least and greatest setpoints that the model speaks for."""
        gain, limits = self.gain, self.limits
        if self._predictor.learned_range is not None:
            return self._predictor.learned_range
        half = known_span(gain) / 2
        needed = np.abs(steady_shift(gain)[: gain.inputs, gain.roles.held]) @ half
        room = np.maximum(np.minimum(limits.u_max - gain.u0, gain.u0 - limits.u_min), self.u_span / 20)
        return gain.setpoint + np.outer([-1, 1], half) / max((needed / (_USABLE_ROOM * room)).max(), 1.0)

    @cached_property
    def y_span(self) -> Array:
        """Of each loop's output."""
        return np.asarray((self.zone[1] - self.zone[0])[self.paired])

    @cached_property
    def _models(self) -> list[Linear]:
        """To the held outputs, at each level."""
        gains = [self.gain]
        if self.gain.schedule:
            setpoints = np.linspace(self.zone[0], self.zone[1], LEVELS)
            gains = [at_level(self.gain, outputs_at(self.gain, y)) for y in setpoints]
        models = []
        for part in map(fed_back_part, gains):
            assert part.predictor
            A, B, C, _ = plant_model(part, part.predictor)
            seen = _seen(A, C)
            models.append(Linear(A[np.ix_(seen, seen)], B[seen], C[part.roles.held][:, seen]))
        return models

    @cached_property
    def _lasting_gain(self) -> Array:
        """held x inputs. It is read beyond any unstable pole, across which the DC gain changes sign."""
        A, B, C = self._models[len(self._models) // 2]
        growth = max(np.linalg.eigvals(A).real.max() - 1, 0.0)
        return frequency_response(A, B, C, np.array([1 + _NEARLY_STEADY + 2 * growth]))[0].real

    @cached_property
    def paired(self) -> list[int]:
        """For each input, which of the held outputs it holds: those whose relative gains are nearest 1."""
        gain = self._lasting_gain * self.u_span / (self.zone[1] - self.zone[0])[:, None]
        relative = gain.T * np.linalg.pinv(gain)
        return [int(j) for j in linear_sum_assignment(np.abs(np.log(np.maximum(relative, 1e-12))))[1]]

    @cached_property
    def outputs(self) -> list[int]:
        """The same, as indices into y."""
        return [self.gain.roles.held[j] for j in self.paired]

    @cached_property
    def signs(self) -> Array:
        """−1 for a loop in which more input lowers the output."""
        return np.where(np.diag(self._lasting_gain[self.paired]) < 0, -1.0, 1.0)

    @cached_property
    def levels(self) -> list[Linear]:
        """From each input to the reading of its own output."""
        return [_held_for(self.beat, Linear(A, B, C[self.paired])) for A, B, C in self._models]

    def crossing_time(self) -> float:
        """Ticks in which full input takes every output from the middle of the zone to its edge."""
        A, B, C = self.levels[len(self.levels) // 2]
        u, times = self.rest(self.zone.mean(axis=0))[0], []
        for room in (self.limits.u_max - u, u - self.limits.u_min):
            push = B * np.clip(room, 0, self.u_span)
            x, there = push, np.zeros(len(u), dtype=bool)
            response: list[Array] = []
            while len(response) < LONGEST_CROSSING and not there.all():
                response.append(np.abs(np.diag(C @ x)) / self.y_span)
                x, there = A @ x + push, there | (response[-1] > 0.5)
            # An edge that is out of reach is replaced by most of what is reached.
            edge = np.minimum(0.5, 0.9 * np.max(response, axis=0))
            times.append(1 + (np.array(response) >= edge).argmax(axis=0).max())
        slewing = min(_SLEW * (self.u_span / self.limits.u_step).max(), LONGEST_CROSSING)
        return float(np.sqrt(np.prod(times)) + slewing)

    def rest(self, setpoint: Array) -> tuple[Array, Array]:
        """(u, y) at rest. u may lie past a limit."""
        gain, y = self.gain, outputs_at(self.gain, setpoint)
        if gain.schedule:
            return gain.schedule.holding_input(y), y
        return gain.u0 + steady_shift(gain)[: gain.inputs, gain.roles.held] @ (setpoint - gain.setpoint), y


class RunningPlant:
    """Copies of the model, curves and friction included. Signals are channels x laws x cases.

    `eta` (states x cases) is the gain's η at rest. A linear model's effort is u − u0.
    """

    def __init__(self, plant: PidPlant, eta: Array, laws: int) -> None:
        gain, self._schedule = plant.gain, plant.gain.schedule
        assert gain.predictor
        m, source, fed_back = gain.inputs, self._schedule or gain, gain.roles.fed_back
        C = gain.predictor.C * np.isin(range(gain.outputs), fed_back)[:, None]
        seen = _seen(gain.G1 + gain.G2[:, m:] @ C, C)
        driving, by_output = source.G2[:, : -gain.outputs], source.G2[:, -gain.outputs :]
        # A measured load stays at y0, which need not be a schedule's centre.
        centre = self._schedule.centre if self._schedule else gain.y0
        self._origin = np.where(np.isin(range(gain.outputs), fed_back), centre, gain.y0)[:, None, None]
        constant = by_output @ (self._origin.ravel() - centre)
        update = np.column_stack([(source.G1 + by_output @ C)[:, seen], driving, constant])[seen]
        self._update, self._C, self._n = update, C[:, seen], int(seen.sum())
        self._z = np.ones((update.shape[1], laws, eta.shape[1]))
        self._z[: self._n] = eta[seen][:, None]
        self._u0, self._centre = gain.u0[:, None, None], centre[:, None, None]
        self._outputs, self._friction = plant.outputs, plant.friction[:, None, None]
        self._standstill, self._signs = _STANDSTILL * plant.y_span[:, None, None], plant.signs[:, None, None]
        self.y = self._before = self._read()
        if schedule := self._schedule:
            self._efforts = _tables(schedule.inputs, schedule.efforts)
            self._holding = _tables(schedule.levels[:, schedule.paired], schedule.holding)

    def _read(self) -> Array:
        return self._origin + _times(self._C, self._z[: self._n])

    def effort(self, u: Array) -> Array:
        if not self._schedule:
            return u - self._u0
        return np.array([np.interp(one, *table) for one, table in zip(u, self._efforts, strict=True)])

    def step(self, u: Array, load: Array, strength: Array) -> None:
        """`load` adds to the effort, and `strength` multiplies what that does."""
        z, n, m, schedule = self._z, self._n, len(u), self._schedule
        surplus = self.effort(u)
        if schedule:
            z[n : n + m] = surplus
            surplus = z[n - m : n].copy() if schedule.delay else surplus
            strength = strength * np.ones_like(surplus)
            for i, j in enumerate(schedule.paired):
                surplus[i] -= np.interp(self.y[j], *self._holding[i])
                strength[i] *= np.interp(self.y[j], schedule.levels[:, j], schedule.strength[:, i])
            if schedule.coupling.any():
                surplus -= _times(schedule.coupling, self.y - self._centre)
        surplus = surplus + load
        if self._friction.any():
            surplus -= self._rubbing(surplus)
        z[-m - 1 : -1] = strength * surplus
        z[:n] = _times(self._update, z)
        self._before, self.y = self.y, self._read()

    def _rubbing(self, push: Array) -> Array:
        motion, most = self._signs * (self.y - self._before)[self._outputs], self._friction
        return np.where(np.abs(motion) > self._standstill, most * np.sign(motion), np.clip(push, -most, most))


def _times(matrix: Array, signals: Array) -> Array:
    return (matrix @ signals.reshape(len(signals), -1)).reshape(-1, *signals.shape[1:])


def _tables(points: Array, values: Array) -> list[tuple[Array, Array]]:
    """A pair of columns for each channel, with the end segments carried far on for `np.interp`."""
    longer = (
        np.vstack([t[0] + _FAR * (t[0] - t[1]), t, t[-1] + _FAR * (t[-1] - t[-2])]).T.copy()
        for t in (points, values)
    )
    return list(zip(*longer, strict=True))


def _seen(A: Array, C: Array) -> np.ndarray:
    """The states with a path to an output. The rest of η is the gain's own observer."""
    seen = C.any(axis=0)
    for _ in A:
        seen = seen | A[seen].any(axis=0)
    return np.asarray(seen)


def _held_for(beat: int, model: Linear) -> Linear:
    """A reading that is renewed every `beat` ticks is, on average, the mean of the last so many."""
    A, B, C = model
    p, past = len(C), (beat - 1) * len(C)
    A = np.block([[A, np.zeros((len(A), past))], [np.eye(past, p) @ C, np.eye(past, k=-p)]])
    return Linear(A, np.pad(B, ((0, past), (0, 0))), np.hstack([C, np.tile(np.eye(p), beat - 1)]) / beat)
