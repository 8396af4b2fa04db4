"""The lines of a text recording, and their cells, whatever its separator."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from statistics import mode

import numpy as np

from controller.analysis.recordings.cells import is_missing, is_number
from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import HEAD_ROWS, Row
from controller.analysis.recordings.table import MAX_ROWS, Request, check_size
from controller.analysis.recordings.times import time_of_day
from protocol.errors import BadInput
from protocol.files import as_text

Line = tuple[int, str]  # its number, and its text

_LONGEST_LINE = 2**20  # characters
_BINARY = re.compile(r"[\0-\x08\x0e-\x19]")
_COMMA_STAMP = re.compile(r"(\d\d?:\d\d:\d\d),(\d{3,9})(?![\d.])")
_STEADY = 0.02  # seconds of scatter in a stamp's steps
SPACES = " "  # as a separator: any run of spaces and tabs
_COMMENT = re.compile(r"\s*(#+|%+|//+|```|!|;(?=.*[^\W\d]))\s*")
_END_COMMENT = re.compile(r'(?<=[0-9])[ \t]+# [^",;\t]*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')
_SPLIT_DECIMALS = re.compile(r"0[0-9]+|-0")


class TextFile:
    """Each pass over it gives the lines that hold something. A `logged` one may have been cut short."""

    def __init__(self, path: Path, logged: bool) -> None:
        self._path, self._comma_stamps, self._cut_line = path, False, 0
        last = deque(enumerate(islice(self._raw(), MAX_ROWS + HEAD_ROWS), 1), maxlen=21)
        self.count, (last_line, _) = last[-1] if last else (0, (0, ""))
        check_size(rows=self.count - HEAD_ROWS + 1)  # that many may be titles
        ends = [line for _, (_, line) in last]
        # The end tells, since a board's boot noise can look like anything.
        if 2 * sum(bool(_BINARY.search(line.strip("\0"))) for line in ends) > len(ends):
            raise BadInput(
                "it is neither text in UTF-8, UTF-16 or Windows-1252, nor a .xlsx, .mat, .npz, .tdms or "
                ".mcap file. Save the data as CSV in UTF-8."
            )
        self.cut_short = logged and _is_cut(ends)
        self._cut_line = last_line * self.cut_short
        self._comma_stamps = _has_comma_stamps([line for _, line in islice(self, HEAD_ROWS)])
        self.head = list(islice(self, HEAD_ROWS))

    def _raw(self) -> Iterator[Line]:
        with as_text(self._path.open("rb")) as file:
            for number, raw in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
                if len(line := raw.strip("\ufeff\x1a\0")) == _LONGEST_LINE:
                    raise BadInput(f"line {number} is too long to read. Save one sample to a line.")
                if line.strip():
                    yield number, line
                elif number > 4 * MAX_ROWS:
                    check_size(rows=number)

    def __iter__(self) -> Iterator[Line]:
        for number, line in self._raw():
            if number != self._cut_line:
                line = line.rstrip("\n")
                yield number, _COMMA_STAMP.sub(r"\1.\2", line, 1) if self._comma_stamps else line


def _is_cut(lines: Sequence[str]) -> bool:
    """Whether the last line, which has no line end, stops earlier than all those like it do."""
    if len(lines) <= 10 or lines[-1].endswith("\n"):
        return False
    # A line's form is what stands round its numbers, and then how many digits end it.
    *others, (last, digits) = [
        (re.sub(r"[-+\d\s]+", "", x), len(x) - len(x.rstrip("0123456789"))) for x in map(str.strip, lines)
    ]
    alike = [count for form, count in others if form == last]
    return digits < min(alike) if alike else any(form.startswith(last) for form, _ in others)


def _has_comma_stamps(lines: Sequence[str]) -> bool:
    """Whether the 072 of 12:00:01,072,5 has no name of its own, and is padded or makes the times steadier."""
    found = [match for line in lines if (match := _COMMA_STAMP.search(line))]
    if len(found) < max(0.8 * len(lines), 3) or len({len(match[2]) for match in found}) > 1:
        return False
    above = ["", *lines][lines.index(found[0].string)]
    unnamed = found[-1].string.rstrip(", ").count(",") - above.rstrip(", ").count(",")
    steps = (np.diff([time_of_day(match[part]) for match in found]) for part in (0, 1))
    with_it, without = (np.abs(each - np.median(each)).clip(0, 1).mean() for each in steps)
    padded = any(match[2].startswith("0") for match in found)
    return bool(unnamed and (with_it < without / 2 or (padded and (unnamed == 1 or with_it < _STEADY))))


def open_text(file: TextFile, request: Request) -> Grid:
    separator = _find_separator(file.head)
    length = mode([len(row) for row in _sample(file.head, separator)] or [0])
    grid = Grid(_rows(iter(file), separator, length), request, separator)
    above = [line for number, line in file.head if number < grid.first_rows[0].line]
    check_size(rows=file.count - len(above))
    if separator == "," and request.decimal != ".":
        _refuse_split_decimals(grid, above)
    return grid


def _comment(line: str, separator: str) -> str | None:
    """The text of a comment line. #N/A, or a semicolon that separates cells, begins none."""
    found = _COMMENT.match(line)
    if not found or found[1] == separator or is_missing(re.split(r"[,;|\s]", line.strip(), maxsplit=1)[0]):
        return None
    return line[found.end() :]


