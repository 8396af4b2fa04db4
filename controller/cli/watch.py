"""`etaloop watch`: a live view of a running daemon."""

import os
import textwrap
import time
from contextlib import suppress
from typing import Annotated, Any

from rich.console import Console
from rich.live import Live
from rich.text import Text
from typer import Option

from controller.cli.options import DaemonKey, Endpoint, RigPath, SecretKey
from controller.cli.status_text import status_lines
from controller.cli.trace_plot import plot
from controller.client import Connection, Unreachable, held_outputs

REFRESH = 0.25
_PATIENCE = 2.0
_NO_TRACE: dict[str, Any] = {"k": [], "u": [], "y": [], "setpoint": []}
_STATE_COLOURS = {
    "idle": "white",
    "exploring": "cyan",
    "learning": "cyan",
    "regulating": "green",
    "fault": "red",
    "manual": "yellow",
}
_URGENT = {"fault": "bold red", "": "red", "rollback": "bold yellow", "warning": "yellow", "limit": "cyan"}
_URGENT |= dict.fromkeys(("offset", "hunting", "saturated", "changed"), "yellow")
_IN_THE_PLOTS = ("state", "inputs", "outputs", "setpoint")
_LABEL = 11


def _wrapped(label: str, text: str, width: int, style: str = "") -> list[Text]:
    lines = textwrap.wrap(text, max(width - _LABEL, 10), max_lines=4)
    return [
        Text.assemble((f"{label * (i == 0):<{_LABEL}}", style or "dim"), (line, style))
        for i, line in enumerate(lines)
    ]


def _traces(status: dict[str, Any], trace: dict[str, Any], width: int, height: int) -> list[Text]:
    kinds = (("outputs", "y", "cyan"), ("inputs", "u", "magenta"))
    channels = [
        (key, i, colour, c) for kind, key, colour in kinds for i, c in enumerate(status.get(kind, ()))
    ]
    rows = min(height // max(len(channels), 1) - 1, 12)
    lines = []
    for key, i, colour, channel in channels:
        values = [row[i] for row in trace[key]]
        setpoint = [row and row[i] for row in trace["setpoint"]] if key == "y" else []
        now = f"{values[-1]:.5g}" if values else "?"
        title = Text(f"{channel['name']} = {now} {channel['unit']}".rstrip(), f"bold {colour}")
        if key == "y" and status["setpoint"] and channel in (held := held_outputs(status)):
            now_wanted = (status["reference"] or status["setpoint"])[held.index(channel)]
            title.append(f"   setpoint {now_wanted:.5g}", "not bold yellow")
        lines += [title, *(plot(values, setpoint, colour, width, rows) if rows > 0 else [])]
    return lines[: max(height, 0)]


def _frame(status: dict[str, Any], trace: dict[str, Any], width: int, height: int) -> list[Text]:
    """At most `height` lines. As the window shrinks the details go first, and the state and a fault last."""
    state = status["state"]
    header = Text.assemble(
        (f" {state.upper()} ", f"bold reverse {_STATE_COLOURS.get(state, 'white')}"),
        f" tick {status['tick']}",
        (f"   last {len(trace['k']) * status['period']:.5g} s   {status['rig']}", "dim"),
    )
    urgent, details = [], []
    for label, text in status_lines(status):
        if label in _URGENT:
            urgent += _wrapped(label, text, width, _URGENT[label])
        elif label == "progress" or (label == "sweep" and status["sweep"]["state"] == "running"):
            bar = "█" * round(16 * status["sweep" if label == "sweep" else "learning"]["progress"])
            urgent += _wrapped(label, f"{bar:░<16} {text}", width)
        elif label not in _IN_THE_PLOTS:
            details += _wrapped(label, text, width)
    room = height - 1 - len(urgent)
    channels = len(status.get("inputs", ())) + len(status.get("outputs", ()))
    traces = _traces(status, trace, width, max(room - len(details), min(room, 3 * channels)))
    return [header, *urgent, *traces, *details][:height]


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
        return _frame(status, trace, *console.size)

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
                header = Text.assemble(
                    (" NO DAEMON ", "bold reverse yellow"), " waiting for one; Ctrl-C leaves"
                )
                lines = [header, *map(Text, textwrap.wrap(str(error), max(console.width, 10)))]
            live.update(_page(lines), refresh=True)
            time.sleep(REFRESH)
