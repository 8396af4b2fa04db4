"""Telling systemd that the daemon is ready, and that its loop is alive."""

import os
import socket
import time
from contextlib import suppress


class Systemd:
    """Does nothing outside a service."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        self._ping_every = min(int(microseconds) / 4e6, 1.0) if microseconds.isdecimal() else 1.0
        self._pinged = 0.0

    def notify(self, text: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(text.encode(), socket.MSG_DONTWAIT, self._address)

    def ping(self) -> None:
        if (now := time.monotonic()) - self._pinged >= self._ping_every:
            self._pinged = now
            self.notify("WATCHDOG=1")
