"""Splitting a text table into rows of cells, whatever its separator."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import mode

from controller.analysis.recordings.cells import is_missing, is_number
from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import Row
from controller.analysis.recordings.limits import check_size
from controller.analysis.recordings.lines import HEAD_ROWS, Line, TextFile
from controller.analysis.recordings.table import Request
from protocol.errors import BadInput

SPACES = " "  # as a separator: any run of spaces and tabs
_COMMENT = re.compile(r"\s*(#+|%+|//+|```|!|;(?=.*[^\W\d]))\s*")
_END_COMMENT = re.compile(r'(?<=[0-9])[ \t]+# [^",;\t]*$')
_SPACED_CELL = re.compile(r'"([^"]*)"|([^ \t]+)')
_SPLIT_DECIMALS = re.compile(r"0[0-9]+|-0")


def open_text(file: TextFile, request: Request) -> Grid:
    separator = _find_separator(file.head)
    length = mode([len(row) for row in _sample(file.head, separator)] or [0])
    grid = Grid(_rows(iter(file), separator, length), request, separator)
    above = [line for number, line in file.head if number < grid.first_rows[0].line]
    check_size(rows=file.lines_with_digits - sum(re.search("[0-9]", line) is not None for line in above))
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
    opens_quote = re.compile(rf'(?:^|{re.escape(separator)})\s*"(?:[^"]|"")*$')
    for count, (number, line) in enumerate(lines):
        comment = None if line[0].isdigit() else _comment(line, separator)
        if comment is not None:
            line = comment
        elif "# " in line:
            line = _END_COMMENT.sub("", line)
        elif line.count('"') % 2 and opens_quote.search(line):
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
