"""A device on a pseudo-terminal, played by a thread."""

import contextlib
import fcntl
import os
import select
import struct
import threading
import time
import tty

from serial.serialposix import TCGETS2


def wait_until(condition, patience=30):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)
    return result


class Terminal:
    """Subclasses give `turn`, which the thread calls for as long as the device is plugged in."""

    def __init__(self, link):
        self.port, self._link = str(link), link
        self._thread = self._error = None

    def __enter__(self):
        return self.plug_in()

    def __exit__(self, *_):
        self.unplug()

    def plug_in(self):
        self._fd, self._host_fd = os.openpty()
        tty.setraw(self._host_fd)
        os.set_blocking(self._fd, False)
        self.device = os.ttyname(self._host_fd)
        self._link.symlink_to(self.device)
        self._plugged = True
        self._thread = threading.Thread(target=self._play, daemon=True)
        self._thread.start()
        return self

    def unplug(self):
        if self._thread:
            self._plugged = False
            self._thread.join()
            self._thread = None
            self._link.unlink()
            os.close(self._fd)
            os.close(self._host_fd)
        if self._error:
            raise self._error

    def _play(self):
        try:
            while self._plugged:
                self.turn()
        except BaseException as error:
            self._error = error

    def read(self, timeout):
        return os.read(self._fd, 4096) if select.select([self._fd], [], [], timeout)[0] else b""

    def write(self, data):
        with contextlib.suppress(BlockingIOError):
            os.write(self._fd, data)

    def at_baud(self, baud, data):
        """`data` as the other end hears it: nonsense, unless the host has set about that rate."""
        if not data:
            return data
        (host_baud,) = struct.unpack_from("I", fcntl.ioctl(self._fd, TCGETS2, bytes(44)), 40)
        return data if abs(host_baud / baud - 1) < 0.04 else bytes(byte | 0xE0 for byte in data)


class Responder(Terminal):
    """Answers whatever it hears with `reply(bytes)`."""

    def __init__(self, link, reply):
        super().__init__(link)
        self._reply = reply

    def turn(self):
        if data := self.read(0.01):
            self.write(self._reply(data))
