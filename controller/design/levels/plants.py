"""The range model made linear at each of a row of levels."""

from functools import cached_property

import numpy as np

from controller.design.levels.model import RangeModel
from controller.linalg import frequency_response
from protocol.arrays import Array

LEVELS = 9
FREQUENCIES = np.geomspace(3e-4, np.pi, 90)  # radians per tick
_INPUT_POINTS = 65
_SECANT = 0.1  # of the input's span, to each side


class LevelPlants:
    """From effort to output, without the delay. `zone` is 2 x m: the first and the last level.

    Arrays have the level as their first axis.
    """

    def __init__(self, model: RangeModel, zone: Array) -> None:
        self.model, self.zone, curves, units = model, zone, model.curves, model.units
        self.levels = np.linspace(zone[0], zone[1], LEVELS)
        self.holding, self.strength = curves.holding(self.levels), curves.strength(self.levels)
        steps = np.diag((zone[1] - zone[0]) / (2 * LEVELS))
        above, below = (np.clip(self.levels[:, None] + d, zone[0], zone[1]) for d in (steps, -steps))
        rise = (curves.holding(above) - curves.holding(below)) / (above - below).sum(axis=2, keepdims=True)
        self.holding_slope = rise.transpose(0, 2, 1)
        self.inputs = units.of_input(np.linspace(units.u_min, units.u_max, _INPUT_POINTS))
        self.efforts = curves.effort(self.inputs)
        steady = self.input_for(self.holding)
        low, high = (np.clip(steady + d, self.inputs[0], self.inputs[-1]) for d in (-_SECANT, _SECANT))
        self.effort_slope = (curves.effort(high) - curves.effort(low)) / (high - low)
        A, B, self.C = model.system
        self.B = B * self.strength[:, None]
        self.A = A - self.B @ self.holding_slope @ self.C

    def input_for(self, effort: Array) -> Array:
        """Within the limits."""
        columns = zip(np.moveaxis(effort, -1, 0), self.efforts.T, self.inputs.T, strict=True)
        return np.stack([np.interp(*column) for column in columns], axis=-1)

    @cached_property
    def state_response(self) -> np.ndarray:
        """levels x frequencies x states x inputs."""
        z, states = np.exp(1j * FREQUENCIES), np.eye(self.C.shape[1])
        return np.array([frequency_response(A, B, states, z) for A, B in zip(self.A, self.B, strict=True)])

    def size_at(self, frequency: Array) -> Array:
        """The most that each input moves the outputs at the middle level, at that frequency or above."""
        size = np.linalg.norm(self.C @ self.state_response[LEVELS // 2], axis=1)
        envelope = np.log(np.maximum.accumulate(size[::-1])[::-1] + 1e-150)
        return np.exp([np.interp(np.log(frequency), np.log(FREQUENCIES), one) for one in envelope.T]).T

    def whole(self, level: int) -> tuple[Array, Array, Array]:
        """(A, B, C) at one level from input to output, in the plant's own units and with its delay."""
        units, (n, m) = self.model.units, self.B.shape[1:]
        B, line = self.B[level] * self.effort_slope[level] / units.u_span, self.model.delay * m
        C = np.pad(self.C * units.span[:, None], ((0, 0), (0, line)))
        if not line:
            return self.A[level], B, C
        A = np.block(
            [[self.A[level], B @ np.eye(m, line, line - m)], [np.zeros((line, n)), np.eye(line, k=-m)]]
        )
        return A, np.eye(n + line, m, -n), C
