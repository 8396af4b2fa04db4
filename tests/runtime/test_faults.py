"""Each fault ends with the safe input at the plant, a cause in plain words, and a way back."""

import math
import os
import signal
import time

import msgpack
import numpy as np
import pytest
import zmq

from tests.runtime.rigs import LAG, PUSH, SAFE, law, pushing
from tests.support.processes import is_running, wait_for
from tests.support.wire_plant import WirePlant

QUICK = {"timeout": 2.0}


def assert_latched(plant, daemon, cause):
    assert cause in daemon.wait_for_state("fault")["fault"]
    plant.wait_until_safe()
    assert not daemon.ask("arm")["ok"]
    daemon.do("stop")
    assert daemon.status()["state"] == "fault"


def assert_recovers(plant, daemon):
    daemon.do("reset")
    seen = len(plant.exchanges)
    plant.wait_ticks(5)
    assert (plant.column("asked")[seen:] == SAFE).all()
    assert daemon.status()["state"] == "idle"
    tick = daemon.do("arm")["tick"]
    plant.wait_for_tick(tick)
    assert next(e.asked for e in reversed(plant.exchanges) if e.k == tick) == PUSH["u0"]


def test_every_kind_of_bad_sample(bench):
    plant, daemon = pushing(bench)
    for cause, change in [
        ("not finite", {"y": [math.nan]}),
        ("not finite", {"y": [math.inf]}),
        ("not finite", {"u": [-math.inf]}),
        ("list of numbers", {"y": ["1.0"]}),
        ("list of numbers", {"y": b"\x01"}),
        ("list of numbers", {"y": [True]}),
        ("list of numbers", {"u": None}),
        ("wrong length", {"y": [1.0, 2.0]}),
        ("wrong length", {"y": [1.0] * 10_000}),
        ("wrong length", {"y": [], "u": [1.0, 2.0]}),
        ("past its limit y_max = 50", {"y": [50.5]}),
        ("past its limit y_min = -50", {"y": [-51]}),
        ("whole number", {"k": "7"}),
        ("jumped", {"k": 10**9}),
    ]:
        marks = []
        plant.tamper_once(
            lambda s, change=change, marks=marks: marks.append(len(plant.messages)) or [s | change]
        )
        assert_latched(plant, daemon, cause)
        plant.wait_ticks(2 * ("past" in cause))
        assert all(m["type"] == "stop" or m["u"] == SAFE for m in plant.messages[marks[0] :])
        assert_recovers(plant, daemon)
    plant.tamper_once(lambda _: [b"\xc1"])
    assert_latched(plant, daemon, "MessagePack")


@pytest.mark.parametrize("period", [None, 0.005])
def test_a_silent_plant(bench, period):
    plant, daemon = pushing(bench, plant=QUICK, plant_options={"period": period})
    plant.tamper = lambda _: []
    assert_latched(plant, daemon, "silent")
    plant.tamper = lambda sample: [sample]
    daemon.do("reset")
    daemon.do("arm")
    plant.wait_until_driven()


def test_a_restarted_plant_gets_no_input_until_it_is_reset_and_armed(bench):
    plant, daemon = pushing(bench, plant=QUICK)
    plant.close()
    wider = WirePlant(bench, **LAG | {"C": [[1.0], [2.0]]})
    assert "silent" in daemon.wait_for_state("fault")["fault"]
    assert wider.messages == []
    assert daemon.do("stop")["connected"] is False
    assert "other channel counts" in daemon.ask("reset")["error"]
    assert "other channel counts" in daemon.status()["fault"]
    assert "input" not in {message["type"] for message in wider.messages}
    wider.close()
    assert_recovers(WirePlant(bench, **LAG), daemon)


def test_a_plant_that_says_hello_again(bench):
    plant, daemon = pushing(bench)
    plant.tamper_once(lambda _: [plant.hello])
    assert_latched(plant, daemon, "restarted")
    assert_recovers(plant, daemon)


def test_a_lost_loop(bench):
    plant, daemon = pushing(bench, plant=QUICK)
    for number, cause in [(signal.SIGKILL, "killed"), (signal.SIGSTOP, "frozen"), (signal.SIGTERM, "exited")]:
        loop = daemon.status()["processes"]["loop"]
        os.kill(loop, number)
        assert_latched(plant, daemon, cause)
        assert not is_running(loop)
        assert_recovers(plant, daemon)


def test_a_killed_supervisor_takes_everything_with_it(bench):
    plant, daemon = pushing(bench)
    children = daemon.status()["processes"].values()
    daemon.end(signal.SIGKILL)
    plant.wait_until_safe()
    wait_for(lambda: not any(map(is_running, children)))
    assert plant.u == SAFE


