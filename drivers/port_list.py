"""The serial ports on this machine, and their stable names."""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

BY_ID = Path("/dev/serial/by-id")


@dataclass(frozen=True)
class Port:
    device: str  # such as /dev/ttyACM0, which may change when the board is plugged in again
    stable_path: str | None  # under /dev/serial/by-id, which does not
    description: str

    @property
    def path(self) -> str:
        """The best name for a rig file."""
        return self.stable_path or self.device


def stable_path(device: str) -> str | None:
    with contextlib.suppress(OSError):
        for link in sorted(BY_ID.iterdir()):
            if os.path.realpath(link) == os.path.realpath(device):
                return str(link)
    return None


def list_ports() -> list[Port]:
    """The ports present, USB ones first. None is opened."""
    found = sorted(comports(), key=lambda port: (port.vid is None, port))
    return [
        Port(port.device, stable_path(port.device), "" if port.description == "n/a" else port.description)
        for port in found
    ]


def other_users(device: str) -> list[str]:
    """The other processes that have a port open, as far as we may see them."""
    target, users = os.path.realpath(device), []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = {_link_target(fd) for fd in (process / "fd").iterdir()}
            is_far_end = not files.isdisjoint(("/dev/ptmx", "/dev/pts/ptmx")) and "/pts/" in target
            if target in files and not is_far_end and int(process.name) != os.getpid():
                users.append(f"{(process / 'comm').read_text().strip()} (process {process.name})")
    return users


def _link_target(link: Path) -> str:
    try:
        return os.readlink(link)
    except OSError:
        return ""
