"""All that a learner may see: the inputs that were applied and the outputs that were measured."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Record:
    """Row k holds y(k) and the input in force from k to k + 1. Every value is finite."""

    u: Array  # samples x m
    y: Array  # samples x p
    breaks: tuple[int, ...] = ()  # ascending rows that do not follow the row before: never regress across one

    def __len__(self) -> int:
        return len(self.u)

    def stretches(self) -> list[slice]:
        """The unbroken runs of rows."""
        return [slice(a, b) for a, b in pairwise((0, *self.breaks, len(self))) if b > a]

    def longest_holds(self) -> Array:
        """For each output, the most rows in a row that repeat the reading before them."""
        changes = [np.flatnonzero(np.r_[True, np.diff(y) != 0, True]) for y in self.y.T]
        return np.array([np.diff(rows).max() - 1.0 for rows in changes])

    def rows(self, start: int, stop: int) -> "Record":
        """The part from row `start` up to row `stop`."""
        breaks = tuple(row - start for row in self.breaks if start < row < stop)
        return Record(self.u[start:stop], self.y[start:stop], breaks)
