import re
import time
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import pytest

from drivers import port_list, serial_link, serial_probe
from drivers.link import LinkError, LinkSettings, PlantInfo, SafeInput
from drivers.serial_link import SerialLink
from drivers.serial_port import check_round_trip
from protocol import serial_messages as wire
from protocol.serial_frames import FrameReader, frame
from tests.hardware.software_board import SoftwareBoard
from tests.hardware.tclab_board import TCLabBoard
from tests.hardware.terminal import Responder, show_as_usb, wait_until

PATIENCE = 20


def link_to(port, **changes):
    settings = LinkSettings("serial", port, period=0.05, timeout=10.0, u_safe=(0.0,))
    return closing(SerialLink(replace(settings, **changes)))


def exchange(link, k, u):
    link.send(k, [u])
    return link.receive(PATIENCE)


def scripted(path, on_input=lambda k: b"", version=wire.VERSION):
    """A device with one input and one output, which shakes hands properly."""
    reader, identity = FrameReader(), wire.Identity(version, 1, 1, True, 0.05)

    def answer(message):
        if message[0] in (wire.QUERY, wire.HELLO):
            return frame(identity.pack(wire.IDENTITY if message[0] == wire.QUERY else wire.WELCOME))
        k = int.from_bytes(message[2:4], "little")
        return {wire.PROBE: lambda k: sample(k, wire.ECHO), wire.INPUT: on_input}.get(
            message[0], lambda _: b""
        )(k)

    return Responder(path, lambda data: b"".join(map(answer, reader.feed(data))))


def sample(k, kind=wire.SAMPLE):
    return frame(wire.sample_layout(1, 1).pack(kind, k, k, 0, 0, 1.0, 2.0))


def test_an_exchange_keeps_its_numbers_past_the_wires_16_bits():
    with SoftwareBoard() as board, link_to(board.port) as link:
        assert link.open(PATIENCE) == PlantInfo(1, 2, "host")
        assert board.applied == []
        first = 5 * 2**16 - 2
        assert exchange(link, first, 0.5) == (first, [0, 0], [0.5], first)
        for k in range(first + 1, first + 5):
            assert exchange(link, k, 0.5) == (k, [0.5, -0.5], [0.5], k)
        assert link.receive(0) is None


def test_stop_applies_the_safe_input_and_a_later_input_resumes():
    with SoftwareBoard(clock="plant") as board, link_to(board.port, u_safe=(0.25,)) as link:
        assert link.open(PATIENCE) == PlantInfo(1, 2, "plant", 0.05)
        assert exchange(link, 0, 1.0)[2] == [1.0]
        link.stop()
        wait_until(lambda: link.receive(PATIENCE)[2] == [0.25])
        link.send(9, [2.0])
        wait_until(lambda: link.receive(PATIENCE)[2:] == ([2.0], 9))


def test_inputs_that_come_after_the_timeout_are_refused():
    with SoftwareBoard(clock="plant") as board, link_to(board.port, timeout=0.2) as link:
        link.open(PATIENCE)
        link.send(0, [1.0])
        wait_until(lambda: board.applied[-1:] == [0.0])
        link.send(1, [2.0])
        with pytest.raises(LinkError, match="host was silent"):
            wait_until(lambda: link.receive(PATIENCE) is None)
    assert 2.0 not in board.applied


def test_the_counters_match_what_was_injected():
    with SoftwareBoard(loss=0.03, damage=0.03, seed=1) as board, link_to(board.port) as link:
        link.open(PATIENCE)
        answered = set()
        for k in range(1000):
            link.send(k, [float(k)])
            while (got := link.receive(0.005)) and (answered.add(got[0]) or got[0] < k):
                assert got[2] == [got[0]]
        while k not in answered:  # the board's counts come with a sample, so end on one
            link.send(k := k + 1, [0.0])
            while got := link.receive(0.5):
                answered.add(got[0])
    inputs, samples = (board.transport.counters[kind] for kind in ("inputs", "samples"))
    assert min(inputs["lost"], inputs["damaged"], samples["lost"], samples["damaged"]) > 10
    assert link.counters["damaged_inputs"] == inputs["damaged"]
    assert link.counters["missed_inputs"] == inputs["damaged"] + inputs["lost"]
    assert link.counters["damaged_samples"] == samples["damaged"]
    assert len(answered) == samples["sent"] - samples["lost"] - samples["damaged"]


