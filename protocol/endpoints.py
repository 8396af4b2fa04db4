"""ZeroMQ endpoints: checking them, and telling which of them stay on this machine."""

import ipaddress
import os
import re
from contextlib import suppress
from pathlib import Path

from protocol.errors import BadInput

DEFAULT_PLANT_ENDPOINT = "tcp://127.0.0.1:5601"
MAX_IPC_PATH = 107  # sockaddr_un

_TCP = re.compile(r"tcp://(?P<host>\*|[\w.\-]+|\[[\da-fA-F:.]+\]):(?P<port>\d{1,5})", re.ASCII)


def resolve_endpoint(name: str, endpoint: str, base: Path) -> str:
    """Check an endpoint, and anchor a relative ipc path at `base`."""
    if endpoint.startswith("ipc://") and endpoint[6:7] not in ("", "@", "*") and endpoint.isprintable():
        path = os.path.abspath(base / endpoint[6:])
        if len(os.fsencode(path)) > MAX_IPC_PATH:
            with suppress(ValueError):  # on Windows, there is no way from one drive to another
                path = os.path.relpath(path)
        if len(os.fsencode(path)) > MAX_IPC_PATH:
            raise BadInput(f"{name}: a socket's path may have {MAX_IPC_PATH} bytes. Shorten {endpoint}.")
        return f"ipc://{path}"
    found = _TCP.fullmatch(endpoint)
    if not found or not 0 < int(found["port"]) < 65536:
        raise BadInput(f"{name} must look like tcp://127.0.0.1:5601 or ipc://name.sock; found {endpoint!r}")
    return endpoint.replace("//localhost:", "//127.0.0.1:")  # ZeroMQ cannot bind to a host name


def ipc_path(endpoint: str) -> Path | None:
    return Path(endpoint[6:]) if endpoint.startswith("ipc://") else None


def is_local(endpoint: str) -> bool:
    """Whether a resolved endpoint is a local socket or loopback. No name is looked up."""
    found = _TCP.fullmatch(endpoint)
    if not found:
        return ipc_path(endpoint) is not None
    try:
        return ipaddress.ip_address(found["host"].strip("[]")).is_loopback
    except ValueError:
        return False
