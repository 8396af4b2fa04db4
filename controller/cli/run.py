"""`etaloop run`: the daemon."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def _leave(*_: object) -> None:
    raise SystemExit(0)


def command(
    rig: Annotated[Path, Argument(help="The rig file.", metavar="RIG.toml", readable=False)],
    arm: Annotated[
        bool, Option("--arm", help="Start at once: on the saved gain, or else learn one.")
    ] = False,
    relearn: Annotated[bool, Option("--relearn", help="Start at once, and learn a new gain.")] = False,
    lockstep: Annotated[
        bool, Option("--lockstep", help="For a simulated plant: wait for no clock, and repeat exactly.")
    ] = False,
) -> None:
    """Run the controller daemon on a rig, until Ctrl-C."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _leave)  # while loading, there is nothing to make safe yet
    from protocol.rig import load_rig

    checked = load_rig(rig)
    from controller.runtime.supervisor.process import run_daemon

    run_daemon(checked, arm, relearn, lockstep)
