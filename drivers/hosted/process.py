"""A device's process. It writes the safe input by itself if the loop falls silent or dies."""

import os
import pickle
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from drivers.hosted.device import CALL_SHARE, LONGEST_MESSAGE, Device, Interrupted, Kind
from drivers.hosted.link import HostedLink
from drivers.link import CONFIRM_PATIENCE, LinkError, LinkSettings
from drivers.registry import link_class


class Host:
    def __init__(self, device: Device, peer: socket.socket) -> None:
        self._device, self._peer, self._settings = device, peer, device.settings
        self._call_time = CALL_SHARE * device.settings.timeout
        self._in_call = self._failed = False
        self._driven = False  # an input may be in force that no safe one has followed
        signal.signal(signal.SIGALRM, self._interrupt)
        # Ending the exchange, and not the process, leaves the safe input to be written.
        signal.signal(signal.SIGTERM, lambda *_: peer.shutdown(socket.SHUT_RD))

    def run(self) -> None:
        if not self._answer(0, self._open, 0.0):
            return
        while message := self._next():
            kind, number, *fields = pickle.loads(message)
            if kind == Kind.STOP:
                self._answer(number, self._stop, self._call_time)
            elif kind == Kind.READ:
                self._answer(number, lambda: (Kind.DONE, self._device.read()), 0.0)
            elif not self._failed:  # inputs that were already on their way must not follow a failure
                self._answer(number, self._step, self._call_time, *fields)
        self._stop_unasked()

    def _next(self) -> bytes:
        """Empty once the loop has gone."""
        if not (self._settings.lockstep or select.select([self._peer], [], [], self._settings.timeout)[0]):
            self._stop_unasked()
        try:
            return self._peer.recv(LONGEST_MESSAGE)
        except OSError:
            return b""

    def _open(self) -> tuple:
        self._device.open()
        return (Kind.DONE,)

    def _step(self, u: list[float]) -> tuple:
        y = self._device.read()  # before u is written, so that y(k) cannot depend on u(k)
        self._driven = True
        return Kind.SAMPLE, y, self._device.write(u)

    def _stop(self) -> tuple:
        self._device.write(list(self._settings.u_safe))
        self._driven = False
        return (Kind.DONE,)

    def _stop_unasked(self) -> None:
        if self._driven:
            self._try(self._stop, self._call_time)

    def _answer(self, number: int, action: Callable[..., tuple], limit: float, *arguments: Any) -> bool:
        kind, *fields = self._try(action, limit, *arguments)
        self._failed |= kind == Kind.FAILED
        with suppress(OSError):
            self._peer.send(pickle.dumps((kind, number, *fields)), socket.MSG_DONTWAIT)
        return kind != Kind.FAILED

    def _try(self, action: Callable[..., tuple], limit: float, *arguments: Any) -> tuple:
        """What `action` returns, or why it failed. It is interrupted after `limit` seconds, if not 0."""
        try:
            try:
                self._in_call = True
                signal.setitimer(signal.ITIMER_REAL, limit)
                return action(*arguments)
            finally:
                self._in_call = False
                signal.setitimer(signal.ITIMER_REAL, 0)
        except LinkError as error:
            return Kind.FAILED, str(error)
        except BaseException as error:  # sys.exit() in a user's code too
            return Kind.FAILED, self._device.explain(error)

    def _interrupt(self, *_: object) -> None:
        if self._in_call:
            raise Interrupted(f"{self._call_time:g} s")


def _outlive_the_loop_briefly(peer: socket.socket, settings: LinkSettings) -> None:
    """A call that cannot be interrupted must not keep the device from the process that comes next."""
    hang_up = select.poll()
    hang_up.register(peer, select.POLLRDHUP)
    hang_up.poll()
    time.sleep(min(2 * settings.timeout, CONFIRM_PATIENCE))
    os._exit(1)


def main() -> None:
    # Code that spins must not have the loop's priority, or its processor alone.
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
        os.sched_setaffinity(0, range(os.cpu_count() or 1))
    peer = socket.socket(fileno=int(sys.argv[1]))
    peer.set_inheritable(False)
    if not (first := peer.recv(LONGEST_MESSAGE)):
        return
    settings = pickle.loads(first)
    threading.Thread(target=_outlive_the_loop_briefly, args=(peer, settings), daemon=True).start()
    link = link_class(settings.driver)
    assert issubclass(link, HostedLink)
    Host(link.device(settings), peer).run()


if __name__ == "__main__":
    main()
