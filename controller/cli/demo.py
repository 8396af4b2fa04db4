"""`etaloop demo`: watch the daemon learn an aircraft, or drive a hotend from a browser."""

import shutil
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
    from controller.tools.demo import serve_hotend, show_aircraft
    from controller.tools.scratch_rig import ScratchRig

    if (port or no_browser) and not ui:
        raise BadInput("--port and --no-browser are for the page. Add --ui.")
    if log and log.exists():
        raise BadInput(f"{log} exists already. Choose another name for the log.")
    with ScratchRig() as rig:
        if ui:
            serve_hotend(rig, port, not no_browser)
        else:
            show_aircraft(rig)
        if log:
            try:
                shutil.copyfile(max(rig.folder.glob("runs/*.mcap")), log)
            except (OSError, ValueError) as error:
                raise BadInput(f"cannot keep the log as {log}: {error}") from None
