"""The plant link over ZeroMQ: a DEALER that connects to the plant's ROUTER."""

import contextlib
import math
import struct
import time
from typing import Any

import msgpack
import zmq

from drivers.link import DriverKeys, Link, LinkError, LinkSettings, PlantInfo, SafeInput, Sample
from protocol.arrays import brief
from protocol.endpoints import is_local, resolve_endpoint
from protocol.errors import BadInput
from protocol.plant_messages import MAX_CHANNELS, MAX_SAMPLE_NUMBER, VERSION, Message, decode, encode
from protocol.rig import Rig
from protocol.rig_file import PathText
from protocol.sockets import ClientKeys, connect, load_client_keys

# pyzmq's Python-level wrappers and enums cost more than the calls beneath them.
_send: Any = zmq.backend.Socket.send
_recv: Any = zmq.backend.Socket.recv
_get: Any = zmq.backend.Socket.get
_DONTWAIT, _POLLIN = int(zmq.DONTWAIT), int(zmq.POLLIN)
_HANG_UP_BYTES = 2**22  # far over the protocol's limit, since after hanging up no `stop` can be sent
_STOP_REPLY_TIME = 1.0  # seconds


class ZmqKeys(DriverKeys):
    endpoint: str
    secret_key: PathText | None = None
    plant_key: PathText | None = None

    def resolve(self, rig: Rig) -> tuple[str, ClientKeys | None]:
        """The link's one option is its CURVE keys."""
        endpoint = resolve_endpoint("plant.endpoint", self.endpoint, rig.folder)
        if not (is_local(endpoint) or self.trusted_network or (self.secret_key and self.plant_key)):
            raise BadInput(
                f"plant.endpoint {endpoint} is beyond loopback, where anyone could pose as the plant. Give "
                "plant.secret_key and plant.plant_key (CURVE keys, from `etaloop keys`), or set "
                "plant.trusted_network = true."
            )
        files = (rig.locate(key) if key else None for key in (self.secret_key, self.plant_key))
        return endpoint, load_client_keys(*files)


