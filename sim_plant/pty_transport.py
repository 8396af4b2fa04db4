"""A software plant on a pseudo-terminal, which the daemon takes for a board on a serial port."""

import contextlib
import fcntl
import math
import os
import random
import select
import struct
import termios
import time
import tty
from collections import deque
from pathlib import Path
from typing import NamedTuple

from protocol import serial_messages as wire
from protocol.errors import BadInput
from protocol.plant_messages import Message
from protocol.serial_frames import FrameReader, frame
from sim_plant.pty_device import Device


class LineFaults(NamedTuple):
    loss: float = 0.0  # a share of the frames, each way
    damage: float = 0.0
    delay: float = 0.0  # seconds
    seed: int = 0


class FaultyLine:
    """One direction of a serial line."""

    def __init__(self, faults: LineFaults, direction: str) -> None:
        self._faults, self._random = faults, random.Random(f"{direction} {faults.seed}")
        self._in_flight: deque[tuple[float, bytes]] = deque()

    def put(self, message: bytes, tally: dict[str, int]) -> None:
        """Send a message on its way, and count what befalls it in `tally`."""
        (loss, damage, delay, _), data, draw = self._faults, bytearray(frame(message)), self._random.random()
        tally["sent"] += 1
        if draw < loss:
            tally["lost"] += 1
            return
        if draw < loss + damage:
            tally["damaged"] += 1
            data[self._random.randrange(1, len(data) - 1)] ^= self._random.randrange(1, 256)
        self._in_flight.append((time.monotonic() + delay, bytes(data)))

    @property
    def next_arrival(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def take(self) -> bytes:
        """The bytes that have arrived."""
        arrived = b""
        while self.next_arrival <= time.monotonic():
            arrived += self._in_flight.popleft()[1]
        return arrived


class PtyTransport:
    """`counters` tallies the faults of the inputs, the samples, and the other frames of both directions."""

    def __init__(self, identity: wire.Identity, link: Path, faults: LineFaults) -> None:
        if not (faults.loss + faults.damage <= 1 and faults.delay >= 0):
            raise BadInput(
                "--loss and --damage are shares that add up to at most 1, and --delay is in seconds"
            )
        self.counters = {
            kind: {"sent": 0, "lost": 0, "damaged": 0} for kind in ("inputs", "samples", "other")
        }
        self._to_plant, self._to_host = FaultyLine(faults, "to the plant"), FaultyLine(faults, "to the host")
        self._from_host = FrameReader()
        self._device = Device(identity, self._transmit)
        self._for_server: deque[Message] = deque()
        self._link = link
        # The host's end stays open here too, so that daemons can come and go.
        self._fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        fcntl.ioctl(self._fd, termios.TIOCPKT, struct.pack("i", 1))  # each read then starts with a status
        os.set_blocking(self._fd, False)
        self._terminal = os.ttyname(self._host_fd)
        try:
            if link.is_symlink() and link.readlink().parent == Path(self._terminal).parent:
                link.unlink()  # left by a plant that was killed
            link.symlink_to(self._terminal)
        except OSError as error:
            self.close()
            raise BadInput(f"cannot make the port {link}: {error.strerror}. Choose another path.") from None

    def receive(self, timeout: float) -> Message | None:
        deadline = time.monotonic() + timeout
        while not self._for_server:
            wake = min(deadline, self._to_plant.next_arrival, self._to_host.next_arrival)
            if select.select([self._fd], [], [], max(wake - time.monotonic(), 0))[0]:
                self._hear_host()
            self._for_server += self._device.from_host(self._to_plant.take())
            self._deliver()
            if time.monotonic() >= deadline:
                break
        return self._for_server.popleft() if self._for_server else None

    def _hear_host(self) -> None:
        packet = os.read(self._fd, 4096)
        # A host flushes a port as it opens it, and then keeps silent for a bootloader until it hears us.
        opened = packet[0] & termios.TIOCPKT_FLUSHREAD
        for message in [bytes([wire.QUERY])] if opened else self._from_host.feed(packet[1:]):
            self._to_plant.put(message, self.counters["inputs" if message[0] == wire.INPUT else "other"])

    def send(self, message: Message) -> None:
        self._device.from_server(message)
        self._deliver()

    def _transmit(self, message: bytes) -> None:
        self._to_host.put(message, self.counters["samples" if message[0] == wire.SAMPLE else "other"])

    def _deliver(self) -> None:
        if data := self._to_host.take():
            with contextlib.suppress(BlockingIOError):  # like a UART, it does not wait for a reader
                os.write(self._fd, data)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if str(self._link.readlink()) == self._terminal:
                self._link.unlink()
        os.close(self._fd)
        os.close(self._host_fd)
