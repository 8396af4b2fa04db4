"""Matching the columns that a user types to the names in a file, and setpoints to their outputs."""

import csv
import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence

from protocol.arrays import brief
from protocol.errors import BadInput

Columns = str | Sequence[str | int] | None
LISTED = 60  # names in a message

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_SETPOINT = re.compile(r"\b(?:set ?(?:point|pt|value)|sp|sv|target|ref(?:erence)?|desired|soll(?:wert)?)\b")


def split_names(flag: str, columns: Columns) -> tuple[str, ...]:
    """A comma-separated list, in which double quotes protect a name's own commas."""
    if isinstance(columns, str):
        columns = next(csv.reader([" ".join(columns.splitlines())], skipinitialspace=True), None) or [""]
    names = tuple(str(column).strip() for column in columns or ())
    if not all(names):
        raise BadInput(f"{flag} has an empty entry. List names or numbers with commas between, as in 2,3.")
    return names


def is_position(wanted: str) -> bool:
    return re.fullmatch(r"-?[0-9]{1,9}", wanted) is not None


def folded(name: str) -> str:
    """A name without the differences of case, spacing and Unicode form that nobody sees or means."""
    # Spreadsheets put an apostrophe before text that would otherwise be a formula.
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("'\" \ufeff").split())


def name_and_unit(name: str) -> tuple[str, str]:
    """Folded: "Time (s)" gives "time" and "s". The brackets of "Oven (SP)" hold no unit."""
    name = folded(name)
    unit = _UNIT.search(name)
    return (name[: unit.start()], unit[1].strip()) if unit and not _SETPOINT.search(unit[1]) else (name, "")


def words(name: str) -> str:
    """A name less its unit, with a space at each sign, number and hump: "temp sp 1" from tempSP_1."""
    stem, _ = name_and_unit(re.sub(r"(?:(?<=[a-z]{2})|(?<=^[a-z]))(?=[A-Z](?![^(\[]*[)\]]))", " ", name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", stem))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The names that fit best: exactly, or else folded, or else without their unit."""
    plain = folded(wanted)
    return (
        [index for index, name in enumerate(names) if name.strip() == wanted]
        or [index for index, name in enumerate(names) if folded(name) == plain]
        or [index for index, name in enumerate(names) if name_and_unit(name)[0] == plain]
    )


def suggestion(wanted: str, names: Sequence[str]) -> str:
    close = difflib.get_close_matches(wanted, names, n=1)
    return f" Did you mean {brief(close[0])}?" if close else ""


def is_setpoint(name: str) -> bool:
    return _SETPOINT.search(words(name)) is not None


def plain_setpoints(names: Sequence[str], held: Sequence[int], taken: Collection[int]) -> list[int]:
    """A column for each held output, or else none: "sp", "Oven target", "Set Point 2" for "Temperature 2"."""
    spare = [index for index, name in enumerate(names) if index not in taken and is_setpoint(name)]
    chosen = []
    for output in held:
        fits = {index: fit for index in spare if (fit := _fit(names[index], names[output]))}
        best = [index for index, fit in fits.items() if fit == max(fits.values())]
        chosen += best if len(best) == 1 else []
    return chosen if len(set(chosen)) == len(held) else []


def _fit(setpoint: str, output: str) -> int:
    """0 unless the units agree and each further word begins one of the output's. More letters fit better."""
    rest, own = _SETPOINT.sub("", words(setpoint)).split(), f" {words(output)} "
    units = {name_and_unit(name)[1].replace("°", "").removeprefix("deg") for name in (setpoint, output)}
    fits = all(f" {word}" + " " * word.isdigit() in own for word in rest) and len(units - {""}) < 2
    return fits * (1 + sum(map(len, rest)))
