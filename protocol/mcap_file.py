"""The MCAP container of a run log: compressed, checksummed chunks, each readable once it is written.

The `mcap` package defines the records. Its writer keeps 500 bytes for each chunk, which is 36 MB for each
hour of a run. It and the reader also make an object of each message. So chunks are packed here.
"""

import io
import json
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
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


def _encode(*items: records.McapRecord) -> bytes:
    builder = RecordBuilder()
    for item in items:
        item.write(builder)
    return bytes(builder.end())


class McapWriter:
    """Appends JSON messages to a new file, in constant memory. The chunk index waits in `index_folder`.

    A failed write (a full disk) raises OSError and does no harm: an `add` that raises has taken
    nothing, and what was taken before is written by the next `flush` that succeeds.
    """

    def __init__(self, file: BinaryIO, schemas: Mapping[str, Any], index_folder: Path | None = None) -> None:
        self._file, self._index_folder = file, index_folder
        # Shorter matches are mostly digits that agree by chance, which cost time and save nothing.
        quick = zstandard.ZstdCompressionParameters.from_level(1, min_match=7, write_content_size=1)
        self._compressor = zstandard.ZstdCompressor(compression_params=quick)
        self._ids = {topic: number for number, topic in enumerate(schemas, 1)}
        texts = [(n, schemas[topic]["title"], json.dumps(schemas[topic])) for topic, n in self._ids.items()]
        self._definitions = _encode(
            *(records.Schema(n, text.encode(), "jsonschema", name) for n, name, text in texts),
            *(records.Channel(n, topic, "json", {}, schema_id=n) for topic, n in self._ids.items()),
        )
        self._counts = dict.fromkeys(self._ids.values(), 0)
        self._pending = bytearray()
        self._pending_index: dict[int, list[tuple[int, int]]] = {}  # by channel: time and offset
        self._index = bytearray()  # of the newest chunks. That of the others is in the nameless spool
        self._spool: BinaryIO | None = None
        self._first, self._last = 2**64, 0  # log times
        self._chunks = self._written = self._index_size = 0
        self._torn = False
        self._write([MAGIC + _encode(records.Header(profile="", library="etaloop")) + self._definitions])

    @property
    def size(self) -> int:
        """The bytes written, and those of the index that `finish` will add."""
        return self._written + self._index_size

    def add(self, topic: str, times_ns: Sequence[int], messages: Sequence[bytes]) -> None:
        if len(self._pending) >= CHUNK_BYTES:
            self.flush()
        channel, pending, opcode = self._ids[topic], self._pending, int(Opcode.MESSAGE)
        for time, data in zip(times_ns, messages, strict=True):
            self._pending_index.setdefault(channel, []).append((time, len(pending)))
            pending += _MESSAGE.pack(opcode, len(data) + _MESSAGE_FIELDS, channel, 0, time, time) + data
        self._counts[channel] += len(messages)

    def flush(self) -> None:
        """Write a chunk, followed by a message index for each channel in it."""
        if not self._pending:
            return
        times = [time for index in self._pending_index.values() for time, _ in index]
        first, last, start, size = min(times), max(times), self._written, len(self._pending)
        data = self._compressor.compress(self._pending)
        chunk = _encode(records.Chunk("zstd", data, last, first, zlib.crc32(self._pending), size))
        indexes, places = b"", {}
        for channel, index in self._pending_index.items():
            places[channel] = start + len(chunk) + len(indexes)
            indexes += _encode(records.MessageIndex(channel, index))
        self._write([chunk + indexes])
        entry = records.ChunkIndex(
            len(chunk), start, "zstd", len(data), last, len(indexes), places, first, size
        )
        self._keep_for_the_end(_encode(entry))
        self._chunks += 1
        self._first, self._last = min(self._first, first), max(self._last, last)
        self._pending, self._pending_index = bytearray(), {}

    def _keep_for_the_end(self, entry: bytes) -> None:
        self._index += entry
        self._index_size += len(entry)
        if len(self._index) >= _INDEX_BYTES_IN_MEMORY:
            with suppress(OSError):  # what the disk does not take now stays for the next try
                self._spool = self._spool or TemporaryFile("a+b", 0, dir=self._index_folder)  # noqa: SIM115
                del self._index[: self._spool.write(self._index)]

    def finish(self) -> None:
        """Write the summary. On a disk with no room for the chunk index, the file ends without one."""
        self.flush()
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._ids),
            channel_message_counts=self._counts,
            chunk_count=self._chunks,
            message_count=sum(self._counts.values()),
            message_start_time=min(self._first, self._last),
            message_end_time=self._last,
            metadata_count=0,
            schema_count=len(self._ids),
        )
        data_end = _encode(records.DataEnd(data_section_crc=0))
        summary = data_end + self._definitions + _encode(statistics)
        footer = _encode(records.Footer(self._written + len(data_end), summary_offset_start=0, summary_crc=0))
        spool = self._spool or io.BytesIO()
        spool.seek(0)
        index = chain(iter(lambda: spool.read(CHUNK_BYTES), b""), [bytes(self._index)])
        try:
            self._write(chain([summary], index, [footer + MAGIC]))
        except OSError:
            self._write([summary + footer + MAGIC])
        spool.close()

    def _write(self, blocks: Iterable[bytes]) -> None:
        """All of them, or else the next call takes back what was written."""
        if self._torn:
            self._file.seek(self._written)
            self._file.truncate()
        self._torn, size = True, self._written
        for block in blocks:
            rest = memoryview(block)
            while rest:  # an unbuffered file may take only a part
                rest = rest[self._file.write(rest) :]
            size += len(block)
        self._file.flush()
        self._torn, self._written = False, size


class CutOff(Exception):
    """The file ends, or is damaged, before its last record. All that came before is sound."""


def read_messages(file: BinaryIO, count: Callable[[int], None]) -> Iterator[tuple[str, int, bytes]]:
    """Topic, log time and content of each message after the magic, in file order; then maybe CutOff.

    `count` is told each chunk's size before that is unpacked, and may raise.
    """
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
            if opcode == Opcode.CHUNK:
                yield from _messages(_unpack_chunk(body, count), topics)
            elif opcode != Opcode.MESSAGE_INDEX:
                yield from _messages(head + body, topics)
    except (struct.error, McapError, zstandard.ZstdError, ValueError, OverflowError, RuntimeError):
        raise CutOff from None


def _unpack_chunk(body: bytes, count: Callable[[int], None]) -> bytes:
    chunk = records.Chunk.read(ReadDataStream(io.BytesIO(body)))
    if chunk.uncompressed_size > MAX_RECORD_BYTES:
        raise CutOff
    count(chunk.uncompressed_size)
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