@pytest.mark.parametrize("seed", range(3))
def test_the_handshake_survives_a_bad_line(seed):
    with SoftwareBoard(loss=0.05, damage=0.1, seed=seed) as board, link_to(board.port) as link:
        assert link.open(PATIENCE).outputs == 2


def test_a_lost_first_input_is_repeated(tmp_path):
    replies = iter([b"", sample(0)])
    with (
        scripted(tmp_path / "port", lambda _: next(replies, b"")) as board,
        link_to(board.port, timeout=0.4) as link,
    ):
        link.open(PATIENCE)
        link.send(0, [1.0])
        assert wait_until(lambda: link.receive(0.02))[0] == 0


def test_text_and_unknown_messages_between_frames_cost_no_sample(tmp_path):
    chatter = b"debug: 42\r\n" + frame(b"\xf0new")
    with scripted(tmp_path / "port", lambda k: chatter + sample(k)) as board, link_to(board.port) as link:
        link.open(PATIENCE)
        assert [exchange(link, k, 0.0)[0] for k in range(3)] == [0, 1, 2]


def test_endless_noise_does_not_hold_up_the_loop(tmp_path, monkeypatch):
    with scripted(tmp_path / "port") as board, link_to(board.port) as link:
        link.open(PATIENCE)
        monkeypatch.setattr(link._port, "read", lambda _: b"noise\0")
        assert link.receive(0.0) is link.receive(0.02) is None


def test_a_sample_of_the_wrong_size_is_a_fault(tmp_path):
    with scripted(tmp_path / "port", lambda _: frame(b"\x83short")) as board, link_to(board.port) as link:
        link.open(PATIENCE)
        with pytest.raises(LinkError, match="bad sample"):
            exchange(link, 0, 0.0)


def test_a_slow_adapter_is_refused_and_the_period_named_works():
    with SoftwareBoard(delay=0.008) as board:
        with (
            link_to(board.port, period=0.01) as link,
            pytest.raises(LinkError, match="cannot carry") as caught,
        ):
            link.open(PATIENCE)
        period = float(re.search(r"Set period = (\S+) or more", str(caught.value))[1])
        assert period > 0.02
        assert board.applied == []
        with link_to(board.port, period=2 * period) as link:  # doubled, in case this machine is busy
            link.open(PATIENCE)
            assert link.counters["round_trip_us"] >= 16_000
        with link_to(board.port, period=0.01, lockstep=True) as link:
            link.open(PATIENCE)


@pytest.mark.parametrize(
    ("round_trip", "baud", "ending"),
    [
        (0.0395, 9600, "period = 0.055 or more, or set baud = 115200, in the rig file and in the sketch."),
        (0.0192, 115200, "latency_timer under /sys/bus/usb-serial/devices."),
        (0.009, 9600, "Set period = 0.013 or more."),  # faster than its baud rate, so that is not the cause
    ],
)
def test_the_remedy_for_a_slow_link_fits_its_cause(round_trip, baud, ending):
    with pytest.raises(LinkError) as caught:
        check_round_trip(round_trip, 0.01, SimpleNamespace(path="port", baud=baud, low_latency=False), 37)
    assert str(caught.value).endswith(ending)


