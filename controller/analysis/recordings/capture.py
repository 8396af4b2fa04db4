"""Turning what a serial monitor, plotter or terminal has captured into rows of cells.

A sample is a line, or a round of lines, whose labels recur. Any other line is a message, or was damaged.
"""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from controller.analysis.recordings.cells import Mark
from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import HEAD_ROWS, Row
from controller.analysis.recordings.names import is_position, matches
from controller.analysis.recordings.table import Request
from controller.analysis.recordings.text import Line, TextFile, split_names
from controller.analysis.recordings.times import time_of_day
from protocol.arrays import brief
from protocol.errors import BadInput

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
_FRAMED = re.compile(r"(?:[(\[<{$]|/\*) ?[-+\d.]+(?:[,\s]+[-+\d.]+)+ ?(?:[)\]>};]|\*/)")
_RARE = 0.02  # of the lines: bare numbers among words that are seen less often belong to a message
_CLEARLY_LONGER = 1.5
_MOST_LINES = 200  # to a sample

Words = tuple[str, ...]  # what stands before, between and after a line's values
Keys = tuple[tuple[str, str], ...]  # each value's label, and if it has none of its own, its place


class _Parts(NamedTuple):
    number: int
    stamp: str  # the host's time of day, if any
    board_time: str  # Teleplot's, in milliseconds
    text: str  # all after the stamp
    framed: bool  # whether it is set off as a terminal or a sketch does, and not as a table's row
    words: Words
    values: list[str]  # each with its unit


def _take_apart(number: int, line: str, mark: Mark = ".") -> _Parts:
    text = _ESCAPE.sub("", unicodedata.normalize("NFKC", line[:_LONGEST_LINE]).replace("−", "-"))
    stamp, framed, board_time = "", bool(_FRAMED.fullmatch(text.strip())), ""
    if found := _STAMP.match(text):
        stamp, text = found["bracketed"] or found["time"], text[found.end() :]
        # The Arduino IDE's export has a semicolon after the stamp, and the board's own commas after that.
        exported = found[0].endswith(";") and ";" not in text and "," in text and "." in text
        framed = bool(found["bracketed"] or found["arrow"] or exported)
    if found := _TELEPLOT_TIME.match(text):
        board_time, text = found[2], found[1] + text[found.end() :]
    pieces = _NUMBERS[mark].split(text)
    return _Parts(number, stamp, board_time, text.strip(), framed, tuple(pieces[::2]), pieces[1::2])


@functools.lru_cache(maxsize=1024)
def _labels(words: Words) -> tuple[str, list[str]]:
    """A line's tag, as in "left: speed=3", and the label of each value. A damaged line has none."""
    if len(words) < 2 or _DAMAGED.search("\0".join(words)):
        return "", []
    # Words with no colon are labels if each value has one, as in "u 1 y 2".
    worded = all(re.search(r"[^\W\d]\w*[\s,;]+$", word) for word in words[:-1])
    texts = [re.sub("[-=]>", ":", word).replace("'", "").rstrip(" \t[(,;") for word in words[:-1]]
    texts = [text.rstrip(":= ") if worded or text.endswith((":", "=")) else "" for text in texts]
    names = [re.sub(r"^[\W_]+", "", _BEFORE_LABEL.sub("", text, 1)).strip() for text in texts]
    return texts[0].removesuffix(names[0]).strip(" \t:=[]<>"), names


