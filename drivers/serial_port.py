"""A serial port held exclusively, whose every failure names its remedy."""

import contextlib
import errno
import fcntl
import grp
import math
import os
import select
import termios
import time
from typing import Annotated

import serial
from pydantic import Field

from drivers.link import DriverKeys, LinkError
from drivers.port_list import list_ports, other_users, stable_path
from protocol.rig import Rig
from protocol.rig_file import PathText

DEFAULT_BAUD = 115200
USABLE_SHARE = 0.8  # of a period that the round trip may take; the rest is for the tick and for jitter

_ENUMERATION_TIME = 3.0  # seconds that a board may take to appear after it is plugged in
_DRAIN_TIME = 0.2
_FASTER_BAUDS = (115200, 250000, 500000, 1000000)  # all within reach of a 16 MHz AVR
_BITS_PER_BYTE = 10
_FTDI_LATENCY = 0.016
_PORT_ERRORS = (OSError, termios.error)  # pyserial's own are OSErrors


Baud = Annotated[int, Field(ge=300, le=12_000_000)]


class SerialKeys(DriverKeys):
    port: PathText
    baud: Baud | None = None

    def resolve(self, rig: Rig) -> tuple[str, int | None]:
        """The link's one option is the baud rate, if that is given."""
        return str(rig.locate(self.port)), self.baud


class SerialPort:
    """pyserial sets the port up. The bytes go straight through its descriptor, and never block."""

    def __init__(self, path: str, **framing: object) -> None:
        """`framing` is pyserial's `parity` and `stopbits`."""
        self.path, self._framing = path, framing
        self.baud = DEFAULT_BAUD
        self.low_latency = False  # whether the adapter granted it
        self._serial: serial.Serial | None = None
        self._fd = -1
        self._poll = select.poll()

    @property
    def is_open(self) -> bool:
        return self._serial is not None

    def open(self, baud: int, patience: float) -> None:
        self.close()
        deadline = time.monotonic() + min(patience, _ENUMERATION_TIME)
        while not os.path.exists(self.path) and time.monotonic() < deadline:
            time.sleep(0.02)
        try:
            port = serial.Serial(self.path, DEFAULT_BAUD, timeout=0, exclusive=True, **self._framing)
        except (*_PORT_ERRORS, ValueError) as error:
            raise LinkError(self._why_not_open(getattr(error, "errno", None), error)) from None
        self._serial, self._fd = port, port.fileno()
        self._poll.register(self._fd, select.POLLIN)
        # pyserial's lock binds only programs that ask for it; this keeps out the rest, root aside.
        # On a pseudo-terminal it would outlive a killed daemon, and lock out the next.
        if not _is_pseudo_terminal(self.path):
            with contextlib.suppress(OSError):
                fcntl.ioctl(self._fd, termios.TIOCEXCL)
        with contextlib.suppress(ValueError, NotImplementedError):
            port.set_low_latency_mode(True)
            self.low_latency = True
        if not self.set_baud(baud):
            self.close()
            raise LinkError(f"{self.path} cannot run at {baud} baud. Set plant.baud to a usual rate.")

    def keep_to_this_board(self) -> None:
        """Reopen by the stable name from now on: a board that is plugged in again may get another."""
        if not os.path.islink(self.path):  # a link is already the user's choice of name
            self.path = stable_path(self.path) or self.path

    def set_baud(self, baud: int) -> bool:
        """Whether the port took the rate."""
        assert self._serial is not None
        try:
            self._serial.baudrate = baud
        except (*_PORT_ERRORS, ValueError, OverflowError):
            return False
        self.baud = baud
        return True

    def read(self, timeout: float) -> bytes:
        """What has arrived, as soon as there is any; nothing after `timeout` seconds."""
        if not self._poll.poll(1000 * timeout if timeout > 0 else 0):
            return b""
        try:
            if data := os.read(self._fd, 4096):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        raise self._gone()

    def write(self, data: bytes) -> bool:
        """Whether all of `data` fitted the port's queue."""
        try:
            return os.write(self._fd, data) == len(data)
        except BlockingIOError:
            return False
        except OSError:
            raise self._gone() from None

    def write_urgently(self, data: bytes) -> None:
        """Write, dropping what is queued if there is no room. Never raises."""
        with contextlib.suppress(LinkError, *_PORT_ERRORS):
            if self._serial is not None and not self.write(data):
                self._serial.reset_output_buffer()
                self.write(data)

    def close(self) -> None:
        port, self._serial = self._serial, None
        if port is None:
            return
        deadline = time.monotonic() + _DRAIN_TIME
        with contextlib.suppress(*_PORT_ERRORS):
            while port.out_waiting:
                if time.monotonic() > deadline:
                    port.reset_output_buffer()  # or the kernel would hold close() for 30 s
                    break
                time.sleep(0.002)
            fcntl.ioctl(self._fd, termios.TIOCNXCL)
        self._poll.unregister(self._fd)
        self._fd = -1
        with contextlib.suppress(*_PORT_ERRORS):
            port.close()

    def _gone(self) -> LinkError:
        return LinkError(
            f"lost {self.path}: the board was unplugged, or another program is reading the port. "
            "Check the cable and the board's power."
        )

    def _why_not_open(self, code: int | None, error: Exception) -> str:
        path = self.path
        if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ENOTDIR):
            present = ", ".join(f"{name} ({what})" if what else name for name, what in list_ports().items())
            return (
                f"the serial port {path} does not exist. Plug the board in, or correct plant.port. "
                f"Ports present: {present or 'none'}."
            )
        if code in (errno.EBUSY, errno.EAGAIN):
            users = ", ".join(other_users(path)) or "another program"
            return (
                f"the serial port {path} is busy: it is in use by {users}. Close that; the usual ones are "
                "a serial monitor, another etaloop and ModemManager."
            )
        if code in (errno.EACCES, errno.EPERM):
            return (
                f"no permission to open the serial port {path}. Join its group with "
                f"`sudo usermod -aG {_group_of(path)} $USER`, then log in again."
            )
        return f"{path} does not work as a serial port: {error}. Check plant.port."


