"""A plant made linear at each level of its tables, in the units that its tuning works in."""

from functools import cached_property

import numpy as np

from controller.linalg import frequency_response
from controller.model.plant import Plant
from controller.model.range_model import USUAL_SHARE
from protocol.arrays import Array

FREQUENCIES = np.geomspace(3e-4, np.pi, 90)  # radians per tick


class LevelPlants:
    """From effort to the held outputs in their ranges, without the delay. Arrays are by level first."""

    def __init__(self, plant: Plant) -> None:
        self.plant, held, slopes = plant, plant.roles.held, plant.tables.slopes(plant.tables.levels)
        self.span, self.delay = plant.y_spread[held] / USUAL_SHARE, int(plant.delay.max())
        self.strength, self.effort_slope = slopes.strength, slopes.effort
        self.holding_slope, self.middle = slopes.holding[..., held] * self.span, len(slopes.u) // 2
        self.B, self.C = plant.B * self.strength[:, None], plant.C[held] / self.span[:, None]
        self.A = plant.A - self.B @ self.holding_slope @ self.C

    @cached_property
    def state_response(self) -> np.ndarray:
        """levels x frequencies x states x inputs."""
        z, states = np.exp(1j * FREQUENCIES), np.eye(self.C.shape[1])
        return np.array([frequency_response(A, B, states, z) for A, B in zip(self.A, self.B, strict=True)])

    def size_at(self, frequency: Array) -> Array:
        """The most that each input moves the outputs at the middle level, at that frequency or above."""
        size = np.linalg.norm(self.C @ self.state_response[self.middle], axis=1)
        envelope = np.log(np.maximum.accumulate(size[::-1])[::-1] + 1e-150)
        return np.exp([np.interp(np.log(frequency), np.log(FREQUENCIES), one) for one in envelope.T]).T
