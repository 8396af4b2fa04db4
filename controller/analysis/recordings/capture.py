"""Reading what a serial monitor, plotter or terminal has captured from a board."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from controller.analysis.recordings.assemble import Columns, assemble
from controller.analysis.recordings.capture_forms import find_forms
from controller.analysis.recordings.capture_line import SIGN_AFTER, Parts, take_apart
from controller.analysis.recordings.cells import lost_its_start
from controller.analysis.recordings.lines import HEAD_ROWS, Line, TextFile
from controller.analysis.recordings.names import choose_columns, is_position, label, matches
from controller.analysis.recordings.recording import Clock, Recording, Request
from controller.analysis.recordings.stated_period import stated_periods
from controller.analysis.recordings.time_column import (
    clock_columns,
    clock_from_dates,
    clock_from_numbers,
    rises_evenly,
    unit_of,
)
from protocol.arrays import Array, brief
from protocol.errors import BadInput

_STAMP, _BOARD_TIME = "time stamp", "time (ms)"
_OTHER_UNIT = " (with another unit or sign)"
_RECENT = 20  # samples that show how long a whole value is

Sample = list[str]  # the host's stamp, each value, and Teleplot's time; "" for what is not there


class Capture:
    """Raises UnknownColumn if the columns are not there."""

    def __init__(self, file: TextFile, request: Request) -> None:
        self._file, self._request = file, request
        self._kinds, self._places = find_forms(parts for _, parts in self._lines())
        self._starts = list(accumulate((len(kind.names) for kind in self._kinds), initial=1))
        self._samples: list[Sample] = []
        self._line_of: list[int] = []
        self._messages: list[Line] = []  # the first few
        self._passed_over = 0
        self._interruptions: list[int] = []
        self._notes: list[str] = []
        self._gather()
        stamped, timed = (
            2 * sum(bool(row[at]) for row in self._samples) > len(self._samples) for at in (0, -1)
        )
        self._first = 0 if stamped else 1  # the cell of column 1
        self._names = [_STAMP] * stamped + self._value_names() + [_BOARD_TIME] * timed
        self._refuse_split_decimals()
        self._chosen = choose_columns(request, self._names, self._notes)

    def _lines(self) -> Iterator[tuple[int, Parts]]:
        for count, (number, line) in enumerate(self._file, 1):
            if count % 2**14 == 0:
                self._request.progress(f"reading: {count:,} lines")
            yield number, take_apart(line, self._request.decimal or ".")

    def _gather(self) -> None:
        previous, place = len(self._kinds), None
        for number, parts in self._lines():
            if (place := self._places.get(parts.words)) is None:
                if parts.text:
                    self._interruptions.append(len(self._samples))
                    self._passed_over += 1
                    if len(self._messages) < HEAD_ROWS:
                        self._messages.append((number, parts.text))
                continue
            if place.kind <= previous:
                self._samples.append([parts.stamp, *[""] * (self._starts[-1] - 1), parts.board_time])
                self._line_of.append(number)
            previous, usual = place.kind, self._kinds[place.kind].units
            self._samples[-1][self._starts[previous] : self._starts[previous + 1]] = [
                parts.values[at] + _OTHER_UNIT * _differs(place.units[at], unit)
                for at, unit in zip(place.picks, usual, strict=True)
            ]
        first, *following = (sample[1] for sample in self._samples[:_RECENT])
        if not self._kinds[0].names[0] and lost_its_start(first, following):
            self._samples[0][1:-1] = [""] * (self._starts[-1] - 1)
        if place and self._file.ends_in_mid_line:
            self._drop_cut_value(self._starts[previous + 1] - 1)

    def _drop_cut_value(self, cell: int) -> None:
        """The very last value, with no line end after it, is cut short if it has fewer digits than usual."""
        *before, last = (sample[cell] for sample in self._samples[-_RECENT:])
        mark = self._request.decimal or "."
        fractions = all(mark in text for text in before)
        *usual, digits = (
            len(text.partition(mark)[2] if fractions else text.lstrip("-")) for text in [*before, last]
        )
        if digits < min(usual, default=0):
            self._samples[-1][cell] = ""

    def _value_names(self) -> list[str]:
        names = [
            f"{kind.tag or ''} {name}".strip() if name else "" for kind in self._kinds for name in kind.names
        ]
        if not any(names):
            names = self._header(len(names))
        # In "3 percent y: 4", an unknown unit looks like a part of the next label.
        for wanted in self._request.columns:
            ending = [at for at, name in enumerate(names) if name.lower().endswith(f" {wanted.lower()}")]
            if len(ending) == 1 and not (is_position(wanted) or matches(wanted, names)):
                names[ending[0]] = wanted
        units = [unit for kind in self._kinds for unit in kind.units]
        return [
            f"{name} ({unit})" if name and unit_of(unit) else name
            for name, unit in zip(names, units, strict=True)
        ]

    def _header(self, count: int) -> list[str]:
        """Names printed once: the line with the wanted ones, or else the last before the data."""
        headers = [
            (number, [name.strip(' :"#') for name in names])
            for number, text in self._messages
            for pattern in (r"[,;|\t]", r"\s{2,}", r"\s+(?![(\[])")
            if len(names := re.split(pattern, text.strip("#,; "))) == count
        ]
        wanted = [name for name in self._request.columns if not is_position(name)]
        fitting = [names for _, names in headers if any(matches(name, names) for name in wanted)]
        above = [names for number, names in headers if number < self._line_of[0]]
        plain = [
            names for names in above if not any(re.search(r"^\W*\d|[:=]|\.\.\.", name) for name in names)
        ]
        return (fitting or plain or [[""] * count])[-1]

    def _refuse_split_decimals(self) -> None:
        """u:1,5 may be two values, or one with a decimal comma."""
        for words, place in () if self._request.decimal else self._places.items():
            between, names = words[1:-1], self._kinds[place.kind].names
            lone = not any(a == b == "," for a, b in pairwise(between))
            if "," not in between or not lone or not (names[0] or len(set(between)) > 1):
                continue
            at = self._starts[place.kind] + between.index(",")
            if not any("." in "".join(row[at : at + 2]) for row in self._samples[:HEAD_ROWS]):
                raise BadInput(
                    f"line {self._line_of[0]} is ambiguous: a comma may be a decimal mark, or may part two "
                    "whole numbers. Give --decimal comma or --decimal point."
                )

    def _cells(self, column: int) -> list[str]:
        return [sample[self._first + column] for sample in self._samples]

    def read(self) -> Recording:
        cells = [self._cells(column) for column in self._chosen]
        whole = np.array([all(row) for row in zip(*cells, strict=True)])
        if len(self._kinds) > 1:
            first = brief(self._names[1 - self._first])
            self._notes.append(f"Each sample takes {len(self._kinds)} lines, and begins with {first}.")
        if not whole.all():
            self._notes.append(f"Left out {(~whole).sum():,} incomplete sample(s), each as a gap.")
        if self._messages:
            number, text = self._messages[0]
            self._notes.append(
                f"Passed over {self._passed_over:,} other line(s), first line {number}: {brief(text)}."
            )
        lines = f"The data are in lines {self._line_of[0]:,} to {self._line_of[-1]:,}, from a serial capture."

        def complaint(row: int, column: int) -> str:
            name = label(self._names, self._chosen[column])
            return f"line {self._line_of[row]}, {name} holds {brief(cells[column][row])}, which is no reading"

        columns = Columns(
            np.column_stack([_numbers(column) for column in cells]),
            [label(self._names, column) for column in self._chosen],
            len(self._request.inputs),
            complaint,
            self._clocks(),
            names=self._names,
            titles=[self._names[column] for column in self._chosen],
            stated=stated_periods(text for number, text in self._messages if number < self._line_of[0]),
            interruptions=self._interruptions,
            whole=whole,
            stamps=[at for at, column in enumerate(self._chosen) if column == self._first == 0],
        )
        return assemble(columns, self._request, [lines, *self._notes])

    def _clocks(self) -> list[Clock]:
        stamped = self._first == 0
        spare = [column for column in range(stamped, len(self._names)) if column not in self._chosen]
        timed = [spare[at] for at in clock_columns([self._names[column] for column in spare])]
        unnamed = (column for column in spare if not self._names[column])
        timed = timed or [column for column in unnamed if rises_evenly(_numbers(self._cells(column)))][:1]
        clocks = [clock_from_numbers(label(self._names, at), _numbers(self._cells(at))) for at in timed]
        host = clock_from_dates(f"The {_STAMP}", self._cells(0)) if stamped else None
        return [*clocks, host] if host else clocks


def _differs(unit: str, usual: str) -> bool:
    return unit != usual and (unit != "" or usual == SIGN_AFTER)


def _numbers(cells: Sequence[str]) -> Array:
    def number(cell: str) -> float:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            return math.nan

    return np.array([number(cell) for cell in cells])
