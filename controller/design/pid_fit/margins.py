"""Stability and margins of PIDs on a plant's linear models. A loop is broken with the others closed."""

from typing import NamedTuple

import numpy as np

from controller.design.pid_fit.law import Pids
from controller.design.pid_fit.plant import Linear
from controller.linalg import frequency_response
from protocol.arrays import Array

MODEL_ERROR = 1.3  # all the loops at once must bear a plant that is this many times stronger, or weaker
_SLOWEST = 1e-5  # radians per tick
_RINGING = 0.9  # the radius of a pole whose peak could fall between the points of a grid
_WIDTHS = np.geomspace(0.3, 30, 10)  # of such a peak: where points are added, to each side
_FINE_POINTS = 1500


class Margins(NamedTuple):
    """Each has the worst over the levels, for each loop. Where nothing limits one, it is infinite."""

    gain_up: Array  # the factor by which the gain may rise
    gain_down: Array  # the factor by which it may be divided
    phase: Array  # degrees
    delay: Array  # ticks


class Responses:
    """The plant at each level, on a grid of frequencies."""

    def __init__(self, levels: list[Linear], points: int = _FINE_POINTS, slowest: float = _SLOWEST) -> None:
        poles = np.linalg.eigvals(levels[len(levels) // 2].A)
        poles = poles[(np.abs(poles) > _RINGING) & (poles.imag > 0)]
        near = np.angle(poles) + np.outer([*-_WIDTHS, 0.0, *_WIDTHS], np.abs(1 - np.abs(poles)) + 1e-6)
        grid = np.concatenate([np.geomspace(slowest, np.pi, points), near.ravel()])
        self.levels, self.frequencies = levels, np.unique(np.clip(grid, slowest, np.pi))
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
        loops = 1 / self.sensitivities(pid)[0].transpose(0, 2, 1) - 1
        each = [[_margins(self.frequencies, loop) for loop in level] for level in loops]
        return Margins(*np.min(each, axis=0).T)


def radii(levels: list[Linear], pids: Pids, late: bool = True) -> Array:
    """For each PID, the largest pole of its loop at any level."""
    poles = [np.abs(np.linalg.eigvals(pids.loop_matrices(*level, late))).max(axis=1) for level in levels]
    return np.asarray(np.max(poles, axis=0))


def is_stable(levels: list[Linear], pids: Pids, late: bool = True) -> bool:
    """Whether all are, at every level and with the model's error."""
    strengths = (1 / MODEL_ERROR, 1.0, MODEL_ERROR)
    plants = [level._replace(B=level.B * strength) for level in levels for strength in strengths]
    return bool(radii(plants, pids, late).max() < 1)


def _margins(frequencies: Array, loop: np.ndarray) -> tuple[float, ...]:
    on_axis = -np.append(_where_zero(loop.imag, loop.real), loop[-1].real)  # it is real at π
    size = np.log(np.abs(loop))
    lag = (_where_zero(size, np.unwrap(np.angle(loop))) + np.pi) % (2 * np.pi)
    return (
        (1 / on_axis[(on_axis > 0) & (on_axis < 1)]).min(initial=np.inf),
        on_axis[on_axis > 1].min(initial=np.inf),
        np.degrees(np.minimum(lag, 2 * np.pi - lag)).min(initial=np.inf),
        (lag / _where_zero(size, frequencies)).min(initial=np.inf),
    )


def _where_zero(curve: Array, values: Array) -> Array:
    k = np.flatnonzero(curve[:-1] * curve[1:] < 0)
    return np.asarray(values[k] + (values[k + 1] - values[k]) * curve[k] / (curve[k] - curve[k + 1]))
