"""Finding a period that a file states as a setting: a sample rate or an interval."""

import math
import re
import unicodedata
from collections.abc import Iterable

from controller.analysis.recordings.times import SECONDS, Stated
from protocol.arrays import brief

_OF_SAMPLES = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|record(?:ing)?) ?"
_HERTZ = r"[kmg]?(?:hz|sps|sa?/s)|hertz|1/s|samples(?:/| per )s(?:ec|econd)?"
_UNIT = "|".join([_HERTZ, *sorted(SECONDS, key=len, reverse=True)])
# A bare "rate" or "interval" may be of something else, so no other word may come before it.
_SETTING = re.compile(
    rf"(?:\b(?:(?P<rate>{_OF_SAMPLES}(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|f ?s|srate)"
    rf"|{_OF_SAMPLES}(?:interval|period)|sampl(?:e|ing) ?time|time ?(?:step|interval|increment)"
    r"|abtast(?:zeit|intervall)|delta ?[tx]|(?:wf|x) ?increment|t ?s|t ?samp(?:le)?|dt"
    r"|(?:sampl|logg)(?:ed|ing) (?:at|every))|^\W*(?:interval|(?P<vague>rate)))"
    rf"(?: ?[(\[/]? ?(?:in )?(?P<before>{_UNIT})[)\]]?)?"
    r"""(?:[\s:=,;"']| is | of ){1,40}(?P<number>(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)(?![\d:/-]|\.\d)"""
    rf"""(?:[\s,;"(\[]{{0,4}}(?P<after>{_UNIT})(?![\w/])| ?(?P<other>[^\W\d]|[%°]))?""",
    re.IGNORECASE,
)
_LONGEST_LINE = 500


def stated_periods(lines: Iterable[str], *, variables: bool = False) -> list[Stated]:
    """The periods that these lines state. `variables` are lines such as "Ts = 4", with times in seconds."""
    stated = []
    for line in lines:
        original = unicodedata.normalize("NFKC", line[:_LONGEST_LINE])
        for found in _SETTING.finditer(original.replace("_", " ")):
            seconds, named = _seconds(found, variables), not (found.start() or line.startswith("dT"))
            if 0 < seconds < math.inf and (named or not variables):  # dT is a difference of temperature
                words = " ".join(original[found.start() : found.end()].split()).strip("#%/*,;:( ")
                stated.append(Stated(seconds, brief(words)))
    return stated


def _seconds(found: re.Match[str], in_seconds: bool) -> float:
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
