"""Taking apart one line of a serial capture: the terminal's stamp, the numbers, and the words round them."""

import functools
import re
import unicodedata
from typing import NamedTuple

from controller.analysis.recordings.cells import Mark

_LONGEST_LINE = 4000
_ESCAPE = re.compile(r'\x1b\[[0-9;?]*[A-Za-z]|"')
_TIME = r"\d{1,2}:\d\d:\d\d(?:[.:]\d+|,\d{3}(?=[ \]]))?(?: ?[AP]M\b)?"
_DATE = r"(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]|(?:[A-Z][a-z]{2} +){1,2}\d\d? )?"
# In brackets from minicom and Tera Term, before -> from the Arduino IDE, and before > from PlatformIO.
_STAMP = re.compile(
    rf"\s*(?:\[[^\[\]]{{0,24}}?(?P<bracketed>{_TIME})[^\[\]]{{0,12}}\]"
    rf"|{_DATE}(?P<time>{_TIME})(?:Z|[-+]\d\d:?\d\d)?(?:\s*(?P<arrow>-?>|→)|[\s,;:|]))"
)
_TELEPLOT_TIME = re.compile(r"(\s*>?[^\W\d][^:]*:)(\d+(?:\.\d+)?):(?=[^:]*$)")
# A unit touches its number, or is a usual one that no value follows.
_UNIT = (
    r"(?:[^\W\d_]+| ?%| ?°[cf]?| (?:[mkμu]?(?:[vawsmgnlcfk]|pa|hz|sec|bar)|degc?|rpm|min|h)(?![ ,]+[-+.]?\d))"
    r"(?![\w/]| ?[:=]| ->|[ \[]\d+\]? ?[:=])"
)
# Digits within a word, a hexadecimal number, and the 1 of "Sensor 1:" or "y[1]=" are no values.
_NUMBERS = {
    mark: re.compile(
        rf"(?<![\w.])((?>[-+]?(?:\d+(?:[{mark}]\d*)?|\.\d+)(?:e[-+]?\d+)?)(?!x[0-9a-f])"
        r"(?:(?! ?[:=]|(?<=\[\d)\] ?[:=])|(?<![a-z][ -]\d)(?<![a-z][ -]\d\d)(?=:))"
        rf"(?:{_UNIT})?|[-+]?(?:nan|inf|ovf)\b)",
        re.IGNORECASE,
    )
    for mark in ".,"
}
# Two numbers that have run together, or one with a sign that a board does not print: (1.5) or 1.5-.
_DAMAGED = re.compile(r"\0(?:[-+.]\d|\0|-(?![\w\0]))|[:=] ?\(\0\)")
_BEFORE_LABEL = re.compile(
    r".*(?:[,;|\t{}<>]|\s{2}|\s[-/]\s|[:=] ?[^\s:=]+ (?=[^\W\d])|[:=]|^\s*\[[^\]]*\] )"
)


class Parts(NamedTuple):
    stamp: str  # the host's time of day, if any
    marked: bool  # whether it is set off as a terminal does, and not as a table's cell
    board_time: str  # Teleplot's, in milliseconds
    words: tuple[str, ...]  # what stands before, between and after the values
    values: list[str]  # each with its unit
    text: str  # all after the stamp


class Form(NamedTuple):
    tag: str  # what comes before the first label, as in "motor A: speed=3"
    names: tuple[str, ...]  # "" for a value with no label


def take_apart(line: str, mark: Mark = ".") -> Parts:
    text = _ESCAPE.sub("", unicodedata.normalize("NFKC", line[:_LONGEST_LINE]).replace("−", "-"))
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
    """The labels of a line's values. None if it has no values, or is damaged."""
    if len(words) < 2 or _DAMAGED.search("\0".join(words)):
        return None
    # Words with no colon are labels if each value has one, as in "u 1 y 2".
    worded = all(re.search(r"[^\W\d]\w*[\s,;]+$", word) for word in words[:-1])
    texts = [re.sub("[-=]>", ":", word).replace("'", "").rstrip(" \t[(,;") for word in words[:-1]]
    texts = [text.rstrip(":= ") if worded or text.endswith((":", "=")) else "" for text in texts]
    names = tuple(re.sub(r"^[\W_]+", "", _BEFORE_LABEL.sub("", text, 1)).strip() for text in texts)
    return Form(texts[0].removesuffix(names[0]).strip(" \t:=[]<>"), names)
