"""`etaloop safe`: give a plant its safe input when no daemon is left to do so."""

from pathlib import Path
from typing import Annotated

from typer import Argument


def command(rig: Annotated[Path, Argument(help="The rig file.", metavar="RIG.toml", readable=False)]) -> None:
    """Apply the rig's safe input, after a crash. A running daemon takes `etaloop ctl stop` instead."""
    from controller.runtime.supervisor.plant_claim import claim_address
    from drivers.link import SafeInput
    from drivers.registry import link_settings, make_link
    from protocol.errors import EtaloopError
    from protocol.rig import load_rig

    settings = link_settings(load_rig(rig), lockstep=True)  # no deadline, so any link will do
    with claim_address(settings.address):
        outcome = make_link(settings).make_safe()
    if outcome is SafeInput.UNCONFIRMED:
        raise EtaloopError(f"the plant at {settings.address} is left with {outcome.phrase}")
    word = "has confirmed" if outcome is SafeInput.CONFIRMED else "has no way to confirm"
    u_safe = list(settings.u_safe)
    print(f"the plant at {settings.address} has been sent its safe input, {u_safe}, and {word} it")
