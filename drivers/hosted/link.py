"""The loop's side of a hosted device, on the host's clock. Within a tick it never blocks."""

import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from typing import Any, ClassVar

from drivers.hosted.device import CALL_SHARE, LONGEST_MESSAGE, Device, Kind
from drivers.link import (
    CONFIRM_PATIENCE,
    Link,
    LinkError,
    LinkSettings,
    PlantInfo,
    SafeInput,
    Sample,
    reach_and_make_safe,
)
from protocol.environment import child_environment

_EXIT_TIME = 0.5  # seconds for the process to leave by itself, or to answer on top of its own limit


class HostedLink(Link):
    """A driver names its `keys` and its `device`."""

    device: ClassVar[type[Device]]
    slow_start: ClassVar[str]  # the remedy for a device that does not get ready
    lossy = has_watchdog = False

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._process: subprocess.Popen[bytes] | None = None
        self._poll = select.poll()
        self._asked = 0  # counts down, so that no answer is taken for that of an input
        self._stopped = False  # since the last input

    def open(self, patience: float) -> PlantInfo:
        deadline = time.monotonic() + patience
        try:
            self._start(deadline)
            (y,) = self._ask(Kind.READ, deadline)
        except LinkError:
            self.close()
            raise
        return PlantInfo(len(self.settings.u_safe), len(y), "host")

    def _start(self, deadline: float) -> None:
        self.close()
        self._peer, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            try:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-u", "-m", "drivers.hosted.process", str(theirs.fileno())],
                    pass_fds=[theirs.fileno()],
                    env=child_environment(),
                    stdin=subprocess.DEVNULL,
                    stdout=2,  # what a user's code prints joins the daemon's errors
                    start_new_session=True,
                )
            except OSError as error:
                self._peer.close()
                raise LinkError(f"cannot start a process for {self.settings.address}: {error}") from None
        self._poll.register(self._peer, select.POLLIN)
        self._stopped = False
        self._tell(self.settings)
        self._await(0, deadline)

    def _tell(self, message: object) -> None:
        # If the process is stuck or gone, `_hear` finds that, after any last words.
        with suppress(OSError):
            self._peer.send(pickle.dumps(message), socket.MSG_DONTWAIT)

    def _hear(self, timeout: float) -> tuple | None:
        if not self._poll.poll(1000 * max(timeout, 0.0)):
            return None
        with suppress(OSError):
            if data := self._peer.recv(LONGEST_MESSAGE):
                return pickle.loads(data)
        raise LinkError(
            f"the process that runs {self.settings.address} crashed or was ended. Look at what it printed."
        )

    def _ask(self, kind: Kind, deadline: float) -> list[Any]:
        self._asked -= 1
        self._tell((kind, self._asked))
        return self._await(self._asked, deadline)

    def _await(self, awaited: int, deadline: float) -> list[Any]:
        while message := self._hear(deadline - time.monotonic()):
            kind, number, *fields = message
            if number == awaited:
                if kind == Kind.FAILED:
                    raise LinkError(fields[0])
                return fields
        raise LinkError(f"{self.settings.address} did not get ready in time. {self.slow_start}")

    def send(self, k: int, u: list[float]) -> None:
        self._stopped = False
        self._tell((Kind.STEP, k, list(u)))

    def receive(self, timeout: float) -> Sample | None:
        if (message := self._hear(timeout)) is None or message[0] == Kind.DONE:
            return None
        if message[0] == Kind.FAILED:
            raise LinkError(message[2])
        _, k, y, u = message
        return k, y, u, k

    def stop(self) -> None:
        if self._process and not self._stopped:
            self._stopped, self._asked = True, self._asked - 1
            self._tell((Kind.STOP, self._asked))

    def confirm_stop(self) -> SafeInput:
        """By the process that has the device open, or else by a fresh one."""
        if self._process:
            wait = min(CALL_SHARE * self.settings.timeout + _EXIT_TIME, CONFIRM_PATIENCE - 2 * _EXIT_TIME)
            with suppress(LinkError):
                self._ask(Kind.STOP, time.monotonic() + wait)
                return SafeInput.CONFIRMED
        return reach_and_make_safe(self)

    def make_safe(self) -> SafeInput:
        """It reads nothing, since the sensor may be what has failed."""
        try:
            self.close()
            deadline = time.monotonic() + CONFIRM_PATIENCE
            self._start(deadline)
            self._ask(Kind.STOP, deadline)
        finally:
            self.close()
        return SafeInput.CONFIRMED

    def close(self) -> None:
        process, self._process = self._process, None
        if process is None:
            return
        self._poll.unregister(self._peer)
        self._peer.close()
        try:
            process.wait(_EXIT_TIME)
        except subprocess.TimeoutExpired:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(process.pid, signal.SIGKILL)
                process.wait(_EXIT_TIME)
