"""A gain's plant as PIDs meet it: paired into loops, and linear at each level."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from controller.core.limits import Limits
from controller.design.rehearsal import input_span
from controller.design.setpoint import steady_shift
from controller.linalg import frequency_response
from controller.model.gain import Gain
from controller.model.plant import Linear
from protocol.arrays import Array

_USABLE_ROOM = 0.8  # of the way to an input's limit: what holding an end of an unlearned range may take
_NEARLY_STEADY = 1e-4  # per tick: off z = 1, where an integrator has no finite gain


class PidPlant:
    """For a gain with a plant that has as many held outputs as inputs.

    Each reading is kept for `staleness` ticks more than the sensors keep it.
    """

    def __init__(self, gain: Gain, limits: Limits, staleness: int = 0) -> None:
        assert gain.plant
        sensors = replace(gain.plant.sensors, interval=gain.plant.sensors.interval + staleness)
        self.gain, self.limits, self.model = gain, limits, replace(gain.plant, sensors=sensors)
        self.u_span = input_span(self.model, limits)
        self._models = [self.model.at(y) for y in self.model.levels]

    @cached_property
    def zone(self) -> Array:
        """2 x held: the least and greatest setpoints that the model speaks for."""
        gain, limits, half = self.gain, self.limits, np.ptp(self.model.zone, axis=0) / 2
        if gain.learned_range is not None:
            return gain.learned_range
        needed = np.abs(steady_shift(gain)[: gain.inputs, gain.roles.held]) @ half
        room = np.maximum(np.minimum(limits.u_max - gain.u0, gain.u0 - limits.u_min), self.u_span / 20)
        return gain.setpoint + np.outer([-1, 1], half) / max((needed / (_USABLE_ROOM * room)).max(), 1.0)

    @cached_property
    def y_span(self) -> Array:
        """Of each loop's output."""
        return np.asarray((self.zone[1] - self.zone[0])[self.paired])

    @cached_property
    def _lasting_gain(self) -> Array:
        """held x inputs. It is read beyond any unstable pole, across which the DC gain changes sign."""
        A, B, C = self._models[len(self._models) // 2]
        z = np.array([1 + _NEARLY_STEADY + 2 * max(np.linalg.eigvals(A).real.max() - 1, 0.0)])
        return frequency_response(A, B, C[self.gain.roles.held], z)[0].real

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
        beat = int(self.model.sensors.interval.max())
        return [_held_for(beat, Linear(A, B, C[self.outputs])) for A, B, C in self._models]


def _held_for(beat: int, model: Linear) -> Linear:
    """A reading that is renewed every `beat` ticks is, on average, the mean of the last so many."""
    A, B, C = model
    p, past = len(C), (beat - 1) * len(C)
    A = np.block([[A, np.zeros((len(A), past))], [np.eye(past, p) @ C, np.eye(past, k=-p)]])
    return Linear(A, np.pad(B, ((0, past), (0, 0))), np.hstack([C, np.tile(np.eye(p), beat - 1)]) / beat)
