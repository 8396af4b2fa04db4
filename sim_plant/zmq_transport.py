"""Playing a plant over ZeroMQ, on a ROUTER socket."""

import select
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Literal

import zmq

from protocol.arrays import Array
from protocol.endpoints import DEFAULT_PLANT_ENDPOINT, is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.plant_messages import MAX_MESSAGE_BYTES, Message, decode, encode
from protocol.sockets import Listener, ServerKeys
from sim_plant.plants import FunctionPlant, Outputs
from sim_plant.server import PlantServer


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


def serve_function(
    advance: Callable[[Array], Outputs],
    *,
    inputs: int,
    y0: Outputs,
    endpoint: str = DEFAULT_PLANT_ENDPOINT,
    clock: Literal["plant", "host"] = "host",
    period: float | None = None,
) -> None:
    """Play a function as a plant on a local ZeroMQ endpoint, until Ctrl-C.

    `advance(u)` holds the input u for one period, and returns the outputs at the end of it. `y0` is
    the outputs before the first call. On the plant's clock, `period` defaults to the daemon's.
    """
    if clock not in ("host", "plant"):
        raise BadInput(f'clock must be "host" or "plant"; found {clock!r}')
    plant = FunctionPlant(advance, inputs, y0)
    transport = ZmqTransport(resolve_endpoint("endpoint", endpoint, Path.cwd()))
    with closing(transport), suppress(KeyboardInterrupt):
        PlantServer(plant, transport, clock, period).serve()
