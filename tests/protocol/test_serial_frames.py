import tracemalloc

from hypothesis import given
from hypothesis import strategies as st

from protocol import serial_messages as wire
from protocol.serial_frames import FRAME_OVERHEAD, MAX_MESSAGE, FrameReader, frame

messages = st.binary(min_size=1, max_size=MAX_MESSAGE)


def test_the_crc_is_the_standard_crc32():
    assert frame(b"123456789") == b"\x00\x0e123456789" + (0xCBF43926).to_bytes(4, "little") + b"\x00"


@given(st.lists(messages, max_size=5), st.integers(1, 300))
def test_messages_come_back_however_the_stream_is_cut(sent, size):
    stream, reader = b"".join(map(frame, sent)), FrameReader()
    assert len(stream) == sum(len(message) + FRAME_OVERHEAD for message in sent)
    assert [m for at in range(0, len(stream), size) for m in reader.feed(stream[at : at + size])] == sent
    assert reader.damaged == 0


@given(st.binary(max_size=600), messages)
def test_the_frame_after_any_rubbish_is_found(rubbish, message):
    assert FrameReader().feed(rubbish + frame(message))[-1] == message


def test_a_stream_without_a_delimiter_takes_bounded_memory():
    reader, chunk = FrameReader(), b"\x01" * 4096
    tracemalloc.start()
    for _ in range(1000):
        reader.feed(chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * len(chunk)
    assert reader.feed(frame(b"next")) == [b"next"]
    assert reader.damaged == 1


@given(st.integers(0, 2**53), st.integers(-32768, 32767))
def test_a_short_number_unwraps(near, offset):
    assert wire.unwrap((near + offset) & 0xFFFF, near) == near + offset


def test_the_largest_sample_fits_a_frame():
    assert wire.sample_layout(wire.MAX_CHANNELS, wire.MAX_CHANNELS).size <= MAX_MESSAGE


@given(st.binary(max_size=9))
def test_any_identity_is_sane_or_refused(body):
    identity = wire.Identity.unpack(bytes([wire.IDENTITY, wire.VERSION]) + body)
    assert identity is None or (
        len(body) == 7 and identity.inputs and identity.outputs and identity.period >= 0
    )
