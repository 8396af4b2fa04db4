"""`etaloop safe`: give a plant its safe input when no daemon is left to do so."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def command(rig: Annotated[Path, Argument(help="The rig file.", metavar="RIG.toml", readable=False)]) -> None:
    """Apply the rig's safe input, after a crash. A running daemon takes `etaloop ctl stop` instead."""
    from controller.runtime.supervisor.link_setup import claim_address, link_settings
    from drivers.registry import make_link, make_safe
    from protocol.rig import load_rig

    checked = load_rig(rig)
    with claim_address(checked.plant_address):
        make_safe(make_link(link_settings(checked, lockstep=True)))  # no deadline, so any link will do
    print(f"the plant at {checked.plant_address} has been sent its safe input, {checked.u_safe.tolist()}")
