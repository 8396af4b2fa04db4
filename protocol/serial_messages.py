"""The messages inside serial frames. See docs/protocols.md."""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple

VERSION = 1
MAX_CHANNELS = 30  # of inputs, and of outputs: a sample then still fits a frame

# A message's first byte. Plain ints, since some are compared on every tick.
QUERY, HELLO, INPUT, STOP, PROBE = 0x01, 0x02, 0x03, 0x04, 0x05  # to the device
IDENTITY, WELCOME, SAMPLE, FAULT, ECHO = 0x81, 0x82, 0x83, 0x84, 0x85  # from it


class Fault(IntEnum):
    """The second byte of a fault message."""

    NO_SESSION = 1
    TIMED_OUT = 2
    BAD_HELLO = 3
    BAD_TIMING = 4
    BAD_SAFE_INPUT = 5


class Identity(NamedTuple):
    """What a device says of itself, in an identity or a welcome."""

    version: int
    inputs: int
    outputs: int
    own_clock: bool
    period: float  # seconds; 0 if the device takes the host's

    def pack(self, kind: int) -> bytes:
        return _IDENTITY.pack(kind, *self)

    @classmethod
    def unpack(cls, message: bytes) -> "Identity | None":
        """None if it is malformed. Of another version's, only the version means anything."""
        if len(message) >= 2 and message[1] != VERSION:
            return cls(message[1], 0, 0, False, 0.0)
        if len(message) != _IDENTITY.size:
            return None
        found = cls(*_IDENTITY.unpack(message)[1:])
        channels_fit = 1 <= found.inputs <= MAX_CHANNELS and 1 <= found.outputs <= MAX_CHANNELS
        return found if channels_fit and 0 <= found.period < float("inf") else None


_IDENTITY = Struct("<BBBB?f")


def hello_layout(inputs: int) -> Struct:
    """kind, version, period, timeout, u_safe."""
    return Struct(f"<BBff{inputs}f")


def input_layout(inputs: int) -> Struct:
    """kind, sequence, k, u. A probe has the same."""
    return Struct(f"<BBH{inputs}f")


def sample_layout(inputs: int, outputs: int) -> Struct:
    """kind, k, input_k, damaged, missed, y, u. An echo has the same."""
    return Struct(f"<BHHBB{outputs}f{inputs}f")


def unwrap(short_k: int, near: int) -> int:
    """The whole number closest to `near` whose low 16 bits are `short_k`."""
    return near + ((short_k - near + 0x8000) & 0xFFFF) - 0x8000
