"""The MCAP container of a run log: compressed, checksummed chunks, each readable once it is written.

The `mcap` package defines the records. Its writer and reader handle one Python object per message,
which is several times too slow for a tick log, so chunks and their indexes are packed here.
"""

import io
import json
import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, chain
from pathlib import Path
from typing import Any, BinaryIO

import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream, RecordBuilder
from mcap.exceptions import McapError
from mcap.opcode import Opcode

MAGIC = b"\x89MCAP0\r\n"
CHUNK_BYTES = 2**20
MAX_RECORD_BYTES = 2**28
_INDEX_BYTES_IN_MEMORY = 4096

_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE = struct.Struct("<BQHIQQ")  # opcode, length, channel, sequence, log time, publish time
_MESSAGE_FIELDS = _MESSAGE.size - _RECORD.size
_ZSTD = struct.pack("<I", 4) + b"zstd"
_CHUNK = struct.Struct("<BQQQQI8sQ")  # opcode, length, first and last time, size, CRC, _ZSTD, compressed size
_MESSAGE_INDEX = struct.Struct("<BQHI")  # opcode, length, channel, bytes of (time, offset) pairs
_CHUNK_INDEX = struct.Struct("<BQQQQQI")  # opcode, length, first and last time, offset, size, bytes of places
_PLACE = struct.Struct("<HQ")  # a channel, and the offset of its message index
_CHUNK_INDEX_END = struct.Struct("<Q8sQQ")  # bytes of message indexes, _ZSTD, compressed size, size


