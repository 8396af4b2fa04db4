"""Finding out what is on a serial port, and at which baud rate, without moving the plant."""

import time
from contextlib import closing
from typing import NamedTuple

from drivers.link import LinkError, PlantInfo
from drivers.port_list import has_native_usb, other_users
from drivers.serial_port import DEFAULT_BAUD, SerialPort
from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from protocol.serial_messages import Identity

USUAL_BAUDS = (115200, 9600, 57600, 250000, 500000, 1000000, 230400, 38400, 19200, 460800, 921600)
TCLAB_INFO = PlantInfo(inputs=2, outputs=2, clock="host")
TCLAB_NAME = b"TCLab Firmware"

# Each question starts by ending whatever came before it.
_QUESTIONS = {"tclab": b"\nVER\n", "serial": frame(bytes([wire.QUERY]))}
_DEVICES = {"tclab": "a TCLab", "serial": "etaloop's firmware"}
_REPLY_TIME = 0.06  # seconds: a reply at 9600 baud, and an adapter's latency timer
_SEARCH_TIME = 2 * _REPLY_TIME * len(USUAL_BAUDS)
_FIRST_PAUSE = {"tclab": 0.3, "serial": _REPLY_TIME}  # a TCLab on a Leonardo reads a byte in 10 ms
_LONGEST_PAUSE = 0.8

# Opening the port resets an Uno, a Nano or a Mega. A Mega's bootloader then listens for 0.84 s, and
# if it hears any byte it stays until 5 s of silence, or until it is told to leave.
_BOOT_TIME = 1.2
_BOOTLOADER_BAUD = 115200
_LEAVE_BOOTLOADER = bytes.fromhex("1b 01 0001 0e 11 04")  # STK500v2's CMD_LEAVE_PROGMODE_ISP
_ADAPTER_TIME = 0.02  # for a few bytes to get out of a USB adapter


class Answer(NamedTuple):
    driver: str
    baud: int
    info: PlantInfo


def plant_info(identity: Identity) -> PlantInfo:
    if identity.version != wire.VERSION:
        raise LinkError(
            f"the board speaks version {identity.version} of the serial protocol, and etaloop speaks "
            f"{wire.VERSION}. Update the older one."
        )
    if identity.own_clock:  # a float32 has seven digits
        return PlantInfo(identity.inputs, identity.outputs, "plant", float(f"{identity.period:.7g}") or None)
    return PlantInfo(identity.inputs, identity.outputs, "host")


def release_bootloader(port: SerialPort) -> None:
    """Start the sketch of a Mega that was spoken to while it booted. To any other device this is noise."""
    baud = port.baud
    if baud == _BOOTLOADER_BAUD:
        port.write(_LEAVE_BOOTLOADER)
    elif port.set_baud(_BOOTLOADER_BAUD):
        port.write(_LEAVE_BOOTLOADER)
        time.sleep(_ADAPTER_TIME)
        port.set_baud(baud)


