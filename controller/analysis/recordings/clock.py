"""What a recording's time column says: the period, the gaps, and which way the rows run."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.cells import Cell
from controller.analysis.recordings.names import name_and_unit
from controller.analysis.recordings.recording import Clock
from protocol.arrays import Array

_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
    "ns": 1e-9,
}
_NAME = re.compile(
    r"(?:t|tout|time|time ?stamp|date ?time|date/time|elapsed(?:[ _]time)?|zeit|temps|tiempo|tempo|tijd)"
    rf"(?:[ _/]+({'|'.join(_SECONDS)}))?|(seconds|millis|micros)"
)
_TIME_OF_DAY = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)(?![\d:])\s*([ap]m)?", re.IGNORECASE
)
_COUNTERS = ("sample", "index", "tick")
_DAY = 86400.0


class Timing(NamedTuple):
    notes: list[str]
    gaps: list[int]  # rows that do not follow the row above
    period: float | None = None
    newest_first: bool = False


def is_counter(name: str) -> bool:
    return name == "k" or name.lower() in _COUNTERS


def clock_column(names: Sequence[str], first_cells: Sequence[Cell] = ()) -> int | None:
    """The first column named like a time, or else holding one, or else counting samples.

    A capital T alone is a temperature.
    """
    for index, name in enumerate(names):
        stem, unit = name_and_unit(name)
        if _NAME.fullmatch(stem) and (stem != "t" or unit in _SECONDS or name.strip() == "t"):
            return index
    stamps = (index for index, cell in enumerate(first_cells) if math.isfinite(_time_of_day(cell)))
    counters = (index for index, name in enumerate(names) if is_counter(name))
    return next(stamps, next(counters, None))


def unit_seconds(name: str) -> float | None:
    stem, unit = name_and_unit(name)
    found = _NAME.fullmatch(stem)
    return _SECONDS.get(unit or (found[1] or found[2] if found else ""))


def clock_from_dates(name: str, cells: Sequence[Cell]) -> Clock | None:
    """Only the time of day is read, so the order of day and month cannot matter."""
    times = np.array([_time_of_day(cell) for cell in cells])
    known = np.isfinite(times)
    if not known.any():
        return None
    times[known] = np.unwrap(times[known], period=_DAY)
    return Clock(name, times, 1.0)


def _time_of_day(cell: Cell) -> float:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds() % _DAY
    found = _TIME_OF_DAY.search(str(cell))
    if not found:
        return math.nan
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
    return 3600 * hour + 60 * int(found[2]) + float(found[3].replace(",", "."))


def read_clock(clock: Clock) -> Timing:
    with np.errstate(all="ignore"):
        steps = np.diff(clock.times)
    known = np.isfinite(steps)
    if known.sum() < 10:
        return Timing([], [])
    notes = []
    newest_first = bool((steps[known] < 0).sum() > 9 * (steps[known] > 0).sum() + 5)
    if newest_first:
        steps = -steps
        notes.append(f"{clock.name} runs backwards, so the rows are read from the last to the first.")
    usual = float(np.median(steps[known]))
    regular = np.abs(steps - usual) < usual / 2
    if regular.sum() < 0.9 * known.sum():
        notes.append(
            f"Warning: {clock.name} does not advance evenly, but the rows are taken as evenly spaced."
        )
        return Timing(notes, [], None, newest_first)
    excess = np.where(known, steps / usual - 1, 0.0)
    # A stamp that is merely late is made up for by its neighbours; lost samples are not.
    lasting = np.convolve(excess, np.ones(7), "same")
    gaps = np.flatnonzero(~regular & known & ((np.abs(lasting) >= 0.5) | (np.abs(excess) > 4))) + 1
    if _is_rounding(steps, gaps):
        gaps, regular = gaps[:0], known
    if len(gaps):
        notes.append(
            f"{clock.name} jumps in {len(gaps):,} place(s), first at sample {gaps[0] + 1:,}: each is a gap."
        )
    period = None if clock.unit is None else _round_period(steps[regular] * clock.unit)
    return Timing(notes, gaps.tolist(), period, newest_first)


def _is_rounding(steps: Array, gaps: NDArray[np.intp]) -> bool:
    """Stamps in whole seconds, 1.02 s apart, jump by two at even intervals with nothing lost."""
    if len(gaps) < 4:
        return False
    usual, spacing = np.nanmedian(steps), np.diff(gaps)
    exact = np.allclose(np.delete(steps, gaps - 1), usual, rtol=1e-3)
    by_one = np.allclose(np.abs(steps[gaps - 1] - usual), usual, rtol=1e-3)
    throughout = max(gaps[0], len(steps) - gaps[-1]) < 1.5 * spacing.mean()
    return bool(exact and by_one and throughout and spacing.std() < 0.1 * spacing.mean())


def _round_period(steps: Array) -> float:
    """The shortest figure that the stamps' scatter allows, such as 3 for steps of 2.998 to 3.02."""
    mean = float(steps.mean())
    slack = min(max(float(steps.std()), 1e-9 * mean), 0.005 * mean)
    figures = (float(f"{mean:.{digits}g}") for digits in range(1, 12))
    return next((figure for figure in figures if abs(figure - mean) <= slack), mean)
