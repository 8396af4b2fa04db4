"""A device's process. It writes the safe input by itself if a call fails, or the loop is silent or dead."""

import io
import os
import pickle
import select
import signal
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from drivers.hosted import device as hosted
from drivers.hosted.device import LOAD_TIME, LONGEST_MESSAGE, YIELD_TIME, Device, Interrupted, stop_time
from drivers.link import LinkError
from protocol.children import RUN_MODULE
from protocol.sockets import claim, claimed_socket

_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid


class Host:
    """SIGALRM interrupts a call: from its own timer, or from whoever needs an exchange to end now."""

    def __init__(self, device: Device, peer: socket.socket) -> None:
        self._device, self._peer, self._settings = device, peer, device.settings
        self._calls: dict[str, tuple[Callable[..., Any], float]] = {  # each with the seconds that it may take
            "open": (device.open, LOAD_TIME),
            "read": (device.read, LOAD_TIME + device.settings.timeout),
            "step": (self._step, hosted.exchange_time(device.settings)),
            "stop": (self._stop, stop_time(device.settings)),
        }
        self._calling: str | None = None
        self._began, self._number = 0.0, hosted.READY  # of the call
        self._interruption: Interrupted | None = None
        self._failed = self._safe = False
        self._driven = False  # by this process, at some time
        signal.signal(signal.SIGALRM, self._interrupt)
        # Ending the exchange, and not the process, leaves the safe input to be written.
        signal.signal(signal.SIGTERM, lambda *_: peer.shutdown(socket.SHUT_RD))
        os.register_at_fork(after_in_child=self._disown)

    def run(self) -> None:
        threading.Thread(target=self._outlive_the_loop_briefly, daemon=True).start()
        self._answer("open")
        if self._failed:
            return
        while message := self._next():
            self._number, call, *arguments = pickle.loads(message)
            if call != "step":
                self._answer(call)
            elif not self._failed:  # inputs that were already on their way must not follow a failure
                self._answer(call, *arguments)
                if self._failed:
                    self._stop_unasked()
        self._stop_unasked()

    def only_stop(self) -> None:
        failure, _ = self._try("open")
        if not failure:
            self._try("stop")

    def _next(self) -> bytes:
        """Empty once the loop has gone."""
        if not (self._settings.lockstep or select.select([self._peer], [], [], self._settings.timeout)[0]):
            self._stop_unasked()
        try:
            return self._peer.recv(LONGEST_MESSAGE)
        except OSError:
            return b""

    def _step(self, u: list[float]) -> tuple:
        y = self._device.read()  # before u is written, so that y(k) cannot depend on u(k)
        self._driven, self._safe = True, False
        return y, self._device.write(list(self._settings.u_safe) if self._stop_waits() else u)

    def _stop_waits(self) -> bool:
        try:
            message = self._peer.recv(LONGEST_MESSAGE, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return not message or pickle.loads(message)[1] == "stop"

    def _stop(self) -> None:
        if not self._safe:
            self._device.write(list(self._settings.u_safe))
        self._safe = True

    def _stop_unasked(self) -> None:
        if self._driven:
            self._try("stop")

    def _answer(self, call: str, *arguments: Any) -> None:
        self._send(*self._try(call, *arguments))

    def _send(self, failure: str | None, result: Any = None) -> None:
        self._failed |= failure is not None
        with suppress(OSError):
            self._peer.send(pickle.dumps((self._number, failure, result)), socket.MSG_DONTWAIT)

    def _try(self, call: str, *arguments: Any) -> tuple[str | None, Any]:
        """Why the call failed, or else its result. It is interrupted when its time is up."""
        action, limit = self._calls[call]
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, limit)
                self._began, self._interruption, self._calling = time.monotonic(), None, call
                return None, action(*arguments)
            finally:
                self._calling = None
                signal.setitimer(signal.ITIMER_REAL, 0)
        except LinkError as error:
            return str(error) or repr(error), None
        except BaseException as error:  # sys.exit() in a user's code too
            return self._device.explain(error), None

    def _interrupt(self, *_: object) -> None:
        is_due = not signal.getitimer(signal.ITIMER_REAL)[0]
        if self._calling is None or not (is_due or self._calling == "step"):
            return
        if self._interruption:  # the code has caught it, and goes on
            self._send(self._device.explain(self._interruption))
            self._give_way()
        signal.setitimer(signal.ITIMER_REAL, YIELD_TIME)
        self._interruption = Interrupted(f"{time.monotonic() - self._began:.2g} s")
        raise self._interruption

    def _give_way(self) -> NoReturn:
        """End a process that is stuck. If it owes the safe input, a fresh one writes that."""
        if self._driven and not self._safe:
            signal.setitimer(signal.ITIMER_REAL, 0)
            device = pickle.dumps((type(self._device), self._settings)).hex()
            environment = os.environ | {hosted.DEVICE_VARIABLE: device}
            os.execve(sys.executable, [*RUN_MODULE, hosted.HOST_MODULE], environment)
        os._exit(1)

    def _outlive_the_loop_briefly(self) -> None:
        hang_up = select.poll()
        hang_up.register(self._peer, select.POLLRDHUP)
        hang_up.poll()
        time.sleep(YIELD_TIME)
        if self._calling == "step":
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)
            time.sleep(2 * YIELD_TIME)
        if self._calling != "step":
            time.sleep(stop_time(self._settings))
        self._give_way()

    def _disown(self) -> None:
        """A child that the device's code forks is no part of the exchange."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        self._peer.close()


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


def main() -> None:
    """With the loop's socket as its argument it serves the loop. With none it only writes the safe input."""
    errors = io.BufferedWriter(LossyErrors())
    sys.stdout = sys.stderr = io.TextIOWrapper(errors, "utf-8", "replace", line_buffering=True)
    device, settings = pickle.loads(bytes.fromhex(os.environ.pop(hosted.DEVICE_VARIABLE)))
    serves = len(sys.argv) > 1
    peer = socket.socket(fileno=int(sys.argv[1])) if serves else socket.socket(socket.AF_UNIX)
    peer.set_inheritable(False)
    if held := claim_device(settings.address, by_force=serves):
        host = Host(device(settings), peer)
        (host.run if serves else host.only_stop)()
        held.detach()  # until the process is gone, with whatever its threads still do


if __name__ == "__main__":
    main()
