"""A record in the estimator's own units: every channel has mean 0 and spread 1."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.learning.record import Record
from controller.model.gain import Gain
from protocol.arrays import Array

BLOCK_ROWS = 8192  # work is done in blocks, so memory does not grow with the record


@dataclass(frozen=True, eq=False)
class Scaling:
    """col(u, y) = centre + spread·(the scaled channels)."""

    centre: Array
    spread: Array
    inputs: int

    @classmethod
    def of(cls, record: Record) -> "Scaling":
        channels = np.hstack([record.u, record.y]).astype(float)
        size = np.abs(channels).max(axis=0, initial=np.finfo(float).tiny)
        channels /= size  # so that squares neither overflow nor vanish
        spread = channels.std(axis=0)
        return cls(channels.mean(axis=0) * size, np.where(spread > 0, spread, 1) * size, record.u.shape[1])

    def scale(self, record: Record) -> Record:
        m, shift = self.inputs, self.centre / self.spread
        u, y = record.u / self.spread[:m] - shift[:m], record.y / self.spread[m:] - shift[m:]
        return Record(u, y, record.breaks)

    def feedback(self, gain: Gain) -> tuple[Array, Array, Array]:
        """(A, B, C) of a gain, as a system from the scaled outputs to the scaled inputs."""
        m = self.inputs
        A = gain.G1 - gain.G2[:, :m] @ gain.K
        return A, gain.G2[:, m:] * self.spread[m:], -gain.K / self.spread[:m, None]


def ages(record: Record) -> np.ndarray:
    """For each row, how many rows of its own stretch come before it."""
    starts = np.zeros(len(record), dtype=int)
    breaks = [row for row in record.breaks if 0 < row < len(record)]
    starts[breaks] = breaks
    return np.arange(len(record)) - np.maximum.accumulate(starts)


def select(record: Record, rows: np.ndarray) -> Record:
    """The given ascending rows, with a break wherever one does not follow the one before."""
    broken = (np.diff(rows) != 1) | (ages(record)[rows[1:]] == 0)
    return Record(record.u[rows], record.y[rows], tuple((np.flatnonzero(broken) + 1).tolist()))


def delayed(record: Record, delays: tuple[int, ...], skip: int = 0) -> Record:
    """Each input moved to the row where it takes effect. Each stretch loses at least `skip` first rows."""
    rows = np.flatnonzero(ages(record) >= max(skip, *delays))
    kept = select(record, rows)
    u = np.column_stack([record.u[rows - delay, channel] for channel, delay in enumerate(delays)])
    return Record(u, kept.y, kept.breaks)


def blocks(record: Record) -> Iterator[Record]:
    """The record in near-equal parts of at most BLOCK_ROWS."""
    count = -(-len(record) // BLOCK_ROWS)
    for index in range(count):
        yield record.rows(index * len(record) // count, (index + 1) * len(record) // count)


def liveliest(record: Record, count: int = 2) -> Record:
    """The `count` blocks that hold the most of each input's movement: all of a short record."""
    if len(record) <= count * BLOCK_ROWS:
        return record
    parts = np.array_split(np.arange(len(record)), -(-len(record) // BLOCK_ROWS))
    movement = np.array([record.u[part].var(axis=0) for part in parts])
    chosen: list[int] = []
    for _ in range(max(count, record.u.shape[1])):
        merit = np.log(movement + movement[chosen].sum(axis=0) + 1e-12).sum(axis=1)
        merit[chosen] = -np.inf
        chosen.append(int(merit.argmax()))
    return select(record, np.concatenate([parts[index] for index in sorted(set(chosen))]))
