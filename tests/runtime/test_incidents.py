"""Things that happen to real heaters, each judged by the block's true temperature."""

import math

import numpy as np
import pytest

from tests.runtime.heater import LIMIT, PID, ROOM, SETPOINT, TAU, Heater, detach, freeze, latest_gain
from tests.runtime.test_log_and_bystanders import messages
from tests.support.learned import LATEST
from tests.support.processes import wait_for

STARTS = {
    "a saved gain": Heater.regulate_on_a_start_gain,
    "learned over a PID": lambda heater: heater.regulate(pid=PID),
    "a PID alone": lambda heater: heater.regulate({"response_time": 15.0}, pid=PID, method="none"),
}


def pour_in_cold_water(heater):
    def pour(u):
        heater.x, heater.actuator = heater.x - [70, 0], lambda u: u
        return u

    heater.actuator = pour


def keep_hot_until_driven(heater):
    """In lockstep the block would cool while the test thinks."""

    def keep(u):
        if u[0]:
            heater.actuator = lambda u: u
        else:
            heater.x = np.full(2, SETPOINT - ROOM)
        return u

    heater.actuator = keep
    heater.wait_ticks(200)


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
def test_cold_water_is_a_load_but_a_failed_sensor_is_a_fault_each_time(heater, start):
    daemon = STARTS[start](heater)
    status, since = daemon.status(), len(heater.exchanges)
    assert status["guard"] == ("response_time" if start == "a PID alone" else "model")
    pour_in_cold_water(heater)
    heater.assert_holds(SETPOINT)
    assert heater.temperatures(since).min() < SETPOINT - 50

    for failure, words in [(freeze, "frozen"), (detach, "does not answer")]:
        failure(heater)
        assert heater.assert_ends_safe(words)["gain"]["source"] == status["gain"]["source"]
        heater.sensor = lambda y, k: y
        daemon.do("reset")
        daemon.do("arm", resume=True)
        heater.assert_holds(SETPOINT)

    detach(heater)
    daemon.wait_for_state("fault")
    daemon.do("reset")
    keep_hot_until_driven(heater)
    daemon.do("arm", resume=True)  # with the sensor still out
    heater.assert_ends_safe("does not answer")


@pytest.mark.slow
@pytest.mark.parametrize("pid", [None, PID])
@pytest.mark.parametrize("reading", [lambda y, k: 100.0, lambda y, k: ROOM + (y - ROOM) * 0.96 ** (k - 260)])
def test_a_sensor_that_fails_while_exploring(heater, pid, reading):
    heater.sensor = lambda y, k: y if k < 260 else reading(y, k)
    heater.start({"response_time": 15.0, "bad_samples": 0}, pid=pid)
    heater.assert_ends_safe("Check")


@pytest.mark.parametrize("pid", [None, PID])
def test_with_no_response_time_a_sensor_that_is_dead_from_the_start_costs_forty_ticks_of_input(heater, pid):
    noise = np.random.default_rng(0)
    heater.sensor = lambda y, k: ROOM + 0.1 * noise.normal()
    status = heater.start(pid=pid).wait_until(lambda status: status["fault"])
    assert (status["guard"], "sensor" in status["fault"]) == ("default", True)
    assert 30 < heater.column("u").sum() < 45


def test_streamed_setpoints_cost_no_gain_and_hide_no_frozen_sensor(heater):
    daemon = heater.regulate_on_a_start_gain()
    for step in range(150):
        daemon.do("setpoint", y=[SETPOINT + 20 * math.sin(step / 10)])
    daemon.do("setpoint", y=[SETPOINT])
    heater.assert_holds(SETPOINT)
    freeze(heater)
    steps = iter(range(10**6))
    wait_for(lambda: not daemon.ask("setpoint", y=[SETPOINT + min(next(steps), 40)])["ok"])
    heater.assert_ends_safe("frozen")


@pytest.mark.slow
def test_a_failed_supply_is_a_fault_and_a_restart_finds_a_working_gain(bench, heater):
    heater.resume()
    saved, heater.B = latest_gain(bench, SETPOINT), 0 * (B := heater.B)
    heater.assert_ends_safe("has power")
    heater.B = B
    assert latest_gain(bench, SETPOINT) == saved
    heater.daemon.do("reset")
    since = len(heater.exchanges)
    heater.regulate(method="none", start_gain=LATEST)
    assert heater.temperatures(since).max() < SETPOINT + 0.03 * (SETPOINT - ROOM)


