"""The run log, telemetry and systemd, and the troubles that must never reach the loop."""

import contextlib
import json
import os
import resource
import signal
import socket
import struct
import subprocess
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from mcap.exceptions import EndOfFile
from mcap.reader import NonSeekingReader, make_reader

from tests.runtime.rigs import LAG, PUSH, law, pushing
from tests.support.processes import wait_for
from tests.support.tools import require
from tests.support.viewer import indexed_messages
from tests.support.wire_plant import WirePlant

NOISY = {"noise": 0.3}


def messages(path, topic):
    found = []
    with open(path, "rb") as file, contextlib.suppress(EndOfFile, struct.error):
        for _, channel, message in NonSeekingReader(file).iter_messages(log_time_order=False):
            found += [json.loads(message.data)] * (channel.topic == topic)
    return found


def log_path(daemon):
    return Path(daemon.wait_until(lambda s: s["log"]["path"])["log"]["path"])


def assert_undisturbed(plant, daemon):
    assert daemon.wait_ticks(20)["state"] == "regulating"
    exchanges = list(plant.exchanges)
    asked, u, y = (np.array([getattr(e, name) for e in exchanges]) for name in ("asked", "u", "y"))
    np.testing.assert_allclose(asked, law(PUSH, u, y))


def test_the_log_holds_the_rig_file_every_tick_every_state_and_every_gain(bench):
    plant, daemon = pushing(bench, plant_options=NOISY)
    path = log_path(daemon)
    tick = daemon.do("set_gain", gain={"K": [[0.1]]})["tick"]
    plant.wait_for_tick(tick)
    plant.tamper_once(lambda sample: [sample | {"y": [float("nan")]}])
    daemon.wait_for_state("fault")
    daemon.end()
    with path.open("rb") as file:
        assert make_reader(file).get_summary().statistics.message_count > len(plant.exchanges)
    assert len(indexed_messages(path)) > len(plant.exchanges)
    assert messages(path, "/run")[0]["rig_text"] == daemon.rig.read_text()
    assert [m["state"] for m in messages(path, "/state")] == ["idle", "regulating", "fault"]
    assert [(m["k"], m["gain"]["K"]) for m in messages(path, "/gain")] == [(0, [[0.5]]), (tick, [[0.1]])]
    assert [m["y"] for m in messages(path, "/tick")] == [*plant.column("y")[:-1].tolist(), [None]]
    assert json.loads(next(path.parent.glob(f"*-gain-{tick}.json")).read_text())["K"] == [[0.1]]


def test_after_kill_9_the_log_opens_and_equals_the_wire(bench):
    plant, daemon = pushing(bench, plant_options=NOISY)
    path = log_path(daemon)
    wait_for(lambda: len(messages(path, "/tick")) > 100)
    daemon.end(signal.SIGKILL)
    ticks = messages(path, "/tick")
    assert len(ticks) > 100
    assert [(m["k"], m["u"], m["y"]) for m in ticks] == [
        (e.k, e.u, e.y) for e in plant.exchanges[: len(ticks)]
    ]


@pytest.mark.slow
def test_a_full_disk_is_named_and_what_it_dropped_is_counted_in_the_log(bench):
    plant, daemon = pushing(bench, "--lockstep", plant_options=NOISY)
    path, unlimited = log_path(daemon), resource.RLIM_INFINITY
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (path.stat().st_size + 1000, unlimited))
    status = daemon.wait_until(lambda s: s["log"]["dropped"])
    assert "cannot write the log" in status["warnings"][0]
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    daemon.wait_until(lambda s: not s["log"]["problem"])
    assert_undisturbed(plant, daemon)
    daemon.end()
    ticks, dropped = messages(path, "/tick"), sum(m["count"] for m in messages(path, "/dropped"))
    assert dropped > 0 and sum(topic == "/tick" for topic, _, _ in indexed_messages(path)) == len(ticks)
    assert len(ticks) + dropped == ticks[-1]["k"] + 1


