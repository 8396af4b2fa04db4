"""One gain, running: its internal model and its law in a single matrix product."""

from dataclasses import dataclass

import numpy as np

from controller.core.linear_filter import WHOLE, LinearFilter, doubles
from controller.model.gain import Gain
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Tracking:
    """How a gain follows a reference r. Each matrix acts on r − y0, over the held outputs."""

    to_state: Array  # E; zero unless G1 has modes that never decay
    to_input: Array  # N
    to_output: Array  # where all the outputs then come to rest


class Controller(LinearFilter):
    """η⁺ = G1·η + G2·col(u − u0, y − y0) + E·(r − y0), and from that new η

        feedback = u0 − K·η⁺,    predicted = y0 + C·η⁺,    feedforward = N·(r − y0).

    The next input is feedback + feedforward, before ξ and the limits. Without `tracking`, r stays at y0.
    """

    def __init__(self, gain: Gain, eta: Array, tracking: Tracking | None = None) -> None:
        n, m, p = gain.states, gain.inputs, gain.outputs
        C = gain.predictor.C if gain.predictor else np.zeros((p, n))
        setpoint, h = gain.setpoint, len(gain.setpoint)
        E = tracking.to_state if tracking else np.zeros((n, h))
        steady = np.vstack([tracking.to_input, tracking.to_output]) if tracking else np.zeros((m + p, h))
        self._centre, self._readout = np.concatenate((gain.u0, gain.y0)), np.concatenate((-gain.K, C))
        update = np.column_stack((gain.G1, gain.G2, E, -gain.G2 @ self._centre - E @ setpoint))
        stacked = np.concatenate((update, self._readout @ update))
        stacked[n:, -1] += self._centre
        super().__init__(stacked, n)
        self.tracks, self.eta = tracking is not None, self._z[:n]
        self.feedback, self.predicted = self.outputs[:m], self.outputs[m:]
        self._sample, self._r = self.inputs[: m + p], self.inputs[m + p :]

        self._z[n + m + p : -1] = setpoint
        self._reference, self._steady = self._z[n + m + p :], np.concatenate((np.zeros(m), gain.y0))
        self._steady_dot = np.column_stack((steady, self._steady - steady @ setpoint)).dot
        self.feedforward, self.target = doubles(self._steady[:m]), doubles(self._steady[m:])

        ahead = stacked[n : n + m].copy()
        self.slopes: list[list[float]] = ahead[:, n : n + m + p].tolist()
        ahead[:, n : n + m + p] = 0.0
        self._ahead_dot, self._known = ahead.dot, np.zeros(m)
        self.known = doubles(self._known)
        self.start_from(eta)

    def start_from(self, eta: Array) -> None:
        self.eta[:] = eta
        self._next[len(eta) :] = self._centre + self._readout @ eta

    def observe(self, sample: memoryview) -> None:
        """Advance by one sample, col(u, y), with u as it was applied."""
        self._sample[WHOLE] = sample
        self._dot(self._z, self._next)
        self.state[WHOLE] = self._new_state

    def follow(self, reference: memoryview) -> None:
        if self.tracks:
            self._r[WHOLE] = reference
            self._steady_dot(self._reference, self._steady)

    def anticipate(self) -> None:
        """Work out `known`, such that after the next sample feedback = known + slopes·col(u, y)."""
        self._ahead_dot(self._z, self._known)
