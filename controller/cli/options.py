"""The options that several commands share, and their warnings."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from protocol.errors import BadInput

Endpoint = Annotated[str | None, Option(help="The daemon's control endpoint; else the only daemon's.")]
RigPath = Annotated[Path | None, Option("--rig", help="Find the daemon by its rig file.")]
SecretKey = Annotated[Path | None, Option(help="Your .key_secret file, for an encrypted socket.")]
DaemonKey = Annotated[Path | None, Option(help="The daemon's .key file, for an encrypted socket.")]


def warn(*warnings: str) -> None:
    for warning in warnings:
        print("warning:", "".join(c if c.isprintable() else " " for c in warning), file=sys.stderr)


def parse_numbers(text: str) -> list[float]:
    """Numbers with commas or spaces between."""
    try:
        values = [float(item) for item in text.replace("−", "-").strip(" []").replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or any(map(math.isnan, values)):
        raise BadInput(f"wanted numbers such as -1.5, with a decimal point; found {text!r}")
    return values


def numbers(help: str, *names: str) -> Any:
    """An option whose value is a list of numbers. Annotate it as Any, or typer would have it repeated."""

    def parse(text: str) -> list[float]:
        try:
            return parse_numbers(text)
        except BadInput as error:
            raise BadParameter(str(error)) from None

    return Option(*names, help=help, metavar="V", parser=parse)


def seconds(help: str) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not 0 < value < math.inf:
            raise BadParameter(f"it must be a number of seconds above 0; found {value}")
        return value

    return Option(help=help, metavar="S", callback=check)
