"""Taking apart one line of a serial capture: the terminal's stamp, the numbers, and the words round them."""

import functools
import re
import unicodedata
from typing import NamedTuple

from controller.analysis.recordings.recording import Mark
from controller.analysis.recordings.time_column import SECONDS

_ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_TIME = r"\d{1,2}:\d\d:\d\d(?:[.:]\d+|,\d{3}(?=[ \]]))?(?: ?[AP]M\b)?"
_DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]|(?:[A-Z][a-z]{2} +){1,2}\d\d? )?"
# In brackets from minicom and Tera Term, before -> from the Arduino IDE, and before > from PlatformIO.
_STAMP = re.compile(
    rf"\s*(?:\[[^\[\]]{{0,24}}?(?P<bracketed>{_TIME})[^\[\]]{{0,12}}\]"
    rf"|{_DATE}(?P<time>{_TIME})(?:Z|[-+]\d\d:?\d\d)?(?:\s*(?P<arrow>-?>|→)|[\s,;:|]))"
)
_TELEPLOT_TIME = re.compile(r"(\s*>?[^\W\d][^:]*:)(\d+(?:\.\d+)?):(?=[^:]*$)")
# Digits within a word, a hexadecimal number, and the 1 of "Sensor 1:" or "y[1]=" are no values.
_NUMBERS = {
    mark: re.compile(
        rf"(?<![\w.])((?>[-+]?(?:\d+(?:[{mark}]\d*)?|\.\d+)(?:e[-+]?\d+)?)(?!x[0-9a-f])|[-+]?(?:nan|inf|ovf)\b)"
        r"(?:(?! ?[:=]|(?<=\[\d)\] ?[:=])|(?<![a-z][ -]\d)(?<![a-z][ -]\d\d)(?=:))",
        re.IGNORECASE,
    )
    for mark in ".,"
}
_UNITS = {
    *SECONDS,
    *("v", "mv", "a", "ma", "w", "kw", "c", "f", "k", "degc", "deg", "rad", "rpm", "hz", "pa", "hpa", "kpa"),
    *("bar", "psi", "m", "cm", "mm", "g", "kg", "n", "nm", "l", "ml", "lux", "lx", "ppm", "ohm", "volts"),
}
_DELIMITER = re.compile(r"[,;|\t{}<>]|\s{2,}|\s[-/]\s")
_WORD_SETTING = re.compile(r"[^\s:=]+ ?[:=] ?[^\s:=]+ +(?=[^\W\d])")  # mode=AUTO, before the next label
_LONE_WORD = re.compile(r"[\s,;]*[^\W\d]\w*[\s,;]+")
_LEADING_UNIT = re.compile(r" ?§?((?:[^\W\d_]|[%°*])[\w%°/^·²³]*)(?![\w%°/^·²³]| ?[:=])")
LONGEST_LINE = 4000
SIGN_AFTER = "-"  # as a unit: the value is written (1.5) or 1.5-, as a spreadsheet may write a negative one


class Parts(NamedTuple):
    stamp: str  # the host's time of day, if any
    marked: bool  # whether it is set off as a terminal does, and not as a table's cell
    board_time: str  # Teleplot's, in milliseconds
    words: tuple[str, ...]  # what stands before, between and after the values
    values: list[str]
    text: str  # all after the stamp


class Form(NamedTuple):
    tag: str  # what comes before the first label, as in "motor A: speed=3"
    names: tuple[str, ...]  # "" for a value with no label
    units: tuple[str, ...]


def take_apart(line: str, mark: Mark = ".") -> Parts:
    text = line[:LONGEST_LINE].replace('"', "")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if "\x1b" in text:
        text = _ESCAPE.sub("", text)
    stamp, marked, board_time = "", False, ""
    if found := _STAMP.match(text):
        stamp, marked = found["bracketed"] or found["time"], bool(found["bracketed"] or found["arrow"])
        text = text[found.end() :]
        # The Arduino IDE's export has a semicolon after the stamp, and the board's own commas after that.
        marked |= found[0].endswith(";") and ";" not in text and "," in text and "." in text
    if found := _TELEPLOT_TIME.match(text):
        board_time, text = found[2], found[1] + text[found.end() :]
    pieces = _NUMBERS[mark].split(text)
    return Parts(stamp, marked, board_time, tuple(pieces[::2]), pieces[1::2], text.strip())


@functools.lru_cache(maxsize=1024)
def form_of(words: tuple[str, ...]) -> Form | None:
    """The labels and units of a line's values. None if it has none, or if two of them have run together."""
    if len(words) < 2 or any(re.match(r"[-+.]\d", word) for word in words[1:]) or not all(words[1:-1]):
        return None
    # In "u 1 y 2" a word is a label, and in "1 V 2 A" a unit.
    words_lead = re.search(r"[^\W\d] +$", words[0]) is not None or all(map(_LONE_WORD.fullmatch, words[:-1]))
    names, units, tag = [], [], ""
    for index, word in enumerate(words):
        last = index == len(words) - 1
        if index:
            unit, word = _unit_and_rest(word, words_lead and not last)
            signed = re.match(r"-(\W|$)", word) or (words[index - 1].endswith("(") and word.startswith(")"))
            units.append(SIGN_AFTER if signed else unit)
        if not last:
            before, name = _label(word, words_lead)
            names.append(name)
            tag = tag if index else before
    return Form(tag, tuple(names), tuple(units))


def _unit_and_rest(word: str, label_follows: bool) -> tuple[str, str]:
    found = _LEADING_UNIT.match(word)
    if not found or (label_follows and not word[found.end() :].strip(" \t,;")):
        return "", word
    attached = not word.startswith(" ")
    known = found[1].lower() in _UNITS or re.search(r"[%°*/]", found[1])
    return (found[1], word[found.end() :]) if attached or known else ("", word)


def _label(word: str, words_lead: bool) -> tuple[str, str]:
    """What comes before the label at the end of `word`, and that label."""
    text = word.replace("'", "").replace("->", ":").replace("=>", ":").rstrip(" \t[(,;")
    if text.endswith((":", "=")):
        text = text[:-1].rstrip()
    elif not words_lead:
        return text.strip(), ""
    piece = _WORD_SETTING.sub("", _DELIMITER.split(text)[-1])
    name = re.sub(r"^[\W_]+", "", re.split(r"[:=]|^\s*\[[^\]]*\] ", piece)[-1]).strip()
    return text.removesuffix(name).strip(" \t:=[]<>"), name
