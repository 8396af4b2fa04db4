"""What `etaloop init` asks, of its flags first and then of the user."""

import math
import sys
from typing import Any

import numpy as np
import typer

from controller.cli.options import parse_numbers
from drivers.link import PlantInfo
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT
from protocol.errors import BadInput, EtaloopError
from protocol.platforms import is_linux


class Interview:
    """`flags` and `answers` go by the rig file's keys. Given both limits of the input, it asks nothing."""

    def __init__(self, flags: dict[str, Any]) -> None:
        self._flags, self.asks = flags, flags["u_min"] is None or flags["u_max"] is None
        self.answers: dict[str, list[float]] = {}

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
        usual = plant.period or (5.0 if is_tclab else 0.01)
        ask("period", "Seconds between samples", 1, [usual], within=([1e-5], [3600]))
        low = ask("u_min", "Least input", m, [0.0] * m if is_tclab else None)
        high = ask("u_max", "Greatest input", m, [100.0] * m if is_tclab else None, above=low)
        zero = [0.0] * m if max(low) <= 0 <= min(high) else None
        safe = ask("u_safe", "Safe input, for a stop or a fault", m, zero, within=(low, high))
        y_min = ask("y_min", "Fault if an output falls below", p, [])
        y_max = ask("y_max", "Fault if an output rises above", p, [85.0] * p * is_tclab, above=y_min)
        least, most = self._flags["setpoint_min"], self._flags["setpoint_max"]
        # Answers that are piped in were written for the questions without these two.
        if least or most or (self.asks and sys.stdin.isatty() and m == p):
            inside = y_min or [-math.inf] * p, y_max or [math.inf] * p
            if least := ask(
                "setpoint_min", "Least setpoint that you will use", p, None if most else [], inside
            ):
                ask("setpoint_max", "Greatest setpoint", p, None, above=least)
        start, size = [], []
        if least and m == p:  # the survey finds both
            self.asks = False
        else:
            for a, s, b in zip(low, safe, high, strict=True):
                # A one-sided actuator, such as a heater, is explored part of the way up its range.
                start.append(float(f"{s if a < s < b else s + 0.4 * (a + b - 2 * s):.6g}"))
                size.append(float(f"{(b - a) * (0.25 if is_tclab else 0.1):.3g}"))
        ask("u0", "Input to explore around", m, start, within=(low, high))
        ask("amplitude", "Size of the test signal", m, size, above=[0.0] * m)

    def _numbers(
        self, key: str, question: str, count: int, default: Any, within: Any = None, above: Any = None
    ) -> list[float]:
        """With a default of None the answer is required, and with an empty one it is optional."""
        values, given, flag = default, self._flags[key], f"--{key.replace('_', '-')}"
        shown = None if default is None else ", ".join(f"{value:g}" for value in default) or "none"
        while given or self.asks:
            text = given or typer.prompt(question + f" ({count} values, or one for all)" * (count > 1), shown)
            try:
                is_none = default == [] and text.strip().lower() == "none"
                values = [] if is_none else _checked(text, count, within, above, key in ("y_min", "y_max"))
                break
            except BadInput as error:
                if given:
                    raise BadInput(f"{flag}: {error}") from None
                print(f"  {error}")
        if values is None:
            raise BadInput(f"{flag} is needed ({question.lower()}). Give it, or run this at a terminal.")
        self.answers[key] = values
        return self.answers[key]


def _checked(text: str, count: int, within: Any, above: Any, may_be_infinite: bool) -> list[float]:
    values = parse_numbers(text)
    if len(values) not in (1, count):
        raise BadInput(f"wanted {count} number(s), with a decimal point; found {len(values)} in {text!r}")
    values *= count // len(values)
    if not (may_be_infinite or np.isfinite(values).all()):
        raise BadInput(f"must be finite; found {values}")
    if within and (np.clip(values, *within) != values).any():
        raise BadInput(f"must lie between {within[0]} and {within[1]}; found {values}")
    if above and np.less_equal(values, above).any():
        raise BadInput(f"must be above {above}; found {values}")
    return values
