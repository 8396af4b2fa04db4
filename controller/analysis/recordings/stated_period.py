"""Finding a period that a file states as a setting: a sample rate or an interval."""

import math
import re
import unicodedata
from collections.abc import Iterable

from controller.analysis.recordings.times import SECONDS, Stated
from protocol.arrays import brief

_HERTZ = {
    **dict.fromkeys(("hz", "hertz", "sps", "s/s", "sa/s", "1/s", "samples/s", "samples/sec"), 1.0),
    **dict.fromkeys(("samples/second", "samples per second"), 1.0),
    **dict.fromkeys(("khz", "ksps", "ks/s", "ksa/s"), 1e3),
    **dict.fromkeys(("mhz", "msps", "ms/s", "msa/s"), 1e6),
    **dict.fromkeys(("ghz", "gs/s", "gsa/s"), 1e9),
}
_OF_SAMPLES = r"(?:sampl(?:e|ing)|scan|log(?:ging)?|acquisition|record(?:ing)?) ?"
_RATE = rf"{_OF_SAMPLES}(?:rate|freq(?:uency)?)|abtast(?:rate|frequenz)|f ?s|srate"
_INTERVAL = (
    rf"{_OF_SAMPLES}(?:interval|period)|sampl(?:e|ing) ?time|time ?(?:step|interval|increment)"
    r"|abtast(?:zeit|intervall)|delta ?[tx]|(?:wf|x) ?increment|t ?s|t ?samp(?:le)?|dt"
)
_EITHER = r"(?:sampl(?:ed|ing)|logg(?:ed|ing)) (?:at|every)"
_VAGUE = "rate|interval|period|increment"  # may be of something else, so no other word may come before
_UNIT = "|".join(sorted(map(re.escape, [*_HERTZ, *SECONDS]), key=len, reverse=True))
_SETTING = re.compile(
    rf"(?:\b(?:(?P<rate>{_RATE})|{_INTERVAL}|{_EITHER})|(?:^|[^\w ]) *(?P<vague>{_VAGUE}))"
    rf"(?: ?[(\[/]? ?(?:in )?(?P<before>{_UNIT})[)\]]?)?"
    r"""(?:[\s:=,;"']| is | of ){1,40}(?P<number>(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)(?![\d:/-]|\.\d)"""
    rf"""(?:[\s,;"(\[]{{0,4}}(?P<after>{_UNIT})(?![\w/])| ?(?P<other>[^\W\d]|[%°]))?""",
    re.IGNORECASE,
)
_LONGEST_LINE = 500


def stated_periods(lines: Iterable[str], *, in_seconds: bool = False) -> list[Stated]:
    """The periods that these lines state. A vague name counts only if nothing plainer is there.

    A sketch that prints "interval: 10" means milliseconds, so a whole number needs its unit, unless the
    file is of a kind that keeps its times `in_seconds`.
    """
    plain: list[Stated] = []
    vague: list[Stated] = []
    for line in lines:
        original = unicodedata.normalize("NFKC", line[:_LONGEST_LINE])
        for found in _SETTING.finditer(original.replace("_", " ")):
            seconds = _seconds(found, in_seconds)
            if 0 < seconds < math.inf:
                words = " ".join(original[found.start() : found.end()].split()).strip("#%/*,;:( ")
                (vague if found["vague"] else plain).append(Stated(seconds, brief(words)))
    return plain or vague


def stated_by_name(settings: Iterable[tuple[str, float]]) -> list[Stated]:
    """The same, from variables or properties that hold one number. dT is a difference of temperature."""
    lines = (f"{name} = {value:.12g}" for name, value in settings if name != "dT")
    return stated_periods(
        (line for line in lines if _SETTING.fullmatch(line.replace("_", " "))), in_seconds=True
    )


def _seconds(found: re.Match[str], in_seconds: bool) -> float:
    """NaN where the setting can be read in two ways."""
    written = found["before"] or found["after"] or ""
    unit, number = written.lower(), float(found["number"].replace(",", "."))
    thousands = re.fullmatch(r"[1-9]\d{0,2},\d{3}", found["number"])
    if thousands or not number or (not unit and found["other"]):
        return math.nan
    if unit in SECONDS:
        return number * SECONDS[unit]
    if unit:
        return 1 / (number * (1e-3 if written == "mHz" else _HERTZ[unit]))
    if found["rate"]:
        return math.nan if found["rate"] == "FS" and not in_seconds else 1 / number  # a full scale
    if (found["vague"] or "").lower() in ("rate", "period"):
        return math.nan
    return number if in_seconds or number < 1 else math.nan
