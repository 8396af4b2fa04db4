"""Finding, in the first rows of a text or a sheet, its header and what a row of data is like."""

import re
from collections import Counter
from collections.abc import Sequence
from statistics import mode
from typing import NamedTuple

from controller.analysis.recordings.cells import is_missing, is_number, number_and_unit, starts_with_digit
from controller.analysis.recordings.names import is_position, matches
from controller.analysis.recordings.table import Request
from controller.analysis.recordings.times import is_time
from protocol.errors import BadInput

HEAD_ROWS = 1000
_FEW_ROWS = 20  # no more rows of numbers than this, above a header, are settings


class Row(NamedTuple):
    line: int
    cells: Sequence[str]
    comment: bool = False

    def at(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell.strip()]


class Layout:
    """It goes by the rows well below any title. `separator` is None for a sheet."""

    def __init__(self, head: Sequence[Row], request: Request, separator: str | None) -> None:
        body = [row for row in head if not row.comment and any(map(is_number, row.cells))]
        if not body:
            raise BadInput(
                "it has no rows of numbers. Check that this is the recording, and that it is whole."
            )
        sample = body[len(body) // 2 :][-100:]
        self.length = mode(len(row.cells) for row in sample)
        self.width = max(row.filled()[-1] for row in sample) + 1
        cells = (each for row in sample for each in enumerate(row.cells) if is_number(each[1]))
        votes = Counter((column, number_and_unit(cell)[1]) for column, cell in cells)
        most = max(votes.values())
        self.units = dict(sorted(key for key, count in votes.items() if 2 * count > most))  # by column
        self.lead = min(row.filled()[0] for row in sample)  # the first column in use
        dated = 2 * sum(starts_with_digit(row.at(self.lead)) for row in sample) > len(sample)
        self.probe = self.lead if dated else min(self.units)  # a row of data has a digit there
        # In a text, unlike a sheet, a lost cell shifts those after it.
        self.least_cells = 0 if separator is None else max(self.units) + 1
        self.first = self._first_of_data(head)
        self.header, self.start = self._header(head, request, separator)

    def values(self, row: Row) -> int:
        """How many of the row's cells hold a number as the others do, or a mark for a missing one."""
        cells = ((row.at(column), unit) for column, unit in self.units.items())
        return sum(is_missing(x) or (is_number(x) and number_and_unit(x)[1] == unit) for x, unit in cells)

    def _first_of_data(self, head: Sequence[Row]) -> int:
        """The first row with all its numbers that is followed by more of its kind."""
        rows = [at for at, row in enumerate(head) if not row.comment]
        for at, below in zip(rows, [*rows[1:], rows[-1]], strict=True):
            whole = self.values(head[at]) == len(self.units) and not head[at].at(self.probe)[:1].isalpha()
            if whole and self.values(head[below]):
                return at
        return max(rows, key=lambda at: self.values(head[at]))

    def _header(self, head: Sequence[Row], request: Request, separator: str | None) -> tuple[Row | None, int]:
        """The row with most of the wanted names, or else with a name for most columns; and what follows."""
        wanted = [name for name in request.columns if not is_position(name)]
        # A board that restarts as its port is opened prints its header below the first rows.
        words = [at for at, row in enumerate(head) if at < self.first or not self.values(row)]
        hits = {at: sum(bool(matches(name, head[at].cells)) for name in wanted) for at in words}
        # Spaces, and a comment's commas, may also stand within a name.
        loose = {at for at in words if head[at].comment or separator == " "}
        wide = {at for at in loose if head[at].filled()[-1] >= self.width}
        fitting = [at for at in words if len(head[at].cells) >= self.least_cells and at not in wide]
        best = max(fitting, key=lambda at: (hits[at], at < self.first, at), default=None)
        if best is not None and hits[best]:
            return head[best], best + 1 if best < self.first + _FEW_ROWS else self.first
        typed = range(self.first + 1 if request.of_profile else 0)
        points = [at for at in typed if any(map(is_number, head[at].cells))]
        above = [at for at in fitting if at < self.first and at not in points]
        if titles := [at for at in above if self._is_title(head[at])]:
            # Names are all different, which groups above them and units below them seldom are.
            near = [at for at in titles if at >= titles[-1] - 2]
            best = max(near, key=lambda at: (not head[at].comment, len(set(head[at].cells) - {""})))
            return head[best], best + 1
        for row in (head[at] for at in words if hits[at] and at < self.first):
            raise BadInput(
                f"line {row.line} has {len(row.filled())} names, but the rows below have {self.width} cells, "
                "so it is ambiguous which is which. Name every column, or give the columns by number."
            )
        if points:  # none may be passed over
            return None, points[0]
        # A data frame with no names gets 0,1,2, and a capture may begin with the 25 of 0.125.
        texts = [head[self.first].at(column) for column in self.units]
        counts = len(texts) > 1 and texts in ([str(n + at) for n in range(len(texts))] for at in (0, 1))
        below = [row.at((max if counts else min)(self.units)) for row in head[self.first + 1 :][:20]]
        places = Counter(len(cell.replace(",", ".").partition(".")[2]) for cell in below)
        if counts and 10 * places[0] < len(below):
            return head[self.first], self.first + 1
        fixed = len(below) == 20 and len(places) == 1 and max(places)
        cut = fixed and texts[0] != "0" and re.fullmatch(rf"\.?\d{{1,{fixed}}}", texts[0])
        return None, self.first or int(bool(cut))

    def _is_title(self, row: Row) -> bool:
        """Whether it has a name above most columns of numbers, or is an oscilloscope's x-axis,1,2."""
        named = sum(bool(row.at(column)) for column in self.units) - self.values(row)
        lead, *others = map(row.at, row.filled())
        numbered = is_time(lead) and all(map(str.isdigit, others))
        return (2 * named > len(self.units) or numbered) and not lead.endswith((":", "="))
