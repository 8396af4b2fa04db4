"""Matching the columns that a user types to the names in a file."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from controller.analysis.recordings.recording import Request
from protocol.arrays import brief
from protocol.errors import BadInput

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
LISTED = 60


class UnknownColumn(BadInput):
    """The columns that were asked for are not there, though another way of reading may find them."""


def split_names(flag: str, columns: str | Sequence[str | int] | None) -> tuple[str, ...]:
    """A comma-separated list, in which double quotes protect a name's own commas."""
    if columns is None:
        return ()
    if isinstance(columns, str):
        columns = next(csv.reader([" ".join(columns.splitlines())], skipinitialspace=True), [])
    names = tuple(str(column).strip() for column in columns)
    if not names or not all(names):
        raise BadInput(f"{flag} has an empty entry. List names or numbers with commas between, as in 2,3.")
    return names


def is_position(wanted: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,9}", wanted) is not None


def folded(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form that nobody sees or means."""
    # Spreadsheets put an apostrophe before text that would otherwise be a formula.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("'\" \ufeff").split())


def name_and_unit(name: str) -> tuple[str, str]:
    """Folded: "Time (s)" gives "time" and "s"."""
    name = folded(name)
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit else (name, "")


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that fit best: exactly, or else folded, or else without their unit."""
    forms: tuple[tuple[str, Callable[[str], str]], ...] = (
        (wanted, str.strip),
        (folded(wanted), folded),
        (folded(wanted), lambda name: name_and_unit(name)[0]),
    )
    for target, form in forms:
        if found := [index for index, name in enumerate(names) if form(name) == target]:
            return found
    return []


def find_column(wanted: str, names: Sequence[str]) -> int:
    """The index of a column given by name or by number from 1. A column with no name has ""."""
    if is_position(wanted):
        if not 1 <= int(wanted) <= len(names):
            raise UnknownColumn(
                f"there is no column {wanted}: they count from 1 to {len(names)}. {listing(names)}".strip()
            )
        return int(wanted) - 1
    found = matches(wanted, names)
    if len(found) > 1:
        numbers = " and ".join(str(index + 1) for index in found)
        raise BadInput(f"the name {brief(wanted)} is ambiguous: it fits columns {numbers}. Give the number.")
    if found:
        return found[0]
    if not any(names):
        raise UnknownColumn(
            f"there is no column {brief(wanted)}: no header names the {len(names)} columns. "
            "Give their numbers, counted from 1."
        )
    raise UnknownColumn(f"there is no column {brief(wanted)}.{suggestion(wanted, names)} {listing(names)}")


def require_columns(request: Request, choices: str) -> None:
    if not (request.outputs and (request.inputs or request.of_profile)):
        raise BadInput(
            "say which columns to use, by name or by number from 1, as in --inputs u1 --outputs y1,y2. "
            + choices
        )


def choose_columns(request: Request, names: Sequence[str], notes: list[str]) -> list[int]:
    """The index of each column that is asked for. Adds to `notes` where a number is also a name."""
    every = f"It has {len(names)} column(s)"
    require_columns(request, f"{every}. {listing(names)}" if any(names) else f"{every}, with no names.")
    chosen = [find_column(name, names) for name in request.columns]
    check_distinct(chosen, names)
    notes += namesakes(request.columns, names)
    return chosen


def namesakes(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """A warning for each number that is the name of another column, as an oscilloscope's channels have."""
    return [
        f"Warning: {number} is taken as a column's number, but the column named {brief(names[index])} is "
        f"number {index + 1}. Give {index + 1} if you mean that one."
        for number in filter(is_position, wanted)
        for index in matches(number, names)[:1]
        if index + 1 != int(number)
    ]


def suggestion(wanted: str, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(wanted, names, n=1)
    return f" Did you mean {brief(close[0])}?" if close else ""


def listing(names: Sequence[str]) -> str:
    named = [f"{index} {brief(name)}" for index, name in enumerate(names, 1) if name]
    more = ", ..." if len(named) > LISTED else ""
    return f"Give a name or a number from: {', '.join(named[:LISTED])}{more}" if named else ""


def label(names: Sequence[str], index: int) -> str:
    """What a column is called in the output: its name, made safe to print, or else its number."""
    name = "".join(character if character.isprintable() else " " for character in names[index])
    return name.strip() or f"column {index + 1}"


def check_distinct(indices: Sequence[int], names: Sequence[str]) -> None:
    for position, index in enumerate(indices):
        if index in indices[:position]:
            raise BadInput(
                f"{label(names, index)} is chosen twice. Give each column once, as an input or as an output."
            )
