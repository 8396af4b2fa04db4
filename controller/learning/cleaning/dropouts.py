"""Dropouts: an open sensor jumps to a wild value, stays there for a while, and jumps back.

Or it freezes, at its last reading or at one that the plant could have given.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage

from controller.learning.cleaning.spikes import LONGEST_RUN
from controller.learning.record import Record
from controller.learning.regression import LONGEST_DELAY
from protocol.arrays import Array
from protocol.roles import Roles

JUMP = 8.0  # times the change that three in four stay under: nine standard deviations of noise
CALM = 3.0  # times smaller than a dropout's jump is every change that the plant makes
EXPLAINED = 0.35  # of a jump: if the inputs account for this much, it may be the plant's own
LAG_SLACK = 5  # samples, as a slow sensor adds
SHORTEST_FREEZE = 20  # equal readings, from a sensor that otherwise gives a new one in LIVELY of the rows
LIVELY = 0.9
FEWEST_STEPS = 4  # of an input, that go unanswered in a freeze
MOST_TRIED = 2000  # jumps. An output with more moves in jumps


def without_dropouts(record: Record, roles: Roles) -> tuple[Record, list[str]]:
    """A recording with a gap for each dropout, and a sentence for each output that had any.

    On a running rig a dropout is no flaw to learn around, but a fault for the guard.
    """
    lost, notes = np.zeros(len(record), bool), []
    causes = np.hstack([record.u, record.y[:, roles.loads]]).astype(float)
    for j in roles.fed_back if len(record) >= SHORTEST_FREEZE else ():
        y, rows = record.y[:, j].astype(float), np.zeros(len(record), bool)
        with np.errstate(all="ignore"):
            jumps = _wild_jumps(y, causes, record.breaks)
            for each in (*_stuck(y, record, jumps), *_far_out(y, np.setdiff1d(jumps, record.breaks))):
                rows[each] = lost[each] = True
        if rows.any():
            notes.append(
                f"Output {j + 1} is stuck or wild in {rows.sum():,} rows, first at {y[rows][0]:g} in sample "
                f"{rows.argmax() + 1:,}. They are left out. Check the sensor's wiring and range."
            )
    return (record.select(np.flatnonzero(~lost)), notes) if 0 < lost.sum() < len(lost) else (record, [])


def _wild_jumps(y: Array, causes: Array, breaks: tuple[int, ...]) -> np.ndarray:
    """The rows in which y has made a jump that dwarfs its other changes, and that no input caused."""
    unspiked = ndimage.median_filter(y, 2 * LONGEST_RUN + 1, mode="mirror")
    change, steps = np.diff(unspiked, prepend=unspiked[0]), np.abs(np.diff(y))
    sizes = np.sort(np.abs(np.delete(change, breaks)))[-MOST_TRIED:]
    usual = np.quantile(steps[steps > 0], 0.75) if steps.any() else np.inf
    apart = sizes[1:] > np.maximum(CALM * sizes[:-1], JUMP * usual)
    jumps = np.flatnonzero(np.abs(change) >= sizes[1:][apart].min(initial=np.inf))[:MOST_TRIED]
    if not len(jumps):
        return jumps
    return jumps[~_explained(change[jumps], jumps, np.diff(causes, axis=0, prepend=causes[:1]))]


def _stuck(y: Array, record: Record, jumps: np.ndarray) -> list[slice]:
    """Where y stays the same beside a wild jump; or from a fine, lively sensor, while the inputs move."""
    edges = np.flatnonzero(np.r_[True, np.diff(y) != 0, True])
    holds, steps = np.diff(edges), np.abs(np.diff(y[edges[:-1]]))
    long, beside = holds >= SHORTEST_FREEZE, np.isin(edges[:-1], jumps) | np.isin(edges[1:], jumps)
    stuck = beside & (holds * (~beside).sum() > LONGEST_RUN * holds[~beside].sum())
    lively = (~long).sum() >= max(LIVELY * holds[~long].sum(), SHORTEST_FREEZE)
    if lively and np.median(steps) >= CALM * steps.min():
        # A plant at rest stays so for its dead time, and one step may be all that a test has.
        resting, spread = (record.ages()[edges[:-1]] == 0) & (holds <= LONGEST_DELAY), record.u.std(axis=0)
        for index in np.flatnonzero(long & ~resting):
            u = record.u[edges[index] : edges[index + 1]]
            stepped = np.count_nonzero(np.diff(u, axis=0), axis=0).max() >= FEWEST_STEPS
            stuck[index] |= stepped and (u.std(axis=0) > spread / 2).all()
    return [slice(edges[index], edges[index + 1]) for index in np.flatnonzero(stuck)]


def _far_out(y: Array, jumps: np.ndarray) -> list[slice]:
    """Where y jumps far from its usual values, and back."""
    off = np.abs(y - np.median(y[np.diff(y, prepend=np.inf) != 0]))
    return [slice(a, b) for a, b in pairwise(jumps) if off[a:b].min() > CALM * max(off[a - 1], off[b])]


def _explained(sizes: Array, jumps: np.ndarray, steps: Array) -> np.ndarray:
    """Which jumps follow a step of the inputs, as those of a plant that settles within a sample do."""
    most = 2 * np.median(np.abs(sizes))
    usual = np.clip(sizes, -most, most)  # so that a dropout does not hide the plant's own jumps
    # Lags from LONGEST_DELAY down to 1: a controller answers a wild reading in the same row.
    before = np.pad(steps, ((LONGEST_DELAY, 0), (0, 0)))[jumps[:, None] + np.arange(LONGEST_DELAY)]
    weights = np.abs(np.nan_to_num(np.einsum("j,jlc->lc", usual, before) / (steps**2).sum(axis=0)))
    near = ndimage.maximum_filter1d(weights, 2 * LAG_SLACK + 1, axis=0)
    return (np.abs(before) * near).max(axis=1).sum(axis=1) > EXPLAINED * np.abs(sizes)
