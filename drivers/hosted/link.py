"""The loop's side of a hosted device, on the host's clock. Within a tick it never blocks."""

import os
import pickle
import select
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, ClassVar

from drivers.hosted import device as hosted
from drivers.hosted.device import LOAD_TIME, READY, YIELD_TIME, Device, stop_time
from drivers.link import Link, LinkError, LinkSettings, PlantInfo, SafeInput, Sample, reach_and_make_safe
from protocol.children import child_environment, end_child, start_child

_START_TIME = 5.0  # seconds for the process to start


def _start_process(peer: int, device: str) -> subprocess.Popen[bytes]:
    """Without the loop's priority or its processor, where even Python's start-up would hold the loop still.

    A process inherits both from the thread that starts it, so a passing thread gives them up first.
    """

    def start() -> subprocess.Popen[bytes]:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
            os.sched_setaffinity(0, range(os.cpu_count() or 1))
        # What a user's code prints joins the daemon's errors.
        environment = child_environment() | {hosted.DEVICE_VARIABLE: device}
        return start_child(hosted.HOST_MODULE, peer, pass_fds=[peer], env=environment, stdout=2)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(start).result()


class HostedLink(Link):
    """A driver names its `keys` and its `device`."""

    device: ClassVar[type[Device]]
    lossy = has_watchdog = False

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self._process: subprocess.Popen[bytes] | None = None
        self._poll = select.poll()
        self._asked = READY  # counts down, so that no answer is taken for that of an input
        self._answer: tuple | None = None  # to that
        self._stepping: int | None = None  # the input that has had no answer yet
        self._stopped = False  # since the last input

    @property
    def parting_time(self) -> float:
        return _START_TIME + LOAD_TIME + 3 * stop_time(self.settings) + 10 * YIELD_TIME

    def open(self, patience: float) -> PlantInfo:
        """The device's code sets the pace, and not `patience`."""
        self._start()
        self._ask("read")
        try:
            y = self._await_answer(LOAD_TIME + self.settings.timeout)
        except LinkError as error:  # an earlier run may have left the plant on
            raise LinkError(str(error), self.confirm_stop()) from None
        return PlantInfo(len(self.settings.u_safe), len(y), "host")

    def _start(self) -> None:
        self.close()
        device = pickle.dumps((self.device, self.settings)).hex()
        self._peer, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            try:
                self._process = _start_process(theirs.fileno(), device)
            except (OSError, RuntimeError) as error:  # no room for a process, or for a thread
                self._peer.close()
                raise LinkError(f"cannot start a process for {self.settings.address}: {error}") from None
        self._poll.register(self._peer, select.POLLIN)
        self._asked, self._answer, self._stepping, self._stopped = READY, None, None, False
        self._await_answer(_START_TIME + LOAD_TIME)

    def _tell(self, *message: object) -> None:
        # If the process is stuck or gone, `_hear` finds that, after any last words.
        with suppress(OSError):
            self._peer.send(pickle.dumps(message), socket.MSG_DONTWAIT)

    def _ask(self, call: str) -> None:
        self._asked, self._answer = self._asked - 1, None
        self._tell(self._asked, call)

    def _hear(self, timeout: float) -> tuple | None:
        if not self._poll.poll(1000 * max(timeout, 0.0)):
            return None
        try:
            message = pickle.loads(self._peer.recv(hosted.LONGEST_MESSAGE))
        except (OSError, EOFError):
            address = self.settings.address
            raise LinkError(f"the process that runs {address} crashed. Look at what it printed.") from None
        if message[0] == self._asked:
            self._answer = message
        if message[0] == self._stepping or message[1]:
            self._stepping = None
        return message

    def _within(self, seconds: float, condition: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + seconds
        while not condition():
            if self._hear(deadline - time.monotonic()) is None:
                return False
        return True

    def _await_answer(self, seconds: float) -> Any:
        self._within(seconds + 2 * YIELD_TIME, lambda: self._answer is not None)
        if self._answer is None:
            raise LinkError(
                f"{self.settings.address} hung, and could not be interrupted. Check the hardware."
            )
        _, failure, result = self._answer
        if failure:
            raise LinkError(failure)
        return result

    def send(self, k: int, u: list[float]) -> None:
        self._stopped, self._stepping = False, k
        self._tell(k, "step", list(u))

    def receive(self, timeout: float) -> Sample | None:
        k, failure, result = self._hear(timeout) or (READY, None, None)
        if failure:
            raise LinkError(failure)
        return (k, result[0], result[1], k) if k > READY else None

    def stop(self) -> None:
        if self._process and not self._stopped:
            self._stopped = True
            self._ask("stop")

    def confirm_stop(self) -> SafeInput:
        """By the process that has the device open, or else by a fresh one."""
        stopped = self._stop_in_place()
        # A program that the device's code started may have written after the safe input.
        return SafeInput.CONFIRMED if not self._end_process() and stopped else reach_and_make_safe(self)

    def _stop_in_place(self) -> bool:
        if self._process is None:
            return False
        self.stop()
        with suppress(LinkError):
            if not self._within(YIELD_TIME, lambda: self._stepping is None):
                self._process.send_signal(signal.SIGALRM)
            if self._within(YIELD_TIME, lambda: self._stepping is None):
                self._await_answer(2 * stop_time(self.settings))  # its own try comes first
                return True
        return False

    def make_safe(self) -> SafeInput:
        """It reads nothing, since the sensor may be what has failed."""
        try:
            self._start()
            self.stop()
            self._await_answer(stop_time(self.settings))
        finally:
            self.close()
        return SafeInput.CONFIRMED

    def close(self) -> None:
        self._end_process()

    def _end_process(self) -> bool:
        """Whether it had left other processes running, which are ended too."""
        process, self._process = self._process, None
        if process is None:
            return False
        self._poll.unregister(self._peer)
        self._peer.close()
        end_child(process, YIELD_TIME, YIELD_TIME)
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
            return True
        return False