def fail_and_run_on(plant, daemon, before, after):
    """A fault between two long runs. Returns the number of the sample that caused it."""
    daemon.wait_ticks(before, timeout=200)
    plant.tamper_once(lambda sample: [sample | {"y": [99.0]}])
    daemon.wait_for_state("fault")
    plant.wait_ticks(5)
    daemon.do("reset")
    k = daemon.do("arm")["tick"]
    daemon.wait_ticks(after, timeout=200)
    return k


@pytest.mark.slow
def test_the_log_rotates_within_its_bound_and_keeps_the_ticks_around_a_fault(bench):
    (runs := bench.folder / "runs").mkdir()
    (old := runs / "rig-old.mcap").write_text("keep")
    log = {"min_free_megabytes": 0, "max_megabytes": 0.5}
    plant, daemon = pushing(bench, "--lockstep", plant_options=NOISY, log=log)
    armed_again = fail_and_run_on(plant, daemon, 25_000, 25_000)
    status = daemon.status()
    daemon.end()
    assert (status["log"]["dropped"], status["log"]["problem"], old.read_text()) == (0, None, "keep")
    parts = sorted(set(runs.glob("*.mcap")) - {old})
    assert 0.3e6 < sum(part.stat().st_size for part in parts) < 0.55e6
    ticks = {tick["k"]: tick for part in parts for tick in messages(part, "/tick")}
    (fault,) = (k for k, tick in ticks.items() if tick["y"] == [99.0])
    assert ticks.keys() >= {*range(fault - 500, fault + 100), *range(status["tick"] - 2000, status["tick"])}
    assert 0 not in ticks and armed_again + 5000 not in ticks
    assert all(
        messages(part, "/run") and messages(part, "/state") and messages(part, "/gain") for part in parts
    )
    assert sum(topic == "/tick" for part in parts for topic, _, _ in indexed_messages(part)) == len(ticks)
    assert bench.run("report", parts[-2], "--out", "part.html").returncode == 0


@pytest.mark.slow
def test_a_disk_that_is_short_of_room_gets_only_the_ticks_around_a_fault(bench):
    plant, daemon = pushing(bench, "--lockstep", plant_options=NOISY, log={"min_free_megabytes": 1e9})
    fail_and_run_on(plant, daemon, 6000, 3000)
    log = daemon.status()["log"]
    daemon.end()
    assert "min_free_megabytes" in log["problem"] and os.path.getsize(log["path"]) < 200_000
    ticks = {tick["k"]: tick for tick in messages(log["path"], "/tick")}
    (fault,) = (k for k, tick in ticks.items() if tick["y"] == [99.0])
    assert ticks.keys() >= set(range(fault - 1500, fault + 100))
    assert len(ticks) + sum(m["count"] for m in messages(log["path"], "/dropped")) >= len(plant.exchanges) - 1


def test_a_step_of_the_wall_clock_does_not_part_events_from_their_ticks(bench):
    step = (
        "import os, time\ntime.time_ns = lambda real=time.time_ns: real() + 10**15 * os.path.exists('step')"
    )
    (bench.folder / "sitecustomize.py").write_text(step)
    _, daemon = pushing(bench, env={"PYTHONPATH": str(bench.folder)})
    path = log_path(daemon)
    (bench.folder / "step").touch()
    tick = daemon.do("set_gain", gain={"K": [[0.1]]})["tick"]
    daemon.wait_ticks(5)
    daemon.end()
    with path.open("rb") as file:
        times = {
            (c.topic, json.loads(m.data).get("k")): m.log_time
            for _, c, m in make_reader(file).iter_messages()
        }
    assert abs(times["/gain", tick] - times["/tick", tick]) < 60e9


@pytest.mark.slow
@pytest.mark.parametrize(("number", "words"), [(signal.SIGKILL, "crashed"), (signal.SIGSTOP, "hung")])
def test_a_lost_learner_is_named_and_replaced_and_learning_goes_on(bench, number, words):
    plant = WirePlant(bench, **LAG)
    daemon = bench.daemon()
    os.kill(daemon.wait_for_state("idle")["processes"]["learner"], number)
    daemon.do("arm")
    status = daemon.wait_for_state("regulating", timeout=120)
    assert f"the learner {words}" in status["warnings"][0]
    assert (np.diff(plant.column("k")) == 1).all()


