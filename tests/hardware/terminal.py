"""A device on a pseudo-terminal, played by a thread."""

import contextlib
import fcntl
import os
import select
import struct
import termios
import threading
import time
import tty

from serial.serialposix import TCGETS2
from serial.tools.list_ports_common import ListPortInfo

from drivers import port_list


def wait_until(condition, patience=30):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)
    return result


def show_as_usb(monkeypatch, device, vendor=0x2341, product=0x8036):
    """Have the system list `device` as a USB port, by default a Leonardo's."""
    port = ListPortInfo(device)
    port.vid, port.pid = vendor, product
    monkeypatch.setattr(port_list, "comports", lambda: [port])


class Terminal:
    """Subclasses give `turn`, which the thread calls for as long as the device is plugged in."""

    sees_closing = False  # whether `is_open` works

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
        fcntl.ioctl(self._fd, termios.TIOCPKT, struct.pack("i", 1))  # each read then starts with a status
        os.set_blocking(self._fd, False)
        self.device = os.ttyname(self._host_fd)
        self._link.symlink_to(self.device)
        if self.sees_closing:
            os.close(self._host_fd)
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
            if not self.sees_closing:
                os.close(self._host_fd)
        if self._error:
            raise self._error

    def _play(self):
        try:
            while self._plugged:
                self.turn()
        except BaseException as error:
            self._error = error

    @property
    def is_open(self):
        poll = select.poll()
        poll.register(self._fd, select.POLLHUP)
        return not poll.poll(0)

    def opened(self):
        """Called from `read` when the host has opened the port, which pyserial shows by flushing it."""

    def read(self, timeout, most=4095):
        if not select.select([self._fd], [], [], timeout)[0]:
            return b""
        try:
            packet = os.read(self._fd, 1 + most)
        except OSError:  # closed just now
            return b""
        if packet[0] & termios.TIOCPKT_FLUSHREAD:
            self.opened()
        return packet[1:]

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
