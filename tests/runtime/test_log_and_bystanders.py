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
    assert dropped > 0
    assert len(ticks) + dropped == ticks[-1]["k"] + 1


@pytest.mark.parametrize("limit", [{"max_megabytes": 0.05}, {"min_free_megabytes": 1e9}])
def test_disk_use_is_bounded_and_nothing_is_deleted(bench, limit):
    (bench.folder / "runs").mkdir()
    (old := bench.folder / "runs" / "old.mcap").write_text("keep")
    _, daemon = pushing(bench, "--lockstep", plant_options=NOISY, log={"min_free_megabytes": 0} | limit)
    status = daemon.wait_until(lambda s: s["log"]["dropped"] > 5000)
    assert next(iter(limit)) in status["log"]["problem"]
    daemon.end()
    assert os.path.getsize(status["log"]["path"]) < 200_000
    assert sum(m["count"] for m in messages(status["log"]["path"], "/dropped")) > 5000
    assert old.read_text() == "keep"


@pytest.mark.parametrize(("number", "words"), [(signal.SIGKILL, "crashed"), (signal.SIGSTOP, "hung")])
def test_a_lost_learner_is_named_and_replaced_and_learning_goes_on(bench, number, words):
    plant = WirePlant(bench, **LAG)
    daemon = bench.daemon()
    os.kill(daemon.wait_for_state("idle")["processes"]["learner"], number)
    daemon.do("arm")
    status = daemon.wait_for_state("regulating", timeout=120)
    assert f"the learner {words}" in status["warnings"][0]
    assert (np.diff(plant.column("k")) == 1).all()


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
