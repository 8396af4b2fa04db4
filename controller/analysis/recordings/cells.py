"""Turning a column of cells into numbers, with one decimal mark and one unit for the whole column."""

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from protocol.arrays import Array, brief

Mark = Literal[".", ","]

_MISSING = re.compile(r"[-+]?(nan|inf|infinity|∞)|ovf|n/?a|null|none|--|#[a-z/0]+[!?]|#n/a|#nv", re.I)
_MINUS = str.maketrans("−–’", "--'")
_WITH_UNIT = re.compile(
    r"(.*[0-9.]) ?((?![eE]$)(?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/·]){0,9}(?:(?<=/s|.m)[23])?)"
)
_GROUPS: dict[Mark, str] = {".": ", '", ",": ". '"}  # what may set off thousands, beside each decimal mark
_GRAMMARS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in _GROUPS.items()
}
_PLAIN = {mark: str.maketrans(mark, ".", group) for mark, group in _GROUPS.items()}


def number_and_unit(cell: str) -> tuple[str, str]:
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_MINUS)
    found = len(text) < 100 and not text[-1:].isdigit() and _WITH_UNIT.fullmatch(text)
    return (found[1], found[2]) if found else (text, "")


def _marks(cell: str) -> list[Mark]:
    number, _ = number_and_unit(cell)
    return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(number)]


def is_number(cell: str) -> bool:
    """Whether either decimal mark reads the cell as a number."""
    return bool(_marks(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell stands where a number failed, as NaN and #N/A do."""
    return _MISSING.fullmatch(cell.strip()) is not None


def is_word(cell: str) -> bool:
    return cell.lstrip()[:1].isalpha() and not is_missing(cell)


def starts_with_digit(cell: str) -> bool:
    return cell.lstrip(" -+.−[")[:1].isdigit()


def proven_mark(cells: Iterable[str]) -> Mark | None:
    """The decimal mark of most cells that can be read in only one way."""
    votes = Counter(marks[0] for marks in map(_marks, cells) if len(marks) == 1)
    return votes.most_common(1)[0][0] if votes else None


def mark_of(cells: Sequence[str], usual: Mark) -> Mark | None:
    """A column's decimal mark, or None if it is in doubt. The rest of the file suggests the `usual` one."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if proven := proven_mark(marked[:: len(marked) // 500 + 1]) or proven_mark(marked):
        return proven
    first = next(filter(is_number, marked), None)  # all are like 1,234
    if first is None:
        return usual
    # 987 beside 1.234 is how thousands look; three decimals would give 987.000.
    hundreds = sum(re.fullmatch(r"\s*-?[0-9]{3}\s*", cell) is not None for cell in cells)
    return usual if usual in first and hundreds <= len(cells) // 100 else None


def to_numbers(cells: Sequence[str], mark: Mark) -> Array:
    """The cells' values, with NaN for each that is no number or departs from the column's mark or unit."""
    text = "".join(cells)
    if "_" not in text and _GROUPS[mark][0] not in text:
        with contextlib.suppress(ValueError):
            return np.array([float(cell.replace(",", ".")) for cell in cells])
    parts = [number_and_unit(cell) for cell in cells]
    units = Counter(unit for number, unit in parts if number)
    usual, fits = max(units, key=units.__getitem__, default=""), _GRAMMARS[mark].fullmatch
    return np.array(
        [float(x.translate(_PLAIN[mark])) if unit == usual and fits(x) else math.nan for x, unit in parts]
    )


def why_bad(cell: str) -> str:
    """Why a cell gave no finite number, to follow its place in a message."""
    if not cell.strip():
        return "is empty"
    if is_number(cell) and math.isfinite(to_numbers([cell], _marks(cell)[0])[0]):
        return f"holds {brief(cell.strip())}, whose decimal mark or unit differs from the rest of the column"
    return f"holds {brief(cell.strip())}, which is not a finite number"
