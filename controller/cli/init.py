"""`etaloop init`: find the plant, ask for its limits, and write a rig file."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.options import parse_numbers
from protocol.errors import BadInput
from protocol.files import write_atomically
from protocol.platforms import is_linux


def _values(text: str) -> Any:
    return typer.Option(help=f"{text} One value, or one per channel with commas between.", metavar="V")


def _words(text: str) -> Any:
    return typer.Option(help=f"{text} With commas between, in the plant's order.", metavar="LIST")


def command(
    context: typer.Context,
    rig: Annotated[Path, typer.Argument(help="The rig file to write.", readable=False)] = Path("rig.toml"),
    port: Annotated[str | None, typer.Option(help="The serial port of a board or a TCLab.")] = None,
    endpoint: Annotated[str | None, typer.Option(help="The ZeroMQ endpoint of a plant.")] = None,
    baud: Annotated[int | None, typer.Option(help="Tried first, before the usual rates.", min=300)] = None,
    period: Annotated[str | None, typer.Option(help="Seconds between samples.", metavar="S")] = None,
    inputs: Annotated[str | None, _words("A name for each input.")] = None,
    outputs: Annotated[str | None, _words("A name for each output.")] = None,
    roles: Annotated[str | None, _words("For each output: held, free, disturbance or monitor.")] = None,
    u_min: Annotated[str | None, _values("The least input.")] = None,
    u_max: Annotated[str | None, _values("The greatest input.")] = None,
    u_safe: Annotated[str | None, _values("The input that makes the rig safe.")] = None,
    y_min: Annotated[str | None, _values("The output below which to fault.")] = None,
    y_max: Annotated[str | None, _values("The output above which to fault.")] = None,
    setpoint_min: Annotated[str | None, _values("The least setpoint of the held outputs.")] = None,
    setpoint_max: Annotated[str | None, _values("The greatest setpoint of the held outputs.")] = None,
    keep_min: Annotated[str | None, _values("What the controller keeps the output above, or none.")] = None,
    keep_max: Annotated[str | None, _values("What the controller keeps the output below, or none.")] = None,
    u0: Annotated[str | None, _values("The input to explore around.")] = None,
    amplitude: Annotated[str | None, _values("The size of the test signal.")] = None,
    trusted_network: Annotated[bool, typer.Option("--trusted-network", help="Go beyond loopback.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file if it exists.")] = False,
) -> None:
    """Find the plant without moving it, and write a rig file. With --u-min and --u-max it asks nothing."""
    from controller.cli.interview import Interview
    from controller.tools.new_rig import find_at_endpoint, find_on_port, new_rig

    interview = Interview(context.params)
    if port and endpoint:
        raise BadInput("give --port or --endpoint, not both")
    try:
        if os.path.lexists(rig) and not force:
            may_ask = interview.asks and sys.stdin.isatty()
            if not (may_ask and typer.confirm(f"{rig} exists. Overwrite it?")):
                raise BadInput(f"{rig} exists, and is left as it is. Choose another name, or add --force.")
        address = port or endpoint or interview.address()
        typer.echo(f"Greeting {address} ...")
        if endpoint or (not port and "://" in address):
            keys, plant = find_at_endpoint(address, *_greeting(context.params), trusted_network, rig)
        else:
            keys, plant = find_on_port(address, baud, rig)
        kind = "a TCLab" if keys["driver"] == "tclab" else "a plant"
        typer.echo(f"Found {kind} with {plant.inputs} input(s) and {plant.outputs} output(s).")
        interview.conduct(plant, keys["driver"] == "tclab")
    except typer.Abort:
        raise BadInput(
            "\nno answer, so nothing was written. To be asked nothing, give --port or --endpoint, "
            "--u-min and --u-max."
        ) from None
    write_atomically(rig, new_rig(rig, keys | interview.answers, plant).text.encode())
    if not (interview.answers["y_min"] or interview.answers["y_max"]):
        typer.echo(
            "warning: with no output limits, nothing stops a runaway. Add y_min and y_max to the file."
        )
    where = "" if is_linux() else ", on a Linux machine"
    typer.echo(f"Wrote {rig}. To explore, learn and regulate{where}:\n  etaloop run {rig} --arm")


def _greeting(flags: dict[str, Any]) -> tuple[float, list[float]]:
    """The period and safe input to greet with, as far as the flags tell them."""
    seconds, safe = 0.01, []
    with suppress(BadInput):  # a bad flag is named once the plant's channels are known
        seconds = parse_numbers(flags["period"] or "0.01")[0]
        low, high = parse_numbers(flags["u_min"] or ""), parse_numbers(flags["u_max"] or "")
        safe = parse_numbers(flags["u_safe"] or ("0" if max(low) <= 0 <= min(high) else ""))
        safe *= max(len(low), len(high)) if len(safe) == 1 else 1
    return seconds if 0 < seconds < math.inf else 0.01, safe
