"""The table in rows of cells, be they from a text, a sheet, a capture or a LabVIEW file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from controller.analysis.recordings import cells, times
from controller.analysis.recordings.layout import HEAD_ROWS, Layout, Row
from controller.analysis.recordings.table import Channel, Request, Table
from protocol.arrays import Array, brief
from protocol.errors import BadInput

_WIDE, _SHORT = 50, 40  # columns and rows of a table on its side
_COPY = re.compile(r"(?<=[a-zA-Z)\]]{2})[ ._]?\d{1,2}(?= ?[(\[]|$)")  # the number in Time.1 or time_2 (s)


class Grid(Table):
    """No row is empty. `separator` is None for a sheet."""

    captured = False  # then a row that lacks a value is a gap, and no error

    def __init__(self, rows: Iterator[Row], request: Request, separator: str | None, place: str = "line"):
        head = list(islice(rows, HEAD_ROWS))
        if turned := _turned(head):
            rows, place = turned, "position"
            head = list(islice(rows, HEAD_ROWS))
        request.check_size(columns=max((len(row.cells) for row in head), default=0))
        self._request, self._separator, self._place = request, separator, place
        self.layout = layout = Layout(head, request, separator)
        self._rows = chain(head[layout.start :], rows)
        self._above = head[: max(layout.first, layout.start)]
        self.first_rows = [row for row in head[len(self._above) :] if not row.comment and layout.values(row)]
        if not self.first_rows:
            raise BadInput("it has names, but no rows of numbers below them. Check that it was saved whole.")
        first, header = self.first_rows[:100], layout.header or Row(0, [])
        self._columns = range(
            min(layout.lead, first[0].filled()[0]), max([layout.width - 1, *header.filled()]) + 1
        )
        self._heading = [header.at(column) for column in self._columns]
        super().__init__(self._heading.copy())
        columns = list(enumerate([row.at(column) for row in first] for column in self._columns))
        self.numeric = [at for at, texts in columns if 2 * sum(map(cells.is_number, texts)) >= len(texts)]
        self.stamps = [at for at, texts in columns if 2 * sum(map(times.is_stamp, texts)) >= len(texts)]
        for at in self.stamps[:1]:
            self.names[at] = self.names[at] or "time stamp"
        units = head[layout.start : layout.first]
        self.titles = [_with_unit(name, c, units) for name, c in zip(self.names, self._columns, strict=True)]
        proven = cells.proven_mark(text for _, texts in columns[:100] for text in texts)
        self._usual_mark = proven or ("," if separator == ";" else ".")
        self.lines: list[int] = []  # of each row that has been read
        self._cells: dict[int, list[str]] = {}
        self._misshapen: dict[int, str] = {}  # by line: what is wrong with it
        if self._columns[0]:
            self.notes.append(f"Columns are counted from the first in use, after {self._columns[0]} empty.")

    def read(self, needed: list[int], optional: Sequence[int] = ()) -> list[Channel]:
        chosen = [*needed, *optional]
        timers = {index: self._timers(index, chosen) for index in chosen}
        # A run that etaloop exported tells its gaps, and when it explored.
        places = {name: at for at, name in enumerate(self.names)}
        exported = [places["follows"], places["state"]] if {"follows", "state"} <= places.keys() else []
        timed = set(chain(*timers.values()))
        self._collect(needed, {*chosen, *timed, *exported})
        if exported:
            follows, state = (np.array(self._cells[index]) for index in exported)
            self.breaks += np.flatnonzero(follows == "0").tolist()
            if (explored := np.isin(state, ["exploring", "learning"])).any():
                self.used = explored
                self.notes.append(f"It is an exported run: the {explored.sum():,} rows of exploration count.")
        clocks = {at: self._clock(at) for at in timed}
        clocks = {at: c for at, c in clocks.items() if self.titles[at] or times.rises_evenly(c.times)}
        stated = self._stated(chosen)
        return [
            Channel(
                self.label(index),
                self._numbers(index),
                partial(self._complaint, index),
                [clocks[at] for at in timers[index] if at in clocks],
                stated,
            )
            for index in chosen
        ]

    def _timers(self, index: int, chosen: Sequence[int]) -> list[int]:
        """The columns that may hold a channel's times. In time, u, time, y, each has its own."""
        titles = ["" if at in chosen else _COPY.sub("", title) for at, title in enumerate(self.titles)]
        own = [at for at in range(index) if times.is_time(titles[at])][-1:]
        if own and titles.count(titles[own[0]]) > 1:
            return own
        unnamed = [] if self.titles[0] or 0 in chosen else [0]
        return times.clock_columns(self.titles, self.stamps, chosen) or unnamed

    def _collect(self, needed: list[int], indices: Iterable[int]) -> None:
        layout, lines = self.layout, self.lines
        self._cells = {index: [] for index in indices}
        targets = [(self._columns[index], column.append) for index, column in self._cells.items()]
        columns, blank = [self._columns[index] for index in needed], [""] * self._columns.stop
        passed_over, end = [], 0
        for row in self._rows:
            texts, count = row.cells, len(lines)
            if row.comment or len(texts) != layout.length or not cells.starts_with_digit(texts[layout.probe]):
                again = layout.header is not None and [*map(row.at, self._columns)] == self._heading
                if row.comment or again:  # a row commented out, or two files joined into one
                    self.breaks += [count] * (again or layout.values(row) == len(layout.units))
                    continue
                if self._is_remark(row):
                    self.interruptions.append(count)
                    passed_over += [row.line] * bool(count)
                    continue
                if problem := self._misshape(row, columns):
                    self._misshapen[row.line], texts = problem, blank
            if len(texts) < len(blank):
                texts = [*texts, *blank]
            if self.captured and not all(texts[column] for column in columns):
                self.breaks.append(count)
                passed_over.append(row.line)
                continue
            for column, append in targets:
                append(texts[column])
            lines.append(row.line)
            # Totals, a last line that is not whole, and the end of longer columns are left out.
            if self._request.of_profile or (texts is not blank and any(texts[c].strip() for c in columns)):
                end = count + 1
            if count % 2**14 == 2**14 - 1:
                self._request.check_size(rows=count)
                self._request.progress(f"reading: {count + 1:,} rows")
        self._request.check_size(rows=len(lines))
        if not end:
            raise BadInput("the chosen columns hold no numbers. Choose others.")
        for line in lines[end : end + 1]:
            self.notes.append(f"From {self._place} {line:,} on there is no whole row of data.")
        del lines[end:]
        for kept in self._cells.values():
            del kept[end:]
        self.notes.insert(0, f"The data are in {self._place}s {lines[0]:,} to {lines[-1]:,}.")
        for line in passed_over[:1]:
            self.notes.append(f"Passed over {len(passed_over):,} other row(s), first {self._place} {line:,}.")

    def _is_remark(self, row: Row) -> bool:
        """Whether a row holds units or something that a board said, and is no damaged row of data."""
        if self._request.of_profile:
            return not any(map(cells.starts_with_digit, row.cells))
        other_length = self._separator is not None and len(row.cells) != self.layout.length
        if values := self.layout.values(row):
            unlike = other_length or 2 * values < len(self.layout.units)
            return unlike and cells.is_word(row.at(self.layout.probe))
        failed = self.lines and not other_length and len(set(row.cells)) == 1 < len(row.cells)  # as ERR,ERR
        return not failed and (any(map(cells.is_word, row.cells)) or not any(map(cells.is_number, row.cells)))

    def _misshape(self, row: Row, needed: Sequence[int]) -> str | None:
        """A row may lack its last remarks, or have one more, but its numbers must not have moved."""
        layout = self.layout
        if cells.is_word(word := row.at(layout.probe)) and layout.probe not in needed:
            return f"has {brief(word)} where the others have a time or a number"
        end = max(layout.length, self._columns.stop) if layout.header else layout.length
        beyond = row.cells[end : row.filled()[-1] + 1]
        # A comma within a number makes two of it, and pushes any words along.
        moved = any(map(cells.is_number, beyond)) or (beyond and self._separator == ",")
        if self._separator and (moved or len(row.cells) < layout.least_cells):
            text = brief(self._separator.join(row.cells))
            return f"has {len(row.cells)} cell(s) where the others have {layout.length}: {text}"
        return None

    def _where(self, index: int, row: int) -> str:
        name = f" ({brief(self.names[index])})" if self.names[index] else ""
        return f"{self._place} {self.lines[row]}, column {index + 1}{name}"

    def _complaint(self, index: int, row: int) -> str:
        if problem := self._misshapen.get(self.lines[row]):
            return f"{self._place} {self.lines[row]} {problem}"
        return f"{self._where(index, row)} {cells.why_bad(self._cells[index][row])}"

    def _numbers(self, index: int) -> Array:
        texts = self._cells[index]
        if mark := self._request.decimal or cells.mark_of(texts, self._usual_mark):
            return cells.to_numbers(texts, mark)
        row = next(row for row, text in enumerate(texts) if re.search("[.,]", text) and cells.is_number(text))
        raise BadInput(
            f"{self._where(index, row)} holds {brief(texts[row].strip())}, which is ambiguous: the mark may "
            "set off decimals or thousands. Give --decimal point or --decimal comma."
        )

    def _clock(self, index: int) -> times.Clock:
        name, texts = _COPY.sub("", self.titles[index]) or self.label(index), self._cells[index]
        if index in self.stamps:
            return times.clock_from_stamps(name, texts)
        clock = times.clock_from_numbers(name, self._numbers(index))
        _, unit = cells.number_and_unit(texts[len(texts) // 2])
        return clock._replace(unit=clock.unit or times.unit_of(unit))

    def _stated(self, chosen: Sequence[int]) -> list[times.Stated]:
        """A setting may stand above the table, or alone below its name."""
        first, *below = self.first_rows[:20]
        alone = [
            f"{name} = {first.at(column)}"
            for index, (name, column) in enumerate(zip(self.titles, self._columns, strict=True))
            if below and index not in chosen and not any(row.at(column) for row in below)
        ]
        above = ((self._separator or "\t").join(row.cells) for row in self._above)
        return times.stated_periods(alone, variables=True) or times.stated_periods(above)


def _turned(head: Sequence[Row]) -> Iterator[Row] | None:
    """The columns as rows, if there are only a few rows, and those are long and full of numbers."""
    rows = [row.cells for row in head if not row.comment and len(row.cells) > _WIDE]
    numeric = all(2 * sum(map(cells.is_number, row[:_WIDE])) > _WIDE for row in rows)
    if not (rows and numeric and len(head) <= _SHORT):
        return None
    if len(set(map(len, rows))) > 1:
        raise BadInput("its rows seem to be channels, but differ in length. Save one channel to a column.")
    return (Row(number, texts) for number, texts in enumerate(zip(*rows, strict=True), 1))


def _with_unit(name: str, column: int, rows: Sequence[Row]) -> str:
    unit = next(filter(times.unit_of, (row.at(column).strip("()[] ") for row in rows)), None)
    return f"{name or 'time'} ({unit})" if unit and not name.endswith((")", "]")) else name
