"""From the names that a user gives to an FMU's variables."""

import difflib
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.errors import BadInput
from protocol.plant_messages import MAX_CHANNELS

_MOST_LISTED = 40  # names in an error
_REALS = ("Real", "Float32", "Float64")
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_REALS, (-math.inf, math.inf)),
    "Integer": (-(2**31), 2**31 - 1),
    "Enumeration": (-(2**63), 2**63 - 1),
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    "Boolean": (0, 1),
}
# A name may hold commas within brackets or quotes, as in der(x[1,2]).
_NAME = re.compile(r"(?:'[^']*'|\[[^\]]*\]|\([^)]*\)|[^,])+")


@dataclass(frozen=True)
class Choice:
    """What the flags ask for. With no names, all the inputs or all the outputs are taken."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    starts: Sequence[str] = ()  # each is NAME=VALUE
    period: float | None = None


@dataclass(frozen=True)
class Element:
    """A scalar variable, or one entry of an array of `size`."""

    name: str
    place: int
    size: int
    unit: str | None
    type: str
    reference: int
    least: float
    most: float
    items: tuple[int, ...]  # the values of an enumeration
    causality: str
    has_start: bool  # that may be changed

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def nearest(self, value: float) -> float:
        """The nearest value that the variable takes."""
        if self.items:
            return min(self.items, key=lambda item: abs(item - value))
        return min(max(value if self.type in _REALS else round(value), self.least), self.most)


def elements(model: Any) -> list[Element]:
    """The numbers and strings in FMPy's model description, in its order."""
    found = []
    for variable in model.modelVariables:
        if (variable.type not in _RANGES and variable.type != "String") or getattr(variable, "clocks", None):
            continue
        least, most = _RANGES.get(variable.type, (0, 0))
        number = float if variable.type in _REALS else int
        least = max(least, number(_stated(variable, "min") or least))
        most = min(most, number(_stated(variable, "max") or most))
        values = (int(item.value) for item in getattr(variable.declaredType, "items", ()))
        items = tuple(value for value in values if least <= value <= most)
        shape, unit = variable.shape or (), _stated(variable, "unit")
        facts = unit, variable.type, variable.valueReference, least, most, items, variable.causality
        for place, index in enumerate(np.ndindex(shape)):
            name = variable.name + (f"[{','.join(str(i + 1) for i in index)}]" if shape else "")
            found.append(Element(name, place, math.prod(shape), *facts, _has_start(variable)))
    return found


def _stated(variable: Any, attribute: str) -> Any:
    return getattr(variable, attribute) or getattr(variable.declaredType, attribute, None)


def _has_start(variable: Any) -> bool:
    if variable.variability == "constant" or variable.causality == "structuralParameter":
        return False
    return variable.causality in ("input", "parameter") or variable.initial in ("exact", "approx")


def choose(every: list[Element], causality: str, names: Sequence[str]) -> list[Element]:
    """The plant's "input"s or "output"s. Any number in the FMU can be read, so any can be an output."""
    numbers = [each for each in every if each.type != "String"]
    usual = [each for each in numbers if each.causality == causality]
    allowed = usual if causality == "input" else numbers
    flag, known = f"--{causality}s", {each.name for each in allowed}
    chosen = [] if names else usual
    for text in names:
        for name in [text] if text in known else _NAME.findall(text):
            chosen += _named(name.strip(), allowed, flag, f"{causality}s", usual or allowed)
    if not chosen:
        remedy = f"Give {flag} some of {_listing(allowed)}." if allowed else "Add one to the model."
        raise BadInput(f"there is no {causality} to play. {remedy}")
    if len(chosen) > MAX_CHANNELS:
        raise BadInput(
            f"a plant may have {MAX_CHANNELS} {causality}s; found {len(chosen)}. "
            f"Give {flag} some of {_listing(chosen)}."
        )
    if twice := {each for each in chosen if chosen.count(each) > 1}:
        raise BadInput(f"{flag} names {_listing(twice)} twice. Give each name once.")
    return chosen


def start_values(every: list[Element], settings: Sequence[str]) -> dict[Element, Any]:
    """Each setting is NAME=VALUE. An array takes one value for all entries, or a value for each."""
    allowed, values = [each for each in every if each.has_start], {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise BadInput(f"--set takes NAME=VALUE; found {setting!r}")
        entries = _named(name.strip(), allowed, "--set", "parameters and start values", allowed)
        texts = [text] if entries[0].type == "String" else text.replace(",", " ").split()
        if len(texts) not in (1, len(entries)):
            raise BadInput(f"--set {name} takes {len(entries)} value(s); found {text!r}")
        for place, entry in enumerate(entries):
            values[entry] = _value(entry, texts[place % len(texts)])
    return values


def _value(element: Element, text: str) -> Any:
    if element.type == "String":
        return text
    try:
        value = float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        value = math.nan
    if math.isfinite(value) and element.nearest(value) == value:
        return element.nearest(value)
    kind = "a number" if element.type in _REALS else "a whole number"
    kind += f" from {element.least:g} to {element.most:g}"
    if element.items:
        kind = f"one of {', '.join(map(str, element.items))}"
    wanted = "true or false" if element.type == "Boolean" else kind.removesuffix(" from -inf to inf")
    raise BadInput(f"--set {element.name} must be {wanted}; found {text!r}")


def _named(name: str, allowed: list[Element], flag: str, kinds: str, listed: list[Element]) -> list[Element]:
    """The variable of that name, or all the entries of that array."""
    entry = re.compile(re.escape(name) + r"\[[\d, ]+\]")
    found = [each for each in allowed if each.name == name]
    if found := found or [each for each in allowed if entry.fullmatch(each.name)]:
        return found
    nearest = difflib.get_close_matches(name, [each.name for each in allowed], 1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    names = f"are {_listing(listed)}" if listed else "are none"
    raise BadInput(f"{flag} cannot take {name!r}.{hint} The FMU's {kinds} {names}.")


def _listing(listed: Collection[Element]) -> str:
    names = ", ".join(each.name for each in list(listed)[:_MOST_LISTED])
    more = len(listed) - _MOST_LISTED
    return f"{names} and {more:,} more (see `fmpy info`)" if more > 0 else names
