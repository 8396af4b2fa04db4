"""How far a loop is from unstable. Each loop is broken in turn, with the others closed."""

from typing import NamedTuple

import numpy as np

from protocol.arrays import Array

THIN_GAIN, THIN_PHASE = 1.3, 14.0  # a factor, and degrees: a margin below either is called thin
FINE_POINTS, SLOWEST = 1500, 3e-6  # frequencies; radians per tick
_RINGING = 0.9  # the radius of a pole whose peak could fall between the points of a grid
_WIDTHS = np.geomspace(0.3, 30, 10)  # of such a peak: where points are added, to each side


class Margins(NamedTuple):
    """For each loop. Where nothing limits one, it is infinite."""

    peak: Array  # of the sensitivity
    gain_up: Array  # the factor by which the gain may rise
    gain_down: Array  # the factor by which it may be divided
    phase: Array  # degrees
    delay: Array  # ticks

    @property
    def gain(self) -> Array:
        """The factor by which the gain may change either way."""
        return np.minimum(self.gain_up, self.gain_down)


def disk_margin(sensitivity: np.ndarray) -> tuple[float, float]:
    """(a factor in gain, degrees) that all the loops bear at once, from S as frequencies x loops x loops."""
    radius = 1 / np.linalg.norm(2 * sensitivity - np.eye(sensitivity.shape[-1]), 2, axis=(1, 2)).max()
    return (1 + radius) / (1 - radius) if radius < 1 else np.inf, np.degrees(2 * np.arctan(min(radius, 1)))


def frequencies(poles: np.ndarray, points: int = FINE_POINTS, slowest: float = SLOWEST) -> Array:
    """A grid in radians per tick, which is denser near a pole that rings."""
    poles = poles[(np.abs(poles) > _RINGING) & (poles.imag > 0)]
    near = np.angle(poles) + np.outer([*-_WIDTHS, 0.0, *_WIDTHS], np.abs(1 - np.abs(poles)) + 1e-6)
    return np.unique(np.clip(np.r_[np.geomspace(slowest, np.pi, points), near.ravel()], slowest, np.pi))


def margins(grid: Array, sensitivity: np.ndarray, to_nyquist: bool = True) -> Margins:
    """Of a stable loop, from the diagonal of S as frequencies x loops. Of a stack of those, the worst."""
    levels = sensitivity.reshape(-1, *sensitivity.shape[-2:])
    each = [[_crossings(grid, 1 / S - 1, to_nyquist) for S in level.T] for level in levels]
    return Margins(np.abs(levels).max(axis=(0, 1)), *np.min(each, axis=0).T)


def _crossings(grid: Array, loop: np.ndarray, to_nyquist: bool) -> tuple[float, ...]:
    on_axis = -np.append(_where_zero(loop.imag, loop.real), loop[-1].real * to_nyquist)  # it is real at π
    size = np.log(np.abs(loop) + np.finfo(float).tiny)
    lag = (_where_zero(size, np.unwrap(np.angle(loop))) + np.pi) % (2 * np.pi)
    return (
        (1 / on_axis[(on_axis > 0) & (on_axis < 1)]).min(initial=np.inf),
        on_axis[on_axis > 1].min(initial=np.inf),
        np.degrees(np.minimum(lag, 2 * np.pi - lag)).min(initial=np.inf),
        (lag / _where_zero(size, grid)).min(initial=np.inf),
    )


def _where_zero(curve: Array, values: Array) -> Array:
    k = np.flatnonzero(curve[:-1] * curve[1:] < 0)
    return np.asarray(values[k] + (values[k + 1] - values[k]) * curve[k] / (curve[k] - curve[k + 1]))
