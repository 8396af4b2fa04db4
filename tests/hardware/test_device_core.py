"""The firmware's portable core, under sanitizers, on scripted times and bytes (see device_check.c)."""

import math
import random
import struct
import subprocess

import pytest

from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from protocol.serial_messages import Fault
from tests.hardware.toolchain import build_sanitized

OWN_SAFE, HOST_SAFE = (0.25, 10.0), (0.0, 11.0)
STOP, WAIT = frame(bytes([wire.STOP])), b""


def hello(period=0.01, timeout=0.05, u_safe=HOST_SAFE, version=wire.VERSION):
    return frame(wire.hello_layout(len(u_safe)).pack(wire.HELLO, version, period, timeout, *u_safe))


def drive(k, u=(1.0, 15.0), sequence=None, kind=wire.INPUT):
    return frame(wire.input_layout(len(u)).pack(kind, k % 256 if sequence is None else sequence, k, *u))


class Run:
    def __init__(self, *script):
        """Each step is (microseconds, bytes received)."""
        text = "".join(f"{time} {data.hex() or '-'}\n" for time, data in script)
        program = build_sanitized("device_check")
        result = subprocess.run([program], input=text, capture_output=True, text=True, timeout=120)
        assert (result.returncode, result.stderr) == (0, "")
        self.writes, self.sent = [], []
        for time, what, *rest in map(str.split, result.stdout.splitlines()):
            if what == "u":
                self.writes.append((int(time), tuple(map(float, rest))))
            else:
                (message,) = FrameReader().feed(bytes.fromhex(rest[0]))
                self.sent.append(message)
        self.faults = [message[1] for message in self.sent[1:] if message[0] == wire.FAULT]
        self.samples = [wire.sample_layout(2, 3).unpack(m)[1:] for m in self.sent if m[0] == wire.SAMPLE]


def test_it_starts_safe_says_so_and_obeys_no_input_before_a_hello():
    run = Run((1, drive(0)), (100_000, WAIT))
    assert run.writes == [(0, OWN_SAFE)]
    assert run.sent == [bytes([wire.FAULT, Fault.NO_SESSION])] * 2


def test_the_handshake_moves_nothing():
    run = Run((1, frame(bytes([wire.QUERY]))), (2, hello()), (3, drive(9, kind=wire.PROBE)), (10**7, WAIT))
    assert run.writes == [(0, OWN_SAFE)]
    assert [message[0] for message in run.sent[1:]] == [wire.IDENTITY, wire.WELCOME, wire.ECHO]
    assert wire.Identity.unpack(run.sent[2]) == (1, 2, 3, True, pytest.approx(0.01))


@pytest.mark.parametrize("start", [0, 2**31 - 15_000, 2**32 - 15_000])
def test_an_input_waits_for_the_edge_and_a_late_one_is_reported(start):
    script = [(0, hello() + drive(65535, sequence=0)), (3000, drive(0, (2.0, 20.0), sequence=1))]
    script += [(time, WAIT) for time in (9_999, 10_000, 19_999, 20_000)]
    run = Run(*[(start + time, data) for time, data in script])
    assert [(time - start, u[0]) for time, u in run.writes[1:]] == [(0, 1.0), (10_000, 2.0), (20_000, 2.0)]
    assert [(s[0], s[1], s[-2]) for s in run.samples] == [(65535, 65535, 1.0), (0, 0, 2.0), (1, 0, 2.0)]
    assert run.samples[0][4:6] == (1.5, -2.0)
    assert math.isnan(run.samples[0][6])


def test_missed_edges_are_skipped_and_keep_the_phase():
    run = Run((0, hello() + drive(0)), (35_000, WAIT), (35_001, WAIT), (39_999, WAIT), (40_000, WAIT))
    assert [sample[0] for sample in run.samples] == [0, 3, 4]


