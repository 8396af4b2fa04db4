"""The claim that keeps a second daemon off a plant."""

import os
import socket

from protocol.endpoints import ipc_path
from protocol.errors import Refusal
from protocol.sockets import claim


def claim_address(address: str) -> socket.socket:
    """Be the only etaloop on this plant, for as long as the result is open."""
    path = ipc_path(address) if "://" in address else address
    plant = os.path.realpath(path) if path else address
    if plant.startswith("/dev/pts/") and os.path.exists(plant):  # its number is soon given to another
        plant += f" {os.stat(plant).st_ctime_ns}"
    held = claim(f"plant {plant}")
    if held is None:
        raise Refusal(
            f"another etaloop is already running the plant at {address}. Command it with `etaloop ctl`, "
            "or end it first."
        )
    return held