def split(line: str, separator: str) -> list[str]:
    if '"' not in line and (line.isascii() or separator != SPACES):
        return line.split(None if separator == SPACES else separator)
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return line.split(separator)


def split_names(line: str, count: int) -> list[str] | None:
    """The line as `count` names, if it can be. People often set names apart in another way than numbers."""
    ways = (r"\s*[,;|]\s*", r"\s*\t\s*|\s{2,}", r"\s+(?![(\[])(?![^(\[]*[)\]])")
    splits = ([name.strip(':"') for name in re.split(way, line.strip("#,; \t"))] for way in ways)
    return next((names for names in splits if len(names) == count and not any(map(is_number, names))), None)


def _sample(head: Sequence[Line], separator: str) -> list[list[str]]:
    """Rows from well below any title."""
    lines = [line for _, line in head if _comment(line, separator) is None and re.search(r"\d", line)]
    return [split(line[:20_000], separator) for line in lines[len(lines) // 2 :][-60:]]


def _find_separator(head: Sequence[Line]) -> str:
    spaced = _sample(head, SPACES)
    for least in (2, 1):  # numbers to a row
        # The comma comes last, since beside any other separator it is a decimal mark.
        for separator in "\t;|,":
            rows = _sample(head, separator)
            fitting = sum(len(row) > 1 and sum(map(is_number, row[:200])) >= least for row in rows)
            run_together = sum(any(_holds_several(cell, separator) for cell in row[:200]) for row in rows)
            aligned_by_tabs = separator == "\t" and len(set(map(len, rows))) > 1 == len(set(map(len, spaced)))
            if 2 * fitting >= len(rows) > 10 * run_together and not aligned_by_tabs:
                return separator
        if spaced and 2 * sum(sum(map(is_number, row[:200])) >= 2 for row in spaced) >= len(spaced):
            break
    return SPACES


def _holds_several(cell: str, separator: str) -> bool:
    parts, thousands = split(cell, SPACES), separator != "," and is_number(cell)
    return len(parts) > 1 and not thousands and all(map(is_number, parts))


def _rows(lines: Iterator[Line], separator: str, length: int) -> Iterator[Row]:
    for count, (number, line) in enumerate(lines):
        comment = None if line[0].isdigit() else _comment(line, separator)
        if comment is not None:
            line = comment
        elif "# " in line:
            line = _END_COMMENT.sub("", line)
        elif line.count('"') % 2 and re.search(rf'(?:^|[{separator}])\s*"[^"\0-\x08]*$', line):
            line = _close_quote(number, line, lines, separator)
        cells = split(line, separator)
        if count < HEAD_ROWS and (len(cells) == 1 or separator == SPACES) and '"' not in line:
            cells = split_names(line, length) or cells
        if any(map(str.strip, cells)):
            yield Row(number, cells, comment is not None)


def _close_quote(number: int, line: str, lines: Iterator[Line], separator: str) -> str:
    """Join the lines of a quoted cell. A stray quote must not swallow rows of data in silence."""
    for _, more in islice(lines, 50):
        line += " " + more
        if re.match(rf'(?:[^"]|"")*"\s*(?:{re.escape(separator)}|$)', more) and more.count('"') % 2:
            return line
        if sum(map(is_number, split(more, separator))) > 1 and not re.search(r"[^\W\deE]", more):
            break
    raise BadInput(f"line {number} opens a quotation mark that is not closed. Close it or remove it.")


def _refuse_split_decimals(grid: Grid, above: Sequence[str]) -> None:
    """1,5,2,25 may be four whole numbers, or two with decimal commas."""
    rows, width = grid.first_rows, grid.layout.width
    if any(re.search("[.,]", cell) for row in rows for cell in row.cells if is_number(cell)):
        return
    named = len(split(above[-1].rstrip(", "), ",")) if above else 0
    odd = (row for row in rows if any(map(_SPLIT_DECIMALS.fullmatch, row.cells[1:])))
    if not grid.layout.header and (suspect := next(odd, rows[0] if 1 < named < width <= 2 * named else None)):
        raise BadInput(
            f"line {suspect.line} is ambiguous: its commas seem to be both separators and decimal marks. "
            "Save it with semicolons between the columns, or give --decimal point if all numbers are whole."
        )
