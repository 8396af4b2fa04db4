import json
import re

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.writer import CompressionType, IndexType, Writer

from controller.analysis import run_log as run_module
from controller.analysis.run_log import Channel, read_run
from protocol import runlog
from protocol.errors import BadInput, Refusal
from tests.analysis.run_logs import PERIOD, first_order_data, header, ticks, time_of, write_log


def test_a_run_comes_back_as_it_was_written(tmp_path):
    u, y = first_order_data(700)
    run = read_run(write_log(tmp_path / "a.mcap", ticks(u, y)))
    assert np.array_equal(run.u[:, 0], u) and np.array_equal(run.y[:, 0], y)
    assert run.outputs == (Channel("temperature", "°C"),)
    assert (run.rig_text, run.period, run.cut_off) == ("period = 0.01\n", PERIOD, False)
    assert run.in_state("exploring").all() and np.isnan(run.setpoint).all()
    assert run.time_ns[-1] == time_of(699) and run.seconds()[-1] == pytest.approx(6.99)


@pytest.mark.parametrize("sample", [[None], [], [1.0, 2.0], ["hot"], "hot", None, [[1.0]]])
def test_a_faulty_sample_is_nan(tmp_path, sample):
    bad = (time_of(1), 1, "fault", True, None, None, [0.0], sample, [0.0], None)
    run = read_run(write_log(tmp_path / "a.mcap", ticks([1], [2]), [bad]))
    assert np.array_equal(run.y, [[2], [np.nan]], equal_nan=True)


def test_a_cut_or_damaged_file_gives_a_true_beginning(tmp_path):
    u, y = first_order_data(40)
    parts = [ticks(u[k : k + 10], y[k : k + 10], first=k) for k in range(0, 40, 10)]
    data = write_log(tmp_path / "a.mcap", *parts, finish=False).read_bytes()
    opening = [chunk.start() for chunk in re.finditer(b"zstd", data)][1] - 41  # where the ticks' chunk begins
    lengths = set()
    for at in range(opening, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes(4096), data[:at] + b"\xff" + data[at + 1 :]):
            (tmp_path / "b.mcap").write_bytes(damaged)
            run = read_run(tmp_path / "b.mcap")
            assert run.cut_off and np.array_equal(run.y[:, 0], y[: len(run)])
            lengths.add(len(run))
    assert lengths == {0, 10, 20, 30, 40}
    first = data.index(b"zstd") - 41  # the header's chunk: an opcode, a length, and that many bytes
    for at in range(0, first + 9 + int.from_bytes(data[first + 1 : first + 9], "little"), 97):
        (tmp_path / "b.mcap").write_bytes(data[:at])
        with pytest.raises(BadInput, match=r"not an MCAP file|before its first message"):
            read_run(tmp_path / "b.mcap")


def test_dropped_ticks_are_a_break_and_take_their_time(tmp_path):
    run = read_run(write_log(tmp_path / "a.mcap", ticks([0, 0], [0, 0]), ticks([0, 0], [0, 0], first=10)))
    assert run.follows.tolist() == [False, True, False, True]
    assert run.seconds() == pytest.approx([0, 0.01, 0.1, 0.11])


def test_an_event_finds_its_tick_though_k_starts_again(tmp_path):
    zeros = np.zeros(10)
    again = [(time + 10**9, *rest) for time, *rest in ticks(zeros, zeros, follows=False)]
    path = tmp_path / "a.mcap"
    with path.open("wb") as file:
        writer = runlog.RunLogWriter(file, "", header())
        writer.ticks(ticks(zeros, zeros))
        writer.event("/state", time_of(7), {"k": 7})
        writer.event("/state", time_of(2) + 10**9, {"k": 2})
        writer.ticks(again)
        writer.event("/state", time_of(10) + 10**9, {"k": 10})
        writer.finish()
    run = read_run(path)
    assert [event.row for event in run.on("/state")] == [7, 12, 20]
    assert run.seconds()[10] == pytest.approx(1.0)


@pytest.mark.parametrize("options", [{"use_chunking": False}, {"compression": CompressionType.LZ4}, {}])
def test_a_log_rewritten_by_the_mcap_package_is_read(tmp_path, options):
    u, y = first_order_data(50)
    with (
        write_log(tmp_path / "a.mcap", ticks(u, y)).open("rb") as old,
        (tmp_path / "b.mcap").open("wb") as new,
    ):
        writer = Writer(new, **options)
        writer.start()
        ids = {topic: writer.register_channel(topic, "json", 0) for topic in ("/tick", "/run")}
        for _, channel, message in make_reader(old).iter_messages(log_time_order=False):
            writer.add_message(ids[channel.topic], message.log_time, message.data, 0)
        writer.finish()
    assert np.array_equal(read_run(tmp_path / "b.mcap").y[:, 0], y)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(runlog, "FORMAT", 2)
    with pytest.raises(BadInput, match=r"format 2.*Upgrade"):
        read_run(write_log(tmp_path / "a.mcap"))


def test_another_program_s_mcap_is_refused(tmp_path):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        writer.add_message(writer.register_channel("/camera", "cdr", 0), 1, b"\0", 1)
        writer.finish()
    with pytest.raises(BadInput, match="/run"):
        read_run(tmp_path / "a.mcap")


@pytest.mark.parametrize(
    ("topic", "message", "count", "outputs"),
    [("/other", bytes(2**20), 40, 1), ("/tick", b'{"k":0,"state":"idle","follows":true}', 10**4, 1000)],
    ids=["zeros", "ticks that stand for many numbers"],
)
def test_a_log_that_swells_is_refused(tmp_path, topic, message, count, outputs):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = Writer(file, index_types=IndexType.NONE)
        writer.start()
        first = json.dumps({**header(["u"], ["y"] * outputs), "format": 1}, default=list).encode()
        writer.add_message(writer.register_channel("/run", "json", 0), 1, first, 1)
        channel = writer.register_channel(topic, "json", 0)
        for _ in range(count):
            writer.add_message(channel, 1, message, 1)
        writer.finish()
    with pytest.raises(BadInput, match="over 100 times its size"):
        read_run(tmp_path / "a.mcap")


def test_a_log_of_a_wide_rig_at_rest_is_within_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(run_module, "_ALWAYS_ALLOWED", 0)
    rest, names = np.full((2000, 16), 1 / 3), list("abcdefghijklmnop")
    assert len(read_run(write_log(tmp_path / "a.mcap", ticks(rest, rest), head=header(names, names)))) == 2000


def test_a_log_beyond_the_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(run_module, "_memory", lambda: 10_000)
    with pytest.raises(Refusal, match="memory"):
        read_run(write_log(tmp_path / "a.mcap", ticks(*first_order_data(500))))
