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
    def __init__(self, transmit: Callable[[bytes], None]) -> None:
        self._transmit = transmit  # takes a serial message for the host
        self._reader = FrameReader()
        self._identity: Identity | None = None  # as the server first gave it
        self._fault: Fault | None = Fault.NO_SESSION  # why inputs are refused
        self._timeout = self._expiry = math.inf
        self._driving = False
        self._k = self._next_sequence = self._missed = 0
        self._u: list[float] = []  # as the server was last told
        self._u_safe: list[float] = []

    def from_host(self, data: bytes) -> list[Message]:
        """The messages for the server that `data` completes."""
        return [passed for message in self._reader.feed(data) if (passed := self._translate(message))]

    def from_server(self, message: Message) -> None:
        if message["type"] == "hello":
            self._introduce(message)
        elif not self._has_expired():
            self._transmit(self._sample(wire.SAMPLE, message))

    def _translate(self, message: bytes) -> Message | None:
        kind, identity = message[0], self._identity
        if kind == wire.STOP:
            self._has_expired()
            self._driving, self._u = False, self._u_safe
            return {"type": "stop"}
        if identity is None:
            if kind == wire.INPUT:
                self._refuse(Fault.NO_SESSION)
                return None
            return {"type": "hello"}  # an empty hello makes the server describe itself, and starts nothing
        if kind == wire.QUERY:
            self._transmit(identity.pack(wire.IDENTITY))
        elif kind == wire.HELLO:
            return self._hello(message, identity)
        elif kind in (wire.INPUT, wire.PROBE):
            layout = wire.input_layout(identity.inputs)
            if len(message) == layout.size:
                _, sequence, k, *u = layout.unpack(message)
                if kind == wire.INPUT:
                    return self._input(sequence, k, u, identity)
                echo = {"k": k, "y": [0.0] * identity.outputs, "u": self._u or [0.0] * identity.inputs}
                self._transmit(self._sample(wire.ECHO, echo))
        return None

    def _hello(self, message: bytes, identity: Identity) -> Message:
        layout = wire.hello_layout(identity.inputs)
        self._fault, self._driving = Fault.NO_SESSION, False
        if len(message) != layout.size or message[1] != wire.VERSION:
            return self._refuse(Fault.BAD_HELLO)
        _, _, period, timeout, *u_safe = layout.unpack(message)
        if not (0 < period < math.inf and (period if identity.own_clock else 0) < timeout < math.inf):
            return self._refuse(Fault.BAD_TIMING)
        if not all(map(math.isfinite, u_safe)):
            return self._refuse(Fault.BAD_SAFE_INPUT)
        self._fault, self._timeout, self._expiry = None, timeout, math.inf
        self._k = self._next_sequence = self._missed = 0
        self._u = self._u_safe = u_safe
        return {"type": "hello", "version": VERSION, "period": period, "timeout": timeout, "u_safe": u_safe}

    def _input(self, sequence: int, k: int, u: list[float], identity: Identity) -> Message:
        self._has_expired()
        if self._fault:
            return self._refuse(self._fault)
        self._missed += (sequence - self._next_sequence) & 0xFF
        self._next_sequence = sequence + 1
        # The server takes no negative number, and only the low 16 bits go back.
        self._k = wire.unwrap(k, max(self._k, 0x8000))
        self._driving, self._u = True, u
        if identity.own_clock:  # on the host's clock a pause is the host's affair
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

    def _introduce(self, hello: Message) -> None:
        if max(hello["inputs"], hello["outputs"]) > wire.MAX_CHANNELS:
            raise BadInput(
                f"the serial protocol carries at most {wire.MAX_CHANNELS} inputs and as many outputs. "
                "Serve this plant over ZeroMQ."
            )
        own_clock, period = hello["clock"] == "plant", hello.get("period") or 0.0
        identity = Identity(wire.VERSION, hello["inputs"], hello["outputs"], own_clock, period)
        self._identity = self._identity or identity
        self._transmit(identity.pack(wire.IDENTITY if self._fault else wire.WELCOME))

    def _sample(self, kind: int, sample: Message) -> bytes:
        k: int = sample["k"]
        y, u = sample["y"], sample["u"]
        numbers = k & 0xFFFF, sample.get("input_k", k) & 0xFFFF
        tallies = self._reader.damaged & 0xFF, self._missed & 0xFF
        values = [value * math.inf if abs(value) > _FLOAT32_MAX else value for value in (*y, *u)]
        return wire.sample_layout(len(u), len(y)).pack(kind, *numbers, *tallies, *values)
