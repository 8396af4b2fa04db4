"""The MCAP container of a run log: compressed, checksummed chunks, each readable once it is written.

The `mcap` package defines the records. Its writer and reader handle one Python object per message,
which is several times too slow for a tick log, so the messages inside a chunk are packed here.
There is no chunk index: it would grow in memory for as long as the run lasts.
"""

import io
import json
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream, RecordBuilder
from mcap.exceptions import McapError
from mcap.opcode import Opcode

MAGIC = b"\x89MCAP0\r\n"
CHUNK_BYTES = 2**20
MAX_RECORD_BYTES = 2**28

_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE = struct.Struct("<BQHIQQ")  # opcode, length, channel, sequence, log time, publish time
_MESSAGE_FIELDS = _MESSAGE.size - _RECORD.size


def _encode(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return builder.end()


class McapWriter:
    """Appends JSON messages to a new file, in constant memory.

    A failed write (a full disk) raises OSError and does no harm: an `add` that raises has taken
    nothing, and what was taken before is written by the next `flush` that succeeds.
    """

    def __init__(self, file: BinaryIO, schemas: Mapping[str, dict[str, Any]]) -> None:
        self._file = file
        self._compressor = zstandard.ZstdCompressor(level=1)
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
        self._pending_span: list[int] = []
        self._span: list[int] = []
        self._chunks = 0
        self._size = 0
        self._torn = False
        header = records.Header(profile="", library="etaloop")
        self._write(MAGIC + _encode(header, *self._schemas, *self._channels))

    def add(self, topic: str, times_ns: Sequence[int], messages: Sequence[bytes]) -> None:
        if len(self._pending) >= CHUNK_BYTES:
            self.flush()
        channel, pack, opcode = self._ids[topic], _MESSAGE.pack, int(Opcode.MESSAGE)
        self._pending += b"".join(
            [
                pack(opcode, len(data) + _MESSAGE_FIELDS, channel, 0, time, time) + data
                for time, data in zip(times_ns, messages, strict=True)
            ]
        )
        self._counts[channel] += len(messages)
        self._pending_span = _extremes([*self._pending_span, *times_ns])

    def flush(self) -> None:
        if not self._pending:
            return
        chunk = records.Chunk(
            compression="zstd",
            data=self._compressor.compress(self._pending),
            message_start_time=self._pending_span[0],
            message_end_time=self._pending_span[1],
            uncompressed_crc=zlib.crc32(self._pending),
            uncompressed_size=len(self._pending),
        )
        self._write(_encode(chunk))
        self._chunks += 1
        self._span = _extremes(self._span + self._pending_span)
        self._pending, self._pending_span = bytearray(), []

    def finish(self) -> None:
        self.flush()
        start, end = self._span or (0, 0)
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=sum(self._counts.values()),
            message_start_time=start,
            message_end_time=end,
            metadata_count=0,
            schema_count=len(self._schemas),
        )
        data_end = _encode(records.DataEnd(data_section_crc=0))
        footer = records.Footer(
            summary_start=self._size + len(data_end), summary_offset_start=0, summary_crc=0
        )
        self._write(data_end + _encode(*self._schemas, *self._channels, statistics, footer) + MAGIC)

    def _write(self, data: bytes) -> None:
        if self._torn:
            self._file.seek(self._size)
            self._file.truncate()
        self._torn = True
        rest = memoryview(data)
        while rest:  # an unbuffered file may take only a part
            rest = rest[self._file.write(rest) :]
        self._file.flush()
        self._torn = False
        self._size += len(data)


def _extremes(values: list[int]) -> list[int]:
    return [min(values), max(values)] if values else []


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
