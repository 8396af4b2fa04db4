"""Finding a daemon and sending it requests. Imports nothing heavy: people stop a rig with this."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgpack
import zmq

from protocol.control_messages import (
    MAX_REQUEST_BYTES,
    NOT_STOPPED,
    SERVICE_FOLDERS,
    Message,
    is_private,
    socket_folders,
    socket_name,
)
from protocol.endpoints import ipc_path, resolve_endpoint
from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.platforms import is_linux, require_linux
from protocol.sockets import ClientKeys, connect, is_listening, load_client_keys

CONNECT_TIMEOUT = 2.0
START_UP = 30.0
REPLY_TIMEOUT = 60.0  # a reset may wait for a board to boot, and a gain for its check
SILENCE = 30.0  # seconds, beyond three periods, for which a run may stand still


class Unreachable(EtaloopError):
    """No daemon answered."""


def _live_sockets() -> Iterator[Path]:
    if not is_linux():
        return
    folders = []
    for folder in socket_folders():
        with suppress(OSError):
            folders += [folder] if is_private(folder) else []
    if "ETALOOP_RUNTIME_DIR" not in os.environ:
        with suppress(OSError):
            folders += sorted(SERVICE_FOLDERS.iterdir())
    for folder in folders:
        with suppress(OSError):
            yield from (path for path in sorted(folder.glob("*.sock")) if is_listening(path))


def find_endpoint(endpoint: str | None = None, rig: Path | None = None) -> str:
    """The control endpoint: the one given, the rig file's, or that of the only daemon that runs."""
    if endpoint:
        return resolve_endpoint("the endpoint", endpoint, Path.cwd()).replace("//*:", "//127.0.0.1:")
    live = [path for path in _live_sockets() if rig is None or path.name == socket_name(rig)]
    if len(live) == 1:
        return f"ipc://{live[0]}"
    if live:
        choices = "".join(f"\n  --endpoint ipc://{path}" for path in live)
        raise BadInput(f"several daemons are running. Choose one with --rig RIG.toml, or with:{choices}")
    if rig:
        from protocol.rig import load_rig

        if own := load_rig(rig).control_endpoint:
            return find_endpoint(own)
    require_linux(
        "finding a daemon on this machine",
        "To reach one on another, set control.endpoint in its rig file, and give --endpoint tcp://HOST:PORT.",
    )
    raise Unreachable(
        f"no daemon is running{f' for {rig}' if rig else ''}. Start one with `etaloop run RIG.toml`. If its "
        "rig file sets control.endpoint, name it with --rig or --endpoint; if it is a service, use sudo."
    )


def _request(endpoint: str, keys: ClientKeys | None, timeout: float, request: Message) -> Message:
    try:
        frame = msgpack.packb(request)
    except (TypeError, ValueError, OverflowError) as error:
        raise BadInput(f"the request cannot be sent: {error}") from None
    if len(frame) > MAX_REQUEST_BYTES:
        raise BadInput(f"the request has {len(frame):,} bytes, and the limit is {MAX_REQUEST_BYTES:,}")
    path = ipc_path(endpoint)
    absent = Unreachable(
        f"no daemon answers at {endpoint}. Check that `etaloop run` is running, and that you have the "
        "right user or, for an encrypted socket, an allowed key."
    )
    if path and not is_listening(path):
        raise absent
    socket: zmq.Socket = zmq.Context.instance().socket(zmq.REQ)
    with socket, socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        try:
            connect(socket, endpoint, keys)
            if not socket.poll(int(1000 * min(timeout, CONNECT_TIMEOUT)), zmq.POLLOUT):
                raise absent
            socket.send(frame, zmq.DONTWAIT)
            reply = _await_reply(socket, monitor, timeout)
        except (zmq.ZMQError, ValueError):
            raise absent from None
        finally:
            socket.disable_monitor()
    if not isinstance(reply, dict):
        raise absent
    if not reply.get("ok"):
        raise Refusal(str(reply.get("error")))
    return reply


