"""One frame of `etaloop watch`, fitted to the window."""

import textwrap
from typing import Any

from rich.text import Text

from controller.cli.status_text import status_lines
from controller.cli.trace_plot import plot
from controller.client import held_outputs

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


def frame(status: dict[str, Any], trace: dict[str, Any], width: int, height: int) -> list[Text]:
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


def absent(reason: str, width: int) -> list[Text]:
    header = Text.assemble((" NO DAEMON ", "bold reverse yellow"), " waiting for one; Ctrl-C leaves")
    return [header, *map(Text, textwrap.wrap(reason, max(width, 10)))]
