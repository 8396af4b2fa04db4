"""`etaloop demo`: watch the daemon learn an aircraft."""

from pathlib import Path
from typing import Annotated

from typer import Option


def command(
    log: Annotated[Path | None, Option(help="Keep the run's log here, to try `etaloop report` on.")] = None,
) -> None:
    """Watch the real daemon learn a simulated aircraft and swap gains. Needs no hardware."""
    from controller.tools.demo import run_demo

    run_demo(log)
