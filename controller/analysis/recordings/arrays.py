"""The table in named arrays, as a MATLAB, NumPy or TDMS file holds them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.analysis.recordings.names import LISTED, is_position, is_setpoint, matches, suggestion
from controller.analysis.recordings.table import NUMBER_BYTES, Channel, Request, Table, check_size
from controller.analysis.recordings.times import (
    Clock,
    Stated,
    clock_columns,
    clock_from_numbers,
    rises_evenly,
    stated_periods,
)
from protocol.arrays import brief
from protocol.errors import BadInput

_NO_SAMPLES = "is not a plain array of real numbers (save a table, timeseries or iddata as arrays)"
_MOST_CHANNELS = 100


class Arrays(Table):
    """`content` has a struct's fields as `struct.field`. If it is `cut_short`, some arrays end early."""

    def __init__(self, content: dict[str, Any], request: Request, cut_short: bool = False) -> None:
        self._request, self._cut_short = request, cut_short
        self._all = {name: _samples(value) for name, value in content.items()}
        self._arrays = {name: array for name, array in self._all.items() if array.size > 1}
        self._scalars = {name: float(array.sum()) for name, array in self._all.items() if array.size == 1}
        self._columns = [(name, at) for name, array in self._arrays.items() for at in range(array.shape[1])]
        alone = {name for name, array in self._arrays.items() if array.shape[1] == 1}
        super().__init__([name if name in alone else f"{name}:{at + 1}" for name, at in self._columns])
        self.titles = [_title(name) if name in alone else "" for name, _ in self._columns]
        self.notes += ["The file has no proper end; it is read as far as it goes."] * cut_short

    def listing(self) -> str:
        shapes = [f"{brief(name)} ({len(array)}x{array.shape[1]})" for name, array in self._arrays.items()]
        return f"It holds {', '.join(shapes[:LISTED])}." if shapes else f"What it holds {_NO_SAMPLES}."

    def find(self, wanted: str) -> list[int]:
        """The columns that u, data:2 or 2 stands for."""
        part = None if wanted in self._all else re.fullmatch(r"(.+):([0-9]{1,9})", wanted)
        stem, number = ("", wanted) if is_position(wanted) else part.groups() if part else (wanted, "")
        name = self._named(stem) if stem else self._only_array()
        own = [index for index, column in enumerate(self._columns) if column[0] == name]
        if not own:
            raise BadInput(f"the variable {brief(name)} {_NO_SAMPLES}. {self.listing()}")
        if number and not 1 <= int(number) <= len(own):
            raise BadInput(f"there is no column {number}: those of {brief(name)} count from 1 to {len(own)}.")
        return [own[int(number) - 1]] if number else own

    def _only_array(self) -> str:
        longest = max(map(len, self._arrays.values()), default=0)
        long = [name for name, array in self._arrays.items() if 10 * len(array) > longest]
        found = [name for name in long if not clock_columns([_title(name)])] or long
        if len(found) != 1:
            raise BadInput(f"a number is ambiguous here. Give NAME, or NAME:2 for a column. {self.listing()}")
        return found[0]

    def _named(self, stem: str) -> str:
        """`u` stands for u; or else for run.u; or else for the samples within it, as in run.Y.u.Data."""
        names = paths = list(self._all)
        found = matches(stem, names)
        while not found and any(paths):
            found = matches(stem, [".".join(path.split(".")[-1 - stem.count(".") :]) for path in paths])
            paths = [self._struct(name, path) for name, path in zip(names, paths, strict=True)]
        if len(found) != 1:
            problem = "more than one variable" if found else "no variable"
            raise BadInput(f"there is {problem} {brief(stem)}.{suggestion(stem, names)} {self.listing()}")
        return names[found[0]]

    def _struct(self, name: str, path: str) -> str:
        """What `path` is a field of, if that may stand for the variable: never for a time or a setpoint."""
        signal = name in self._arrays and not (clock_columns([_title(name)]) or is_setpoint(_title(path)))
        return path.rpartition(".")[0] if signal else ""

    def read(self, needed: list[int], optional: Sequence[int] = ()) -> list[Channel]:
        chosen = [*needed, *optional]
        if len(chosen) > _MOST_CHANNELS:
            raise BadInput(f"that is over {_MOST_CHANNELS} channels, the limit. Choose some, as in data:2.")
        lengths = [len(self._arrays[self._columns[index][0]]) for index in needed]
        self._request.check_size(rows=max(lengths))
        check_size(size=NUMBER_BYTES * max(lengths) * len(chosen))
        if self._cut_short:
            self._arrays = {name: array[: min(lengths)] for name, array in self._arrays.items()}
        return [self._channel(index, chosen) for index in chosen]

    def _values(self, index: int) -> Any:
        name, column = self._columns[index]
        return self._arrays[name][:, column].astype(float)

    def _channel(self, index: int, chosen: Sequence[int]) -> Channel:
        values, label = self._values(index), self.label(index)

        def complaint(row: int) -> str:
            return f"row {row + 1} of {brief(label)} is {values[row]}, not a finite number"

        return Channel(label, values, complaint, self._clocks(index, chosen), self._stated(index))

    def _clocks(self, index: int, chosen: Sequence[int]) -> list[Clock]:
        """A time from the channel's own struct, or from anywhere; or a waveform's; or a first column."""
        own, column = self._columns[index]
        rows, step = len(self._arrays[own]), self._scalars.get(f"{own}.wf_increment")
        lengths = [len(self._arrays[name]) for name, _ in self._columns]
        spare = [at for at, length in enumerate(lengths) if length == rows and at not in chosen]
        spare.sort(key=lambda at: -len(_owner(self.names[at])))
        for near in ([at for at in spare if own.startswith(_owner(self.names[at]))], spare):
            if timed := [near[at] for at in clock_columns([self.titles[at] for at in near])]:
                return [clock_from_numbers(self.titles[at], self._values(at)) for at in timed]
        if step:
            start = self._scalars.get(f"{own}.wf_start_offset", 0.0)
            return [Clock("wf_increment", start + step * np.arange(rows), 1.0)]
        first = clock_from_numbers(f"{own}:1", self._values(index - column))
        return [first] if index - column in spare and rises_evenly(first.times) else []

    def _stated(self, index: int) -> list[Stated]:
        """What is stated nearest to the channel, or else in a struct of settings. Never another run's."""
        settings: dict[str, list[str]] = {}
        for name, value in self._scalars.items():
            settings.setdefault(_owner(name), []).append(f"{name.rpartition('.')[2]} = {value:.12g}")
        stated = {
            at: found for at, each in settings.items() if (found := stated_periods(each, variables=True))
        }
        if owners := [owner for owner in stated if f"{self._columns[index][0]}.".startswith(owner)]:
            return stated[max(owners, key=len)]
        apart = (owner for owner in stated if not any(f"{name}.".startswith(owner) for name in self._arrays))
        return [each for owner in apart for each in stated[owner]]


def _samples(value: Any) -> Any:
    """Samples x channels: time runs along the longer side. Empty for what is no vector or matrix."""
    array = np.atleast_2d(np.squeeze(value))
    if value is None or array.ndim > 2:
        return np.empty((0, 0))
    return array.T if array.shape[1] > len(array) else array


def _owner(name: str) -> str:
    """The struct, group or channel that a name is within, with its dot."""
    return name[: name.rfind(".") + 1]


def _title(name: str) -> str:
    """The last part of a name. dSPACE keeps the time in X.Data."""
    return "time" if re.search(r"(^|\.)X(\.\d+)?\.Data$", name) else name.rpartition(".")[2]