class Probe:
    """One attempt to reach a device on a port that has just been opened."""

    def __init__(self, port: SerialPort) -> None:
        self._port = port
        self._baud = port.baud
        self._reader = FrameReader()
        self._recent = b""
        self._heard = b""  # the last bytes at the baud rate that the user chose
        self._sketch_runs = False

    def find(self, drivers: tuple[str, ...], patience: float) -> Answer:
        """Ask for the devices of `drivers` until one answers; at the end, for any device at any rate.

        So the answer may be of another driver or baud rate. The port is left at the answer's.
        """
        deadline = time.monotonic() + patience
        search_time = min(_SEARCH_TIME, patience / 3)
        answer = (
            self._await_boot(min(_BOOT_TIME, patience / 3))
            or self._persist(drivers, deadline - search_time)
            or self._search(deadline)
        )
        if answer is None:
            raise LinkError(self._explain(drivers, patience))
        return answer

    def _await_boot(self, duration: float) -> Answer | None:
        """Keep silent while a bootloader may be listening. etaloop's firmware says when it has started."""
        deadline = time.monotonic() + duration
        self._sketch_runs = has_native_usb(self._port.path)
        while not self._sketch_runs and (left := deadline - time.monotonic()) > 0:
            if answer := self._listen(left):
                return answer
        return None

    def _persist(self, drivers: tuple[str, ...], deadline: float) -> Answer | None:
        # The pauses grow, so that questions do not pile up in front of a device that is slow to start.
        pauses = {driver: _FIRST_PAUSE[driver] for driver in drivers}
        while time.monotonic() < deadline:
            if answer := self._ask(pauses, deadline):
                return answer
            if not self._sketch_runs:
                release_bootloader(self._port)
            pauses = {driver: min(1.5 * pause, _LONGEST_PAUSE) for driver, pause in pauses.items()}
        return None

    def _search(self, deadline: float) -> Answer | None:
        for baud in dict.fromkeys((self._baud, *USUAL_BAUDS)):
            if time.monotonic() >= deadline or not self._port.set_baud(baud):
                continue
            if answer := self._ask(dict.fromkeys(_QUESTIONS, _REPLY_TIME), deadline):
                return answer
        return None

    def _ask(self, pauses: dict[str, float], deadline: float) -> Answer | None:
        """In turn, with the TCLab first: it turns its heaters off at anything that it does not know."""
        for driver, pause in pauses.items():
            self._port.write(_QUESTIONS[driver])
            end = min(time.monotonic() + pause, deadline)
            while (left := end - time.monotonic()) > 0:
                if answer := self._listen(left):
                    return answer
        return None

    def _listen(self, timeout: float) -> Answer | None:
        data, baud = self._port.read(timeout), self._port.baud
        if baud == self._baud:
            self._heard = (self._heard + data)[-200:]
        self._recent = self._recent[-len(TCLAB_NAME) :] + data
        if TCLAB_NAME in self._recent:
            return Answer("tclab", baud, TCLAB_INFO)
        for message in self._reader.feed(data):
            self._sketch_runs = True
            if message[0] == wire.IDENTITY and (identity := Identity.unpack(message)):
                return Answer("serial", baud, plant_info(identity))
            if message[0] == wire.FAULT:  # it has just started
                self._port.write(_QUESTIONS["serial"])
        return None

    def _explain(self, drivers: tuple[str, ...], patience: float) -> str:
        path, heard = self._port.path, self._heard
        wanted = " or ".join(_DEVICES[driver] for driver in drivers)
        flash = "Flash the TCLab's sketch" if drivers == ("tclab",) else "Flash the Etaloop sketch"
        if users := other_users(path):
            return f"the serial port {path} is busy: {', '.join(users)} also has it open. Close that."
        if not heard:
            return (
                f"no answer from {path} within {patience:g} s, at {self._baud} baud or other usual rates. "
                f"{flash}, and check plant.port and plant.baud."
            )
        if text := _as_text(heard):
            return (
                f"the device on {path} runs foreign firmware, not {wanted}: it says {text!r}. "
                f"{flash}, or correct plant.port."
            )
        return (
            f"the device on {path} sends only unreadable bytes at {self._baud} baud. Either the baud rate is "
            f"wrong (set plant.baud to the sketch's Serial.begin), or it is not {wanted}."
        )


def _as_text(data: bytes) -> str:
    """The longest line, if `data` is mostly text."""
    lines = [
        line for line in data.splitlines() if line.isascii() and line.decode().expandtabs().isprintable()
    ]
    if 2 * sum(len(line) + 1 for line in lines) < len(data):
        return ""
    return max(lines, key=len, default=b"").decode().strip()[:80]


def identify(path: str, baud: int | None = None, patience: float = 5.0) -> Answer:
    """What is on a port. `baud` is tried first. No input is sent, but opening its port resets an Uno."""
    with closing(SerialPort(path)) as port:
        port.open(baud or DEFAULT_BAUD, patience=0)
        return Probe(port).find(("tclab", "serial"), patience)


def connect(
    port: SerialPort, driver: str, baud: int, patience: float, *, any_baud: bool = False
) -> PlantInfo:
    """Open `port` and reach the device that `driver` is for, or raise LinkError."""
    deadline = time.monotonic() + patience
    port.open(baud, patience)
    answer = Probe(port).find((driver,), max(round(deadline - time.monotonic(), 1), 0.2))
    if answer.driver != driver:
        raise LinkError(
            f"the device on {port.path} runs other firmware: it is {_DEVICES[answer.driver]}. "
            f'Set plant.driver = "{answer.driver}", or flash the right sketch.'
        )
    if answer.baud != baud and not any_baud:
        raise LinkError(
            f"wrong baud rate: the device on {port.path} answers at {answer.baud} baud, not at {baud}. "
            f"Set plant.baud = {answer.baud}."
        )
    port.keep_to_this_board()
    return answer.info
