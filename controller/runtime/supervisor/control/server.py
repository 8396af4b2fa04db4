"""The control socket. No client, however slow or eager, can hold the supervisor up."""

import time
from collections.abc import Iterator
from functools import partial

import msgpack
import zmq

from controller.runtime.supervisor.tasks import Reply
from protocol.control_messages import MAX_REQUEST_BYTES, Message, decode_request, default_control_endpoint
from protocol.errors import EtaloopError
from protocol.rig import Rig
from protocol.sockets import Listener, load_server_keys

TURN = 0.01  # seconds of requests between two looks at the loop
FLOOD = 1000  # requests in one second
_TOLD_FOR = 60.0


class ControlServer:
    def __init__(self, rig: Rig) -> None:
        table = rig.file.control
        with rig.blamed():
            secret = rig.locate(table.secret_key) if table.secret_key else None
            keys = load_server_keys(secret, [rig.locate(path) for path in table.allowed_clients])
        self.endpoint = rig.control_endpoint or default_control_endpoint(rig.path)
        # A little over the limit still earns an answer. Far over it, ZeroMQ drops the connection.
        self._listener = Listener(zmq.ROUTER, self.endpoint, 4 * MAX_REQUEST_BYTES, 100, keys)
        self.socket = self._listener.socket
        self.socket.router_mandatory = True
        self.counters = {"requests": 0, "refused": 0, "unread_replies": 0}
        self._second, self._in_second = 0, 0
        self._troubles: dict[str, float] = {}

    def requests(self) -> Iterator[tuple[Message, Reply]]:
        """Well-formed requests, from each client in turn. The others are refused here."""
        deadline = time.monotonic() + TURN
        while (now := time.monotonic()) < deadline and self.socket.poll(0):
            frames = self.socket.recv_multipart()
            # A REQ socket's envelope ends with an empty frame; a DEALER may send none.
            body = frames.index(b"", 1) + 1 if b"" in frames[1:-1] else 1
            reply = partial(self._reply, frames[:body])
            self._count(now)
            try:
                if len(frames) != body + 1:
                    raise EtaloopError("a request must be a single frame")
                request = decode_request(frames[body])
            except EtaloopError as error:
                reply(error)
            else:
                yield request, reply

    def _count(self, now: float) -> None:
        self.counters["requests"] += 1
        self._in_second = self._in_second + 1 if int(now) == self._second else 1
        self._second = int(now)
        if self._in_second > FLOOD:
            self._troubles[
                f"a client is flooding the control socket, with over {FLOOD} requests a second"
            ] = now

    def _reply(self, envelope: list[bytes], result: Message | EtaloopError) -> None:
        self.counters["refused"] += isinstance(result, EtaloopError)
        reply = (
            {"ok": False, "error": str(result)}
            if isinstance(result, EtaloopError)
            else {"ok": True, **result}
        )
        try:
            self.socket.send_multipart(
                [*envelope, msgpack.packb(reply, unicode_errors="replace")], zmq.DONTWAIT
            )
        except zmq.Again:
            self.counters["unread_replies"] += 1
            self._troubles["a slow client does not read its replies, so they are dropped"] = time.monotonic()
        except zmq.ZMQError:
            pass  # the client has gone

    def troubles(self) -> list[str]:
        return [text for text, at in self._troubles.items() if time.monotonic() - at < _TOLD_FOR]

    def close(self) -> None:
        self._listener.close()
