"""Stability and sensitivity of PIDs on a plant's linear models. With `late`, an input acts a tick later."""

import numpy as np

from controller.design.margins import FINE_POINTS, SLOWEST, frequencies
from controller.design.pid_fit.law import Pids
from controller.linalg import frequency_response
from controller.model.plant import Linear
from protocol.arrays import Array

MODEL_ERROR = 1.3  # all the loops at once must bear a plant that is this many times stronger, or weaker


class Responses:
    """The plant at each level, on a grid of frequencies."""

    def __init__(self, levels: list[Linear], points: int = FINE_POINTS, slowest: float = SLOWEST) -> None:
        self.grid = frequencies(np.linalg.eigvals(levels[len(levels) // 2].A), points, slowest)
        self._levels, self._z = levels, np.exp(1j * self.grid)
        self.plant = np.array([frequency_response(*level, self._z) for level in levels])

    def sensitivities(self, pids: Pids, late: bool = True) -> np.ndarray:
        """PIDs x levels x frequencies x loops. Each loop is broken with the others closed."""
        law = np.moveaxis(pids.response(self._z) / (self._z if late else 1), 0, -1)
        closed = np.eye(len(pids.kp)) + self.plant * law[:, None, :, None]
        if len(pids.kp) == 1:
            return np.asarray(1 / closed[..., 0])
        if len(pids.kp) == 2:  # written out, which is many times quicker
            own = closed[..., [1, 0], [1, 0]]
            return np.asarray(own / (own.prod(axis=-1) - closed[..., 0, 1] * closed[..., 1, 0])[..., None])
        return np.diagonal(np.linalg.inv(closed), axis1=-2, axis2=-1)

    def peak(self, pids: Pids, late: bool = True) -> float:
        """The worst of all. It is infinite unless each is stable at every level, with the model's error."""
        plants = [at._replace(B=at.B * MODEL_ERROR**power) for at in self._levels for power in (-1, 0, 1)]
        stable = radii(plants, pids, late).max() < 1
        return float(np.abs(self.sensitivities(pids, late)).max()) if stable else np.inf


def radii(levels: list[Linear], pids: Pids, late: bool = True) -> Array:
    """For each PID, the largest pole of its loop at any level."""
    poles = [np.abs(np.linalg.eigvals(pids.loop_matrices(*level, late))).max(axis=1) for level in levels]
    return np.asarray(np.max(poles, axis=0))