@pytest.mark.slow
def test_a_frozen_supervisor(bench):
    plant, daemon = pushing(bench)
    os.kill(daemon.pid, signal.SIGSTOP)
    plant.wait_until_safe()
    os.kill(daemon.pid, signal.SIGCONT)
    assert_latched(plant, daemon, "supervisor")
    assert_recovers(plant, daemon)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_any_exit_leaves_the_plant_safe(bench, number):
    plant, daemon = pushing(bench)
    assert daemon.end(number) == 0
    wait_for(lambda: plant.messages[-1] == {"type": "stop"})


@pytest.mark.slow
def test_under_nohup_a_hang_up_is_ignored(bench):
    bench.launcher = ["nohup"]
    _, daemon = pushing(bench)
    daemon.popen.send_signal(signal.SIGHUP)
    assert daemon.wait_ticks(50)["state"] == "regulating"


def test_a_state_that_overflows(bench):
    plant, daemon = pushing(bench)
    daemon.do("set_gain", gain=PUSH | {"G1": [[1e6]]})
    assert_latched(plant, daemon, "no longer finite")
    assert abs(plant.column("asked")).max() <= 25
    assert_recovers(plant, daemon)


def test_overruns_are_skipped_and_counted_and_too_many_latch(bench):
    plant, daemon = pushing(bench, realtime={"max_overruns": 60})
    plant.tamper_once(lambda sample: time.sleep(0.1) or [sample])
    daemon.wait_until(lambda s: s["timing"]["overruns"] >= 18)
    plant.tamper = lambda sample: time.sleep(0.008) or [sample]
    assert_latched(plant, daemon, "too many overruns")
    assert (np.diff(plant.column("k")) == 1).all()
    plant.tamper = lambda sample: [sample]
    assert_recovers(plant, daemon)


@pytest.mark.parametrize("period", [None, 0.005])
def test_repeated_stale_and_skipped_samples_are_counted_and_kept_out_of_the_state(bench, period):
    plant, daemon = pushing(bench, plant={"timeout": 3.0}, plant_options={"period": period})
    plant.wait_ticks(5)
    plant.tamper_once(lambda s: [s, s | {"y": [40.0]}, s | {"k": s["k"] - 3, "y": [40.0]}])
    daemon.wait_until(lambda s: s["link"].get("stale") == 2)
    u, y = plant.column("u"), plant.column("y")
    inputs = {m["k"]: m["u"] for m in list(plant.messages) if m["type"] == "input" and m["k"] < len(u)}
    np.testing.assert_allclose(list(inputs.values()), law(PUSH, u, y[: len(u)])[list(inputs)])
    plant.tamper_once(lambda _: [])
    daemon.wait_until(lambda s: s["link"]["lost"] == 1)
    assert daemon.wait_ticks(10)["state"] == "regulating"


@pytest.mark.slow
def test_a_second_daemon_on_the_same_plant_or_socket_is_refused(bench):
    plant, daemon = pushing(bench)
    result = bench.run("run", bench.write_rig("other"))
    assert (result.returncode, "already running" in result.stderr) == (1, True)
    elsewhere = {"endpoint": "ipc://elsewhere.sock"}
    result = bench.run(
        "run", bench.write_rig("other", plant=elsewhere, control={"endpoint": daemon.endpoint})
    )
    assert (result.returncode, "in use" in result.stderr) == (1, True)
    assert daemon.wait_ticks(5)["state"] == "regulating"
    assert [m["type"] for m in plant.messages].count("hello") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "flags", "words"),
    [
        ({"limits": {"u_min": [-1, -1], "u_max": [1, 1]}}, (), "1 input(s)"),
        ({"cost": {"Qy": [1.0, 2.0]}}, (), "cost.Qy"),
        ({"period": 0.02}, (), "period"),
        ({}, ("--lockstep",), "host's clock"),
    ],
)
def test_a_plant_that_is_not_the_rig_files_is_never_moved(bench, tables, flags, words):
    plant = WirePlant(bench, **LAG, period=0.005)
    result = bench.run("run", bench.write_rig(**tables), "--arm", *flags)
    assert (result.returncode, words in result.stderr) == (2, True), result.stderr
    assert "input" not in {message["type"] for message in plant.messages}


@pytest.mark.slow
def test_a_daemon_waits_for_a_late_plant_and_a_stop_cancels_its_arming(bench):
    daemon = bench.daemon("--arm")
    assert "waiting for the plant" in daemon.status()["warnings"][0]
    daemon.do("stop")
    plant = WirePlant(bench, **LAG)
    plant.wait_ticks(5)
    assert not plant.column("asked").any()


