"""A gain's plant as PIDs meet it: paired into loops, linear at each level, and rehearsed as a gain is."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.core.limits import Limits
from controller.design.crossing import input_span
from controller.design.moves import shaped_ramp
from controller.design.pid_fit.forms import Form
from controller.design.pid_fit.law import Pids, RunningPids
from controller.design.rehearsal import EXERCISES, Outcome, Rehearsal
from controller.design.setpoint import steady_shift
from controller.design.simulator import law_of
from controller.linalg import frequency_response
from controller.model.gain import Gain
from controller.model.plant import Linear, Plant
from protocol.arrays import Array

_USABLE_ROOM = 0.8  # of the way to an input's limit: what holding an end of an unlearned range may take
_NEARLY_STEADY = 1e-4  # per tick: off z = 1, where an integrator has no finite gain
_LOAD_SWING = 0.5  # of the range: a load that moves an output further under the learned gain is made smaller


class Loops(Rehearsal):
    """For a gain that holds a setpoint, with as many held outputs as inputs.

    Each reading is kept for `staleness` ticks more than the sensors keep it.
    """

    def __init__(self, gain: Gain, limits: Limits, staleness: int = 0) -> None:
        assert gain.plant
        sensors = replace(gain.plant.sensors, interval=gain.plant.sensors.interval + staleness)
        plant, held = replace(gain.plant, sensors=sensors), gain.roles.held
        self.gain, self.zone = gain, _zone(gain, plant, limits)
        super().__init__(plant, limits, self.zone, np.ptp(self.zone, axis=0))
        models = [plant.at(y) for y in plant.levels]
        # The steady gain is read beyond any unstable pole, across which it changes sign.
        A, B, C = models[len(models) // 2]
        z = np.array([1 + _NEARLY_STEADY + 2 * max(np.linalg.eigvals(A).real.max() - 1, 0.0)])
        steady = frequency_response(A, B, C[held], z)[0].real * self._u_span / self._y_span[:, None]
        # Each input gets the output with which its relative gain is nearest 1.
        relative = np.maximum(steady.T * np.linalg.pinv(steady), 1e-12)
        self.paired: list[int] = linear_sum_assignment(np.abs(np.log(relative)))[1].tolist()
        self.outputs, self.unit_kp = [held[j] for j in self.paired], self._u_span / self._y_span[self.paired]
        self.signs = np.where(np.diag(steady[self.paired]) < 0, -1.0, 1.0)
        self.levels = [_held_for(int(sensors.interval.max()), A, B, C[self.outputs]) for A, B, C in models]
        # A setpoint seldom lies on one of the sensor's steps, and between two of them an integrator hunts.
        offsets = np.linspace(-0.5, 0.5, len(EXERCISES), endpoint=False)
        self.grid = self.grid + np.outer(offsets, sensors.resolution)
        moves = zip(self.starts, self.goals, strict=True)
        ramps = np.array([shaped_ramp(gain, start, goal, limits) for start, goal in moves])
        # In a narrow range, a share of a strong actuator is more than any law can hold.
        self.load *= np.minimum(_LOAD_SWING / self.of(law_of(gain), ramps).swing, 1.0).T
        self.learned = self.of(law_of(gain), ramps)

    def of_pids(self, pids: Pids, forms: tuple[Form, ...]) -> Outcome:
        """The laws are in the order of `Pids.in_forms`."""
        return self.of(partial(RunningPids, pids, forms, self.limits, self.paired))


def _zone(gain: Gain, plant: Plant, limits: Limits) -> Array:
    """2 x held: the least and greatest setpoints that the model speaks for."""
    if plant.learned_range is not None:
        return plant.learned_range
    half = np.ptp(plant.zone, axis=0) / 2
    needed = np.abs(steady_shift(gain)[: gain.inputs, gain.roles.held]) @ half
    room = np.minimum(limits.u_max - gain.u0, gain.u0 - limits.u_min).clip(input_span(plant, limits) / 20)
    return gain.setpoint + np.outer([-1, 1], half) / max((needed / (_USABLE_ROOM * room)).max(), 1.0)


def _held_for(beat: int, A: Array, B: Array, C: Array) -> Linear:
    """A reading that is renewed every `beat` ticks is, on average, the mean of the last so many."""
    p, past = len(C), (beat - 1) * len(C)
    A = np.block([[A, np.zeros((len(A), past))], [np.eye(past, p) @ C, np.eye(past, k=-p)]])
    return Linear(A, np.pad(B, ((0, past), (0, 0))), np.hstack([C, np.tile(np.eye(p), beat - 1)]) / beat)
