"""The variables in a text file of Octave's, which is what its `save` writes by default."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from controller.analysis.recordings.table import NUMBER_BYTES, check_size
from controller.analysis.recordings.text import Line, TextFile
from protocol.errors import BadInput

_START = re.compile(r"[#%] name: .*\n[#%] type: [\w ]*(scalar|matrix|range|string|struct|cell|bool|handle)")
_NUMERIC = re.compile(r"(?:(?:float|bool|u?int\d+) )?(?:scalar|matrix)|bool")

Block = tuple[dict[str, str], list[str]]  # a variable's keywords, and its lines of data


def is_octave(head: Sequence[Line]) -> bool:
    return _START.search("\n".join(line[:200] for _, line in head[:4])) is not None


def load_octave(file: TextFile, size: int) -> dict[str, Any]:
    """Arrays, with a dict for each struct, a list for an array of them, and None for anything else."""
    blocks: list[Block] = []
    for _, line in file:
        if found := re.match(r"[#%] (\w+): ?(.*)", line):
            blocks += [({}, [])] * (found[1] == "name" or not blocks)
            blocks[-1][0].setdefault(found[1], found[2].strip())
        elif blocks and line[0] not in "#%":
            blocks[-1][1].append(line)
    try:
        ranges = (_range(lines)[2] for keywords, lines in blocks if keywords["type"].endswith("range"))
        check_size(size=NUMBER_BYTES * sum(ranges), packed=size)
        rest = iter(blocks)
        return {keywords["name"]: _value(keywords, lines, rest) for keywords, lines in rest}
    except (ValueError, LookupError, OverflowError, TypeError, RuntimeError):
        raise BadInput("the Octave file is damaged or cut short. Save it with save('-v7', FILE).") from None


def _value(keywords: dict[str, str], lines: list[str], rest: Iterator[Block]) -> Any:
    """The members of a struct or a cell, and what a function has captured, are the blocks that follow it."""
    kind, by_columns = keywords["type"].removeprefix("global "), "ndims" in keywords
    sizes = lines.pop(0).split() if by_columns else [keywords.get(key, "1") for key in ("rows", "columns")]
    shape = [int(size) for size in sizes]
    if kind in ("scalar struct", "struct", "class", "cell", "function handle"):
        count = math.prod(shape) if kind == "cell" else int(keywords.get("length", 0))
        members = [(member[0]["name"], _value(*member, rest)) for member in islice(rest, count)]
        names, values = [name for name, _ in members], [value for _, value in members]
        if kind == "struct":  # each field is a cell array
            return [dict(zip(names, each, strict=True)) for each in zip(*values, strict=True)]
        return {"scalar struct": dict(members), "cell": values}.get(kind)
    if kind in ("range", "double_range"):
        base, step, count = _range(lines)
        return base + step * np.arange(count)
    if not _NUMERIC.fullmatch(kind):
        return "".join(lines) if kind.endswith("string") else None
    array = np.array(" ".join(lines).replace("NA", "nan").split(), float)
    return array.reshape(shape, order="F" if by_columns else "C")


def _range(lines: list[str]) -> tuple[float, float, int]:
    """Its first value, its step and its length."""
    base, limit, step = map(float, lines[0].split()[:3])
    return base, step, max(math.floor((limit - base) / step + 1e-9) + 1 if step else int(limit), 0)
