"""Finding, in the first rows of a text or a sheet, its header and what a row of data is like."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import mode
from typing import NamedTuple

from controller.analysis.recordings.cells import (
    is_missing,
    is_number,
    is_word,
    number_and_unit,
    starts_with_digit,
)
from controller.analysis.recordings.names import is_position, matches
from controller.analysis.recordings.table import Request
from controller.analysis.recordings.times import is_time
from protocol.arrays import brief
from protocol.errors import BadInput

_FEW_ROWS = 20  # no more rows of numbers than this, above a header, are settings


class Row(NamedTuple):
    line: int
    cells: Sequence[str]
    comment: bool = False

    def at(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell.strip()]

    def width(self) -> int:
        return max(self.filled(), default=-1) + 1


class Layout:
    """It goes by the rows well below any title. `separator` is None for a sheet."""

    def __init__(self, head: Sequence[Row], request: Request, separator: str | None) -> None:
        self._separator, self._typed = separator, request.of_profile
        body = [row for row in head if not row.comment and any(map(is_number, row.cells))]
        if not body:
            raise BadInput(
                "it has no rows of numbers. Check that this is the recording, and that it was saved whole."
            )
        self.sample = sample = body[len(body) // 2 :][-100:]
        self.length = mode(len(row.cells) for row in sample)
        self.width = max(row.width() for row in sample)
        cells = (each for row in sample for each in enumerate(row.cells) if is_number(each[1]))
        votes = Counter((column, number_and_unit(cell)[1]) for column, cell in cells)
        most = max(votes.values())
        self.units = dict(sorted(key for key, count in votes.items() if 2 * count > most))  # by column
        self.lead = min(row.filled()[0] for row in sample)  # the first column in use
        self._has_captions = 2 * sum(starts_with_digit(row.at(self.lead)) for row in sample) > len(sample)
        self.probe = self.lead if self._has_captions else min(self.units)  # a row of data has a digit there
        self.first = self._first_whole_row(head)
        self.start, self.header = self._start_and_header(head, request)

    def values(self, row: Row) -> int:
        """How many of the row's cells hold a number as the others do, or a mark for a missing one."""
        cells = ((row.at(column), unit) for column, unit in self.units.items())
        return sum(is_missing(x) or (is_number(x) and number_and_unit(x)[1] == unit) for x, unit in cells)

    def is_whole(self, row: Row) -> bool:
        return self.values(row) == len(self.units) and not self.has_caption(row)

    def has_caption(self, row: Row) -> bool:
        """Whether a word stands where the first number or date belongs, as in a row of totals."""
        return self._has_captions and is_word(row.at(self.lead))

    def reaches(self, row: Row) -> bool:
        """In a text, unlike a sheet, a lost cell shifts those after it."""
        return self._separator is None or len(row.cells) > max(self.units)

    def is_header(self, row: Row) -> bool:
        return self.header is not None and all(row.at(c) == self.header.at(c) for c in range(self.width))

    def misshape(self, row: Row) -> str | None:
        """A row may lack its last remarks, or have one more, but its numbers must not have moved."""
        beyond = row.cells[max(self.length, self.header.width() if self.header else 0) : row.width()]
        # A comma within a number makes two of it, and pushes any words along.
        moved = any(map(is_number, beyond)) or (beyond and self._separator == ",")
        if self._separator is None or (self.reaches(row) and not moved):
            return None
        text = brief(self._separator.join(row.cells))
        return f"has {len(row.cells)} cell(s) where the others have {self.length}: {text}"

    def _first_whole_row(self, head: Sequence[Row]) -> int:
        """The first that is followed by more of its kind."""
        rows = [index for index, row in enumerate(head) if not row.comment]
        for index, below in zip(rows, [*rows[1:], rows[-1]], strict=True):
            if self.is_whole(head[index]) and self.values(head[below]):
                return index
        return max(rows, key=lambda index: self.values(head[index]))

    def _start_and_header(self, head: Sequence[Row], request: Request) -> tuple[int, Row | None]:
        """Everything below a header is looked at. With none, the data begin where half the numbers do."""
        start = self.first
        while start and self._is_damaged(head[start - 1]):
            start -= 1
        wanted = [name for name in request.columns if not is_position(name)]
        # A board that restarts as its port is opened prints its header below the first rows.
        words = [
            at for at, row in enumerate(head) if at < self.first or not (self._typed or self.values(row))
        ]
        hits = {at: sum(bool(matches(name, head[at].cells)) for name in wanted) for at in words}
        fitting = [at for at in words if self._fits(head[at])]
        best = max(fitting, key=lambda at: (hits[at], at < self.first, at), default=None)
        if best is not None and hits[best]:
            return (best + 1 if best < self.first + _FEW_ROWS else start), head[best]
        if titles := [at for at in fitting if at < start and self._is_title(head[at])]:
            # Names are all different, which groups above them and units below them seldom are.
            near = [at for at in titles if at >= titles[-1] - 2]
            best = max(near, key=lambda at: (not head[at].comment, len(set(head[at].cells) - {""})))
            return best + 1, head[best]
        for row in (head[at] for at in words if hits[at] and at < start):
            raise BadInput(
                f"line {row.line} has {row.width()} names, but the rows below have {self.width} cells, "
                "so it is ambiguous which is which. Name every column, or give the columns by number."
            )
        if not self._typed and self._counts_columns(head[start]):
            return start + 1, head[start]
        return start + (start == 0 and not self._typed and self._lost_its_start(head)), None

    def _is_damaged(self, row: Row) -> bool:
        typed = self._typed and any(is_number(row.at(column)) for column in self.units)
        logged = 2 * self.values(row) >= len(self.units) and not self.has_caption(row)
        return (typed or logged) and self.reaches(row) and not row.comment

    def _fits(self, row: Row) -> bool:
        """Whether it could be the header. Spaces, and a comment's commas, may also stand within a name."""
        loose = row.comment or self._separator == " "
        return self.reaches(row) and not (loose and row.width() > self.width)

    def _is_title(self, row: Row) -> bool:
        """Whether it has a name above most columns of numbers, or is an oscilloscope's x-axis,1,2."""
        named = sum(bool(row.at(column)) for column in self.units) - self.values(row)
        numbered = is_time(row.at(self.lead)) and all(
            map(str.isdigit, row.cells[self.lead + 1 : row.width()])
        )
        return (2 * named > len(self.units) or numbered) and not row.at(self.lead).endswith((":", "="))

    def _counts_columns(self, row: Row) -> bool:
        """Whether a row is the header 0,1,2 that a data frame with no names gets, above fractions."""
        texts = [row.at(column) for column in row.filled()]
        counted = texts in ([str(n + first) for n in range(len(texts))] for first in (0, 1))
        whole = sum(other.at(max(self.units)).lstrip("-").isdigit() for other in self.sample)
        return counted and len(texts) > 1 and 10 * whole < len(self.sample)

    def _lost_its_start(self, head: Sequence[Row]) -> bool:
        """Whether the very first number is the end of one, such as the 25 of 0.125 above 0.130."""
        first, *below = (row.at(min(self.units)) for row in head[:21])
        decimals = {len(cell.partition(".")[2]) for cell in below}
        if len(below) < 10 or len(decimals) > 1 or 0 in decimals:
            return False
        return first != "0" and re.fullmatch(rf"\.?[0-9]{{0,{decimals.pop()}}}", first) is not None
