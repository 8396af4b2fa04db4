"""Reading a recording from the named arrays of a MATLAB or NumPy file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from controller.analysis.recordings.assemble import Columns, assemble
from controller.analysis.recordings.clock import clock_column, unit_seconds
from controller.analysis.recordings.mat_loader import load_mat
from controller.analysis.recordings.names import check_distinct, is_position, label, matches, suggestion
from controller.analysis.recordings.recording import MAX_BYTES, Clock, Recording, Request, check_size
from protocol.arrays import brief
from protocol.errors import BadInput

Variables = dict[str, Any]  # name: an array of samples x channels, or the reason why it is none

_OBJECT = "is not a plain array of numbers (a table, timeseries or iddata must be saved as arrays)"


def read_mat(path: Path, request: Request) -> Recording:
    loaded = load_mat(path, MAX_BYTES)
    if loaded is None:
        raise BadInput("the MATLAB file is damaged or cut short. Save it again with save(FILE, '-v7').")
    size, variables = loaded
    check_size(size=size)
    return _read(dict(_flatten("", variables)), request)


def read_numpy(path: Path, request: Request) -> Recording:
    try:
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)  # a pickle could run any code
            if isinstance(content, np.ndarray):
                arrays = {"data": content}
            else:
                arrays = {name: _member(content, name) for name in content.files}
    except Exception:  # from zipfile, zlib, or the parser of an array's header
        raise BadInput(
            "the NumPy file is damaged, or holds Python objects. Save plain arrays again."
        ) from None
    return _read(dict(_flatten("", arrays)), request)


def _member(archive: Any, name: str) -> Any:
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        return None


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each array under its name, with a struct's fields as `struct.field`."""
    if (
        isinstance(value, np.ndarray)
        and value.dtype.names
        and value.dtype.kind == "V"
        and not value.dtype.hasobject
    ):
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}" if name else key, item)
        return
    array = np.squeeze(value) if isinstance(value, np.ndarray | int | float) else np.array(None)
    if array.dtype.kind == "c":
        yield name, "holds complex numbers"
    elif array.dtype.kind not in "fiub":
        yield name, _OBJECT
    elif array.ndim > 2:
        yield name, f"has {array.ndim} dimensions"
    elif array.size < 2:
        yield name, "holds no more than one number"
    else:
        array = array.reshape(len(array), -1)
        yield name, array.T if array.shape[1] > len(array) else array  # time runs along the longer side


def _listing(variables: Variables) -> str:
    shapes = [
        f"{brief(name)} ({len(array)}x{array.shape[1]})"
        for name, array in variables.items()
        if not isinstance(array, str)
    ]
    return f"It holds {', '.join(shapes[:24])}." if shapes else f"What it holds {_OBJECT}."


def _find(wanted: str, variables: Variables) -> list[tuple[str, int]]:
    """The variable and column of each channel that `wanted` stands for: u, data:2, or 2."""
    names = list(variables)
    if is_position(wanted):
        arrays = {name: array for name, array in variables.items() if not isinstance(array, str)}
        longest = max(map(len, arrays.values()), default=0)
        long = [name for name, array in arrays.items() if 10 * len(array) > longest]
        tables = [name for name in long if clock_column([name]) is None] or long
        if len(tables) != 1:
            raise BadInput(
                f"the column number {wanted} is ambiguous. Give a variable's name, or NAME:2 for its second "
                f"column. {_listing(variables)}"
            )
        name, number = tables[0], wanted
    else:
        part = None if wanted in variables else re.fullmatch(r"(.+):([0-9]{1,9})", wanted)
        stem, number = part.groups() if part else (wanted, "")
        found = matches(stem, names) or matches(stem, [name.rpartition(".")[2] for name in names])
        if len(found) != 1:
            problem = "more than one variable" if found else "no variable"
            raise BadInput(
                f"there is {problem} {brief(stem)}.{suggestion(stem, names)} {_listing(variables)}"
            )
        name = names[found[0]]
    if isinstance(variables[name], str):
        raise BadInput(f"the variable {brief(name)} {variables[name]}. {_listing(variables)}")
    width = variables[name].shape[1]
    if number and not 1 <= int(number) <= width:
        raise BadInput(f"there is no column {number}: those of {brief(name)} count from 1 to {width}.")
    return [(name, column) for column in ([int(number) - 1] if number else range(width))]


def _read(variables: Variables, request: Request) -> Recording:
    inputs = [channel for wanted in request.inputs for channel in _find(wanted, variables)]
    channels = inputs + [channel for wanted in request.outputs for channel in _find(wanted, variables)]
    names = [name if variables[name].shape[1] == 1 else f"{name}:{column + 1}" for name, column in channels]
    check_distinct([channels.index(channel) for channel in channels], names)
    lengths = {name: len(variables[name]) for name, _ in channels}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{brief(name)} has {length:,}" for name, length in lengths.items())
        raise BadInput(f"the variables differ in their number of samples: {found}. Save them at one length.")
    check_size(rows=max(lengths.values()))
    values = np.column_stack([variables[name][:, column].astype(float) for name, column in channels])

    def complaint(row: int, column: int) -> str:
        return f"row {row + 1} of {brief(names[column])} is {values[row, column]}, not a finite number"

    spare = [
        name
        for name, array in variables.items()
        if name not in lengths and not isinstance(array, str) and array.shape == (len(values), 1)
    ]
    fields = [name.rpartition(".")[2] for name in spare]
    at = clock_column(fields)
    clock = (
        None
        if at is None
        else Clock(fields[at], variables[spare[at]][:, 0].astype(float), unit_seconds(fields[at]))
    )
    labels = [label(names, index) for index in range(len(names))]
    return assemble(Columns(values, labels, len(inputs), complaint, clock), request, [])