@pytest.mark.parametrize(
    ("asked", "applied"),
    [((5.0, -5.0), (2.0, 10.0)), ((math.nan, math.inf), HOST_SAFE), ((-1e38, 12.5), (-1.0, 12.5))],
)
def test_inputs_are_clamped_and_reported_as_applied(asked, applied):
    run = Run((0, hello() + drive(0, asked)))
    assert run.writes[-1][1] == run.samples[0][-2:] == applied


def test_silence_latches_the_safe_input_until_a_new_hello():
    script = [
        (0, hello() + drive(0)),
        (49_999, frame(bytes([wire.QUERY]))),
        (50_000, WAIT),
        (60_000, drive(1)),
    ]
    run = Run(*script, (70_000, STOP + drive(2)), (80_000, hello() + drive(3)))
    assert run.writes[-3:] == [(50_000, HOST_SAFE), (70_000, HOST_SAFE), (80_000, (1.0, 15.0))]
    assert run.faults == [Fault.TIMED_OUT] * 3


def test_stop_acts_at_once_drops_the_waiting_input_and_does_not_latch():
    run = Run(
        (0, hello() + drive(0)), (10, drive(1)), (20, STOP), (10_000, WAIT), (10**6, WAIT), (10**7, drive(7))
    )
    assert run.writes[2:] == [(20, HOST_SAFE), (10_000, HOST_SAFE), (10**7, (1.0, 15.0))]
    assert [sample[0] for sample in run.samples] == [0, 1, 7]
    assert run.faults == []


def test_a_new_host_finds_the_plant_safe():
    assert Run((0, hello() + drive(0)), (10, hello()), (20_000, WAIT)).writes[-1] == (10, HOST_SAFE)


@pytest.mark.parametrize(
    ("greeting", "fault"),
    [
        (hello(version=2), Fault.BAD_HELLO),
        (hello(u_safe=(0.0,)), Fault.BAD_HELLO),
        (hello(period=1e-5), Fault.BAD_TIMING),
        (hello(period=math.nan), Fault.BAD_TIMING),
        (hello(timeout=0.01), Fault.BAD_TIMING),
        (hello(u_safe=(0.0, 0.0)), Fault.BAD_SAFE_INPUT),
        (hello(u_safe=(math.nan, 10.0)), Fault.BAD_SAFE_INPUT),
    ],
)
def test_a_bad_hello_is_refused(greeting, fault):
    run = Run((0, greeting + drive(0) + STOP))
    assert run.faults == [fault, Fault.NO_SESSION]
    assert {u for _, u in run.writes} == {OWN_SAFE}


def test_it_counts_damaged_and_missed_inputs():
    damaged = drive(2)[:5] + b"\x55" + drive(2)[6:]
    run = Run((0, hello() + drive(0)), (1, damaged + drive(3)), (10_000, WAIT))
    assert run.samples[-1][2:4] == (1, 2)


@pytest.mark.slow
def test_no_stream_of_frames_takes_an_input_past_the_limits():
    rng, now, script = random.Random(4), 0, []

    def number():
        return rng.choice(
            [rng.uniform(-30, 30), struct.unpack("f", rng.randbytes(4))[0], math.inf, 10.0, 0.01]
        )

    for _ in range(50_000):
        now += rng.choices([0, 100, 5000, rng.randrange(2**30)], [5, 5, 5, 0.1])[0]
        steps = [
            drive(
                rng.randrange(65536), (number(), number()), kind=rng.choice([wire.INPUT] * 5 + [wire.PROBE])
            ),
            hello(),
            hello(number(), number(), rng.choice([HOST_SAFE, (number(), number())])),
            frame(bytes([rng.randrange(8)]) + rng.randbytes(rng.randrange(50))),
            rng.randbytes(rng.randrange(50)),
        ]
        script.append((now, rng.choices(steps, [20, 1, 1, 4, 2])[0]))
    run = Run(*script)
    assert len(run.samples) > 1000
    assert all(-1 <= u[0] <= 2 and 10 <= u[1] <= 20 for _, u in run.writes)
