"""A software plant on a pseudo-terminal, which the daemon takes for a board on a serial port."""

import contextlib
import fcntl
import math
import os
import select
import struct
import termios
import time
import tty
from collections import deque
from pathlib import Path

from protocol import serial_messages as wire
from protocol.errors import BadInput
from protocol.plant_messages import Message
from protocol.serial_frames import FrameReader, frame
from sim_plant.pty_device import Device
from sim_plant.pty_line import FaultyLine


class PtyTransport:
    """Each way, it loses a share `loss` of the frames, damages a share `damage`, and delays by `delay` s.

    `counters` tallies that for the inputs, the samples, and the other frames of both directions.
    """

    def __init__(
        self, link: Path | None = None, loss: float = 0, damage: float = 0, delay: float = 0, seed: int = 0
    ) -> None:
        if not (loss >= 0 and damage >= 0 and loss + damage <= 1):
            raise BadInput(
                "--loss and --damage are shares of the frames, such as 0.01, and add up to at most 1; "
                f"found {loss:g} and {damage:g}"
            )
        if not 0 <= delay < math.inf:
            raise BadInput(f"--delay must be 0 or more seconds; found {delay:g}")
        self.counters = {
            kind: {"sent": 0, "lost": 0, "damaged": 0} for kind in ("inputs", "samples", "other")
        }
        self._to_plant = FaultyLine(loss, damage, delay, f"to the plant {seed}")
        self._to_host = FaultyLine(loss, damage, delay, f"to the host {seed}")
        self._from_host = FrameReader()
        self._device = Device(self._transmit)
        self._for_server: deque[Message] = deque()
        self._link = link
        # The host's end stays open here too, so that daemons can come and go.
        self._fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        fcntl.ioctl(self._fd, termios.TIOCPKT, struct.pack("i", 1))  # each read then starts with a status
        os.set_blocking(self._fd, False)
        self._terminal = os.ttyname(self._host_fd)
        self.address = str(link or self._terminal)
        if link:
            self._make_link(link)

    def _make_link(self, link: Path) -> None:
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
            self._for_server += self._device.from_host(self._to_plant.take(time.monotonic()))
            self._deliver()
            if time.monotonic() >= deadline:
                break
        return self._for_server.popleft() if self._for_server else None

    def _hear_host(self) -> None:
        packet = os.read(self._fd, 4096)
        # A host flushes a port as it opens it, and then keeps silent for a bootloader until it hears us.
        opened = packet[0] & termios.TIOCPKT_FLUSHREAD
        for message in [bytes([wire.QUERY])] if opened else self._from_host.feed(packet[1:]):
            tally = self.counters["inputs" if message[0] == wire.INPUT else "other"]
            self._to_plant.put(frame(message), time.monotonic(), tally)

    def send(self, message: Message) -> None:
        self._device.from_server(message)
        self._deliver()

    def _transmit(self, message: bytes) -> None:
        tally = self.counters["samples" if message[0] == wire.SAMPLE else "other"]
        self._to_host.put(frame(message), time.monotonic(), tally)

    def _deliver(self) -> None:
        if data := self._to_host.take(time.monotonic()):
            with contextlib.suppress(BlockingIOError):  # like a UART, it does not wait for a reader
                os.write(self._fd, data)

    def close(self) -> None:
        if self._fd < 0:
            return
        with contextlib.suppress(OSError):
            if self._link and str(self._link.readlink()) == self._terminal:
                self._link.unlink()
        os.close(self._fd)
        os.close(self._host_fd)
        self._fd = -1