@pytest.mark.slow
def test_a_flooding_client_that_never_reads_is_named(bench):
    plant, daemon = pushing(bench, plant_options=NOISY)
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.rcvhwm = 0, 1
        client.connect(daemon.endpoint)

        def flood():
            with contextlib.suppress(zmq.Again):
                for _ in range(5000):
                    client.send(msgpack.packb({"command": "get_gain"}), zmq.DONTWAIT)
            return {"flooding", "slow"} <= set(" ".join(daemon.status()["warnings"]).split())

        wait_for(flood, daemon.status)
        assert_undisturbed(plant, daemon)


@pytest.mark.slow
def test_an_independent_subscriber_gets_the_documented_fields_and_a_stalled_one_costs_nothing(bench):
    channels = {"inputs": ["heater"], "input_units": ["%"], "outputs": ["speed"], "output_units": ["m/s"]}
    endpoint = f"ipc://{bench.folder}/telemetry.sock"
    plant, daemon = pushing(bench, "--lockstep", channels=channels, telemetry={"endpoint": endpoint})
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"")
        subscriber.connect(endpoint)
        assert subscriber.poll(60_000)
        (frame,) = subscriber.recv_multipart()
        daemon.wait_ticks(20_000, timeout=200)
    message = msgpack.unpackb(frame)
    exchange = plant.exchanges[message["k"]]
    assert abs(message.pop("timestamp") - os.path.getmtime(daemon.rig)) < 600
    assert message.pop("turnaround_us") > 0
    assert message == {
        "k": exchange.k,
        "u": exchange.u,
        "y": exchange.y,
        "xi": [0.0],
        "state": "regulating",
        "state_code": 3,
        "inputs": {"heater [%]": exchange.u[0]},
        "outputs": {"speed [m∕s]": exchange.y[0]},
    }


def test_start_up_and_status_say_what_real_time_was_not_obtained_and_how_to_get_it(bench):
    _, daemon = pushing(bench, realtime={"cpu": 4000, "max_overruns": 100})
    realtime = daemon.wait_until(lambda s: s["timing"]["realtime"]["missing"])["timing"]["realtime"]
    assert "realtime.cpu" in realtime["missing"][0]
    daemon.wait_for_output("running without CPU 4000")
    processes = daemon.status()["processes"]
    is_fifo = os.sched_getscheduler(processes["loop"]) == os.SCHED_FIFO
    assert is_fifo == ("SCHED_FIFO priority 40" in realtime["obtained"])
    assert {os.sched_getscheduler(processes[name]) for name in ("supervisor", "learner")} == {os.SCHED_OTHER}


@pytest.mark.slow
def test_systemd_hears_readiness_then_pings_then_nothing_once_the_loop_is_frozen(bench):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{bench.folder}")
        systemd.settimeout(60)
        env = {"NOTIFY_SOCKET": f"@{bench.folder}", "WATCHDOG_USEC": "100000"}
        _, daemon = pushing(bench, env=env, plant={"timeout": 2.0})
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        os.kill(daemon.status()["processes"]["loop"], signal.SIGSTOP)
        daemon.status()  # by its answer, the loop's last words have been heard
        daemon.status()
        systemd.setblocking(False)
        with contextlib.suppress(BlockingIOError):
            while systemd.recv(100):
                pass
        daemon.wait_for_state("fault")
        with pytest.raises(BlockingIOError):
            systemd.recv(100)
        daemon.do("reset")
        systemd.settimeout(60)
        assert systemd.recv(100) == b"WATCHDOG=1"


def test_the_systemd_unit_verifies():
    unit = Path(__file__).parents[2] / "deploy/systemd/etaloop@.service"
    result = subprocess.run(
        [require("systemd-analyze", "systemd"), "verify", unit], capture_output=True, text=True
    )
    assert (result.returncode, "etaloop" in result.stderr + result.stdout) == (0, False), result.stderr
