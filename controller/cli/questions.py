"""Asking for numbers at a terminal, unless a flag has given them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import typer

from protocol.errors import BadInput

Check = Callable[[list[float]], str | None]  # what is wrong with the values, if anything


def parse_numbers(text: str, count: int | None = None) -> list[float]:
    """Numbers with commas or spaces between. With a `count`, a single one stands for all."""
    try:
        values = [float(item) for item in text.replace("−", "-").strip(" []").replace(",", " ").split()]
    except ValueError:
        values = []
    if not values or any(map(math.isnan, values)):
        raise BadInput(f"wanted numbers such as -1.5, with a decimal point; found {text!r}")
    if count is None or len(values) == count:
        return values
    if len(values) > 1:
        raise BadInput(f"wanted {count} number(s), with a decimal point; found {len(values)} in {text!r}")
    return values * count


@dataclass(frozen=True)
class Questions:
    interactive: bool

    def numbers(
        self,
        flag: str,
        given: str | None,
        question: str,
        count: int,
        default: list[float] | None,
        check: Check,
    ) -> list[float]:
        """The flag's values, else the user's, else the default. An empty default makes them optional."""
        if given is None and not self.interactive:
            if default is None:
                raise BadInput(f"{flag} is needed ({question.lower()}). Give it, or run this at a terminal.")
            return default
        shown = None if default is None else ", ".join(f"{value:g}" for value in default) or "none"
        while True:
            text = given or typer.prompt(
                question + (f" ({count} values, or one for all)" * (count > 1)), shown
            )
            try:
                if default == [] and text.strip().lower() == "none":
                    return []
                values = parse_numbers(text, count)
                if problem := check(values):
                    raise BadInput(problem)
                return values
            except BadInput as error:
                if given:
                    raise BadInput(f"{flag}: {error}") from None
                typer.echo(f"  {error}")
