"""A sensor's own traits: a slow one repeats each reading for several samples, and a coarse one has steps."""

from itertools import pairwise

import numpy as np

from controller.learning.record import Record
from controller.learning.regression import find_memory, longest_window
from controller.learning.samples import Scaling, ages, liveliest
from protocol.arrays import Array

LONGEST_INTERVAL = 100  # samples
FEWEST_GAPS = 6  # between changes
FEWEST_STEPS = 4  # from which to tell a sensor's resolution
SHORTEST_TREAD = 3  # samples between changes, as a rule
CHANCE = 1e-5  # that changes at random would keep the rhythm
IN_STEP = 0.9  # the share of an output's changes that must keep the rhythm
LARGE_STEP = 1.5  # times the smallest
FINEST_STEP = 1e-6  # of the output's range. Anything less is rounding


def resolution(y: Array) -> float:
    """The step of which all changes are multiples, or 0."""
    steps = np.abs(np.diff(y))
    steps = steps[steps > 0]
    if len(steps) < FEWEST_STEPS or steps.min() < FINEST_STEP * np.ptp(y):
        return 0.0
    multiples = steps / steps.min()
    return float(steps.min()) if np.median(np.abs(multiples - np.round(multiples))) < 0.01 else 0.0


def stair(y: Array) -> float:
    """The height of the stairs in a reading that mostly rests, or 0.

    Such are a coarse sensor's, and those of one that reports only once it has moved by some threshold.
    """
    steps = np.abs(np.diff(y))
    changes = np.flatnonzero(steps)
    rests = len(changes) >= FEWEST_STEPS and np.median(np.diff(changes)) >= SHORTEST_TREAD
    return float(np.quantile(steps[changes], 0.75)) if rests else 0.0


def without_glitches(y: Array) -> Array:
    """Less each value that interrupts a held reading for one sample."""
    steady = y.copy()
    steady[1:-1] = np.where(y[:-2] == y[2:], y[:-2], y[1:-1])
    return steady


def thinned(record: Record, readings: np.ndarray) -> Record:
    """A row for each reading, with the mean input until the next."""
    spans = np.diff(readings, append=len(record))
    u = np.add.reduceat(record.u, readings) / spans[:, None]
    breaks = np.flatnonzero(np.diff(ages(record)[readings]) != spans[:-1]) + 1
    return Record(u, record.y[readings], tuple(breaks.tolist()))


def beat(record: Record) -> tuple[int, np.ndarray]:
    """Of a record with one output: (the samples from one reading to the next, the rows that have one)."""
    age, y = ages(record), record.y[:, 0]
    changes = np.flatnonzero((np.diff(y, prepend=y[0]) != 0) & (age > 0))
    interval = _rhythm(changes, y, age)
    if interval == 1 or _follows_held_inputs(record, interval):
        return 1, np.arange(len(y))
    # A new reading that equals the last shows no change, so fill in the beats between the changes.
    beats = []
    for stretch in record.stretches():
        seen = changes[slice(*np.searchsorted(changes, [stretch.start, stretch.stop]))]
        if len(seen):
            beats.append(np.arange(seen[0] - interval, stretch.start - 0.5, -interval))
            beats += [np.linspace(a, b, round((b - a) / interval), endpoint=False) for a, b in pairwise(seen)]
            beats.append(np.arange(seen[-1], stretch.stop - 0.5, interval))
    return round(interval), np.unique(np.round(np.concatenate(beats)).astype(int))


def _follows_held_inputs(record: Record, interval: float) -> bool:
    """Whether the output only rests because the input does, on a plant that settles at once."""
    scaled = liveliest(Scaling.of(record).scale(record))
    return (
        longest_window(scaled, 1) > 0 and (memory := find_memory(scaled)).exact and memory.window < interval
    )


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
