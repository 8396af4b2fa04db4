"""The serial ports on this machine, and their stable names."""

import contextlib
import os
from pathlib import Path

from serial.tools.list_ports import comports

BY_ID = Path("/dev/serial/by-id")

# Teensy, Adafruit, Raspberry Pi, SparkFun, Seeed, Espressif and ST
_NATIVE_USB_VENDORS = (0x16C0, 0x239A, 0x2E8A, 0x1B4F, 0x2886, 0x303A, 0x0483)
_ARDUINO_VENDORS = (0x2341, 0x2A03)
_RUNS_A_SKETCH = 0x8000  # set in the product number of a Leonardo, a Micro or a MKR


def stable_path(device: str) -> str | None:
    """A name that stays when the board is plugged in again, as /dev/ttyACM0 may not."""
    with contextlib.suppress(OSError):
        for link in sorted(BY_ID.iterdir()):
            if os.path.realpath(link) == os.path.realpath(device):
                return str(link)
    return None


def list_ports() -> dict[str, str]:
    """The best name of each port for a rig file, with its description. USB ones first. None is opened."""
    found = sorted(comports(), key=lambda port: (port.vid is None, port))
    return {stable_path(port.device) or port.device: port.description.replace("n/a", "") for port in found}


def has_native_usb(device: str) -> bool:
    """Whether the port is known to be a chip's own USB, which has no serial bootloader behind it."""
    with contextlib.suppress(OSError, TypeError):  # pyserial's, if a device goes while it is listed
        for port in comports():
            if os.path.realpath(port.device) == os.path.realpath(device):
                is_arduino = port.vid in _ARDUINO_VENDORS
                return bool(port.pid & _RUNS_A_SKETCH) if is_arduino else port.vid in _NATIVE_USB_VENDORS
    return False


def other_users(device: str) -> list[str]:
    """The other processes that have a port open, as far as we may see them."""
    target, users = os.path.realpath(device), []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = {os.path.realpath(fd) for fd in (process / "fd").iterdir()}
            is_far_end = not files.isdisjoint(("/dev/ptmx", "/dev/pts/ptmx")) and "/pts/" in target
            if target in files and not is_far_end and int(process.name) != os.getpid():
                users.append(f"{(process / 'comm').read_text().strip()} (process {process.name})")
    return users
