"""The rule *growth*: an error that keeps rising at an even pace, on any time scale.

Its RMS is taken in blocks of 2, 4, 8, … ticks, and each length is judged by its last six blocks. A step's
response levels off, and a passing disturbance grows like a power of time, so neither keeps such a pace.
"""

from collections.abc import Callable
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

LENGTHS = 24


class Pace(NamedTuple):
    scale: Callable[[float], float]  # on which the steps are even
    rise: float  # the least factor from the first block to the last
    each: float  # of the mean step: the least for each
    newest: float  # the same, for the newest


DRIFT, EXPONENTIAL = Pace(float, 1.2, 0.25, 0.6), Pace(log, 8.0, 0.5, 0.8)


class Growth:
    """The lengths take turns, so that each tick closes one block."""

    def __init__(self, drift_block: float) -> None:
        self._drift_block, self._has_waited = drift_block, [True] * LENGTHS
        # Each is a float of its own, to be recycled when it is replaced, however late that is.
        self._energy: list[float] = np.zeros(LENGTHS + 1).tolist()  # squared errors, in the open blocks
        self._rms: list[list[float]] = np.full((LENGTHS, 6), inf).tolist()  # oldest first

    def symptom(self, error: float, limit: float) -> str | None:
        energy, i, length = self._energy, 0, 2.0
        energy[0] += error * error
        while i < LENGTHS - 1 and not self._has_waited[i]:
            self._has_waited[i], i, length = True, i + 1, 2 * length
        self._has_waited[i], rms = False, self._rms[i]
        rms[0], rms[1], rms[2] = rms[1], rms[2], rms[3]
        rms[3], rms[4], rms[5] = rms[4], rms[5], sqrt(energy[i] / length)
        energy[i + 1], energy[i] = energy[i + 1] + energy[i], 0.0
        if rms[5] <= limit or not rms[5] > rms[4] > rms[3] > rms[2] > rms[1] > rms[0] > 0:
            return None
        if length >= self._drift_block and _keeps(DRIFT, rms):
            return "keeps drifting away from its setpoint"
        return "grows exponentially, so the loop is unstable" if _keeps(EXPONENTIAL, rms) else None


def _keeps(pace: Pace, rms: list[float]) -> bool:
    scale, k = pace.scale, 5
    mean = (scale(rms[5]) - scale(rms[0])) / 5
    while k and scale(rms[k]) - scale(rms[k - 1]) > (pace.newest if k == 5 else pace.each) * mean:
        k -= 1
    return not k and rms[5] > pace.rise * rms[0]
