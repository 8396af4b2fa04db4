"""`etaloop demo`: watch the daemon learn an aircraft, or drive a hotend from a browser."""

from pathlib import Path
from typing import Annotated

from typer import Option

from controller.cli.ui import NoBrowser, Port
from protocol.errors import BadInput


def command(
    log: Annotated[Path | None, Option(help="Keep the run's log here, to try `etaloop report` on.")] = None,
    ui: Annotated[bool, Option("--ui", help="Drive a cold, simulated hotend from a browser.")] = False,
    port: Port = 0,
    no_browser: NoBrowser = False,
) -> None:
    """Watch the real daemon learn a simulated aircraft and swap gains. Needs no hardware."""
    from controller.tools.demo import demo_rig, show_aircraft
    from controller.tools.hotend_demo import serve_hotend

    if (port or no_browser) and not ui:
        raise BadInput("--port and --no-browser are for the page. Add --ui.")
    with demo_rig(log) as rig:
        if ui:
            serve_hotend(rig, port, not no_browser)
        else:
            show_aircraft(rig)
