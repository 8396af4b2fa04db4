"""`etaloop init`: find the plant, ask for its limits, and write a rig file."""

import math
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.questions import Check, Questions, parse_numbers
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT
from protocol.errors import BadInput, EtaloopError
from protocol.files import write_atomically
from protocol.platforms import is_linux

if TYPE_CHECKING:
    from controller.tools.new_rig import Answers, Found


def _values(text: str) -> Any:
    return typer.Option(help=f"{text} One value, or one per channel with commas between.", metavar="V")


def command(
    rig: Annotated[Path, typer.Argument(help="The rig file to write.", readable=False)] = Path("rig.toml"),
    port: Annotated[str | None, typer.Option(help="The serial port of a board or a TCLab.")] = None,
    endpoint: Annotated[str | None, typer.Option(help="The ZeroMQ endpoint of a plant.")] = None,
    baud: Annotated[int | None, typer.Option(help="Tried first, before the usual rates.", min=300)] = None,
    period: Annotated[str | None, typer.Option(help="Seconds between samples.", metavar="S")] = None,
    u_min: Annotated[str | None, _values("The least input.")] = None,
    u_max: Annotated[str | None, _values("The greatest input.")] = None,
    u_safe: Annotated[str | None, _values("The input that makes the rig safe.")] = None,
    y_min: Annotated[str | None, _values("The output below which to fault.")] = None,
    y_max: Annotated[str | None, _values("The output above which to fault.")] = None,
    setpoint_min: Annotated[str | None, _values("The least setpoint that you will use.")] = None,
    setpoint_max: Annotated[str | None, _values("The greatest setpoint that you will use.")] = None,
    u0: Annotated[str | None, _values("The input to explore around.")] = None,
    amplitude: Annotated[str | None, _values("The size of the test signal.")] = None,
    trusted_network: Annotated[bool, typer.Option("--trusted-network", help="Go beyond loopback.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Find the plant without moving it, and write a rig file. With --u-min and --u-max it asks nothing."""
    from controller.tools.new_rig import find_at_endpoint, find_on_port, rig_text
    from protocol.rig import Rig

    ask = Questions(interactive=u_min is None or u_max is None)
    flags = {"period": period, "u-min": u_min, "u-max": u_max, "u-safe": u_safe, "y-min": y_min}
    flags |= {"y-max": y_max, "u0": u0, "amplitude": amplitude}
    flags |= {"setpoint-min": setpoint_min, "setpoint-max": setpoint_max}
    if port and endpoint:
        raise BadInput("give --port or --endpoint, not both")
    try:
        if os.path.lexists(rig) and not force:
            may_ask = ask.interactive and sys.stdin.isatty()
            if not (may_ask and typer.confirm(f"{rig} exists. Overwrite it?")):
                raise BadInput(f"{rig} exists, and is left as it is. Choose another name, or add --force.")
        address = port or endpoint or _choose_address(ask)
        typer.echo(f"Greeting {address} ...")
        if endpoint or (not port and "://" in address):
            found = find_at_endpoint(address, *_greeting(flags), trusted_network)
        else:
            found = find_on_port(address, baud)
        kind = "a TCLab" if found.driver == "tclab" else "a plant"
        typer.echo(f"Found {kind} with {found.plant.inputs} input(s) and {found.plant.outputs} output(s).")
        answers = _answers(ask, found, flags)
    except typer.Abort:
        raise BadInput(
            "\nno answer, so nothing was written. To be asked nothing, give --port or --endpoint, "
            "--u-min and --u-max."
        ) from None
    text = rig_text(found, answers, rig)
    Rig(rig, text).channels(found.plant.outputs)
    write_atomically(rig, text.encode())
    if not (answers.y_min or answers.y_max):
        typer.echo(
            "warning: with no output limits, nothing stops a runaway. Add y_min and y_max to the file."
        )
    where = "" if is_linux() else ", on a Linux machine"
    typer.echo(f"Wrote {rig}. To explore, learn and regulate{where}:\n  etaloop run {rig} --arm")


def _greeting(flags: dict[str, str | None]) -> tuple[float, list[float]]:
    """The period and safe input to greet with, as far as the flags tell them."""
    period, u_safe = 0.01, []
    with suppress(BadInput):  # a bad flag is named once the plant's channels are known
        period = parse_numbers(flags["period"] or "0.01")[0]
        low, high = parse_numbers(flags["u-min"] or ""), parse_numbers(flags["u-max"] or "")
        count = max(len(low), len(high))
        if flags["u-safe"] or max(low) <= 0 <= min(high):
            u_safe = parse_numbers(flags["u-safe"] or "0", count)
    return period if 0 < period < math.inf else 0.01, u_safe


def _choose_address(ask: Questions) -> str:
    ports = []
    if is_linux():
        from drivers.ports import list_ports

        ports = list_ports()
    choices = [port.path for port in ports] + [DEFAULT_PLANT_ENDPOINT]
    notes = [port.description for port in ports] + ["ZeroMQ, as `etaloop plant` serves it"]
    listing = "".join(
        f"\n  {i}. {choice}  ({note})" for i, (choice, note) in enumerate(zip(choices, notes, strict=True), 1)
    )
    if not ask.interactive:
        raise BadInput(f"say where the plant is, with --port or --endpoint. These are here:{listing}")
    no_ports = "No serial port is present. " if is_linux() else "A serial port needs Linux. "
    typer.echo(f"{'' if ports else no_ports}Where is the plant?{listing}")
    answer = str(typer.prompt("A number, a port or an endpoint", "1")).strip()
    if not answer.isdecimal():
        return answer
    if not 1 <= int(answer) <= len(choices):
        raise EtaloopError(f"there is no number {answer} in the list")
    return choices[int(answer) - 1]


def _within(low: list[float], high: list[float]) -> Check:
    def check(values: list[float]) -> str | None:
        inside = all(a <= value <= b for a, value, b in zip(low, values, high, strict=True))
        return None if inside else f"must lie between {low} and {high}; found {values}"

    return check


def _above(low: list[float], finite: bool = True) -> Check:
    def check(values: list[float]) -> str | None:
        if finite and not all(map(math.isfinite, values)):
            return f"must be finite; found {values}"
        above = not low or all(value > a for a, value in zip(low, values, strict=True))
        return None if above else f"must be above {low}; found {values}"

    return check


def _answers(ask: Questions, found: "Found", flags: dict[str, str | None]) -> "Answers":
    from controller.tools.new_rig import Answers

    m, p, tclab = found.plant.inputs, found.plant.outputs, found.driver == "tclab"

    def numbers(
        name: str, question: str, count: int, default: list[float] | None, check: Check
    ) -> list[float]:
        return ask.numbers(f"--{name}", flags[name], question, count, default, check)

    own = found.plant.period
    usual = [own or (5.0 if tclab else 0.01)]
    (period,) = numbers("period", "Seconds between samples", 1, usual, _within([1e-5], [3600]))
    low = numbers("u-min", "Least input", m, [0.0] * m if tclab else None, _above([]))
    high = numbers("u-max", "Greatest input", m, [100.0] * m if tclab else None, _above(low))
    zero = None if _within(low, high)([0.0] * m) else [0.0] * m
    safe = numbers("u-safe", "Safe input, for a stop or a fault", m, zero, _within(low, high))
    y_min = numbers("y-min", "Fault if an output falls below", p, [], _above([], finite=False))
    y_max = numbers(
        "y-max", "Fault if an output rises above", p, [85.0] * p * tclab, _above(y_min, finite=False)
    )
    working = None
    # Answers that are piped in were written for the questions without these two.
    if flags["setpoint-min"] or flags["setpoint-max"] or (ask.interactive and sys.stdin.isatty() and m == p):
        inside = _within(y_min or [-math.inf] * p, y_max or [math.inf] * p)
        optional: list[float] | None = None if flags["setpoint-max"] else []
        if least := numbers("setpoint-min", "Least setpoint that you will use", p, optional, inside):
            working = least, numbers("setpoint-max", "Greatest setpoint", p, None, _above(least))
    answers = Answers(period, low, high, safe, y_min or None, y_max or None, [], [], working)
    if working and m == p:  # the survey finds both of the rest
        ask = Questions(interactive=False)
        u0 = numbers("u0", "", m, [], _within(low, high))
        return replace(answers, u0=u0, amplitude=numbers("amplitude", "", m, [], _above([0.0] * m)))
    # A one-sided actuator, such as a heater, is explored part of the way up its range.
    start = [
        float(f"{s if a < s < b else s + 0.4 * (a + b - 2 * s):.6g}")
        for a, s, b in zip(low, safe, high, strict=True)
    ]
    u0 = numbers("u0", "Input to explore around", m, start, _within(low, high))
    size = [float(f"{(b - a) * (0.25 if tclab else 0.1):.3g}") for a, b in zip(low, high, strict=True)]
    amplitude = numbers("amplitude", "Size of the test signal", m, size, _above([0.0] * m))
    return replace(answers, u0=u0, amplitude=amplitude)
