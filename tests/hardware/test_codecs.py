"""The C and Python codecs against each other, and against the vectors on the protocol's page."""

import random
import re
import subprocess

import pytest

from protocol.serial_frames import MAX_MESSAGE, FrameReader, frame
from tests.hardware.toolchain import HERE, build_sanitized

FULL_SIZE = f"-DETALOOP_MAX_RECEIVED={MAX_MESSAGE}"
FIRMWARE_MAX_MESSAGE = 42


def run_c(mode, data, *defines):
    program = build_sanitized("codec_check", *defines)
    result = subprocess.run([program, mode], input=data, capture_output=True, timeout=120)
    assert (result.returncode, result.stderr) == (0, b"")
    return result.stdout


def c_seal(messages):
    return run_c("seal", b"".join(bytes([len(message)]) + message for message in messages), FULL_SIZE)


def c_read(stream, defines=(FULL_SIZE,)):
    *lines, damaged = run_c("read", stream, *defines).decode().split()
    return [bytes.fromhex(line) for line in lines], int(damaged)


def python_read(stream):
    reader = FrameReader()
    return [
        m for at in range(0, len(stream), 1000) for m in reader.feed(stream[at : at + 1000])
    ], reader.damaged


def random_message(rng, longest=MAX_MESSAGE):
    length = rng.choice([1, longest, rng.randint(1, longest), rng.randint(1, 30)])
    alphabet = rng.choice([range(256), range(1, 256), [0], [0, 1, 255]])
    return bytes(rng.choices(alphabet, k=length))


def mangle(rng, body):
    at, length = rng.randrange(len(body)), rng.randint(1, 8)
    return rng.choice(
        [
            body[:at] + bytes([body[at] ^ 1 << rng.randrange(8)]) + body[at + 1 :],
            body[:at] + rng.randbytes(length) + body[at + length :],
            body[:at] + rng.randbytes(length) + body[at:],
            body[:at] + body[at + length :],
            body[:at],
            body + body,
        ]
    )


def test_both_match_the_published_vectors():
    page = (HERE.parents[1] / "docs/protocols.md").read_text()
    rows = re.findall(r"\| `([0-9a-f ]+)` \| `(00 [0-9a-f ]+)` \|", page)
    messages, frames = ([bytes.fromhex(text) for text in column] for column in zip(*rows, strict=True))
    assert len(rows) >= 8
    assert list(map(frame, messages)) == frames
    assert c_seal(messages) == b"".join(frames)
    assert c_read(b"".join(frames)) == python_read(b"".join(frames)) == (messages, 0)


def test_they_agree_on_random_frames():
    rng = random.Random(1)
    messages = [random_message(rng) for _ in range(10_000)]
    stream = c_seal(messages)
    assert stream == b"".join(map(frame, messages))
    assert c_read(stream) == python_read(stream) == (messages, 0)


def test_every_change_of_one_byte_costs_that_frame_alone():
    victim, witness = frame(bytes.fromhex("83 0700 0700 00 00 0000c03f 0000003f")), b"witness"
    changed = [
        victim[:at] + bytes([value]) + victim[at + 1 :] + frame(witness)
        for at in range(len(victim))
        for value in range(256)
        if value != victim[at]
    ]
    stream = b"".join(changed)
    assert c_read(stream) == python_read(stream) == ([witness] * len(changed), len(changed))


@pytest.mark.slow
@pytest.mark.parametrize(("longest", "defines"), [(MAX_MESSAGE, (FULL_SIZE,)), (FIRMWARE_MAX_MESSAGE, ())])
def test_neither_accepts_a_damaged_frame(longest, defines):
    rng, stream, intact = random.Random(2), bytearray(), []
    for _ in range(50_000):
        message = random_message(rng, longest)
        body = frame(message)[1:-1]
        mangled = mangle(rng, body) if rng.random() < 0.9 else body
        stream += b"\0" + mangled + b"\0"
        intact += [message] * mangled.split(b"\0").count(body)
    result = c_read(bytes(stream), defines)
    assert result == python_read(bytes(stream))
    assert result[0] == intact


def test_neither_finds_a_message_in_noise():
    rng = random.Random(3)
    stream = rng.randbytes(2_000_000) + bytes(rng.choices([0, 1, 2, 5, 254, 255], k=500_000))
    stream += b"\x01" * 70_000 + b"\0" + b"\xff" * 70_000 + b"\0" + frame(b"") + frame(bytes(MAX_MESSAGE + 1))
    result = c_read(stream)
    assert result == python_read(stream) == c_read(stream, ())
    assert result[0] == []


def test_the_firmware_drops_a_frame_too_long_for_it():
    fits = b"x" * FIRMWARE_MAX_MESSAGE
    assert c_read(frame(fits + b"x") + frame(fits), ()) == ([fits], 1)
