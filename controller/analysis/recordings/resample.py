"""Bringing samples to other times: channels to one clock, and uneven rows to an even one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.clock import shortest_figure
from controller.analysis.recordings.limits import check_size
from controller.analysis.recordings.table import Channel
from controller.analysis.recordings.times import is_counter
from protocol.arrays import Array, brief
from protocol.errors import BadInput

Mask = NDArray[np.bool_]

_SAME = 0.05  # of a step: times or steps this close are equal
_LONGEST = 1.8  # times the step that nine in ten stay under. Nothing is filled in across a longer one
_STEADY = 0.9  # of the steps must belong to a steady rate for a record to be split


class Even(NamedTuple):
    values: Array  # NaN in a row that is left out
    follows: Mask  # whether each row is one period after the row above
    period: float  # in the unit of the times
    how: str


def _longest(steps: Array) -> float:
    return _LONGEST * float(np.quantile(steps[steps > 0], 0.9))


def _sampled(times: Array, column: Array, bridged: Mask, at: Array, *, held: bool) -> Array:
    """An output at the times `at`, or the mean of a `held` input from each of them to the next.

    NaN where that needs a bad cell, a time outside `times`, or a step that may not be `bridged`.
    """
    step = float(np.median(np.diff(at)))
    at = np.r_[at, at[-1] + step]
    nearest = times[np.rint(np.interp(at, times, np.arange(len(times)))).astype(int)]
    at = np.where(np.abs(nearest - at) < _SAME * step, nearest, at)
    row = np.searchsorted(times, at[:-1], "right") - 1
    if not held:
        known = (row >= 0) & ((times[row] == at[:-1]) | np.r_[bridged, False][row])
        return np.where(known, np.interp(at[:-1], times, column), np.nan)
    edges = np.r_[times, times[-1] + (1 + _SAME) * step]
    unknown = ~(np.r_[bridged, True] & np.isfinite(column))
    area, missing = (
        np.diff(np.interp(at, edges, np.r_[0, np.cumsum(np.diff(edges) * each)]))
        for each in (np.where(unknown, 0, column), unknown)
    )
    changes = np.cumsum(np.r_[0, np.diff(column) != 0])
    steady = changes[row] == changes[np.searchsorted(times, at[1:]) - 1]  # then no rounding is added
    mean = np.where(steady, column[row], area / np.diff(at))
    return np.where((row >= 0) & (at[1:] <= edges[-1]) & (missing == 0), mean, np.nan)


def own_times(base: Channel, channel: Channel) -> tuple[Array, Array] | None:
    """The times of both, if they can be compared and are not the same."""
    clocks = [clock for each in (base, channel) for clock in each.clocks[:1] if not is_counter(clock.name)]
    if len(clocks) < 2 or len({clock.unit is None for clock in clocks}) > 1:
        return None
    at, own = (clock.times * (clock.unit or 1.0) for clock in clocks)
    return None if np.array_equal(at, own, equal_nan=True) else (at, own)


def aligned(base: Channel, channel: Channel, held: bool, notes: list[str]) -> Array:
    """A channel at the times of `base`."""
    first, name = brief(base.label), brief(channel.label)
    if not (both := own_times(base, channel)):
        if len(channel.values) != len(base.values):
            counts = f"{name} has {len(channel.values):,}, {first} has {len(base.values):,}"
            raise BadInput(f"the variables' lengths differ: {counts}. Save them at one length.")
        return channel.values
    rows, known = map(np.isfinite, both)
    at, own, values = both[0][rows], both[1][known], np.full(len(rows), np.nan)
    if all(len(each) > 1 and (np.diff(each) > 0).all() for each in (own, at)):
        bridged = np.diff(own) <= _longest(np.diff(own))
        values[rows] = _sampled(own, channel.values[known], bridged, at, held=held)
    if np.isnan(values).all():
        raise BadInput(
            f"{name} and {first} have times of their own, which do not overlap or do not rise. "
            "Choose channels that were recorded together, or save them with one time column."
        )
    notes.append(f"{name} has times of its own, and is taken at those of {first}, where both have data.")
    return values


def evened(times: Array, values: Array, outputs: range, follows: Mask, wanted: float | None) -> Even:
    """Uneven rows at one period, which is `wanted` if that is given."""
    steps = np.nan_to_num(np.diff(times), nan=-1.0)
    if rate := _steady_rate(steps, wanted):
        kept = _near(steps, rate)
        used = np.r_[kept, False] | np.r_[False, kept]
        period = shortest_figure(float(steps[kept].mean()), float(steps[kept].std()))
        how = f"changes its rate, so only the {used.sum():,} rows at one rate are used"
        return Even(np.where(used[:, None], values, np.nan), follows & np.r_[False, kept], period, how)
    bridged = follows[1:] & (steps >= 0) & (steps <= _longest(steps))
    usual = float(steps[(steps > 0) & (steps <= _longest(steps))].mean())
    period = wanted or shortest_figure(usual, usual, _SAME)
    times = np.r_[0, np.cumsum(np.where(bridged, steps, 2 * period))]  # a gap needs no more room
    check_size(rows=int(times[-1] / period))
    at = np.arange(int(times[-1] / period) + 2, dtype=float) * period
    even = [_sampled(times, x, bridged, at, held=index not in outputs) for index, x in enumerate(values.T)]
    how = "does not advance evenly, so the rows are resampled"
    return Even(np.column_stack(even), np.ones(len(at), bool), period, how)


def _near(steps: Array, step: float) -> Mask:
    return np.abs(steps - step) < _SAME * step


def _steady_rate(steps: Array, wanted: float | None) -> float | None:
    """The step to keep, if the logger went from one steady rate to another: the shortest with many rows."""
    covered, counts = np.zeros(len(steps), bool), {}
    for step in np.quantile(steps, np.linspace(0.05, 0.95, 10), method="nearest").tolist():
        near = _near(steps, step)
        if (near[1:] & near[:-1]).sum() > _STEADY * near.sum() and steps[near].std() < _SAME / 3 * step:
            covered, counts[step] = covered | near, near.sum()
    if covered.mean() < _STEADY:
        return None
    if wanted:
        return next((step for step in counts if abs(step - wanted) < _SAME * wanted), None)
    return next(step for step, count in counts.items() if 2 * count >= max(counts.values()))
