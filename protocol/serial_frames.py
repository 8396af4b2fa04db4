"""Framing on a serial line: 00, COBS(message, CRC-32), 00. See docs/protocols.md."""

from zlib import crc32

from cobs import cobs

MAX_MESSAGE = 249  # with its CRC it fits one COBS block, so stuffing always adds exactly one byte
FRAME_OVERHEAD = 7  # two delimiters, the stuffing byte and the CRC

_MAX_STUFFED = MAX_MESSAGE + 5
_CRC_RESIDUE = 0x2144DF1C  # the CRC-32 of any message followed by its own CRC-32


def frame(message: bytes) -> bytes:
    """The bytes that carry `message`, of 1 to MAX_MESSAGE bytes."""
    return b"\0" + cobs.encode(message + crc32(message).to_bytes(4, "little")) + b"\0"


class FrameReader:
    """Finds the intact messages in a stream of bytes, however it is cut up, in bounded memory."""

    def __init__(self) -> None:
        self.damaged = 0
        self._unfinished = b""
        self._after_damage = False

    def feed(self, data: bytes) -> list[bytes]:
        """The messages that `data` completes."""
        pieces = (self._unfinished + data).split(b"\0")
        self._unfinished = pieces.pop()[: _MAX_STUFFED + 1]  # enough to know that it is too long
        messages = []
        for piece in pieces:
            if not piece:
                self._after_damage = False
            elif message := _unstuff(piece):
                messages.append(message)
                self._after_damage = False
            elif not self._after_damage:
                # Two zeros lie between frames. Bad pieces with one zero between are parts of one frame.
                self.damaged += 1
                self._after_damage = True
        return messages


def _unstuff(piece: bytes) -> bytes:
    """The message in the bytes between two zeros, or nothing if they are damaged."""
    if len(piece) > _MAX_STUFFED:
        return b""
    try:
        checked: bytes = cobs.decode(piece)
    except cobs.DecodeError:
        return b""
    return checked[:-4] if crc32(checked) == _CRC_RESIDUE else b""
