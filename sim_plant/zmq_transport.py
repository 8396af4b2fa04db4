"""The plant's ROUTER socket."""

import select

import zmq

from protocol.endpoints import is_local
from protocol.errors import BadInput
from protocol.plant_messages import MAX_MESSAGE_BYTES, Message, decode, encode
from protocol.sockets import Listener, ServerKeys


class ZmqTransport:
    """Talks to the daemon that said hello last, and to no other."""

    def __init__(
        self, endpoint: str, keys: ServerKeys | None = None, *, trusted_network: bool = False
    ) -> None:
        if not (is_local(endpoint) or keys or trusted_network):
            raise BadInput(
                f"{endpoint} is open to the network. Give --secret-key and --allow (see `etaloop keys`), "
                "or --trusted-network."
            )
        self._listener = Listener(zmq.ROUTER, endpoint, MAX_MESSAGE_BYTES, 1000, keys)
        self._socket = self._listener.socket
        self._daemon = self._greeter = b""

    def receive(self, timeout: float) -> Message | None:
        if not self._socket.poll(0):
            # ZeroMQ's own poll counts whole milliseconds, too coarse for a clock edge.
            select.select([self._socket.fileno()], [], [], timeout)
            if not self._socket.poll(0):
                return None
        sender, *frames = self._socket.recv_multipart()
        message = decode(frames[-1])
        if message and message.get("type") == "hello":
            self._greeter = sender
            self._daemon = sender if message.get("u_safe") else self._daemon
            return message
        return message if sender == self._daemon else None

    def send(self, message: Message) -> None:
        peer = self._greeter if message["type"] == "hello" else self._daemon
        self._socket.send_multipart((peer, encode(message)))

    def close(self) -> None:
        self._listener.close()