def test_a_board_that_returns_under_another_name_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(port_list, "BY_ID", tmp_path)
    with scripted(tmp_path / "usb-Uno", sample) as board, link_to(first_name := board.device) as link:
        link.open(PATIENCE)
        board.unplug()
        with pytest.raises(LinkError, match="unplugged"):
            exchange(link, 0, 1.0)
        link.stop()
        board.plug_in()  # while the old name is still taken
        link.close()
        assert board.device != first_name
        link.open(PATIENCE)
        assert exchange(link, 1, 0.0)[0] == 1


def test_another_version_is_refused(tmp_path):
    with (
        scripted(tmp_path / "port", version=2) as board,
        link_to(board.port) as link,
        pytest.raises(LinkError, match="speaks version 2"),
    ):
        link.open(PATIENCE)


def test_the_wrong_number_of_inputs_is_refused():
    with (
        SoftwareBoard() as board,
        link_to(board.port, u_safe=(0.0, 0.0)) as link,
        pytest.raises(LinkError, match=r"has 1 input.*limits for 2"),
    ):
        link.open(PATIENCE)


def test_a_tclab_is_pointed_to_its_own_driver(tmp_path):
    with (
        TCLabBoard(tmp_path / "port") as board,
        link_to(board.port) as link,
        pytest.raises(LinkError, match='driver = "tclab"'),
    ):
        link.open(2)


def test_writing_never_blocks_on_a_board_that_has_stopped_reading(tmp_path):
    with scripted(tmp_path / "port") as board, link_to(board.port) as link:
        link.open(PATIENCE)
        board.turn = lambda: time.sleep(0.01)
        for k in range(20_000):
            link.send(k, [1.0])
        link.stop()
        reader, heard = FrameReader(), []
        wait_until(lambda: heard.extend(reader.feed(board.read(0))) or heard[-1:] == [bytes([wire.STOP])])
        assert len(heard) < 20_000


@pytest.mark.parametrize("clock", ["host", "plant"])
@pytest.mark.parametrize("faults", [{}, {"loss": 0.1, "damage": 0.1, "seed": 2}])
def test_a_stop_is_confirmed_by_the_input_in_force(clock, faults):
    with SoftwareBoard(clock=clock, **faults) as board, link_to(board.port, u_safe=(0.1,)) as link:
        link.open(PATIENCE)
        wait_until(lambda: link.send(0, [1.0]) or 1.0 in board.applied)
        assert link.confirm_stop() is SafeInput.CONFIRMED
        assert board._server._u == pytest.approx([0.1])


@pytest.mark.parametrize("trouble", ["keeps its input", "hangs", "is unplugged"])
def test_without_the_boards_word_a_stop_is_not_confirmed(tmp_path, monkeypatch, trouble):
    monkeypatch.setattr(serial_link, "CONFIRM_PATIENCE", 0.3)
    with scripted(tmp_path / "port", sample) as board, link_to(board.port) as link:
        link.open(PATIENCE)
        assert exchange(link, 0, 2.0)[2] == [2.0]
        if trouble == "hangs":
            board.turn = lambda: time.sleep(0.01)
        elif trouble == "is unplugged":
            board.unplug()
        assert link.confirm_stop() is SafeInput.UNCONFIRMED
        link.close()
        assert link.confirm_stop() is SafeInput.UNCONFIRMED


def test_a_device_that_has_no_bootloader_is_not_kept_waiting(tmp_path, monkeypatch):
    def await_boot(probe, _):
        answer = original(probe, PATIENCE)
        assert answer or probe._sketch_runs, "it waited in silence to the end"
        return answer

    original = serial_probe.Probe._await_boot
    monkeypatch.setattr(serial_probe.Probe, "_await_boot", await_boot)
    with SoftwareBoard() as board, link_to(board.port) as link:
        for _ in range(2):
            assert link.open(PATIENCE).outputs == 2
            link.close()
    with scripted(tmp_path / "port") as board, link_to(board.port) as link:
        show_as_usb(monkeypatch, board.device)
        assert link.open(PATIENCE).outputs == 1
