"""Starting the loop and the learner as processes of their own, and ending them."""

import ctypes
import signal
import socket
import subprocess
import sys
import time
from typing import Any

from controller.runtime.ipc.channel import Channel
from protocol.children import end_child, start_child

_PR_SET_PDEATHSIG = 1
ALIVE = "alive"  # the learner's sign of life
LOAD = "load"  # a job that it only echoes, once it has loaded its libraries


def prctl(option: int, value: int) -> None:
    ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def die_with_parent(signal_number: int) -> None:
    prctl(_PR_SET_PDEATHSIG, signal_number)


class Child:
    """The parent's side. `module` runs with its end of the channel, and `shared`, as arguments."""

    def __init__(self, module: str, shared: tuple[int, ...] = ()) -> None:
        ours, theirs = socket.socketpair()
        descriptors = (theirs.fileno(), *shared)
        with theirs:
            self._process = start_child(module, *descriptors, pass_fds=descriptors, stdout=subprocess.DEVNULL)
        self.pid = self._process.pid
        self.channel = Channel(ours)
        self.heard = time.monotonic()

    def receive(self, timeout: float = 0.0) -> list[Any]:
        messages = self.channel.receive(timeout)
        if messages:
            self.heard = time.monotonic()
        return messages

    def silent_for(self, seconds: float) -> bool:
        # After a stall of our own, the child's words are waiting unread.
        return time.monotonic() - self.heard > seconds and not self.channel.readable()

    def end(self, grace: float = 0.0) -> str:
        """Wait up to `grace` for the process to leave, then kill it. Returns how it ended, in words."""
        end_child(self._process, grace)
        self.channel.close()
        status = self._process.returncode or 0
        return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


def parent_channel() -> Channel:
    """The child's side."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return Channel(socket.socket(fileno=int(sys.argv[1])))
