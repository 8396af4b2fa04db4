"""The run log's writer, judged by the mcap package's own reader."""

import contextlib
import errno
import io
import json
import math
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jsonschema.validators import validator_for
from mcap.exceptions import EndOfFile
from mcap.reader import NonSeekingReader, make_reader

from protocol import mcap_file
from protocol.runlog import RunLogWriter
from protocol.runlog_schemas import SCHEMAS
from tests.analysis.run_logs import header, ticks, time_of, write_log
from tests.support.viewer import faults_for_lichtblick, indexed_messages


def strict_json(data):
    return json.loads(data, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def messages(data, topic):
    reader = NonSeekingReader(io.BytesIO(data), validate_crcs=True)
    found = []
    with contextlib.suppress(EndOfFile):
        for _, _, message in reader.iter_messages([topic], log_time_order=False):
            found.append(strict_json(message.data))
    return found


def test_a_finished_log_has_schemas_statistics_and_the_rig_file(tmp_path):
    event = ("/state", {"k": 1, "state": "fault", "cause": 'said "no"'})
    path = write_log(tmp_path / "a.mcap", ticks([1.0, 2.0], [3.0, 4.0]), event, rig_text="# é\n")
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        statistics = reader.get_summary().statistics
        found = {
            channel.topic: (schema, channel, message) for schema, channel, message in reader.iter_messages()
        }
    assert (statistics.message_count, statistics.message_start_time) == (4, time_of(0))
    for schema, channel, message in found.values():
        assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
        assert json.loads(message.data).keys() == json.loads(schema.data)["properties"].keys()
    run = json.loads(found["/run"][2].data)
    assert (run["format"], run["rig_text"], run["Qy"]) == (1, "# é\n", [[100]])
    assert found["/tick"][2].log_time == time_of(1)
    assert json.loads(found["/state"][2].data) == event[1]


@given(st.lists(st.floats(), min_size=1, max_size=20))
def test_floats_come_back_exactly_and_the_rest_are_null(values):
    file = io.BytesIO()
    writer = RunLogWriter(file, "", header())
    writer.ticks(
        [(1, k, "idle", True, None, v, (v,), np.array([v]), [v], None) for k, v in enumerate(values)]
    )
    writer.event("/learning", 1, {"k": 0, "expected_excess": values[0]})
    writer.flush()
    wanted = [repr(value if math.isfinite(value) else None) for value in values]
    found = messages(file.getvalue(), "/tick")
    assert [repr(tick["u"][0]) for tick in found] == [repr(tick["y"][0]) for tick in found] == wanted
    assert repr(messages(file.getvalue(), "/learning")[0]["expected_excess"]) == wanted[0]


def test_everything_flushed_survives_a_kill(tmp_path):
    script = """
import os, signal, sys
from protocol.runlog import RunLogWriter
from tests.analysis.run_logs import header, ticks
writer = RunLogWriter(open(sys.argv[1], "wb"), "", header())
writer.ticks(ticks(range(500), range(500)))
writer.flush()
writer.ticks(ticks([0], [0], first=500))
os.kill(os.getpid(), signal.SIGKILL)
"""
    path = tmp_path / "a.mcap"
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert [tick["y"] for tick in messages(path.read_bytes(), "/tick")] == [[k] for k in range(500)]


class SmallDisk(io.FileIO):
    room = 10**9

    def write(self, data):
        if self.tell() >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data[: self.room - self.tell()])


@pytest.mark.parametrize("wrap", [lambda raw: raw, io.BufferedWriter])
@pytest.mark.parametrize("count", [3, 3000])
def test_a_disk_that_fills_and_is_cleared_leaves_a_sound_log(tmp_path, wrap, count):
    disk = SmallDisk(tmp_path / "a.mcap", "w")
    with wrap(disk) as file:
        writer = RunLogWriter(file, "", header())
        disk.room = disk.tell() + 40
        writer.ticks(ticks(np.sin(range(count)), np.cos(range(count))))
        for _ in range(2):
            with pytest.raises(OSError, match="No space"):
                writer.flush()
        disk.room = 10**9
        writer.ticks(ticks([0], [0], first=count))
        writer.finish()
    found = messages((tmp_path / "a.mcap").read_bytes(), "/tick")
    assert [tick["k"] for tick in found] == list(range(count + 1))
    assert len(indexed_messages(tmp_path / "a.mcap")) == 1 + len(found)


