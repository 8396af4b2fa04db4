import math
import os
import time
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import serial_messages as wire
from protocol.errors import BadInput
from protocol.serial_frames import FrameReader, frame
from sim_plant.plants import FunctionPlant
from sim_plant.pty_transport import FaultyLine, LineFaults, PtyTransport
from sim_plant.server import PlantServer


def transport_at(link, clock="host", **faults):
    return PtyTransport(wire.Identity(1, 1, 1, clock == "plant", 0), link, LineFaults(**faults))


def carry(direction):
    line, tally = FaultyLine(LineFaults(0.01, 0.02), direction), {"sent": 0, "lost": 0, "damaged": 0}
    for k in range(10_000):
        line.put(k.to_bytes(4), tally)
    return line.take(), tally


def test_a_frame_arrives_only_after_the_delay():
    line, sent = FaultyLine(LineFaults(delay=60), "a"), time.monotonic()
    line.put(b"x", {"sent": 0})
    assert line.take() == b"" and sent + 60 <= line.next_arrival <= time.monotonic() + 60


def test_a_line_does_what_it_counts_at_the_rates_asked():
    arrived, tally = carry("a")
    reader = FrameReader()
    assert len(reader.feed(arrived)) == 10_000 - tally["lost"] - tally["damaged"]
    assert reader.damaged == tally["damaged"] == pytest.approx(200, abs=45)
    assert tally["lost"] == pytest.approx(100, abs=30)
    assert carry("a")[0] == arrived != carry("b")[0]


def test_the_link_replaces_a_stale_one_and_goes_with_the_plant(tmp_path):
    link = tmp_path / "port"
    link.symlink_to("/dev/pts/99999")
    with closing(transport_at(link)):
        assert link.is_char_device()
    assert not os.path.lexists(link)


def test_the_link_never_replaces_a_users_file(tmp_path):
    (tmp_path / "rig.toml").write_text("mine")
    (tmp_path / "alias").symlink_to("rig.toml")
    for name in ("rig.toml", "alias"):
        with pytest.raises(BadInput, match="Choose another path"):
            transport_at(tmp_path / name)
        assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("faults", [{"loss": 0.6, "damage": 0.6}, {"damage": math.nan}, {"delay": -1}])
def test_impossible_faults_are_refused(tmp_path, faults):
    with pytest.raises(BadInput, match=f"--{next(iter(faults))}"):
        transport_at(tmp_path / "port", **faults)


floats = st.floats(width=32)
host_messages = st.one_of(
    st.binary(min_size=1, max_size=20),
    st.just(wire.hello_layout(1).pack(wire.HELLO, 1, 0.01, 1.0, 0.0)),
    st.builds(wire.hello_layout(1).pack, st.just(wire.HELLO), st.just(1), floats, floats, floats),
    st.builds(
        wire.input_layout(1).pack, st.integers(1, 5), st.integers(0, 255), st.integers(0, 65535), floats
    ),
)


@given(st.lists(host_messages, max_size=12), st.sampled_from(["host", "plant"]))
def test_after_any_messages_it_still_answers_a_query(tmp_path_factory, messages, clock):
    link = tmp_path_factory.getbasetemp() / "port"
    plant = FunctionPlant(lambda u: 1e30 * u, 1, 0.0)  # soon too large for a 32-bit float
    with closing(transport_at(link, clock)) as transport:
        server, reader = PlantServer(plant, transport, clock, None), FrameReader()
        host = os.open(link, os.O_RDWR | os.O_NOCTTY)
        last = wire.input_layout(1).pack(wire.INPUT, 0, 0, 0.0), bytes([wire.QUERY])
        os.write(host, b"".join(map(frame, (*messages, *last))))
        receive, transport.receive = transport.receive, lambda _: receive(0.001)
        while transport.counters["inputs"]["sent"] + transport.counters["other"]["sent"] < len(messages) + 2:
            server.turn()
        for _ in range(len(messages) + 2):
            server.turn()
        while wire.Identity(1, 1, 1, clock == "plant", 0).pack(wire.IDENTITY) not in reader.feed(
            os.read(host, 99)
        ):
            pass
        os.close(host)
    assert reader.damaged == 0
