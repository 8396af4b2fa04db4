"""Slow sensors: an output that repeats each reading for several samples."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from controller.learning.auto.samples import ages
from controller.learning.record import Record
from controller.linalg import free_response
from protocol.arrays import Array

LONGEST_INTERVAL = 100  # samples
FEWEST_GAPS = 6  # between changes
CHANCE = 1e-5  # that changes at random would keep the rhythm
IN_STEP = 0.9  # the share of an output's changes that must keep the rhythm
LARGE_STEP = 1.5  # times the smallest


@dataclass(frozen=True, eq=False)
class Readings:
    """When the slowest sensor gave a new reading."""

    intervals: tuple[int, ...]  # of each output, in samples
    rows: np.ndarray

    @property
    def interval(self) -> int:
        return max(self.intervals)

    def thinned(self, record: Record) -> Record:
        """A row for each reading, with the mean input until the next."""
        spans = np.diff(self.rows, append=len(record))
        u = np.add.reduceat(record.u, self.rows) / spans[:, None]
        breaks = np.flatnonzero(np.diff(ages(record)[self.rows]) != spans[:-1]) + 1
        return Record(u, record.y[self.rows], tuple(breaks.tolist()))

    def held(self, record: Record, y: Array) -> Record:
        """The record with the readings `y` in place of the slow outputs' own."""
        latest = np.maximum(np.searchsorted(self.rows, np.arange(len(record)), side="right") - 1, 0)
        return Record(record.u, np.where(np.array(self.intervals) > 1, y[latest], record.y), record.breaks)

    def lifted(self, A: Array, B: Array, C: Array) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) from each reading to the mean input until the next, of a controller (A, B, C)."""
        n, p = B.shape
        step = np.block([[A, B], [np.zeros((p, n)), np.eye(p)]])
        mean = free_response(step, np.pad(C, ((0, 0), (0, p))), self.interval).mean(axis=0)
        whole = np.linalg.matrix_power(step, self.interval)
        return whole[:n, :n], whole[:n, n:], mean[:, :n], mean[:, n:]


def without_glitches(record: Record) -> tuple[Record, np.ndarray]:
    """The record less each value that interrupts a held reading for one sample, and where those were."""
    y = record.y.astype(float)
    found = np.zeros(y.shape, dtype=bool)
    found[1:-1] = (y[:-2] == y[2:]) & (y[1:-1] != y[2:])
    y[found] = np.roll(y, 1, axis=0)[found]
    return Record(record.u, y, record.breaks), found


def find_readings(record: Record) -> Readings | None:
    """None if every output may change at every sample."""
    age = ages(record)
    changes = [np.flatnonzero((np.diff(y, prepend=y[0]) != 0) & (age > 0)) for y in record.y.T]
    rhythms = [_rhythm(rows, y, age) for rows, y in zip(changes, record.y.T, strict=True)]
    slowest = int(np.argmax(rhythms))
    interval = rhythms[slowest]
    if interval == 1:
        return None
    # A new reading that equals the last shows no change, so fill in the beats between the changes.
    beats = []
    for stretch in record.stretches():
        seen = changes[slowest][slice(*np.searchsorted(changes[slowest], [stretch.start, stretch.stop]))]
        if len(seen):
            beats.append(np.arange(seen[0] - interval, stretch.start - 0.5, -interval))
            beats += [np.linspace(a, b, round((b - a) / interval), endpoint=False) for a, b in pairwise(seen)]
            beats.append(np.arange(seen[-1], stretch.stop - 0.5, interval))
    rows = np.unique(np.round(np.concatenate(beats)).astype(int))
    return Readings(tuple(round(rhythm) for rhythm in rhythms), rows)


def _rhythm(changes: np.ndarray, y: Array, age: np.ndarray) -> float:
    """The samples from one reading to the next. A coarse sensor holds its value too, but keeps no beat."""
    gaps = np.diff(changes)
    gaps = gaps[gaps == np.diff(age[changes])]
    if len(gaps) < FEWEST_GAPS or (gaps > 1).mean() < IN_STEP:
        return 1
    for interval in range(LONGEST_INTERVAL, 1, -1):
        if (gaps % interval == 0).mean() >= IN_STEP and interval ** -float(len(gaps)) < CHANCE:
            return interval
    # A sensor with a clock of its own is a sample early or late. So is a coarse one on a steady ramp, but
    # that moves by one step at a time.
    usual, steps = np.median(gaps), np.abs(y[changes] - y[changes - 1])
    near = gaps[np.abs(gaps - usual) <= 1]
    if not len(near) or usual > LONGEST_INTERVAL or np.median(steps) < LARGE_STEP * steps.min():
        return 1
    beats = np.maximum(np.round(gaps / near.mean()), 1)
    in_step = np.abs(gaps - beats * near.mean()) <= 1
    return float(near.mean()) if in_step.mean() >= IN_STEP and len(near) > len(gaps) / 2 else 1