class ZmqLink(Link):
    keys = ZmqKeys
    lossy = False

    def __init__(self, settings: LinkSettings) -> None:
        super().__init__(settings)
        self.counters["unknown_messages"] = 0
        # An input's MessagePack frame, laid out once: k is a uint32, and each u a float64.
        m = len(settings.u_safe)
        head, middle = b"\x83\xa4type\xa5input\xa1k\xce", b"\xa1u" + msgpack.Packer().pack_array_header(m)
        self._input_fields = [head, 0, middle, *[0xCB, 0.0] * m]
        self._pack_input = struct.Struct(f">{len(head)}sI{len(middle)}s{'Bd' * m}").pack
        self._context: zmq.Context | None = None
        self._socket: Any = None
        self._wait_ms = -1
        self._exchanging = self._confirms_stop = False

    def open(self, patience: float) -> PlantInfo:
        settings = self.settings
        hello = {"type": "hello", "version": VERSION, "period": settings.period}
        hello |= {"timeout": settings.timeout, "u_safe": list(settings.u_safe)}
        self._context = zmq.Context()
        deadline, attempt = time.monotonic() + patience, 0.05
        try:
            while (left := deadline - time.monotonic()) > 0:
                self._reconnect(self._context)
                if self._socket.poll(1000 * min(attempt, left), zmq.POLLOUT):
                    with contextlib.suppress(zmq.Again):
                        self._socket.send(encode(hello), zmq.DONTWAIT)
                        if reply := self._await("hello", min(deadline, time.monotonic() + 3)):
                            self._confirms_stop = reply.get("confirms_stop") is True
                            return _plant_info(reply)
                attempt = min(1.5 * attempt, 0.5)
        except zmq.ZMQError as error:
            raise LinkError(f"cannot connect to {settings.address}: {error}. Check plant.endpoint.") from None
        keys = ", and that each side has the other's key" if settings.options else ""
        raise LinkError(
            f"no plant answered at {settings.address} within {patience:g} s. Start it "
            f"(a software one with `etaloop plant`), and check plant.endpoint{keys}."
        )

    def _reconnect(self, context: zmq.Context) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket = context.socket(zmq.DEALER)
        # A silent reconnection would hand a restarted plant the old controller's inputs.
        self._socket.reconnect_ivl = -1
        self._socket.maxmsgsize = _HANG_UP_BYTES
        self._wait_ms, self._exchanging = -1, False
        connect(self._socket, self.settings.address, self.settings.options)

    def _await(self, kind: str, deadline: float) -> Message | None:
        while (left := deadline - time.monotonic()) > 0 and self._socket.poll(1000 * left):
            message = decode(self._socket.recv())
            if message and message.get("type") == kind:
                return message
        return None

    def send(self, k: int, u: list[float]) -> None:
        fields = self._input_fields
        fields[1], fields[4::2] = k, u
        frame = self._pack_input(*fields) if k < 2**32 else encode({"type": "input", "k": k, "u": u})
        try:
            _send(self._socket, frame, _DONTWAIT)
        except zmq.Again:
            raise LinkError(
                f"the plant at {self.settings.address} went silent: the connection closed, as on a restart"
            ) from None

    def receive(self, timeout: float) -> Sample | None:
        socket = self._socket
        if timeout <= 0:
            if not _get(socket, zmq.EVENTS) & _POLLIN:
                return None
        elif (wait_ms := math.ceil(1000 * timeout)) != self._wait_ms:
            socket.rcvtimeo = self._wait_ms = wait_ms
        try:
            message = decode(_recv(socket))
        except zmq.Again:
            return None
        if message is None:
            raise LinkError("bad sample: the plant sent a message that is not a MessagePack map")
        if message.get("type") != "sample":
            if message.get("type") == "hello" and self._exchanging:
                raise LinkError("the plant restarted: it sent a new hello in the middle of the run")
            self.counters["unknown_messages"] += 1
            return None
        k = message.get("k")
        input_k = message.get("input_k", k)
        if type(k) is not int or not 0 <= k < MAX_SAMPLE_NUMBER:
            raise LinkError(f"bad sample: k must be a whole number from 0 up; found {brief(k)}")
        self._exchanging = True
        return k, message.get("y"), message.get("u"), input_k if type(input_k) is int else k

    def stop(self) -> None:
        if self._socket is not None:
            with contextlib.suppress(zmq.ZMQError):
                self._socket.send(encode({"type": "stop"}), zmq.DONTWAIT)

    def confirm_stop(self) -> SafeInput:
        if self._socket is None:
            return SafeInput.UNCONFIRMED
        stop = {"type": "stop", "confirm": True} if self._confirms_stop else {"type": "stop"}
        with contextlib.suppress(zmq.ZMQError):
            self._socket.send(encode(stop), zmq.DONTWAIT)
            if not self._confirms_stop:
                return SafeInput.SENT
            if self._await("stopped", time.monotonic() + _STOP_REPLY_TIME):
                return SafeInput.CONFIRMED
        return SafeInput.UNCONFIRMED

    def close(self) -> None:
        if self._context is not None:
            self._context.destroy(linger=200)
        self._context = self._socket = None


def _plant_info(hello: Message) -> PlantInfo:
    if hello.get("version") != VERSION:
        raise LinkError(
            f"the plant speaks version {brief(hello.get('version'))} of the link, and etaloop speaks "
            f"{VERSION}. Update the older one."
        )
    for key in ("inputs", "outputs"):
        if type(hello.get(key)) is not int or not 1 <= hello[key] <= MAX_CHANNELS:
            raise LinkError(
                f"the plant's hello must give {key} from 1 to {MAX_CHANNELS}; found {brief(hello.get(key))}"
            )
    clock, period = hello.get("clock"), hello.get("period")
    if clock == "host":
        return PlantInfo(hello["inputs"], hello["outputs"], "host")
    if clock != "plant":
        raise LinkError(f'the plant\'s hello must give clock "plant" or "host"; found {brief(clock)}')
    if not isinstance(period, int | float) or not 0 < period < math.inf:
        raise LinkError(f"a plant with its own clock must give its period; found {brief(period)}")
    return PlantInfo(hello["inputs"], hello["outputs"], "plant", float(period))