@pytest.mark.slow
def test_the_safe_command_reaches_a_plant_that_was_left_driven(bench):
    plant, daemon = pushing(bench)
    assert "already running" in bench.run("safe", daemon.rig).stderr
    loop = daemon.status()["processes"]["loop"]
    os.kill(daemon.pid, signal.SIGSTOP)
    os.kill(loop, signal.SIGKILL)
    daemon.end(signal.SIGKILL)
    wait_for(lambda: not is_running(loop))
    assert plant.u != SAFE
    assert bench.run("safe", daemon.rig).returncode == 0
    assert plant.u == SAFE


def test_a_stop_during_start_up_comes_before_arming(bench):
    plant = WirePlant(bench, **LAG)
    daemon = bench.daemon("--arm")
    daemon.do("stop")
    answered_first = not plant.messages  # as it is, unless this process was held up for a second
    daemon.wait_for_state("idle")
    plant.wait_ticks(5)
    assert not (answered_first and plant.column("asked").any())


@pytest.mark.slow
def test_a_stop_during_a_reset_cancels_the_arming_that_waits_behind_it(bench):
    plant, daemon = pushing(bench, plant=QUICK)
    plant.close()
    daemon.wait_for_state("fault")
    with zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger, client.rcvtimeo = 0, 60_000
        client.connect(daemon.endpoint)
        for command in ("reset", "arm", "stop"):
            client.send(msgpack.packb({"command": command}))
        errors = [msgpack.unpackb(client.recv()).get("error", "") for _ in range(3)]
    assert "a `stop` came before" in errors[0] and "cannot reset" in "".join(errors)
    assert_recovers(WirePlant(bench, **LAG), daemon)


def test_reset_is_refused_while_an_output_is_past_its_limit(bench):
    plant, daemon = pushing(bench)
    plant.offset = 100.0
    assert_latched(plant, daemon, "past its limit")
    assert "past its limit" in daemon.ask("reset")["error"]
    assert not daemon.ask("arm")["ok"]
    plant.offset = 0.0
    plant.wait_ticks(2)
    assert_recovers(plant, daemon)


@pytest.mark.parametrize(
    ("input_k", "cause"), [(lambda k: k - 3, "came late"), (lambda _: 0, "taken no input")]
)
def test_inputs_that_do_not_reach_the_plants_clock_in_time(bench, input_k, cause):
    realtime = {"max_overruns": 99 if "late" in cause else 100}
    plant, daemon = pushing(bench, plant=QUICK, plant_options={"period": 0.005}, realtime=realtime)
    plant.tamper = lambda sample: [sample | {"input_k": input_k(sample["k"])}]
    assert_latched(plant, daemon, cause)
    plant.tamper = lambda sample: [sample]
    plant.wait_ticks(2)
    assert_recovers(plant, daemon)


@pytest.mark.slow
def test_a_slow_answer_within_the_timeout_is_no_loss(bench):
    plant, daemon = pushing(bench, "--lockstep", plant={"timeout": 6.0})
    plant.tamper_once(lambda sample: time.sleep(2.2) or [sample])
    daemon.wait_ticks(5000)
    assert daemon.status()["link"]["lost"] == 0


def test_in_lockstep_a_fault_is_told_even_if_the_plant_answers_no_more(bench):
    plant, daemon = pushing(bench, "--lockstep", plant={"timeout": 600.0})

    def last_word(sample):
        plant.tamper = lambda _: []
        return [sample | {"y": [99.0]}]

    plant.tamper = last_word
    assert "past its limit" in daemon.wait_for_state("fault")["fault"]
    plant.wait_until_safe()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "words"),
    [("confirms", "applied."), ("is of the first release", "sent, which"), ("is frozen", "NOT confirmed")],
)
def test_the_safe_input_is_called_applied_only_on_the_plants_word(bench, plant, words):
    if plant == "is of the first release":
        wire = WirePlant(bench, [[0.5]], [[1.0]], [[1.0]])
    else:
        process = bench.plant()
    daemon = bench.daemon()
    assert daemon.wait_for_state("idle")["safe_input"] is None
    if plant == "is frozen":
        process.popen.send_signal(signal.SIGSTOP)
    status, word = (1, "ended") if plant == "is frozen" else (0, "stopped")
    assert daemon.end() == status
    assert f"{word}, with the safe input {words}" in daemon.output
    if plant == "is of the first release":
        wait_for(lambda: wire.messages[-1] == {"type": "stop"})