@pytest.mark.slow
def test_a_rig_that_is_better_left_running_rides_out_a_failed_supply(heater):
    status = heater.regulate_on_a_start_gain({"response_time": math.inf}).status()
    assert (status["guard"], status["warnings"]) == ("off", [])
    heater.B = 0 * (B := heater.B)
    heater.wait_ticks(20 * TAU)
    heater.B = B
    heater.assert_holds(SETPOINT)


def test_with_no_model_and_no_response_time_the_rig_is_said_to_be_unguarded(heater):
    daemon = heater.start(pid=PID, method="none")
    status = daemon.wait_for_state("regulating")
    assert (status["guard"], "unguarded" in status["warnings"][-1]) == ("none", True)
    daemon.wait_for_output("unguarded")


@pytest.mark.slow
def test_a_warm_spell_with_the_heater_rightly_off_costs_no_gain(heater):
    heater.regulate_on_a_start_gain()
    since = len(heater.exchanges)

    def weather(y, k):
        heater.load = 0.44 * np.interp(k - since, [0, 600, 4000, 4600], [0, 1, 1, 0])
        return y

    heater.sensor = weather
    heater.wait_ticks(4600)
    assert (heater.column("u")[since + 2000 : since + 3000] == 0).all()
    heater.assert_holds(SETPOINT)


@pytest.mark.slow
def test_a_slow_ramp_is_followed(heater):
    daemon = heater.regulate_on_a_start_gain()
    tick = daemon.do("setpoint", y=[230.0], blend=10_000)["tick"]
    heater.wait_for_tick(tick + 10_000)
    assert abs(heater.temperatures(tick)[:10_000] - np.linspace(SETPOINT, 230, 10_000)).max() < 1.0
    heater.assert_holds(230.0)


@pytest.mark.slow
def test_a_sensor_that_is_as_slow_as_it_was_while_exploring_is_not_frozen(heater):
    shown = {}
    heater.sensor = lambda y, k: shown.setdefault(k // 6, y)
    heater.regulate().do("setpoint", y=[220.0])
    heater.assert_holds(220.0)


@pytest.mark.slow
def test_single_bad_readings_are_bridged_counted_and_kept_out_of_the_log(heater):
    bad = [math.nan, -127.0, 2 * LIMIT, 5.0]  # the last is inside the limits
    heater.sensor = lambda y, k: y if k % 100 < 98 else bad[k // 100 % 4]
    daemon = heater.regulate()
    status = daemon.status()
    assert status["link"]["bad_samples"] > 20
    daemon.end()
    ticks = messages(status["log"]["path"], "/tick")
    assert [tick["k"] for tick in ticks[:990]] == [k for k in range(1100) if (k + 1) % 100 < 98][:990]


def test_one_bad_reading_more_is_a_fault(heater):
    daemon = heater.regulate_on_a_start_gain()
    for reading, words in [(math.nan, "not finite"), (-127.0, "past its limit"), (85.0, "jumped")]:
        heater.assert_holds(SETPOINT)
        left = [reading] * 3
        heater.sensor = lambda y, k, left=left: left.pop() if left else y
        assert words in daemon.wait_until(lambda status: status["fault"])["fault"]
        heater.wait_until_safe()
        daemon.do("reset")
        daemon.do("arm", resume=True)


@pytest.mark.slow
def test_the_setpoint_of_a_saved_gain_or_a_pid_outlives_swaps_and_learning(bench, heater):
    daemon = heater.start()
    daemon.wait_for_state("regulating", timeout=300)
    plain = daemon.do("get_gain")["gain"]
    daemon.do("setpoint", y=[210.0])
    latest_gain(bench, 210.0)
    daemon = heater.start(method="none", start_gain=LATEST)
    heater.load = 0.05
    for command, fields in [
        ("set_gain", {"gain": plain}),
        ("rollback", {}),
        ("restore", {}),
        ("relearn", {}),
    ]:
        daemon.wait_for_state("regulating")
        daemon.do(command, **fields)
        daemon.wait_for_state("regulating", timeout=300)
        heater.assert_holds(210.0)
    status = heater.start(pid=PID).wait_for_state("regulating", timeout=300)
    assert status["gain"]["source"] == "learned"
    heater.assert_holds(SETPOINT)
