"""`etaloop watch`: a live view of a running daemon."""

import os
import time
from contextlib import suppress
from typing import Annotated, Any

from rich.console import Console
from rich.live import Live
from rich.text import Text
from typer import Option

from controller.cli.options import DaemonKey, Endpoint, RigPath, SecretKey
from controller.cli.watch_screen import absent, frame
from controller.client import Connection, Unreachable

REFRESH = 0.25
_PATIENCE = 2.0
_NO_TRACE: dict[str, Any] = {"k": [], "u": [], "y": [], "setpoint": []}


def _page(lines: list[Text]) -> Text:
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


def command(
    endpoint: Endpoint = None,
    rig: RigPath = None,
    secret_key: SecretKey = None,
    daemon_key: DaemonKey = None,
    samples: Annotated[int, Option(help="How many samples the traces span.", min=2, max=5000)] = 600,
    once: Annotated[bool, Option("--once", help="Print one frame and leave, as without a terminal.")] = False,
) -> None:
    """Watch the state, the signals, learning and timing. Ctrl-C leaves the daemon running."""
    connection, console = Connection(endpoint, rig, secret_key, daemon_key), Console()

    def look() -> list[Text]:
        status = connection.ask("status", _PATIENCE)
        trace = connection.ask("trace", _PATIENCE, samples=samples) if "gain" in status else _NO_TRACE
        return frame(status, trace, *console.size)

    if once or not console.file.isatty():
        console.print(_page(look()))
        return
    with suppress(KeyboardInterrupt), Live(console=console, screen=True, auto_refresh=False) as live:
        while True:
            # An exported LINES or COLUMNS would hide a resize from rich.
            window = os.get_terminal_size(console.file.fileno())
            console.size = (window.columns or 80, window.lines or 24)
            try:
                lines = look()
            except Unreachable as error:
                lines = absent(str(error), console.width)
            live.update(_page(lines), refresh=True)
            time.sleep(REFRESH)
