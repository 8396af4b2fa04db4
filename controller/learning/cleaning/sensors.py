"""A sensor's own traits: a slow one repeats each reading for several samples, and a coarse one has steps.

With crosstalk, an input moves a reading in its own row, as a heater's current does through a shared ground.
"""

from itertools import pairwise

import numpy as np

from controller.learning.record import Record
from controller.learning.regression import Terms, find_memory, longest_window, regress
from protocol.arrays import Array

LONGEST_INTERVAL = 100  # samples
FEWEST_GAPS = 6  # between changes
FEWEST_STEPS = 4  # from which to tell a sensor's resolution
SHORTEST_TREAD = 3  # samples between changes, as a rule
CHANCE = 1e-5  # that changes at random would keep the rhythm
IN_STEP = 0.9  # the share of an output's changes that must keep the rhythm
LARGE_STEP = 1.5  # times the smallest
FINEST_STEP = 1e-6  # of the output's range. Anything less is rounding
SHORTEST_WINDOW, LONGEST_WINDOW, ROWS_PER_TERM = 4, 8, 3  # of the regression that shows crosstalk
LEAST_SHARE = 0.5  # of the variance that the past leaves open. Less passes for noise, and does no harm
CROSSTALK_CHANCE = 1e-9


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
    breaks = np.flatnonzero(np.diff(record.ages()[readings]) != spans[:-1]) + 1
    return Record(u, record.y[readings], tuple(breaks.tolist()))


def beat(record: Record) -> tuple[int, np.ndarray]:
    """Of a record with one output: (the samples from one reading to the next, the rows that have one)."""
    age, y = record.ages(), record.y[:, 0]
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
    scaled = record.scaled().liveliest()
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


def crosstalk(record: Record) -> Array:
    """D, as m x p, in y(k) = u(k)·D + what the past explains. No u(k) may have been an answer to y(k).

    A model's output feels an input a row later at the soonest, so that is where a fitter puts the effect.
    """
    m, p, spread = record.u.shape[1], record.y.shape[1], record.scaling()[1]
    D = np.zeros((m, p))
    if (window := min(longest_window(record, ROWS_PER_TERM), LONGEST_WINDOW)) < SHORTEST_WINDOW:
        return D
    fit = regress(record.scaled(), Terms.window([window] * (m + p)))
    of = fit.columns
    for j, y in enumerate(of.y[:, None]):
        share = -np.expm1(-fit.information(y, of.u, of.past))
        if share > LEAST_SHARE and fit.chance(y, of.u, of.past) < CROSSTALK_CHANCE:
            D[:, j] = np.linalg.lstsq(fit.factor[:, np.r_[of.u, of.past]], fit.factor[:, y[0]])[0][:m]
    return np.asarray(D * spread[m:] / spread[:m, None])
