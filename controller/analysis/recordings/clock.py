"""What a recording's time column says: the period, the gaps, and which way the rows run."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from controller.analysis.recordings.recording import Clock
from protocol.arrays import Array

Rows = NDArray[np.intp]

_LEAST_STEPS = 10
_MOST = 0.9  # of the steps must fit a pattern for it to hold
_MOST_LOST = 0.4  # of the steps may span lost rows
_ROUNDING = 0.005  # how far a period may be moved to a shorter figure
_WINDOW = 10  # stamps, of which at least one is taken to have come promptly
_LEAST_BUNCHES = 20
_LEAST_BUNCHES_OF_STAMPS = 5  # times of day are known to be coarse or late; other times may be truly uneven


class Timing(NamedTuple):
    # A sharp clock shows each lost row; a scattered one only a longer loss.
    kind: Literal["sharp", "scattered", "uneven", "short"]
    notes: list[str]
    gaps: list[int]  # rows that do not follow the row above
    period: float | None = None  # in seconds, or in the clock's own steps if it has no unit
    newest_first: bool = False


def read_clock(clock: Clock) -> Timing:
    with np.errstate(all="ignore"):
        return _read(clock)


def _read(clock: Clock) -> Timing:
    steps = np.diff(clock.times)
    known = steps[np.isfinite(steps)]
    if len(known) < _LEAST_STEPS:
        return Timing("short", [], [])
    notes = []
    newest_first = bool((known < 0).sum() > 9 * (known > 0).sum() + 5)
    if newest_first:
        notes.append(f"{clock.name} runs backwards, so the rows are read from the last to the first.")
    times = (-1 if newest_first else 1) * clock.times * (clock.unit or 1.0)
    ratios = known / np.median(known)
    whole = (np.abs(ratios - np.round(ratios)) < 0.25) & (ratios > 0.5)
    regular = np.mean(np.abs(ratios - 1) < 0.5)
    on_grid = whole.mean() >= _MOST and regular >= 1 - _MOST_LOST
    line = None if on_grid else _fit_line(times, clock.stamped)
    uneven = f"Warning: {clock.name} does not advance evenly, but the rows are taken as evenly spaced"
    if line is not None:
        gaps, period = line
        if clock.stamped or regular >= _MOST:
            notes.append(f"{clock.name} scatters, so the period is its average, and a lost row may not show.")
        else:
            notes.append(f"{uneven}, at its average step.")
    elif on_grid or regular >= _MOST:
        gaps, period = _count_steps(np.diff(times), clock, notes)
    else:
        return Timing("uneven", [*notes, f"{uneven}."], [], None, newest_first)
    if len(gaps):
        notes.append(
            f"{clock.name} jumps in {len(gaps):,} place(s), first at sample {gaps[0] + 1:,}: each is a gap."
        )
    return Timing("sharp" if line is None else "scattered", notes, gaps.tolist(), period, newest_first)


def _count_steps(steps: Array, clock: Clock, notes: list[str]) -> tuple[Rows, float]:
    """The gaps and the period, where most steps are alike."""
    known = np.isfinite(steps)
    usual = float(np.median(steps[known]))
    excess = np.where(known, steps / usual - 1, 0.0)
    regular = known & (np.abs(excess) < 0.5)
    # A stamp that is merely late is made up for by those after it; lost samples are not.
    for late in np.flatnonzero((excess[:-1] >= 0.5) & (excess[1:] < -0.25)):
        owed = np.cumsum(excess[late : late + int(min(2 * excess[late], len(excess))) + 3])
        for count in np.flatnonzero(np.abs(owed) < 0.5)[:1]:
            excess[late : late + count + 1] = 0
    excess[: np.argmax(excess > -0.5)] = 0  # what had piled up before the port was opened
    lasting = np.convolve(excess, np.ones(7), "same")
    gaps = np.flatnonzero((np.abs(excess) >= 0.5) & ((np.abs(lasting) >= 0.5) | (np.abs(excess) > 4))) + 1
    ticks = usual / (clock.unit or 1.0)
    finer_than_step = ticks > 1.5 and abs(ticks - round(ticks)) < 1e-6  # as 10 ms in whole milliseconds
    if not finer_than_step and _is_rounding(steps, gaps):
        notes.append(f"{clock.name} skips a step at even intervals, which is taken for rounding, not loss.")
        gaps, regular = gaps[:0], known
    return gaps, _shortest(float(steps[regular].mean()), float(steps[regular].std()))


def _is_rounding(steps: Array, gaps: Rows) -> bool:
    """Stamps in whole seconds, 1.02 s apart, jump by two at even intervals with nothing lost."""
    if len(gaps) < 4:
        return False
    usual, spacing = np.nanmedian(steps), np.diff(gaps)
    exact = np.allclose(np.delete(steps, gaps - 1), usual, rtol=1e-3, atol=0)
    by_one = np.allclose(np.abs(steps[gaps - 1] - usual), usual, rtol=1e-3, atol=0)
    throughout = max(gaps[0], len(steps) - gaps[-1]) < 1.5 * spacing.mean() + 1
    return bool(exact and by_one and throughout and spacing.std() < max(0.1 * spacing.mean(), 0.75))


def _fit_line(times: Array, stamped: bool) -> tuple[Rows, float] | None:
    """The gaps and the period, where even samples were stamped late or in bunches. None if they were not.

    The last row of a bunch has waited least, so only those are used. Lateness passes, but a loss moves
    every later stamp off the line.
    """
    rows = np.flatnonzero(np.isfinite(times))
    times = times[rows] - times[rows[0]]
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    mean_step = np.clip(steps, 0, np.quantile(steps[steps > 0], _MOST)).mean()
    last = np.flatnonzero(np.abs(steps) > mean_step / 2)
    if len(last) < (_LEAST_BUNCHES_OF_STAMPS if stamped else _LEAST_BUNCHES):
        return None
    rows, times = rows[last], times[last]
    lag = min(len(rows) // 4, 10)
    rough = np.median((times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag]))
    if not rough > 0:
        return None
    lateness = times - rough * rows
    least = sliding_window_view(np.pad(lateness, _WINDOW - 1, "edge"), _WINDOW).min(axis=1)
    before, after = least[: len(rows) - 1], least[_WINDOW:]
    limit = max(rough * (0.6 if len(rows) > len(steps) / 2 else 1.5), 6 * np.median(np.abs(after - before)))
    # The last stamps have too few after them to make up for their lateness.
    limit = limit * np.where(np.arange(len(after)) < len(after) - _WINDOW // 2, 1, 4)
    moved = after - before > limit
    jumps = (moved & ~np.r_[False, moved[:-1]]) | (after - lateness[:-1] > limit) | (np.diff(times) < -limit)
    stretch = np.r_[0, np.cumsum(jumps)]
    x, y = (each - (np.bincount(stretch, each) / np.bincount(stretch))[stretch] for each in (rows, times))
    slope = float(x @ y / (x @ x))
    low, high = np.quantile(y - slope * x, [0.05, 0.95])
    # Lateness is no more than the wait between bunches. A rate that changes strays further.
    if not (slope > 0 and high - low <= 1.5 * np.quantile(np.diff(times), _MOST) and jumps.mean() < 0.2):
        return None
    return rows[:-1][jumps] + 1, _shortest(slope, 3 * float(high - low) / float(np.sqrt(x @ x)))


def _shortest(period: float, doubt: float) -> float:
    """The shortest figure that the stamps' scatter allows, such as 3 for steps of 2.998 to 3.02."""
    slack = min(max(doubt, 1e-9 * period), _ROUNDING * period)
    figures = (float(f"{period:.{digits}g}") for digits in range(1, 12))
    return next((figure for figure in figures if abs(figure - period) <= slack), period)
