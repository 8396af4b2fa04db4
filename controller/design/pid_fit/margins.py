"""Stability and margins of PIDs on a plant's linear models. A loop is broken with the others closed."""

import numpy as np

from controller.design.margins import FINE_POINTS, SLOWEST, Margins, frequencies, margins
from controller.design.pid_fit.law import Pids
from controller.linalg import frequency_response
from controller.model.plant import Linear
from protocol.arrays import Array

MODEL_ERROR = 1.3  # all the loops at once must bear a plant that is this many times stronger, or weaker


class Responses:
    """The plant at each level, on a grid of frequencies."""

    def __init__(self, levels: list[Linear], points: int = FINE_POINTS, slowest: float = SLOWEST) -> None:
        self.frequencies = frequencies(np.linalg.eigvals(levels[len(levels) // 2].A), points, slowest)
        self._z = np.exp(1j * self.frequencies)
        self.plant = np.array([frequency_response(*level, self._z) for level in levels])

    def sensitivities(self, pids: Pids, late: bool = True) -> np.ndarray:
        """PIDs x levels x frequencies x loops. With `late`, an input acts a tick after its reading."""
        law = np.moveaxis(pids.response(self._z) / (self._z if late else 1), 0, -1)
        closed = np.eye(len(pids.kp)) + self.plant * law[:, None, :, None]
        if len(pids.kp) == 1:
            return np.asarray(1 / closed[..., 0])
        if len(pids.kp) == 2:  # written out, which is many times quicker
            own = closed[..., [1, 0], [1, 0]]
            return np.asarray(own / (own.prod(axis=-1) - closed[..., 0, 1] * closed[..., 1, 0])[..., None])
        return np.diagonal(np.linalg.inv(closed), axis1=-2, axis2=-1)

    def peaks(self, pids: Pids, late: bool = True) -> Array:
        """Of the sensitivity, for each PID. It says nothing of a loop that is unstable."""
        return np.asarray(np.abs(self.sensitivities(pids, late)).reshape(pids.number, -1).max(axis=1))

    def margins(self, pid: Pids) -> Margins:
        """Of one PID, whose loop is stable."""
        return margins(self.frequencies, self.sensitivities(pid)[0])


def radii(levels: list[Linear], pids: Pids, late: bool = True) -> Array:
    """For each PID, the largest pole of its loop at any level."""
    poles = [np.abs(np.linalg.eigvals(pids.loop_matrices(*level, late))).max(axis=1) for level in levels]
    return np.asarray(np.max(poles, axis=0))


def is_stable(levels: list[Linear], pids: Pids, late: bool = True) -> bool:
    """Whether all are, at every level and with the model's error."""
    strengths = (1 / MODEL_ERROR, 1.0, MODEL_ERROR)
    plants = [level._replace(B=level.B * strength) for level in levels for strength in strengths]
    return bool(radii(plants, pids, late).max() < 1)
