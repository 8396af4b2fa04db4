"""What a log viewer asks of an MCAP file, stated with the mcap package's own records."""

import io

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.reader import NonSeekingReader, SeekingReader
from mcap.stream_reader import get_chunk_data_stream


def faults_for_lichtblick(schema, path=""):
    """The fields for which Lichtblick would drop a topic.

    Each must have a single type: a scalar, an object that lists its properties, or an array of either.
    """
    if schema.get("type") == "array":
        schema = schema.get("items", {})
    if schema.get("type") == "object" and "properties" in schema:
        fields = schema["properties"].items()
        return [fault for name, field in fields for fault in faults_for_lichtblick(field, f"{path}.{name}")]
    is_scalar = schema.get("type") in ("boolean", "integer", "number", "string")
    return [] if path and is_scalar and not schema.keys() & {"oneOf", "contentEncoding"} else [path]


def _record_at(data, offset, opcode):
    """A stream at the record's fields, and its length with and without its head."""
    length = int.from_bytes(data[offset + 1 : offset + 9], "little")
    assert data[offset] == opcode
    return ReadDataStream(io.BytesIO(data[offset + 9 : offset + 9 + length])), 9 + length, length


def _messages_of(data, index):
    stream, size, _ = _record_at(data, index.chunk_start_offset, Opcode.CHUNK)
    chunk = records.Chunk.read(stream)
    assert (size, len(chunk.data)) == (index.chunk_length, index.compressed_size)
    assert (chunk.compression, chunk.uncompressed_size) == (index.compression, index.uncompressed_size)
    stream, length = get_chunk_data_stream(chunk, validate_crc=True)
    content, found, end = stream.read(length), [], index.chunk_start_offset + size
    for channel, offset in index.message_index_offsets.items():
        stream, size, _ = _record_at(data, offset, Opcode.MESSAGE_INDEX)
        places = records.MessageIndex.read(stream)
        assert (offset, places.channel_id) == (end, channel)
        end += size
        for time, place in places.records:
            stream, _, length = _record_at(content, place, Opcode.MESSAGE)
            found.append(records.Message.read(stream, length))
            assert (found[-1].channel_id, found[-1].log_time) == (channel, time)
    assert end == index.chunk_start_offset + index.chunk_length + index.message_index_length
    times = [message.log_time for message in found]
    for stated in (index, chunk):
        assert (stated.message_start_time, stated.message_end_time) == (min(times), max(times))
    return found


def indexed_messages(path):
    """(topic, time, content) of all that the indexes lead to, which must be all that the file holds.

    The seeking reader alone would prove little: it skips the message indexes, and with no chunk index it
    reads from the start.
    """
    data = path.read_bytes()
    seeking = SeekingReader(io.BytesIO(data), validate_crcs=True)
    summary = seeking.get_summary()
    found = [
        (summary.channels[message.channel_id].topic, message.log_time, message.data)
        for index in summary.chunk_indexes
        for message in _messages_of(data, index)
    ]
    for reader in (seeking, NonSeekingReader(io.BytesIO(data))):
        assert sorted(found) == sorted((c.topic, m.log_time, m.data) for _, c, m in reader.iter_messages())
    statistics, times = summary.statistics, [time for _, time, _ in found] or [0]
    assert (statistics.message_count, statistics.chunk_count) == (len(found), len(summary.chunk_indexes))
    assert (statistics.message_start_time, statistics.message_end_time) == (min(times), max(times))
    return found
