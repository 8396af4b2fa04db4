"""The device's side of the serial protocol, as a translator to and from the plant server's messages."""

import math
import time
from collections.abc import Callable

from protocol import serial_messages as wire
from protocol.errors import BadInput
from protocol.plant_messages import VERSION, Message
from protocol.serial_frames import FrameReader
from protocol.serial_messages import Fault, Identity

_FLOAT32_MAX = 3.4028234e38


class Device:
    def __init__(self, identity: Identity, transmit: Callable[[bytes], None]) -> None:
        """`transmit` takes a serial message for the host."""
        if max(identity.inputs, identity.outputs) > wire.MAX_CHANNELS:
            raise BadInput(
                f"the serial protocol carries at most {wire.MAX_CHANNELS} inputs and as many outputs. "
                "Serve this plant over ZeroMQ."
            )
        self._identity, self._transmit, self._reader = identity, transmit, FrameReader()
        self._fault: Fault | None = Fault.NO_SESSION  # why inputs are refused
        self._timeout = self._expiry = math.inf
        self._driving = False
        self._k = self._next_sequence = self._missed = 0
        self._u = self._u_safe = [0.0] * identity.inputs  # as the server was last told

    def from_host(self, data: bytes) -> list[Message]:
        """The messages for the server that `data` completes."""
        return [passed for message in self._reader.feed(data) if (passed := self._translate(message))]

    def from_server(self, message: Message) -> None:
        if message["type"] == "hello":
            self._transmit(self._identity._replace(period=message.get("period", 0.0)).pack(wire.WELCOME))
        elif not self._has_expired():
            k: int = message["k"]
            self._report(wire.SAMPLE, k, message.get("input_k", k), message["y"], message["u"])

    def _translate(self, message: bytes) -> Message | None:
        kind, layout = message[0], wire.input_layout(self._identity.inputs)
        if kind == wire.STOP:
            self._has_expired()
            self._driving, self._u = False, self._u_safe
            return {"type": "stop"}
        if kind == wire.QUERY:
            self._transmit(self._identity.pack(wire.IDENTITY))
        elif kind == wire.HELLO:
            return self._hello(message)
        elif kind in (wire.INPUT, wire.PROBE) and len(message) == layout.size:
            _, sequence, k, *u = layout.unpack(message)
            if kind == wire.INPUT:
                return self._input(sequence, k, u)
            self._report(wire.ECHO, k, k, [0.0] * self._identity.outputs, self._u)
        return None

    def _hello(self, message: bytes) -> Message:
        layout = wire.hello_layout(self._identity.inputs)
        self._fault, self._driving = Fault.NO_SESSION, False
        if len(message) != layout.size or message[1] != wire.VERSION:
            return self._refuse(Fault.BAD_HELLO)
        _, _, period, timeout, *u_safe = layout.unpack(message)
        if not (0 < period < math.inf and (period if self._identity.own_clock else 0) < timeout < math.inf):
            return self._refuse(Fault.BAD_TIMING)
        if not all(map(math.isfinite, u_safe)):
            return self._refuse(Fault.BAD_SAFE_INPUT)
        self._fault, self._timeout, self._expiry = None, timeout, math.inf
        self._k = self._next_sequence = self._missed = 0
        self._u = self._u_safe = u_safe
        return {"type": "hello", "version": VERSION, "period": period, "timeout": timeout, "u_safe": u_safe}

    def _input(self, sequence: int, k: int, u: list[float]) -> Message:
        self._has_expired()
        if self._fault:
            return self._refuse(self._fault)
        self._missed += (sequence - self._next_sequence) & 0xFF
        self._next_sequence = sequence + 1
        # The server takes no negative number, and only the low 16 bits go back.
        self._k = wire.unwrap(k, max(self._k, 0x8000))
        self._driving, self._u = True, u
        if self._identity.own_clock:  # on the host's clock a pause is the host's affair
            self._expiry = time.monotonic() + self._timeout
        return {"type": "input", "k": self._k, "u": u}

    def _has_expired(self) -> bool:
        """Whether the host has been silent for its timeout, which latches if it was driving."""
        expired = time.monotonic() > self._expiry
        if expired and self._driving:
            self._fault, self._driving = Fault.TIMED_OUT, False
            self._refuse(self._fault)
        return expired

    def _refuse(self, fault: Fault) -> Message:
        self._transmit(bytes([wire.FAULT, fault]))
        self._u = self._u_safe
        return {"type": "stop"}

    def _report(self, kind: int, k: int, input_k: int, y: list[float], u: list[float]) -> None:
        tallies = self._reader.damaged & 0xFF, self._missed & 0xFF
        values = [value * math.inf if abs(value) > _FLOAT32_MAX else value for value in (*y, *u)]
        layout = wire.sample_layout(len(u), len(y))
        self._transmit(layout.pack(kind, k & 0xFFFF, input_k & 0xFFFF, *tallies, *values))
