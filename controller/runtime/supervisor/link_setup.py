"""From the rig file to a link, and the claim that keeps a second daemon off it."""

import os
import socket

from drivers.link import LinkSettings
from protocol.endpoints import ipc_path
from protocol.errors import Refusal
from protocol.rig import Rig
from protocol.sockets import claim, load_client_keys


def link_settings(rig: Rig, lockstep: bool = False) -> LinkSettings:
    plant = rig.file.plant
    with rig.blamed():
        keys = load_client_keys(
            *(rig.locate(key) if key else None for key in (plant.secret_key, plant.plant_key))
        )
    u_safe = tuple(rig.u_safe.tolist())
    return LinkSettings(
        plant.driver, rig.plant_address, rig.period, rig.timeout, u_safe, plant.baud, lockstep, keys
    )


def claim_address(address: str) -> socket.socket:
    """Be the only etaloop on this plant, for as long as the result is open."""
    path = ipc_path(address) if "://" in address else address
    held = claim(f"plant {os.path.realpath(path) if path else address}")
    if held is None:
        raise Refusal(
            f"another etaloop is already running the plant at {address}. Command it with `etaloop ctl`, "
            "or end it first."
        )
    return held
