"""What a recording's time column says: the period, the gaps, and which way the rows run."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from controller.analysis.recordings.times import Clock
from protocol.arrays import Array

Rows = NDArray[np.intp]

_LEAST_STEPS = 10
_MOST = 0.9  # of the steps must fit a pattern for it to hold
_MOST_LOST = 0.4  # of the steps may span lost rows
_ROUNDING = 0.005  # how far a period may be moved to a shorter figure
_WINDOW = 10  # stamps, of which at least one is taken to have come promptly
_LEAST_BUNCHES = 20
_LEAST_BUNCHES_OF_STAMPS = 5  # times of day are known to be coarse or late; other times may be truly uneven
_USUAL_DRIFT, _MOST_DRIFT = 0.03, 0.15  # of the period, in the mean of _WINDOW steps
_PILED_UP = 0.1  # of the period: rows this close arrived together
_MOST_BUNCHED = 0.25  # of the rows, if their stamps are to be resampled by
_LEAST_SCATTER = 0.1  # of the period: steps more alike than this are even
_LEAST_LINK = 0.1  # the correlation between the steps of the time and those of an output


class Timing(NamedTuple):
    # A sharp clock shows each lost row; a scattered one only a longer loss. An uneven one tells each
    # row's time, and an unusable one does not.
    kind: Literal["sharp", "scattered", "uneven", "unusable", "short"]
    notes: list[str]
    gaps: list[int]  # rows that do not follow the row above
    period: float | None = None  # in seconds, or in the clock's own steps if it has no unit
    newest_first: bool = False
    times: Array | None = None  # of an uneven clock, in the unit of `period`


def read_clock(clock: Clock, moves: Array) -> Timing:
    """`moves` has the size of each output's change from row to row."""
    known = np.diff(clock.times)
    known = known[np.isfinite(known)]
    if len(known) < _LEAST_STEPS:
        return Timing("short", [], [])
    notes = []
    newest_first = bool((known < 0).sum() > 9 * (known > 0).sum() + 5)
    if newest_first:
        notes.append(f"{clock.name} runs backwards, so the rows are read from the last to the first.")
    times = (-1 if newest_first else 1) * clock.times
    if wrap := _wrap(np.diff(times), moves):
        notes.append(f"{clock.name} wraps round after {wrap:.10g}, which is no gap.")
        times = times + wrap * np.r_[0, np.cumsum(np.diff(times) < -wrap / 2)]
    times = times * (clock.unit or 1.0)
    steps = np.diff(times)
    if even := _as_even(clock, times):
        kept = np.delete(np.arange(len(steps)), np.array(even.gaps, int) - 1)
        if not _moves_follow(steps[kept], moves[kept]):
            return even._replace(notes=notes + even.notes, newest_first=newest_first)
    elif np.count_nonzero(known) <= _LEAST_BUNCHES_OF_STAMPS:
        return Timing("short", [f"Warning: {clock.name} hardly moves, so it cannot show lost rows."], [])
    known = steps[np.isfinite(steps)]
    bunched = np.mean(known < _PILED_UP * np.abs(known).mean()) > _MOST_BUNCHED
    usable = (
        np.mean(known > 0) > 0.5
        and np.mean(known >= 0) > _MOST
        and (not bunched or _moves_follow(steps, moves))
    )
    return Timing("uneven" if usable else "unusable", notes, [], None, newest_first, times)


def _as_even(clock: Clock, times: Array) -> Timing | None:
    """None unless these could be the stamps of evenly spaced samples, some of them late or lost."""
    steps, notes = np.diff(times), []
    known = steps[np.isfinite(steps)]
    ratios = known / np.median(known)
    whole = (np.abs(ratios - np.round(ratios)) < 0.25) & (ratios > 0.5)
    regular = np.abs(ratios - 1) < 0.5
    on_grid = whole.mean() >= _MOST and regular.mean() >= 1 - _MOST_LOST
    line = None if on_grid else _fit_line(times, clock.stamped or not np.median(known))
    if line is not None:
        gaps, period = line
        notes.append(f"{clock.name} scatters, so the period is its average, and a lost row may not show.")
    elif (on_grid or regular.mean() >= _MOST) and _keeps_pace(known[regular]):
        gaps, period = _count_steps(steps, clock, notes)
    else:
        return None
    if len(gaps):
        notes.append(
            f"{clock.name} jumps in {len(gaps):,} place(s), first at sample {gaps[0] + 1:,}: each is a gap."
        )
    return Timing("sharp" if line is None else "scattered", notes, gaps.tolist(), period)


def _wrap(steps: Array, moves: Array) -> float | None:
    """After how much the clock starts again, if it is a counter that overflows while the plant runs on.

    A board that restarts does so at any time, and a new trial begins from another state.
    """
    forward = steps > 0
    if not forward.any():
        return None
    usual = float(np.median(steps[forward]))
    drops = steps < -1.5 * usual
    if not drops.any():
        return None
    spans = usual - steps[drops]
    wrap = float(np.median(spans))
    binary = float(2 ** np.round(np.log2(wrap)))
    overflows = abs(binary - wrap) < usual / 2 and usual >= 1
    recurs = len(spans) > 1 and np.mean(np.abs(spans - wrap) < usual / 2) >= 1 - _MOST_LOST
    if not (recurs or (overflows and wrap > _WINDOW**2 * usual)):
        return None
    wrap = binary if overflows else wrap
    there, elsewhere = (np.sqrt(np.nan_to_num(moves[rows] ** 2).mean(axis=0)) for rows in (drops, ~drops))
    # Stamps that are merely out of order drop by a few steps, too, but do not stay within that span.
    confined = np.ptp(np.nancumsum(steps)) < 1.5 * wrap
    return wrap if confined and (there <= (1.2 + 2 / np.sqrt(len(spans))) * elsewhere).all() else None