def _encode(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return builder.end()


def _record(layout: struct.Struct, opcode: Opcode, *fields: int | bytes, rest: bytes) -> bytes:
    return layout.pack(opcode, layout.size - _RECORD.size + len(rest), *fields) + rest


class _Spool:
    """Bytes for the end of the file. They wait in a nameless file, since a long run has millions."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._file: BinaryIO | None = None
        self._stored = 0
        self._newest = bytearray()

    def __len__(self) -> int:
        return self._stored + len(self._newest)

    def append(self, data: bytes) -> None:
        self._newest += data
        if len(self._newest) >= _INDEX_BYTES_IN_MEMORY:
            with suppress(OSError):  # what the disk does not take now stays for the next try
                self._file = self._file or tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                taken = self._file.write(self._newest)
                self._stored += taken
                del self._newest[:taken]

    def blocks(self) -> Iterator[bytes]:
        if self._file:
            self._file.seek(0)
            try:
                while block := self._file.read(CHUNK_BYTES):
                    yield block
            finally:
                self._file.seek(self._stored)
        yield bytes(self._newest)

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()


class McapWriter:
    """Appends JSON messages to a new file, in constant memory. The chunk index waits in `index_folder`.

    A failed write (a full disk) raises OSError and does no harm: an `add` that raises has taken
    nothing, and what was taken before is written by the next `flush` that succeeds.
    """

    def __init__(
        self, file: BinaryIO, schemas: Mapping[str, dict[str, Any]], index_folder: Path | None = None
    ) -> None:
        self._file = file
        # Shorter matches are mostly digits that agree by chance, which cost time and save nothing.
        quick = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, write_content_size=1)
        self._compressor = zstandard.ZstdCompressor(compression_params=quick)
        self._ids = {topic: number for number, topic in enumerate(schemas, 1)}
        self._schemas = [
            records.Schema(
                id=number,
                name=schemas[topic]["title"],
                encoding="jsonschema",
                data=json.dumps(schemas[topic]).encode(),
            )
            for topic, number in self._ids.items()
        ]
        self._channels = [
            records.Channel(id=number, topic=topic, message_encoding="json", metadata={}, schema_id=number)
            for topic, number in self._ids.items()
        ]
        self._counts = dict.fromkeys(self._ids.values(), 0)
        self._pending = bytearray()
        self._pending_index: dict[int, list[int]] = {}  # by channel: time, offset, time, offset, ...
        self._chunk_index = _Spool(index_folder)
        self._first, self._last = 2**64, 0  # log times
        self._chunks = 0
        self._size = 0
        self._torn = False
        header = records.Header(profile="", library="etaloop")
        self._write([MAGIC + _encode(header, *self._schemas, *self._channels)])

    @property
    def size(self) -> int:
        """The bytes written, and those of the index that `finish` will add."""
        return self._size + len(self._chunk_index)

    def add(self, topic: str, times_ns: Sequence[int], messages: Sequence[bytes]) -> None:
        if len(self._pending) >= CHUNK_BYTES:
            self.flush()
        channel, pack, opcode = self._ids[topic], _MESSAGE.pack, int(Opcode.MESSAGE)
        packed = [
            pack(opcode, len(data) + _MESSAGE_FIELDS, channel, 0, time, time) + data
            for time, data in zip(times_ns, messages, strict=True)
        ]
        if not packed:
            return
        index = [0] * (2 * len(packed))
        index[::2], index[1::2] = times_ns, accumulate(map(len, packed[:-1]), initial=len(self._pending))
        self._pending_index.setdefault(channel, []).extend(index)
        self._pending += b"".join(packed)
        self._counts[channel] += len(packed)

    def flush(self) -> None:
        """Write a chunk, followed by a message index for each channel in it."""
        if not self._pending:
            return
        times: list[int] = []
        for index in self._pending_index.values():
            times += index[::2]
        times.sort()  # they are nearly in order, so this is quicker than min and max
        first, last, size, crc = times[0], times[-1], len(self._pending), zlib.crc32(self._pending)
        data = self._compressor.compress(self._pending)
        chunk = _record(_CHUNK, Opcode.CHUNK, first, last, size, crc, _ZSTD, len(data), rest=data)
        start, indexes, places = self._size, b"", b""
        for channel, index in self._pending_index.items():
            places += _PLACE.pack(channel, start + len(chunk) + len(indexes))
            pairs = struct.pack(f"<{len(index)}Q", *index)
            indexes += _record(_MESSAGE_INDEX, Opcode.MESSAGE_INDEX, channel, len(pairs), rest=pairs)
        self._write([chunk + indexes])
        rest = places + _CHUNK_INDEX_END.pack(len(indexes), _ZSTD, len(data), size)
        self._chunk_index.append(
            _record(_CHUNK_INDEX, Opcode.CHUNK_INDEX, first, last, start, len(chunk), len(places), rest=rest)
        )
        self._chunks += 1
        self._first, self._last = min(self._first, first), max(self._last, last)
        self._pending, self._pending_index = bytearray(), {}

    def finish(self) -> None:
        """Write the summary. On a disk with no room for the chunk index, the file ends without one."""
        self.flush()
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=sum(self._counts.values()),
            message_start_time=min(self._first, self._last),
            message_end_time=self._last,
            metadata_count=0,
            schema_count=len(self._schemas),
        )
        data_end = _encode(records.DataEnd(data_section_crc=0))
        summary = _encode(*self._schemas, *self._channels, statistics)
        footer = _encode(
            records.Footer(summary_start=self._size + len(data_end), summary_offset_start=0, summary_crc=0)
        )
        try:
            self._write(chain([data_end + summary], self._chunk_index.blocks(), [footer + MAGIC]))
        except OSError:
            self._write([data_end + summary + footer + MAGIC])
        self._chunk_index.close()

    def _write(self, blocks: Iterable[bytes]) -> None:
        """All of them, or else the next call takes back what was written."""
        if self._torn:
            self._file.seek(self._size)
            self._file.truncate()
        self._torn, size = True, self._size
        for block in blocks:
            rest = memoryview(block)
            while rest:  # an unbuffered file may take only a part
                rest = rest[self._file.write(rest) :]
            size += len(block)
        self._file.flush()
        self._torn, self._size = False, size


class CutOff(Exception):
    """The file ends, or is damaged, before its last record. All that came before is sound."""


def read_messages(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """Topic, log time and content of each message after the magic, in file order; then maybe CutOff."""
    topics: dict[int, str] = {}
    try:
        while True:
            head = file.read(_RECORD.size)
            opcode, length = _RECORD.unpack(head)
            if opcode == Opcode.DATA_END:
                return
            if not Opcode.HEADER <= opcode < Opcode.DATA_END or length > MAX_RECORD_BYTES:
                raise CutOff
            body = file.read(length)
            if len(body) < length:
                raise CutOff
            if opcode != Opcode.MESSAGE_INDEX:
                yield from _messages(_unpack_chunk(body) if opcode == Opcode.CHUNK else head + body, topics)
    except (struct.error, McapError, zstandard.ZstdError, ValueError, OverflowError, RuntimeError):
        raise CutOff from None


def _unpack_chunk(body: bytes) -> bytes:
    chunk = records.Chunk.read(ReadDataStream(io.BytesIO(body)))
    if chunk.uncompressed_size > MAX_RECORD_BYTES:
        raise CutOff
    data = chunk.data
    if chunk.compression == "zstd":
        data = zstandard.ZstdDecompressor().stream_reader(data).read(chunk.uncompressed_size)
    elif chunk.compression:  # another tool has rewritten the file
        from mcap.stream_reader import get_chunk_data_stream

        stream, size = get_chunk_data_stream(chunk)
        data = stream.read(size)
    if len(data) != chunk.uncompressed_size or chunk.uncompressed_crc not in (0, zlib.crc32(data)):
        raise CutOff
    return data


def _messages(data: bytes, topics: dict[int, str]) -> Iterator[tuple[str, int, bytes]]:
    start, size, unpack, message = 0, len(data), _MESSAGE.unpack_from, int(Opcode.MESSAGE)
    record_size, message_size = _RECORD.size, _MESSAGE.size
    while start < size:
        if data[start] == message:
            _, length, channel, _, time, _ = unpack(data, start)
            end = start + record_size + length
            yield topics.get(channel, ""), time, data[start + message_size : end]
        else:
            opcode, length = _RECORD.unpack_from(data, start)
            end = start + record_size + length
            if opcode == Opcode.CHANNEL:
                found = records.Channel.read(ReadDataStream(io.BytesIO(data[start + record_size : end])))
                topics[found.id] = found.topic
        start = end
