"""The rehearsal by which a gain is tuned, played with PIDs and with the gain itself."""

from functools import partial

import numpy as np

from controller.design.moves import shaped_ramp
from controller.design.pid_fit.forms import Form
from controller.design.pid_fit.law import Pids, RunningPids
from controller.design.pid_fit.plant import PidPlant
from controller.design.rehearsal import EXERCISES, Outcome, Rehearsal
from controller.design.simulator import law_of
from protocol.arrays import Array

_LOAD_SWING = 0.5  # of the range: a load that moves an output further under the learned gain is made smaller
# A long move winds the integral up, which then acts as a load does. So loads count as much as steps.
_WEIGHTS = [1 / sum(other.loaded == one.loaded for other in EXERCISES) for one in EXERCISES]


class PidRehearsal(Rehearsal):
    """The gain must hold a setpoint."""

    def __init__(self, loops: PidPlant) -> None:
        super().__init__(loops.model, loops.limits, loops.zone, np.ptp(loops.zone, axis=0))
        self.loops, moves = loops, zip(self.starts, self.goals, strict=True)
        self._ramps = np.array([shaped_ramp(loops.gain, start, goal, self.limits) for start, goal in moves])
        # A setpoint seldom lies on one of the sensor's steps, and between two of them an integrator hunts.
        offsets = np.linspace(-0.5, 0.5, len(EXERCISES), endpoint=False)
        self.grid = self.grid + np.outer(offsets, loops.model.sensors.resolution)
        # In a narrow range, a share of a strong actuator is more than any law can hold.
        self.load *= np.minimum(_LOAD_SWING / self.of_gain().swing, 1.0).T

    def of_gain(self) -> Outcome:
        """With the daemon's shaping of large moves."""
        return self.of(law_of(self.loops.gain), self._ramps)

    def of_pids(self, pids: Pids, forms: tuple[Form, ...]) -> Outcome:
        """The laws are in the order of `Pids.in_forms`."""
        return self.of(partial(RunningPids, pids, forms, self.limits, self.loops.paired))


def demerit(outcome: Outcome, integral_time: Array) -> Array:
    """For each PID, what a search should minimise: the costs, with overshoot and straying priced in.

    The error that is left fades in about the integral time. Unpriced, it would favour a creeping PID.
    """
    overshoot, straying = outcome.surcharges
    costs = (outcome.costs + outcome.left * integral_time[:, None]) * straying
    return np.asarray(np.exp(np.average(np.log(costs), axis=1, weights=_WEIGHTS)) * overshoot.max(axis=1))