def _keeps_pace(steps: Array) -> bool:
    """Whether steps that are much alike also keep their mean, as they do if the stamps are only late."""
    count = len(steps) // _WINDOW
    drift = steps[: count * _WINDOW].reshape(count, _WINDOW).mean(axis=1) / steps.mean() - 1
    return not count or bool(drift.std() < _USUAL_DRIFT and np.abs(drift).max() < _MOST_DRIFT)


def _moves_follow(steps: Array, moves: Array) -> bool:
    """Whether an output moves further in the longer steps. Then not only the stamps are uneven."""
    known = np.isfinite(steps) & np.isfinite(moves).all(axis=1)
    steps, moves = steps[known], moves[known]
    if len(steps) < _LEAST_STEPS or not steps.std() > _LEAST_SCATTER * steps.mean():
        return False
    # Differences, since a slow change in both proves nothing.
    longer, further = np.diff(np.clip(steps, 0, 3 * steps.mean())), np.diff(moves, axis=0)
    link = longer @ further / np.linalg.norm(longer) / np.linalg.norm(further, axis=0)
    return bool((link > max(_LEAST_LINK, 5 / np.sqrt(len(steps)))).any())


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
    piled_up = (steps <= 0) | (clock.stamped & (steps < _PILED_UP * usual))
    start = int(np.argmin(piled_up))
    excess[: start + (start > 0 and excess[start] < 0)] = 0  # what came before the port was opened
    lasting = np.convolve(excess, np.ones(7), "same")
    gaps = np.flatnonzero((np.abs(excess) >= 0.5) & ((np.abs(lasting) >= 0.5) | (np.abs(excess) > 4))) + 1
    ticks = usual / (clock.unit or 1.0)
    finer_than_step = ticks > 1.5 and abs(ticks - round(ticks)) < 1e-6  # as 10 ms in whole milliseconds
    if not finer_than_step and _is_rounding(steps, gaps):
        notes.append(f"{clock.name} skips a step at even intervals, which is taken for rounding, not loss.")
        gaps, regular = gaps[:0], known
    return gaps, shortest_figure(float(steps[regular].mean()), float(steps[regular].std()))


def _is_rounding(steps: Array, gaps: Rows) -> bool:
    """Stamps in whole seconds, 1.02 s apart, jump by two at even intervals with nothing lost."""
    if len(gaps) < 4:
        return False
    usual, spacing = np.nanmedian(steps), np.diff(gaps)
    exact = np.allclose(np.delete(steps, gaps - 1), usual, rtol=1e-3, atol=0)
    by_one = np.allclose(np.abs(steps[gaps - 1] - usual), usual, rtol=1e-3, atol=0)
    throughout = max(gaps[0], len(steps) - gaps[-1]) < 1.5 * spacing.mean() + 1
    return bool(exact and by_one and throughout and spacing.std() < max(0.1 * spacing.mean(), 0.75))


def _fit_line(times: Array, coarse: bool) -> tuple[Rows, float] | None:
    """The gaps and the period, where even samples were stamped late or in bunches. None if they were not.

    The last row of a bunch has waited least, so only those are used. Lateness passes, but a loss moves
    every later stamp off the line.
    """
    rows, count = np.flatnonzero(np.isfinite(times)), len(times)
    times = times[rows] - times[rows[0]]
    steps = np.diff(times)
    if not (steps > 0).any():
        return None
    mean_step = np.clip(steps, 0, np.quantile(steps[steps > 0], _MOST)).mean()
    last = np.flatnonzero(np.abs(steps) > mean_step / 2)
    if len(last) < (_LEAST_BUNCHES_OF_STAMPS if coarse else _LEAST_BUNCHES):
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
    # A slower part looks like many losses, with short stretches between them.
    short = np.bincount(stretch)[stretch] < 3 * _WINDOW
    if abs(x[short] @ (y - slope * x)[short]) > _USUAL_DRIFT * slope * (x[short] @ x[short]) + (
        high - low
    ) * np.linalg.norm(x[short]):
        return None
    # A quicker part at either end looks like one great bunch.
    most = max(2 * np.diff(rows).max(), 2 * _WINDOW)
    ends = [end for end in (np.arange(rows[0]), np.arange(rows[-1] + 1, count - 1)) if len(end) > most]
    gaps = np.sort(np.concatenate([rows[:-1][jumps], *ends])) + 1
    return gaps, shortest_figure(slope, 3 * float(high - low) / float(np.sqrt(x @ x)))


def shortest_figure(period: float, doubt: float, most: float = _ROUNDING) -> float:
    """The shortest figure that the stamps' scatter allows, such as 3 for steps of 2.998 to 3.02."""
    slack = min(max(doubt, 1e-9 * period), most * period)
    figures = (float(f"{period:.{digits}g}") for digits in range(1, 12))
    return next((figure for figure in figures if abs(figure - period) <= slack), period)