def _await_reply(socket: zmq.Socket, monitor: zmq.Socket, timeout: float) -> object:
    """None if the daemon hangs up, as it does on a key that it does not know."""
    if not zmq.select([socket, monitor], [], [], timeout)[0]:
        raise Unreachable(
            f"the daemon did not reply within {timeout:g} s. See its status before trying again."
        )
    return msgpack.unpackb(socket.recv()) if socket.poll(100) else None


@dataclass(frozen=True)
class Connection:
    """How to reach a daemon. It is looked for anew at each request, so it may restart meanwhile."""

    endpoint: str | None = None
    rig: Path | None = None
    secret_key: Path | None = None
    daemon_key: Path | None = None

    def ask(self, command: str, timeout: float = REPLY_TIMEOUT, **fields: Any) -> Message:
        """The reply to one request. Raises Refusal with the daemon's reason, or Unreachable."""
        keys = load_client_keys(self.secret_key, self.daemon_key)
        return _request(find_endpoint(self.endpoint, self.rig), keys, timeout, {"command": command, **fields})

    def stop(self) -> Message:
        """Raises EtaloopError if the plant may not have its safe input."""
        if (reply := self.ask("stop")).get("safe_input") not in ("confirmed", "sent"):
            raise EtaloopError(NOT_STOPPED)
        return reply

    def wait(self, state: str, timeout: float) -> Message:
        """The first status in `state`. Raises Refusal once that can no longer come by itself."""
        began, status = time.monotonic(), None
        while True:
            try:
                status = self.ask("status")
            except Unreachable:
                if status or time.monotonic() - began > min(timeout, START_UP):
                    raise
            else:
                if _has_reached(status, state):
                    return status
                if time.monotonic() - began > timeout:
                    raise Refusal(f"still {status['state']} after {timeout:g} s. See `etaloop ctl status`.")
            time.sleep(0.1)

    def watch(self, status: Message) -> Iterator[Message]:
        """Each status after `status`. Raises Unreachable once the daemon restarts, or its ticks stop."""
        ticked = time.monotonic()
        while True:
            before, status = status, self.ask("status", SILENCE)
            if status["processes"]["supervisor"] != before["processes"]["supervisor"]:
                raise Unreachable("the daemon has restarted")
            ticked = ticked if status["tick"] == before["tick"] else time.monotonic()
            if time.monotonic() - ticked > SILENCE + 3 * status["period"]:
                raise Unreachable(f"no sample has come for over {SILENCE:g} s. Check that the plant runs.")
            yield status

    def finished_sweep(
        self, tick: int | None = None, show: Callable[[Message], None] | None = None
    ) -> Message:
        """Await the sweep that began at `tick`, or else the latest. `show` is told of its progress."""
        for status in self.watch(self.ask("status")):
            sweep = status.get("sweep")
            if not sweep or tick not in (None, sweep["tick"]) or sweep["state"] == "finished":
                break
            if status["fault"] or sweep["state"] == "ended":
                raise Refusal(
                    f"the sweep did not finish: {status['fault']}" if status["fault"] else sweep["message"]
                )
            if show:
                show(sweep)
            time.sleep(0.1)
        if tick not in (None, (result := self.ask("get_sweep"))["tick"]):
            raise Refusal("the sweep was cut short: another has begun.")
        return result


def _has_reached(status: Message, state: str) -> bool:
    if status["fault"] and state != "fault":
        raise Refusal(f"the daemon is in a fault: {status['fault']}")
    if status.get("not_armed") and state != "idle":
        raise Refusal(f"the daemon has stayed idle: {status['not_armed']}")
    learning = status.get("learning") or {}
    # A gain that went in since then, such as an operator's, has made the failure old news.
    if state == "regulating" and learning.get("failed") and status["gain"]["source"] != "operator":
        raise Refusal(f"learning ended without a gain: {learning['message']}")
    return bool(status["state"] == state and (status["connected"] or state == "fault"))


def held_outputs(status: Message) -> list[dict[str, str]]:
    return [one for one, role in zip(status["outputs"], status["roles"], strict=True) if role == "held"]
