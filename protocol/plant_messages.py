"""The plant link's messages: each one frame holding a MessagePack map. See docs/protocols.md."""

from typing import Any

import msgpack

VERSION = 1
MAX_CHANNELS = 32
MAX_MESSAGE_BYTES = 65536
MAX_SAMPLE_NUMBER = 2**53

Message = dict[str, Any]


def encode(message: Message) -> bytes:
    return msgpack.packb(message)


def decode(frame: bytes) -> Message | None:
    """The map in a frame, or None if it holds anything else."""
    try:
        message = msgpack.unpackb(frame, strict_map_key=False)
    except (ValueError, TypeError, msgpack.UnpackException):
        return None
    return message if type(message) is dict else None
