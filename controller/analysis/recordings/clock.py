"""Whether a column of times belongs to evenly spaced rows, and if so their period and their gaps.

A stamp may be late or rounded, but never early. So the least lateness among the next few stamps stays level
until a row is lost, and then steps up for good.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from protocol.arrays import Array

MOST = 0.9  # of the steps must fit a pattern for it to hold
_MOST_LOST = 0.4  # of the steps may span lost rows
_WINDOW = 10  # stamps, of which at least one is taken to have come promptly
_MOST_DRIFT, _DRIFT_ROWS = 0.07, 30  # of the period, in the mean of so many steps
_LEAST_SCATTER = 0.1  # of the period: steps more alike than this are even
_LEAST_LINK = 0.1  # the correlation between the steps of the time and those of an output
_PAUSE = 1000  # steps, which stand for a restart or a repeated row


class Timing(NamedTuple):
    period: float  # in the unit of the times
    gaps: list[int]  # rows that do not follow the row above
    sharp: bool  # whether a single lost row would show


def even_timing(times: Array, moves: Array, unit: float) -> Timing | None:
    """None if the rows are uneven. `moves` has the size of each output's change from row to row."""
    k, t, rough = _prompt_stamps(times, unit)
    lateness = t / rough - k  # in periods
    floor = sliding_window_view(np.pad(lateness, (0, _WINDOW), "edge"), _WINDOW + 1).min(axis=1)
    least_loss = max(0.5 if 2 * len(k) > len(times) else 1.5, 1.4 * np.quantile(lateness - floor, MOST))
    rises = np.diff(floor)
    if _is_rounding(np.abs(rises - 1) < 1e-3, rough / unit):
        least_loss = 1.5
    lost = rises > least_loss
    stretch = np.r_[0, np.cumsum(lost)]
    x, y = (each - (np.bincount(stretch, each) / np.bincount(stretch))[stretch] for each in (k, t))
    period = float(x @ y / (x @ x))
    stray = np.r_[0, np.cumsum((rises - (period / rough - 1) * np.diff(k)) * ~lost)]
    lag = min(len(k) - 1, _DRIFT_ROWS)
    drift = np.abs(stray[lag:] - stray[:-lag]) / np.maximum(k[lag:] - k[:-lag], _DRIFT_ROWS)
    if not (lag and drift.max() < _MOST_DRIFT and lost.mean() < _MOST_LOST):
        return None
    # A quicker part at either end looks like one great bunch, but that its stamps move.
    steps, most = np.diff(times), 2 * max(np.diff(k).max(), _WINDOW)
    ends = (np.arange(k[0]), np.arange(k[-1] + 1, len(steps)))
    gaps = np.sort(np.concatenate([k[:-1][lost], *(end for end in ends if (steps[end] > 0).sum() > most)]))
    if moves_follow(np.delete(steps, gaps), np.delete(moves, gaps, axis=0)):
        return None
    doubt = float((np.diff(t) / np.diff(k))[~lost].std())
    return Timing(shortest_figure(period, doubt), (gaps + 1).tolist(), least_loss == 0.5)


def _prompt_stamps(times: Array, unit: float) -> tuple[Any, Array, float]:
    """The last row of each bunch, which has waited least; its time; and roughly the period."""
    rows = np.flatnonzero(np.isfinite(times))
    steps, usual = np.diff(times[rows]), np.median(np.diff(times[rows]))
    ratios = steps / usual
    single, whole = np.abs(ratios - 1) < 0.5, (np.abs(ratios - ratios.round()) < 0.25) & (ratios > 0.5)
    on_grid = whole.mean() >= MOST and single.mean() >= 1 - _MOST_LOST
    usual = usual if on_grid else np.clip(steps, 0, np.quantile(steps[steps > 0], MOST)).mean()
    twice = (steps == 0) & np.r_[True, single[:-1]] & np.r_[single[1:], True] & on_grid  # a repeated row
    steps[(steps < -usual / 2) | (twice & (not _is_rounding(twice, usual / unit)))] = _PAUSE * usual
    last = np.flatnonzero(np.r_[steps, steps[-1]] > usual / 2)
    k, t = rows[last], np.r_[0, np.cumsum(steps)][last]
    lag = min(len(k) // 4 + 1, _WINDOW)
    return k, t, steps[single].mean() if on_grid else np.median((t[lag:] - t[:-lag]) / (k[lag:] - k[:-lag]))


def _is_rounding(odd: Any, step: float) -> bool:
    """Stamps in whole seconds, 1.02 s apart, skip one at even intervals. Steps of 10 ms in ms would not."""
    if len(skips := np.flatnonzero(odd)) < 4 or (step > 1.5 and abs(step - round(step)) < 1e-6):
        return False
    apart = np.diff(skips)
    throughout = max(skips[0], len(odd) - skips[-1]) < 1.5 * apart.mean() + 2
    return bool(throughout and apart.std() < max(0.1 * apart.mean(), 0.75))


def moves_follow(steps: Array, moves: Array) -> bool:
    """Whether an output moves further in the longer steps. Then not only the stamps are uneven."""
    known = np.isfinite(steps) & np.isfinite(moves).all(axis=1)
    steps, moves = steps[known], moves[known]
    if len(steps) < _WINDOW or not steps.std() > _LEAST_SCATTER * steps.mean():
        return False
    # Differences, since a slow change in both proves nothing.
    longer, further = np.diff(np.clip(steps, 0, 3 * steps.mean())), np.diff(moves, axis=0)
    link = longer @ further / np.linalg.norm(longer) / np.linalg.norm(further, axis=0)
    return bool((link > max(_LEAST_LINK, 5 / np.sqrt(len(steps)))).any())


def wrap_of(steps: Array, moves: Array) -> float:
    """After how much the clock starts again, if it does so time after time while the plant runs on; or 0.

    A board that restarts does so at any time, and a new trial begins from another state.
    """
    usual = np.median(steps[steps > 0])
    drops = steps < -1.5 * usual
    wrap = float(usual - np.median(steps[drops]))
    recurs = np.sum(np.abs(usual - steps[drops] - wrap) < usual / 2) > max(drops.sum() / 2, 1)
    # Stamps that are merely out of order drop by a few steps, too, but do not stay within that span.
    confined = np.ptp(np.nancumsum(steps)) < 1.5 * wrap
    there, elsewhere = (np.sqrt(np.nan_to_num(moves[rows] ** 2).mean(axis=0)) for rows in (drops, ~drops))
    return wrap if recurs and confined and (there <= (1.2 + 2 / drops.sum() ** 0.5) * elsewhere).all() else 0


def shortest_figure(period: float, doubt: float, most: float = 0.005) -> float:
    """The shortest figure that the stamps' scatter allows, such as 3 for steps of 2.998 to 3.02."""
    slack = min(max(doubt, 1e-9 * period), most * period)
    figures = (float(f"{period:.{digits}g}") for digits in range(1, 12))
    return next((figure for figure in figures if abs(figure - period) <= slack), period)