def _is_pseudo_terminal(path: str) -> bool:
    return os.path.realpath(path).startswith("/dev/pts/")


def _group_of(path: str) -> str:
    with contextlib.suppress(OSError, KeyError):
        if (group := grp.getgrgid(os.stat(path).st_gid).gr_name) not in ("root", "tty"):
            return group
    return "dialout"


def check_round_trip(round_trip: float, period: float, port: SerialPort, wire_bytes: int | None) -> None:
    """Refuse a period that is too short. `wire_bytes` go to and fro; None if the baud rate is fixed."""
    if round_trip <= USABLE_SHARE * period:
        return
    remedies = [f"Set period = {_round_up(1.1 * round_trip / USABLE_SHARE):g} or more"]
    bits = _BITS_PER_BYTE * (wire_bytes or 0)
    latency = round_trip - bits / port.baud
    if bits and latency > -0.1 * round_trip:  # else the baud rate is only a name, as on native USB
        for baud in _FASTER_BAUDS:
            if baud > port.baud and latency + bits / baud <= USABLE_SHARE * period:
                remedies.append(f"or set baud = {baud}, in the rig file and in the sketch")
                break
    hint = ""
    if not port.low_latency and 0.75 * _FTDI_LATENCY < latency < 1.5 * _FTDI_LATENCY:
        hint = " If the adapter is an FTDI, write 1 to its latency_timer under /sys/bus/usb-serial/devices."
    raise LinkError(
        f"the link cannot carry a period of {period:g} s: a round trip on {port.path} at {port.baud} baud "
        f"takes {1000 * round_trip:.1f} ms, and may take {USABLE_SHARE:.0%} of a period. "
        f"{', '.join(remedies)}.{hint}"
    )


def _round_up(value: float) -> float:
    """To two significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) - 1)
    return math.ceil(value / step) * step