def test_memory_does_not_grow_with_the_run(tmp_path):
    rows = ticks([1.0], [2.0])
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = RunLogWriter(file, "", header())
        sizes = []
        tracemalloc.start()
        for _ in range(2):
            for _ in range(1500):
                writer.ticks(rows)
                writer.flush()
            sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 1500 * 8  # less than a pointer per flush


def test_lichtblick_accepts_the_schema_of_every_topic(tmp_path):
    with write_log(tmp_path / "a.mcap").open("rb") as file:
        stored = [json.loads(schema.data) for schema in make_reader(file).get_summary().schemas.values()]
    assert [faults_for_lichtblick(schema) for schema in stored] == [[]] * 10
    assert sum(bool(faults_for_lichtblick(exact)) for exact in SCHEMAS.values()) == 9  # so the rules bite


@pytest.mark.parametrize("sample", [[1.0], [math.nan], ["hot"]])
def test_a_validator_takes_nulls_and_matrices_and_refuses_what_is_wrong(tmp_path, sample):
    tick = (time_of(0), 0, "idle", True, None, 1.0, [0.0], sample, [0.0], None)
    with write_log(tmp_path / "a.mcap", [tick]).open("rb") as file:
        found = [(json.loads(s.data), json.loads(m.data)) for s, _, m in make_reader(file).iter_messages()]
    errors = [error for schema, data in found for error in validator_for(schema)(schema).iter_errors(data)]
    assert len(found) == 2 and [error.instance for error in errors] == ["hot"] * (sample == ["hot"])


batches = st.tuples(
    st.sampled_from(["/tick", "/state", "/gain"]),
    st.lists(st.tuples(st.integers(1, 2**63), st.binary(max_size=40)), max_size=6),
    st.booleans(),
)


@given(st.lists(batches, max_size=12))
def test_the_index_leads_to_every_message_whatever_their_order(tmp_path_factory, batches):
    path = tmp_path_factory.getbasetemp() / "any.mcap"
    with path.open("wb") as file, pytest.MonkeyPatch.context() as patch:
        patch.setattr(mcap_file, "CHUNK_BYTES", 150)
        patch.setattr(mcap_file, "_INDEX_BYTES_IN_MEMORY", 200)
        writer = mcap_file.McapWriter(file, SCHEMAS)
        for topic, batch, flush in batches:
            writer.add(topic, [time for time, _ in batch], [data for _, data in batch])
            if flush:
                writer.flush()
        writer.finish()
    wanted = [(topic, time, data) for topic, batch, _ in batches for time, data in batch]
    assert sorted(indexed_messages(path)) == sorted(wanted)


def write_chunks(writer, first, count):
    for k in range(first, first + count):
        writer.ticks(ticks([k], [k], first=k))
        writer.flush()


def test_an_index_that_cannot_be_stored_for_a_while_costs_nothing_and_leaves_no_file(tmp_path):
    with (tmp_path / "a.mcap").open("wb") as file:
        writer = RunLogWriter(file, "", header(), index_folder=tmp_path / "later")
        write_chunks(writer, 0, 200)
        (tmp_path / "later").mkdir()
        write_chunks(writer, 200, 200)
        foreseen = writer.size
        assert list((tmp_path / "later").iterdir()) == []
        writer.finish()
        assert 0 < file.tell() - foreseen < 20_000  # the schemas
    assert len(indexed_messages(tmp_path / "a.mcap")) == 401


@pytest.mark.parametrize(("room", "indexes"), [(20_000, 0), (100, 501)])
def test_a_disk_that_fills_at_the_end_gives_a_finished_log(tmp_path, room, indexes):
    """With room for the summary alone it ends unindexed. With none, it can be finished later."""
    with SmallDisk(tmp_path / "a.mcap", "w") as disk:
        writer = RunLogWriter(disk, "", header())
        write_chunks(writer, 0, 500)
        disk.room = disk.tell() + room
        if indexes:
            with pytest.raises(OSError, match="No space"):
                writer.finish()
            disk.room = 10**9
        writer.finish()
    with (tmp_path / "a.mcap").open("rb") as file:
        reader = make_reader(file)
        assert (len(reader.get_summary().chunk_indexes), len(list(reader.iter_messages()))) == (indexes, 501)
