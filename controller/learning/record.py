"""All that a learner may see: the inputs that were applied and the outputs that were measured."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from protocol.arrays import Array

BLOCK_ROWS = 8192  # work is done in blocks, so memory does not grow with the record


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

    def ages(self) -> np.ndarray:
        """For each row, how many rows of its own stretch come before it."""
        starts = np.zeros(len(self), dtype=int)
        breaks = [row for row in self.breaks if 0 < row < len(self)]
        starts[breaks] = breaks
        return np.arange(len(self)) - np.maximum.accumulate(starts)

    def longest_holds(self) -> Array:
        """For each output, the most rows in a row that repeat the reading before them."""
        changes = [np.flatnonzero(np.r_[True, np.diff(y) != 0, True]) for y in self.y.T]
        return np.array([np.diff(rows).max() - 1.0 for rows in changes])

    def rows(self, start: int, stop: int) -> "Record":
        """The part from row `start` up to row `stop`."""
        breaks = tuple(row - start for row in self.breaks if start < row < stop)
        return Record(self.u[start:stop], self.y[start:stop], breaks)

    def select(self, rows: np.ndarray) -> "Record":
        """The given ascending rows, with a break wherever one does not follow the one before."""
        broken = (np.diff(rows) != 1) | (self.ages()[rows[1:]] == 0)
        return Record(self.u[rows], self.y[rows], tuple((np.flatnonzero(broken) + 1).tolist()))

    def delayed(self, delays: tuple[int, ...], skip: int = 0) -> "Record":
        """Each input moved to the row where it acts. Each stretch loses at least `skip` first rows."""
        rows = np.flatnonzero(self.ages() >= max(skip, *delays))
        u = np.column_stack([self.u[rows - delay, channel] for channel, delay in enumerate(delays)])
        return replace(self.select(rows), u=u)

    def blocks(self) -> Iterator["Record"]:
        """Near-equal parts of at most BLOCK_ROWS."""
        count = -(-len(self) // BLOCK_ROWS)
        for index in range(count):
            yield self.rows(index * len(self) // count, (index + 1) * len(self) // count)

    def liveliest(self, count: int = 2) -> "Record":
        """The `count` blocks that hold the most of each input's movement: all of a short record."""
        if len(self) <= count * BLOCK_ROWS:
            return self
        parts = np.array_split(np.arange(len(self)), -(-len(self) // BLOCK_ROWS))
        movement = np.array([self.u[part].var(axis=0) for part in parts])
        chosen: list[int] = []
        for _ in range(max(count, self.u.shape[1])):
            merit = np.log(movement + movement[chosen].sum(axis=0) + 1e-12).sum(axis=1)
            merit[chosen] = -np.inf
            chosen.append(int(merit.argmax()))
        return self.select(np.concatenate([parts[index] for index in sorted(set(chosen))]))

    def scaling(self) -> tuple[Array, Array]:
        """(centre, spread) such that col(u, y) = centre + spread·(the scaled channels)."""
        channels = np.hstack([self.u, self.y]).astype(float)
        size = np.abs(channels).max(axis=0, initial=np.finfo(float).tiny)
        channels /= size  # so that squares neither overflow nor vanish
        spread = channels.std(axis=0)
        return channels.mean(axis=0) * size, np.where(spread > 0, spread, 1) * size

    def scaled(self) -> "Record":
        """In the estimator's own units: every channel has mean 0 and spread 1."""
        (centre, spread), m = self.scaling(), self.u.shape[1]
        shift = centre / spread
        return Record(self.u / spread[:m] - shift[:m], self.y / spread[m:] - shift[m:], self.breaks)
