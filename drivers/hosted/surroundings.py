"""Starting a device's process, and what it sets up around the code that it runs."""

import io
import os
import select
import signal
import socket
import struct
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from drivers.hosted.device import DEVICE_VARIABLE, HOST_MODULE
from protocol.children import child_environment, start_child
from protocol.sockets import claim, claimed_socket

_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid


class LossyErrors(io.RawIOBase):
    """Standard error, dropping what cannot be written: a print must not come between a plant and safety."""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return 2

    def write(self, data: Any) -> int:
        with suppress(OSError):
            for start in range(0, len(data), select.PIPE_BUF):
                if select.select([], [2], [], 0)[1]:
                    os.write(2, data[start : start + select.PIPE_BUF])
        return len(data)


def start_process(peer: int, device: str) -> subprocess.Popen[bytes]:
    """Without the loop's priority or its processor, where even Python's start-up would hold the loop still.

    A process inherits both from the thread that starts it, so a passing thread gives them up first.
    """

    def start() -> subprocess.Popen[bytes]:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            os.sched_setaffinity(0, range(os.cpu_count() or 1))
        # What a user's code prints joins the daemon's errors.
        environment = child_environment() | {DEVICE_VARIABLE: device}
        return start_child(HOST_MODULE, peer, pass_fds=[peer], env=environment, stdout=2)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(start).result()


def claim_device(address: str, by_force: bool) -> socket.socket | None:
    """Be the only process on a device. One that a lost loop left behind might still write an old input."""
    name = f"device {address}"
    while (held := claim(name)) is None:
        if not by_force:
            return None
        with socket.socket(socket.AF_UNIX) as asker, suppress(OSError):
            asker.setblocking(False)
            asker.connect(claimed_socket(name))
            pid, user, _ = _CREDENTIALS.unpack(
                asker.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            )
            if pid > 1 and os.geteuid() in (user, 0):
                os.killpg(pid, signal.SIGKILL)
        time.sleep(0.05)
    held.listen()  # so that the next can ask who holds it
    return held
