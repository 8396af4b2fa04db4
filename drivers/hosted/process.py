"""A device's process. It writes the safe input by itself if a call fails, or the loop is silent or dead."""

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
from typing import Any, NoReturn

from drivers.hosted.device import (
    LONGEST_MESSAGE,
    SETTINGS_VARIABLE,
    YIELD_TIME,
    Device,
    Interrupted,
    Kind,
    exchange_time,
    stop_time,
)
from drivers.hosted.link import LAUNCH, LOAD_TIME, READY, HostedLink
from drivers.hosted.surroundings import claim_device, prepare_process
from drivers.link import LinkError
from drivers.registry import link_class


class Host:
    """SIGALRM interrupts a call: from its own timer, or from whoever needs an exchange to end now."""

    def __init__(self, device: Device, peer: socket.socket) -> None:
        self._device, self._peer, self._settings = device, peer, device.settings
        self._calling: Kind | None = None
        self._began, self._number = 0.0, READY  # of the call
        self._interruption: Interrupted | None = None
        self._failed = self._safe = False
        self._driven = False  # by this process, at some time
        signal.signal(signal.SIGALRM, self._interrupt)
        # Ending the exchange, and not the process, leaves the safe input to be written.
        signal.signal(signal.SIGTERM, lambda *_: peer.shutdown(socket.SHUT_RD))
        os.register_at_fork(after_in_child=self._disown)

    def run(self) -> None:
        threading.Thread(target=self._outlive_the_loop_briefly, daemon=True).start()
        if not self._answer(Kind.READ, self._open, LOAD_TIME):
            return
        while message := self._next():
            kind, self._number, *fields = pickle.loads(message)
            if kind == Kind.STOP:
                self._answer(kind, self._stop, stop_time(self._settings))
            elif kind == Kind.READ:
                self._answer(kind, self._read, LOAD_TIME + self._settings.timeout)
            elif not self._failed:  # inputs that were already on their way must not follow a failure
                self._answer(kind, self._step, exchange_time(self._settings), *fields)
                if self._failed:
                    self._stop_unasked()
        self._stop_unasked()

    def only_stop(self) -> None:
        if self._answer(Kind.READ, self._open, LOAD_TIME):
            self._try(Kind.STOP, self._stop, stop_time(self._settings))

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

    def _read(self) -> tuple:
        return Kind.DONE, self._device.read()

    def _step(self, u: list[float]) -> tuple:
        y = self._device.read()  # before u is written, so that y(k) cannot depend on u(k)
        self._driven, self._safe = True, False
        return Kind.SAMPLE, y, self._device.write(list(self._settings.u_safe) if self._stop_waits() else u)

    def _stop_waits(self) -> bool:
        try:
            message = self._peer.recv(LONGEST_MESSAGE, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return not message or pickle.loads(message)[0] == Kind.STOP

    def _stop(self) -> tuple:
        if not self._safe:
            self._device.write(list(self._settings.u_safe))
        self._safe = True
        return (Kind.DONE,)

    def _stop_unasked(self) -> None:
        if self._driven:
            self._try(Kind.STOP, self._stop, stop_time(self._settings))

    def _answer(self, call: Kind, action: Callable[..., tuple], limit: float, *arguments: Any) -> bool:
        kind, *fields = self._try(call, action, limit, *arguments)
        self._failed |= kind == Kind.FAILED
        self._send(kind, *fields)
        return kind != Kind.FAILED

    def _send(self, kind: Kind, *fields: Any) -> None:
        with suppress(OSError):
            self._peer.send(pickle.dumps((kind, self._number, *fields)), socket.MSG_DONTWAIT)

    def _try(self, call: Kind, action: Callable[..., tuple], limit: float, *arguments: Any) -> tuple:
        """What `action` returns, or why it failed. It is interrupted after `limit` seconds."""
        try:
            try:
                signal.setitimer(signal.ITIMER_REAL, limit)
                self._began, self._interruption, self._calling = time.monotonic(), None, call
                return action(*arguments)
            finally:
                self._calling = None
                signal.setitimer(signal.ITIMER_REAL, 0)
        except LinkError as error:
            return Kind.FAILED, str(error)
        except BaseException as error:  # sys.exit() in a user's code too
            return Kind.FAILED, self._device.explain(error)

    def _interrupt(self, *_: object) -> None:
        is_due = not signal.getitimer(signal.ITIMER_REAL)[0]
        if self._calling is None or not (is_due or self._calling == Kind.STEP):
            return
        if self._interruption:  # the code has caught it, and goes on
            self._send(Kind.FAILED, self._device.explain(self._interruption))
            self._give_way()
        signal.setitimer(signal.ITIMER_REAL, YIELD_TIME)
        self._interruption = Interrupted(f"{time.monotonic() - self._began:.2g} s")
        raise self._interruption

    def _give_way(self) -> NoReturn:
        """End a process that is stuck. If it owes the safe input, a fresh one writes that."""
        if self._driven and not self._safe:
            signal.setitimer(signal.ITIMER_REAL, 0)
            settings = {SETTINGS_VARIABLE: pickle.dumps(self._settings).hex()}
            os.execve(sys.executable, LAUNCH, os.environ | settings)
        os._exit(1)

    def _outlive_the_loop_briefly(self) -> None:
        hang_up = select.poll()
        hang_up.register(self._peer, select.POLLRDHUP)
        hang_up.poll()
        time.sleep(YIELD_TIME)
        if self._calling == Kind.STEP:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGALRM)
            time.sleep(2 * YIELD_TIME)
        if self._calling != Kind.STEP:
            time.sleep(stop_time(self._settings))
        self._give_way()

    def _disown(self) -> None:
        """A child that the device's code forks is no part of the exchange."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        self._peer.close()


def main() -> None:
    """With the loop's socket as its argument it serves the loop. With none it only writes the safe input."""
    prepare_process()
    settings = pickle.loads(bytes.fromhex(os.environ.pop(SETTINGS_VARIABLE)))
    serves = len(sys.argv) > 1
    peer = socket.socket(fileno=int(sys.argv[1])) if serves else socket.socket(socket.AF_UNIX)
    peer.set_inheritable(False)
    link = link_class(settings.driver)
    assert issubclass(link, HostedLink)
    if claim := claim_device(settings.address, by_force=serves):
        host = Host(link.device(settings), peer)
        (host.run if serves else host.only_stop)()
        claim.detach()  # held until the process is gone, with whatever its threads still do


if __name__ == "__main__":
    main()
