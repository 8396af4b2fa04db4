"""Reading the chosen columns from the rows of a text file or a sheet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise

import numpy as np

from controller.analysis.recordings.assemble import Columns, assemble
from controller.analysis.recordings.cells import (
    AmbiguousMark,
    Cell,
    is_blank,
    is_missing,
    is_number,
    proven_mark,
    to_numbers,
    unit_after,
    why_bad,
)
from controller.analysis.recordings.layout import Row, count_values, find_layout, used_length
from controller.analysis.recordings.lines import HEAD_ROWS
from controller.analysis.recordings.names import find_column, label
from controller.analysis.recordings.recording import Clock, Mark, Recording, Request, Stated
from controller.analysis.recordings.setpoints import plain_setpoints
from controller.analysis.recordings.stated_period import stated_by_name, stated_periods
from controller.analysis.recordings.time_column import (
    clock_columns,
    clock_from_dates,
    clock_from_numbers,
    is_stamp,
    is_time,
    rises_evenly,
    unit_of,
)
from protocol.arrays import Array, brief
from protocol.errors import BadInput

_FOOTER_ROWS = 20
_WIDEST_SETTINGS = 100  # columns


@dataclass
class _Body:
    """The cells of the columns that matter, row by row."""

    cells: dict[int, list[Cell]]
    lines: list[int] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)
    misshapen: dict[int, str] = field(default_factory=dict)  # row: what is wrong with it
    messages: list[tuple[int, Row]] = field(default_factory=list)  # each with the row that follows it
    tail: list[Row] = field(default_factory=list)


class Table:
    """Rows with none empty. `separator` is None for a sheet. Raises BadInput if the columns are not there."""

    def __init__(self, rows: Iterator[Row], request: Request, separator: str | None) -> None:
        self._request, self._separator, self._rest = request, separator, rows
        self._unit = "row" if separator is None else "line"
        self._notes: list[str] = []
        self._head = list(islice(rows, HEAD_ROWS))
        self._turn_if_wide()
        request.check_table(columns=max((len(row.cells) for row in self._head), default=0))
        self.layout = find_layout(self._head, request, delimited=separator is not None)
        self._notes += self.layout.notes
        self.first_rows = [row for row in self._head[self.layout.start :] if not row.comment]
        if not self.first_rows:
            raise BadInput("it has names, but no rows of numbers below them. Check that it was saved whole.")
        self.preamble = self._head[: self.layout.start]

    def _turn_if_wide(self) -> None:
        rows = [row.cells for row in self._head if not row.comment and len(row.cells) > 50]
        if rows and len(self._head) <= 40 and all(2 * sum(map(is_number, row[:50])) > 50 for row in rows):
            if len({len(row) for row in rows}) > 1:
                raise BadInput(
                    "each row seems to be a channel, but they differ in length. Save one channel to a column."
                )
            self._head = [Row(number, cells) for number, cells in enumerate(zip(*rows, strict=True), 1)]
            self._head, self._rest = self._head[:HEAD_ROWS], iter(self._head[HEAD_ROWS:])
            self._unit = "position"
            self._notes.append("The table is far wider than long, so each of its rows is read as a column.")

    def read(self) -> Recording:
        layout, names = self.layout, self.layout.names
        spare = [name if index not in layout.chosen else "" for index, name in enumerate(names)]
        first = self.first_rows[0].cells[layout.offset :][: len(names)]
        timed = self._clock_columns(first)
        own = self._own_clocks()
        follows = spare.index("follows") if "follows" in spare else None  # in a run exported as CSV
        state = spare.index("state") if follows is not None and "state" in spare else None
        held = self._request.held(layout.chosen[len(self._request.inputs) :])
        wanted = [find_column(name, names) for name in self._request.setpoints]
        wanted = [] if self._request.of_profile else wanted or plain_setpoints(names, held, layout.chosen)
        body = self._collect(
            [index for index in (*layout.chosen, *wanted, *timed, *own, follows, state) if index is not None]
        )
        self._trim_footer(body)
        if not body.lines:
            raise BadInput("the chosen columns hold no numbers. Check --inputs and --outputs.")
        usual = self._usual_mark()
        values = np.column_stack([self._numbers(body, index, usual) for index in layout.chosen])
        values[list(body.misshapen)] = np.nan
        if follows is not None:
            body.breaks += [row for row, cell in enumerate(body.cells[follows]) if cell in ("0", 0)]
        if layout.offset:
            self._notes.append(f"Columns are counted from the first in use, after {layout.offset} empty.")
        self._notes.insert(0, f"The data are in {self._unit}s {body.lines[0]:,} to {body.lines[-1]:,}.")

        def complaint(row: int, column: int) -> str:
            place, index = f"{self._unit} {body.lines[row]}", layout.chosen[column]
            if row in body.misshapen:
                return f"{place} {body.misshapen[row]}"
            return f"{place}, {self._column(index)} {why_bad(body.cells[index][row])}"

        clocks = [clock for index in own or timed if (clock := self._clock(body, index, usual))]
        times = None
        if own and len(clocks) == len(own):
            times = np.column_stack([clock.times * (clock.unit or 1.0) for clock in clocks])
            clocks = [clocks[len(self._request.inputs)]]
        messages = [(row, message) for row, message in body.messages if row < len(body.lines)]
        if messages:
            self._notes.append(
                f"Passed over {len(messages):,} line(s) of words, first line {messages[0][1].line}."
            )
        labels = [label(names, index) for index in layout.chosen]
        excited = None if state is None else np.isin(body.cells[state], ["exploring", "learning"])
        stamps = [at for at, i in enumerate(layout.chosen) if is_stamp(body.cells[i][0])]
        columns = Columns(
            values,
            labels,
            len(self._request.inputs),
            complaint,
            clocks,
            body.breaks,
            excited,
            names,
            titles=[layout.titles[index] for index in layout.chosen],
            stamps=stamps,
            stated=self._stated(usual),
            interruptions=[row for row, _ in messages],
            times=times,
            setpoint=np.column_stack([self._numbers(body, at, usual) for at in wanted]) if wanted else None,
        )
        return assemble(columns, self._request, self._notes)

    def _clock_columns(self, first: Sequence[Cell]) -> list[int]:
        layout = self.layout
        titles = ["" if index in layout.chosen else title for index, title in enumerate(layout.titles)]
        if (found := clock_columns(titles, first)) or self._request.of_profile:
            return found[:1] if self._request.of_profile else found
        unnamed = 0 not in layout.chosen and not layout.names[0]
        return [0] if unnamed and rises_evenly(self._first_numbers(0, self._usual_mark())) else []

    def _own_clocks(self) -> list[int]:
        """The time column of each channel, where a table is laid out as time, u, time, y."""
        titles, chosen = self.layout.titles, self.layout.chosen
        timed = [at for at, title in enumerate(titles) if at not in chosen and is_time(_copied(title))]
        own = [max((at for at in timed if at < index), default=-1) for index in chosen]
        alike = len({_copied(titles[at]) for at in own}) == 1
        return own if alike and len(set(own)) > 1 and min(own) >= 0 else []

    def _first_numbers(self, index: int, usual: Mark | None) -> Array:
        column = index + self.layout.offset
        cells = [row.cells[column] if column < len(row.cells) else "" for row in self.first_rows]
        return to_numbers(cells, self._request.decimal or usual or ".", usual)

    def _stated(self, usual: Mark | None) -> list[Stated]:
        """A setting may stand above the table, beside its first rows, or alone below its name."""
        layout, glue = self.layout, self._separator or "\t"
        beside = [row for row in self.first_rows[:_FOOTER_ROWS] if len(row.cells) <= _WIDEST_SETTINGS]
        lines = [glue.join(map(str, row.cells)) for row in [*self.preamble, *beside]]
        for above, below in pairwise(self.preamble):
            lines += [f"{a}: {b}" for a, b in zip(above.cells, below.cells, strict=False) if not is_number(a)]
        alone = []
        for index, name in enumerate(layout.titles[:_WIDEST_SETTINGS]):
            if index not in layout.chosen and stated_by_name([(name, 0.5)]):
                values = self._first_numbers(index, usual)
                if len(values) > 1 and np.isnan(values[1:]).all():
                    alone.append((name, values[0]))
                elif (values == values[0]).all():  # it may be a steady Ts in degrees
                    lines.append(f"{name}: {values[0]:.12g}")
        return stated_by_name(alone) or stated_periods(lines)

    def _column(self, index: int) -> str:
        name = self.layout.names[index]
        return f"column {index + 1}" + (f" ({brief(name)})" if name else "")

    def _collect(self, indices: Sequence[int]) -> _Body:
        layout = self.layout
        body = _Body({index: [] for index in indices})
        targets = [(index + layout.offset, cells.append) for index, cells in body.cells.items()]
        needed = max(column for column, _ in targets) + 1
        titles = {_text(row) for row in self.preamble if not any(map(is_number, row.cells))}
        first_cells = {title[0] for title in titles}
        for row in chain(self._head[layout.start :], self._rest):
            cells, count = row.cells, len(body.lines)
            if row.comment:
                commented_out = count_values(row, layout.numeric) == len(layout.numeric)
                if commented_out or (layout.header and _text(row) == _text(layout.header)):
                    body.breaks.append(count)
                continue
            if str(cells[0]).strip() in first_cells and _text(row) in titles:  # two files joined into one
                body.breaks.append(count)
                continue
            if self._separator and cells[0][:1] not in "0123456789-" and self._is_message(row):
                body.messages.append((count, row))
                continue
            if len(cells) != layout.length and (problem := self._misshapen(row)):
                body.misshapen[count] = problem
            if len(cells) < needed:
                cells = [*cells, *[""] * needed]
            for column, append in targets:
                append(cells[column])
            body.lines.append(row.line)
            body.tail.append(row)
            if count % 2**14 == 2**14 - 1:
                self._request.check_table(rows=count)
                del body.tail[:-_FOOTER_ROWS]
                self._request.progress(f"reading: {count + 1:,} rows")
        return body

    def _is_message(self, row: Row) -> bool:
        """Whether a line is something that a board or a logger said, and no damaged row of data."""
        layout, text = self.layout, " ".join(cell for cell in row.cells if not is_missing(cell))
        if (
            self._request.of_profile
            or not re.search(r"[^\W\d_]{2}|^\W{3,}$", text)
            or is_number(row.cells[0])
        ):
            return False
        other_length = len(row.cells) != layout.length
        if count_values(row, layout.numeric):
            sentence = re.match(r"\s*[^\W\d_]+(:| [^\W\d_])", row.cells[0]) is not None
            return (other_length or sentence) and layout.numeric[0] == 0 and not is_missing(row.cells[0])
        return other_length or len(set(row.cells)) > 1  # ERR,ERR is a row

    def _misshapen(self, row: Row) -> str | None:
        layout, used = self.layout, used_length(row.cells)
        named = used_length(layout.header.cells) if layout.header else 0
        holds_all = len(row.cells) >= min(layout.length, layout.numeric[-1] + 1)
        extra_numbers = any(map(is_number, row.cells[max(layout.length, named) :]))
        shifted = (
            used > layout.numeric[-1] + 1 and self._separator == "," and used > max(layout.length, named)
        )
        if self._separator is None or (holds_all and not extra_numbers and not shifted):
            return None
        text = brief(self._separator.join(row.cells))
        return f"has {len(row.cells)} cell(s) where the others have {layout.length}: {text}"

    def _trim_footer(self, body: _Body) -> None:
        """Leave out closing remarks, totals, a last line cut short, and the end of longer columns."""
        layout, end = self.layout, len(body.lines)
        captions_differ = not any(map(layout.is_caption, self.first_rows[:3]))
        for row in reversed(body.tail[-_FOOTER_ROWS:]):
            remark = count_values(row, layout.numeric) == 0
            totals = captions_differ and layout.is_caption(row) and 0 not in layout.chosen
            short = end - 1 in body.misshapen and len(row.cells) < layout.length
            if self._request.of_profile and not remark:
                break
            if not (remark or totals or (short and (end == len(body.lines) or layout.is_caption(row)))):
                break
            end -= 1
        while (
            end
            and not self._request.of_profile
            and all(is_blank(body.cells[index][end - 1]) for index in layout.chosen)
        ):
            end -= 1
        if 0 < end < len(body.lines):
            self._notes.append(f"From {self._unit} {body.lines[end]:,} on there is no whole row of data.")
        for column in (body.lines, *body.cells.values()):
            del column[end:]
        body.misshapen = {row: problem for row, problem in body.misshapen.items() if row < end}

    def _usual_mark(self) -> Mark | None:
        proven = proven_mark(cell for row in self.first_rows[:200] for cell in row.cells[:100])
        return proven or ("," if self._separator == ";" else None)

    def _numbers(self, body: _Body, index: int, usual: Mark | None) -> Array:
        try:
            return to_numbers(body.cells[index], self._request.decimal, usual)
        except AmbiguousMark as doubt:
            raise BadInput(
                f"{self._unit} {body.lines[doubt.row]}, {self._column(index)} holds "
                f"{brief(body.cells[index][doubt.row].strip())}, which is ambiguous: the mark may set off "
                "decimals or thousands. Give --decimal point or --decimal comma."
            ) from None

    def _clock(self, body: _Body, index: int, usual: Mark | None) -> Clock | None:
        name, cells = _copied(label(self.layout.titles, index)), body.cells[index]
        if not any(map(is_number, cells[:5])) or any(map(is_stamp, cells[:5])):
            return clock_from_dates(name, cells)
        clock = clock_from_numbers(name, self._numbers(body, index, usual))
        return clock._replace(unit=clock.unit or unit_of(unit_after(cells[0])))


def _copied(title: str) -> str:
    """A name without the number that tells copies apart, as in Time.1 or time_2 (s)."""
    return re.sub(r"(?<=[a-zA-Z)\]]{2})[ ._]?\d{1,2}(?= ?[(\[]|$)", "", title)


def _text(row: Row) -> tuple[str, ...]:
    return tuple(str(cell).strip() for cell in row.cells[: used_length(row.cells)]) or ("",)
