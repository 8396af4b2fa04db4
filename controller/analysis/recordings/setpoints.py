"""Telling, by its name, which column holds the setpoint of an output."""

import re
from collections.abc import Collection, Sequence

from controller.analysis.recordings.names import folded, name_and_unit

SETPOINT = re.compile(r"\b(?:set ?(?:point|pt|value)|sp|sv|target|ref(?:erence)?|desired|soll(?:wert)?)\b")


def _words(name: str) -> str:
    """Folded, and parted at each capital, digit and sign: tempSP_1 gives "temp sp 1"."""
    return " ".join(re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _is_setpoint_of(name: str, output: str) -> bool:
    """Whether each other word of a setpoint's name begins a word of the output's, and no units differ."""
    unit, other = name_and_unit(name)[1], name_and_unit(output)[1]
    rest, found = SETPOINT.subn("", _words(name))
    words = _words(output).split()
    spare = [word for word in rest.split() if word not in _words(unit).split()]
    fits = all(
        any(each == word if word.isdigit() else each.startswith(word) for each in words) for word in spare
    )
    return bool(found and fits and (unit == other or not (unit and other) or SETPOINT.search(unit)))


def plain_setpoints(names: Sequence[str], held: Sequence[int], taken: Collection[int]) -> list[int]:
    """A column for each held output, or else none: "sp", "Oven target", "Set Point 2" for "Temperature 2"."""
    spare = [index for index in range(len(names)) if index not in taken]
    fitting = [[index for index in spare if _is_setpoint_of(names[index], names[output])] for output in held]
    found = [each[0] for each in fitting if len(each) == 1]
    return found if len(set(found)) == len(held) else []