def is_capture(head: Sequence[Line], wanted: Sequence[str]) -> bool:
    """Whether most lines have labels, frames or a terminal's stamps."""

    def captured(parts: _Parts) -> bool:
        labels, marks = _labels(parts.words)[1], re.findall(r"[^\d\s] ?[:=>] ?[-+.\d]", parts.text)
        asked = any(matches(name, labels) for name in wanted if not is_position(name))
        labelled = asked or (any(labels) and marks and (labels[0] or 2 * len(marks) >= len(labels)))
        return bool(parts.framed or (labelled and parts.text[0] not in "#%"))

    lines = [parts for line in head[len(head) // 2 :][-60:] if (parts := _take_apart(*line)).values]
    return 2 * sum(map(captured, lines)) > len(lines)


def open_capture(file: TextFile, request: Request) -> Grid:
    mark = request.decimal or "."

    def lines() -> Iterator[_Parts]:
        return (_take_apart(*line, mark) for line in file)

    first = list(islice((parts for parts in lines() if _labels(parts.words)[1]), HEAD_ROWS))
    if not request.decimal and 2 * sum(_may_be_decimal_comma(parts.text) for parts in first) > len(first):
        raise BadInput(
            f"{brief(first[len(first) // 2].text)} is ambiguous: a comma may be a decimal mark, or may part "
            "two whole numbers. Give --decimal comma or --decimal point."
        )
    counts = Counter(parts.words for parts in lines() if parts.values)
    keys = _keys(counts, first)
    kinds = _recurring(Counter(map(keys.__getitem__, counts.elements())))
    places = {words: at for words in counts for at, kind in enumerate(kinds) if {*kind} <= {*keys[words]}}
    order = _order([(places[parts.words], parts) for parts in first if parts.words in places], len(kinds))
    kinds, places = [kinds[at] for at in order], {words: order.index(at) for words, at in places.items()}
    grid = Grid(_rows(lines(), kinds, keys, places, first), request._replace(decimal=mark), " ")
    grid.captured = True
    if len(kinds) > 1:
        grid.notes.append(f"Each sample takes {len(kinds)} lines, and begins with {brief(kinds[0][0][0])}.")
    return grid


def _may_be_decimal_comma(text: str) -> bool:
    """u:1,5 and 2;1,5 may each hold one number less than they seem to."""
    pair = re.search(r"(?<![\d.,])\d+,\d+(?![\d.]|,[-\d])", text)
    return bool(pair and re.search(r"[:=] *[-+]?\d+,\d|\d[;\s|]+[-+]?\d", text))


def _keys(counts: Counter[Words], first: Sequence[_Parts]) -> dict[Words, Keys]:
    """What each form of line holds. A message holds nothing."""
    # Lines such as "left: speed=3" and "right: speed=4" take turns, where a state or a level would not.
    turns = [a[0] != b[0] for a, b in pairwise(_labels(parts.words) for parts in first) if a[1] == b[1]]
    tagged, rare = len(turns) > len(first) / 4 and sum(turns) > 0.9 * len(turns), _RARE * counts.total() + 1

    def keys(words: Words) -> Iterator[tuple[str, str]]:
        tag, names = _labels(words)
        if any(names) or counts[words] > rare or not re.search(r"[^\s,;|]", "".join(words)):
            for at, name in enumerate(names):
                own = name and names.count(name) == 1
                yield f"{tag * tagged} {name}".strip(), "" if own else f"{at} of {len(names)}"

    return {words: tuple(keys(words)) for words in counts}


def _recurring(counts: Counter[Keys]) -> list[Keys]:
    """The lines of a sample. One that sometimes has a further label is still the same line."""
    del counts[()]
    most = max(counts.values(), default=0)
    if most < 2:
        raise BadInput("no line of numbers recurs in it. Print each sample in one way, as in u:1.0,y:0.5")
    kinds = [keys for keys, count in counts.items() if 2 * count > most]
    if len(kinds) > _MOST_LINES:
        raise BadInput(f"a sample seems to take over {_MOST_LINES} lines, the limit. Print fewer values.")
    return [kind for kind in kinds if not any(set(other) < set(kind) for other in kinds)]


def _order(placed: Sequence[tuple[int, _Parts]], count: int) -> list[int]:
    """A capture may begin in mid-sample. Where there are times, a sample begins after the longest wait."""
    order = list(dict.fromkeys([*(kind for kind, _ in placed), *range(count)]))
    waited = np.diff([float(parts.board_time or time_of_day(parts.stamp)) for _, parts in placed])
    kinds = np.array([kind for kind, _ in placed[1:]])
    waits = [np.sort(waited[(kinds == kind) & (waited >= 0)]) for kind in order]
    usual = [each[: len(each) * 49 // 50].sum() for each in waits]  # the longest few may be pauses
    start = int(np.argmax(usual)) if max(usual) > _CLEARLY_LONGER * usual[0] else 0
    return order[start:] + order[:start]


def _rows(
    lines: Iterator[_Parts],
    kinds: list[Keys],
    keys: dict[Words, Keys],
    places: dict[Words, int],
    first: list[_Parts],
) -> Iterator[Row]:
    """A row has the host's stamp if there is one, then each value, then Teleplot's time if there is one."""
    names = [name for kind in kinds for name, _ in kind]
    stamp = [""] * (2 * sum(bool(parts.stamp) for parts in first) > len(first))
    timed = 2 * sum(bool(parts.board_time) for parts in first) > len(first)
    rows: list[Row] = []  # the sample that is being filled, and the messages since it began
    previous, cells = len(kinds), [""]
    for parts in lines:
        if (place := places.get(parts.words)) is None:
            # Names that are printed once serve as the header of bare numbers.
            header = None if any(names) else split_names(parts.text, len(names))
            rows += [Row(parts.number, [*stamp, *header] if header else [parts.text])] * bool(parts.text)
            continue
        if place <= previous:
            yield from rows
            if any(names) and previous == len(kinds):
                yield Row(parts.number, [*stamp, *names, *["time (ms)"] * timed])
            cells = [parts.stamp] * len(stamp) + [""] * len(names) + [parts.board_time] * timed
            rows = [Row(parts.number, cells)]
        values = dict(zip(keys[parts.words], parts.values, strict=True))
        previous, start = place, len(stamp) + sum(map(len, kinds[:place]))
        cells[start : start + len(kinds[place])] = map(values.__getitem__, kinds[place])
    yield from rows
