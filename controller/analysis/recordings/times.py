"""What a file says of time: which columns hold it and in which unit, and any period that it states."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from controller.analysis.recordings.names import folded, name_and_unit, words
from protocol.arrays import Array, brief

DAY = 86400.0
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden", "seg"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "μs", "usec", "μsec", "micros", "microsec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
}
_KIND = "elapsed|relative|rel|absolute|abs|run|up|test|total|current|sim|simulation|unix|epoch|host|board|log"
_WORD = (
    r"time ?stamp|date ?time|time|date|datum|tout|elapsed|epoch|x axis|x value|zeit|temps|tiempo|tempo|tijd"
)
_UNIT = "|".join(SECONDS)
_NAME = re.compile(rf"(?:(?:{_KIND}) ?)?(?:{_WORD})(?: ?(?:{_KIND}))?(?: ?(?:in )?({_UNIT}))?")
# These mean a time only beside a unit of time: a capital T alone is a temperature.
_SHORT_NAME = re.compile(rf"(?:t|ts|x|now|clock)(?: (?:in )?({_UNIT}))?")
_UNIT_AS_NAME = re.compile(r"(?:current ?)?(secs?|seconds?|ms|msec|(?:milli|micro)(?:s|seconds)|minutes)")
_COUNTERS = ("sample", "index", "tick", "seq", "sequence")
_STAMP = re.compile(r"(?<![\d:+])(\d{1,4}):([0-5]\d)(?::(\d\d))?([.,]\d+|:\d{3})?(?![\d:])\s*([ap]m)?", re.I)
_MINUTES_FIRST = re.compile(r"(?<![a-z:])m(?:m|ins?)? ?: ?s|[(\[](?:min|s)\w*[)\]]", re.I)
_HOURS_FIRST = re.compile(r"(?<![a-z])h(?:h|rs?)? ?: ?m|[(\[](?:h|hrs?|hours?)[)\]]", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH_SECONDS = (1e9, 4e9)  # from 2001 to 2096
_SERIAL_DAYS, _LONGEST_SERIAL_STEP = (36_526, 73_050), 70.0  # a spreadsheet's 2000 to 2099; seconds
_LEAST_TICKS = 5  # a clock that moves no more often than this tells nothing

_OF_SAMPLES = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|record(?:ing)?) ?"
_HERTZ = r"[kmg]?(?:hz|sps|sa?/s)|hertz|1/s|samples(?:/| per )s(?:ec|econd)?"
_PERIOD_UNIT = "|".join([_HERTZ, *sorted(SECONDS, key=len, reverse=True)])
# A bare "rate" or "interval" may be of something else, so no other word may come before it.
_SETTING = re.compile(
    rf"(?:\b(?:(?P<rate>{_OF_SAMPLES}(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|f ?s|srate)"
    rf"|{_OF_SAMPLES}(?:interval|period)|sampl(?:e|ing) ?time|time ?(?:step|interval|increment)"
    r"|abtast(?:zeit|intervall)|delta ?[tx]|(?:wf|x) ?increment|t ?s|t ?samp(?:le)?|dt"
    r"|(?:sampl|logg)(?:ed|ing) (?:at|every))|^\W*(?:interval|(?P<vague>rate)))"
    rf"(?: ?[(\[/]? ?(?:in )?(?P<before>{_PERIOD_UNIT})[)\]]?)?"
    r"""(?:[\s:=,;"']| is | of ){1,40}(?P<number>(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)(?![\d:/-]|\.\d)"""
    rf"""(?:[\s,;"(\[]{{0,4}}(?P<after>{_PERIOD_UNIT})(?![\w/])| ?(?P<other>[^\W\d]|[%°]))?""",
    re.IGNORECASE,
)
_LONGEST_LINE = 500


class Clock(NamedTuple):
    name: str
    times: Array  # NaN where unreadable
    unit: float | None  # in seconds, if the file states it
    stamped: bool = False  # read from times of day


class Stated(NamedTuple):
    """A period that the file gives as a setting."""

    seconds: float
    source: str  # the words that give it


def is_counter(name: str) -> bool:
    return name == "k" or name.lower() in _COUNTERS


def unit_of(text: str) -> float | None:
    """The seconds in a unit as people write it: ms, (s), [Sec.] or "in min"."""
    return SECONDS.get(folded(text).strip("()[]{}<>. ").removeprefix("in "))


def unit_seconds(name: str) -> float | None:
    stem, unit = words(name), name_and_unit(name)[1]
    if unit or stem == "tout":  # Simulink's
        return unit_of(unit or "s")
    found = _NAME.fullmatch(stem) or _SHORT_NAME.fullmatch(stem) or _UNIT_AS_NAME.fullmatch(stem)
    return SECONDS.get(found[1]) if found else None


def is_time(name: str) -> bool:
    stem = words(name)
    short = _SHORT_NAME.fullmatch(stem) or _UNIT_AS_NAME.fullmatch(stem)
    return bool(_NAME.fullmatch(stem) or name.strip() == "t" or (short and unit_seconds(name)))


def clock_columns(names: Sequence[str], stamps: Sequence[int] = (), taken: Collection[int] = ()) -> list[int]:
    """The columns that may tell the time, likeliest first: by name, by a time of day, or as a counter."""
    spare = [index for index in range(len(names)) if index not in taken]
    named = [index for index in spare if is_time(names[index])]
    named.sort(key=lambda index: _UNIT_AS_NAME.fullmatch(words(names[index])) is not None)
    return list(dict.fromkeys([*named[:3], *stamps[:1], *[at for at in spare if is_counter(names[at])][:1]]))


def leading_clock(clocks: Sequence[Clock]) -> Clock | None:
    """The clock to go by: the board's own before a host's stamps, and a count of rows last."""

    def believed(clock: Clock) -> bool:
        ahead, back = ((sign * np.diff(clock.times) > 0).sum() for sign in (1, -1))
        # A t may be a temperature, and an index may count something else than rows.
        plain = clock.unit or not (clock.name == "t" or is_counter(clock.name))
        return max(ahead, back) > _LEAST_TICKS and bool(plain or abs(ahead - back) > 0.6 * len(clock.times))

    ranked = sorted(filter(believed, clocks), key=lambda clock: (is_counter(clock.name), clock.stamped))
    host = next((clock for clock in ranked if clock.unit), None)
    if host is None or ranked[0].unit:
        return next(iter(ranked), None)
    unit = board_unit(_pace(host.times) * (host.unit or 1) / _pace(ranked[0].times), 1.1)
    return ranked[0]._replace(unit=unit) if unit else host


def _pace(times: Array) -> float:
    """The usual step, over enough rows that rounding and bunches do not tell."""
    lag = len(times) // 10 + 1
    return np.nanmedian(times[lag:] - times[:-lag]) / lag


def board_unit(seconds: float, factor: float) -> float | None:
    """Which of a board's units of time this is, to within a factor."""
    return next((unit for unit in (1.0, 1e-3, 1e-6) if 1 / factor < seconds / unit < factor), None)


def clock_from_numbers(name: str, times: Array) -> Clock:
    """With no unit in the name, only the size of a Unix time or of a spreadsheet's date tells one."""
    unit, first = unit_seconds(name), next(iter(times[np.isfinite(times)]), 0.0)
    if unit or is_counter(name):
        return Clock(name, times, unit)
    step, (low, high) = abs(_pace(times)), _EPOCH_SECONDS
    if _SERIAL_DAYS[0] < first < _SERIAL_DAYS[1]:
        # Seconds get as large, but then it is the step itself that is a round figure.
        as_seconds, as_days = (abs(float(f"{x:.2g}") / x - 1) < 0.002 for x in (step, step * DAY))
        dated = words(name).startswith("dat") or (as_days > as_seconds and step * DAY < _LONGEST_SERIAL_STEP)
        return Clock(name, times, DAY if dated else None)
    unit = next((each for each in (1.0, 1e-3, 1e-6, 1e-9) if low < first * each < high), None)
    # A 32-bit count of microseconds gets as large, but in steps of a thousand or more.
    return Clock(name, times, None if unit == 1 and step >= 999 else unit)


def time_of_day(cell: str, first_field: int = 60) -> float:
    """Seconds, or NaN. In 1:40, with nothing else to go by, the 1 counts as `first_field` seconds."""
    found = _STAMP.search(cell)
    if not found:
        return 0.0 if cell.strip() == "0" else math.nan
    large, middle, small, fraction, half = found.groups()
    count = int(large) % 12 + 12 * (half.lower() == "pm") if half else int(large)
    part = float(f"0.{fraction[1:]}") if fraction else 0.0
    if small:
        return 3600 * count + 60 * int(middle) + int(small) + part
    before = cell[: found.start()].strip()
    if before and not re.search(r"\d", before):  # a remark, and no date
        return math.nan
    each = 60 if fraction else 3600 if half or before else first_field
    return each * count + each / 60 * (int(middle) + part)


def is_stamp(cell: str) -> bool:
    return ":" in cell and math.isfinite(time_of_day(cell))


def clock_from_stamps(name: str, cells: Sequence[str]) -> Clock:
    """Of dates only 2026-01-05 is read, so the order of day and month cannot matter.

    The clock has no unit if nothing tells whether 1:40 begins with hours or with minutes.
    """
    first = 3600 if _HOURS_FIRST.search(name) else 60 if _MINUTES_FIRST.search(name) else None
    doubtful = not first and any(time_of_day(cell, 3600) > time_of_day(cell, 60) for cell in cells[:100])
    times = np.array([time_of_day(cell, first or 60) for cell in cells])
    in_minutes = first == 60 and ":" in name
    if in_minutes:  # a spreadsheet saves a typed 1:40 as 1:40:00
        times[(times >= 3600) & [cell.count(":") > 1 for cell in cells]] = np.nan
    known = np.flatnonzero(np.isfinite(times)).tolist()
    try:
        dates = np.array([_ISO_DATE.findall(cells[row])[0] for row in known], "datetime64[D]")
        times[known] += DAY * (dates - dates[:1]).astype(float)
    except (IndexError, ValueError):  # a step back of over half a day passes midnight
        times[known[1:]] += DAY * np.cumsum(np.diff(times[known]) < -DAY / 2)
    return Clock(name, times, None if doubtful else 1.0, stamped=not in_minutes)


def rises_evenly(values: Array) -> bool:
    """Whether a column climbs as a clock does, by much the same step in most rows."""
    steps = np.diff(values[np.isfinite(values)])
    return len(steps) >= 10 and bool(np.mean(np.abs(steps - np.median(steps)) < np.median(steps) / 4) > 0.7)


def tells_time(name: str, values: Array) -> bool:
    """Whether a column that was chosen as a channel is a clock. `name` is "" if it has none."""
    if not (is_time(name) or is_counter(name)):
        return not name and rises_evenly(values)
    climbs = values[-1] > values[0] and np.mean(values[1:] >= values[:-1]) > 0.9
    return rises_evenly(values) or rises_evenly(values[::-1]) or bool(climbs and unit_seconds(name))


def stated_periods(lines: Iterable[str], *, variables: bool = False) -> list[Stated]:
    """The periods that these lines state. `variables` are lines such as "Ts = 4", with times in seconds."""
    stated = []
    for line in lines:
        original = unicodedata.normalize("NFKC", line[:_LONGEST_LINE])
        for found in _SETTING.finditer(original.replace("_", " ")):
            seconds, named = _stated_seconds(found, variables), not (found.start() or line.startswith("dT"))
            if 0 < seconds < math.inf and (named or not variables):  # dT is a difference of temperature
                source = " ".join(original[found.start() : found.end()].split()).strip("#%/*,;:( ")
                stated.append(Stated(seconds, brief(source)))
    return stated


def _stated_seconds(found: re.Match[str], in_seconds: bool) -> float:
    """NaN where the setting can be read in two ways. A sketch's "interval: 10" means milliseconds."""
    unit, number = found["before"] or found["after"], float(found["number"].replace(",", "."))
    thousands = re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["number"])
    if thousands or not number or (not unit and (found["other"] or found["vague"])):
        return math.nan
    if unit:
        prefix = 1e-3 if unit == "mHz" else {"k": 1e3, "m": 1e6, "g": 1e9}.get(unit[0].lower(), 1)
        return number * SECONDS[unit.lower()] if unit.lower() in SECONDS else 1 / (number * prefix)
    if found["rate"]:
        return math.nan if found["rate"] == "FS" and not in_seconds else 1 / number  # a full scale
    return number if in_seconds or number < 1 else math.nan
