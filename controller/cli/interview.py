"""What `etaloop init` asks, of its flags first and then of the user."""

import re
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import typer

from controller.cli.options import parse_numbers
from controller.tools.new_rig import check_channels, usual_answers
from drivers.link import PlantInfo
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT
from protocol.errors import BadInput, EtaloopError
from protocol.platforms import is_linux

T = TypeVar("T")

_UNLIMITED = {"y_min": "-inf", "y_max": "inf", "keep_min": "-inf", "keep_max": "inf"}
_ROLES = """\
What is each output for?
  held         You will give it a setpoint.
  free         The inputs move it too, and it only has to stay inside limits, as a motor's current does.
  disturbance  It is a measured load, which the inputs do not move, such as the outdoor temperature.
  monitor      It is not used for control, but shown, logged and checked against its limits."""
_KEEP = """\
The controller can hold back to keep an output inside limits, such as a rated current, with no fault.
Press Enter to keep each a little inside its fault limits. In a list, write none for an output that needs
no such limit."""


class Interview:
    """`flags` and `answers` go by the rig file's keys. Given both limits of the input, it asks nothing."""

    def __init__(self, flags: dict[str, Any]) -> None:
        self._flags, self.asks = flags, flags["u_min"] is None or flags["u_max"] is None
        self.answers: dict[str, list[Any]] = {}
        self._shape, self._prompted = (0, 0), False

    def address(self) -> str:
        places = {DEFAULT_PLANT_ENDPOINT: "ZeroMQ, as `etaloop plant` serves it"}
        heading = "A serial port needs Linux. "
        if is_linux():
            from drivers.port_list import list_ports

            places = list_ports() | places
            heading = "No serial port is present. " if len(places) == 1 else ""
        listing = "".join(f"\n  {i}. {place}  ({note})" for i, (place, note) in enumerate(places.items(), 1))
        if not self.asks:
            raise BadInput(f"say where the plant is, with --port or --endpoint. These are here:{listing}")
        print(f"{heading}Where is the plant?{listing}")
        answer = str(typer.prompt("A number, a port or an endpoint", "1")).strip()
        if answer.isdecimal() and not 1 <= int(answer) <= len(places):
            raise EtaloopError(f"there is no number {answer} in the list")
        return list(places)[int(answer) - 1] if answer.isdecimal() else answer

    def conduct(self, plant: PlantInfo, is_tclab: bool) -> None:
        ask, m, p = self._numbers, plant.inputs, plant.outputs
        self._shape, usual = (m, p), usual_answers(plant, is_tclab)
        self.answers["outputs"] = [f"output {j + 1}" for j in range(p)]  # so that an input may be named y1
        inputs = self._until_sound(lambda: self._names("inputs", usual["inputs"]))
        outputs = self._until_sound(lambda: self._names("outputs", usual["outputs"]))
        roles = self._until_sound(lambda: self._roles(outputs))
        held = [name for name, role in zip(outputs, roles, strict=True) if role == "held"]
        period = usual.get("period", [0.01])
        ask("period", "Seconds between samples", ["the period"], period, within=([1e-5], [3600]))
        low = ask("u_min", "Least input", inputs, usual.get("u_min"))
        high = ask("u_max", "Greatest input", inputs, usual.get("u_max"), above=low)
        zero = [0.0] * m if max(low) <= 0 <= min(high) else None
        safe = ask("u_safe", "Safe input, for a stop or a fault", inputs, zero, within=(low, high))
        y_min = ask("y_min", "Fault if an output falls below", outputs, [])
        ask("y_max", "Fault if an output rises above", outputs, usual.get("y_max", []), above=y_min)
        has_range = self._until_sound(lambda: self._working_range(held))
        self._until_sound(lambda: self._keep_limits(outputs))
        start, size = [], []
        if has_range and m >= len(held):  # the survey finds both
            self.asks = False
        else:
            for a, s, b in zip(low, safe, high, strict=True):
                # A one-sided actuator, such as a heater, is explored part of the way up its range.
                start.append(float(f"{s if a < s < b else s + 0.4 * (a + b - 2 * s):.6g}"))
                size.append(float(f"{(b - a) * (0.25 if is_tclab else 0.1):.3g}"))
        ask("u0", "Input to explore around", inputs, start, within=(low, high))
        ask("amplitude", "Size of the test signal", inputs, size, above=[0.0] * m)
        if m < len(held):
            print(
                f"warning: {m} input(s) cannot hold {len(held)} outputs at setpoints of their own, so there "
                "is no survey. Say what the other outputs are for, with --roles."
            )

    @property
    def _converses(self) -> bool:
        """Answers that are piped in go by their order, so they get only the questions that every rig has."""
        return self.asks and sys.stdin.isatty()

    def _until_sound(self, questions: Callable[[], T]) -> T:
        """Ask again until the daemon would accept the answers, so that a slip costs none of the others."""
        while True:
            self._prompted = False
            try:
                answer = questions()
                check_channels(self.answers, *self._shape)
                return answer
            except BadInput as error:
                if not (self._prompted and self._converses) or str(error).startswith("--"):
                    raise
                print(f"  {error}")

    def _prompt(self, question: str, default: str | None) -> str:
        self._prompted = True
        return str(typer.prompt(question, default))

    def _names(self, key: str, usual: list[str]) -> list[str]:
        count, text = len(usual), self._flags[key]
        if not text and self._converses:
            question = f"Names for the {key}, in the plant's order, with commas between"
            text = self._prompt(question if count > 1 else f"A name for the {key[:-1]}", ", ".join(usual))
        self.answers[key] = _words(text) if text else usual
        return self.answers[key]

    def _roles(self, outputs: list[str]) -> list[str]:
        words = _words(self._flags["roles"] or "", r"[,;\s]")
        if not words and self._converses and len(outputs) > 1:
            print(_ROLES)
            words = [
                self._prompt(f"Which is {name}?", "held" if j < self._shape[0] else None).strip()
                for j, name in enumerate(outputs)
            ]
        self.answers["roles"] = [word.lower() for word in words] or ["held"] * len(outputs)
        return self.answers["roles"]

    def _working_range(self, held: list[str]) -> bool:
        least, most = self._flags["setpoint_min"], self._flags["setpoint_max"]
        self.answers["setpoint_max"] = []
        if not (least or most or (self._converses and self._shape[0] >= len(held))):
            return False
        if low := self._numbers(
            "setpoint_min", "Least setpoint that you will use", held, None if most else []
        ):
            self._numbers("setpoint_max", "Greatest setpoint", held, None, above=low)
        return bool(low)

    def _keep_limits(self, outputs: list[str]) -> None:
        if self._converses:
            print(_KEEP)
        for key, side in (("keep_min", "above"), ("keep_max", "below")):
            if self._flags[key] or self._converses:
                self._numbers(key, f"Keep the output {side}", outputs, [])

    def _numbers(
        self, key: str, question: str, names: list[str], default: Any, within: Any = None, above: Any = None
    ) -> list[float]:
        """One for each of `names`. With a default of None it is required, and with an empty one optional."""
        values, given, flag = default, self._flags[key], f"--{key.replace('_', '-')}"
        shown = None if default is None else ", ".join(f"{value:g}" for value in default) or "none"
        several = f" (for {', '.join(names)}; or one value for all)" * (len(names) > 1)
        while given or self.asks:
            text = given or self._prompt(question + several, shown)
            try:
                is_none = default == [] and text.strip().lower() == "none"
                values = [] if is_none else _checked(text, names, within, above, _UNLIMITED.get(key))
                break
            except BadInput as error:
                if given:
                    raise BadInput(f"{flag}: {error}") from None
                print(f"  {error}")
        if values is None:
            raise BadInput(f"{flag} is needed ({question.lower()}). Give it, or run this at a terminal.")
        self.answers[key] = values
        return list(values)


def _words(text: str, between: str = "[,;]") -> list[str]:
    """A list as it is typed, or as it is pasted from a rig file."""
    inside = re.sub(r"^\s*\[(.*)\]\s*$", r"\1", text)
    return [word for item in re.split(between, inside) if (word := item.strip().strip("\"'"))]


def _checked(text: str, names: list[str], within: Any, above: Any, unlimited: str | None) -> list[float]:
    """`unlimited` is what "none" stands for, in a list that may leave a channel without a limit."""
    values = parse_numbers(re.sub("(?i)none", unlimited, text) if unlimited else text)
    if len(values) not in (1, len(names)):
        raise BadInput(
            f"wanted {len(names)} number(s), for {', '.join(names)}, with a decimal point; found "
            f"{len(values)} in {text!r}"
        )
    values *= len(names) // len(values)
    if not (unlimited or np.isfinite(values).all()):
        raise BadInput(f"must be finite; found {values}")
    if within and (np.clip(values, *within) != values).any():
        raise BadInput(f"must lie between {within[0]} and {within[1]}; found {values}")
    if above and np.less_equal(values, above).any():
        raise BadInput(f"must be above {above}; found {values}")
    return values
