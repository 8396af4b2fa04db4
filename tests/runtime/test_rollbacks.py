"""What is left after a gain is taken out, or cannot go in: through the daemon, on the plant's side."""

import json

import numpy as np
import pytest

from tests.runtime.heater import PID, SETPOINT, latest_gain
from tests.runtime.rigs import PUSH, pushing, write_gain
from tests.support.learned import LATEST


def scaled(daemon, factor):
    return {"K": (factor * np.array(daemon.do("get_gain")["gain"]["K"])).tolist()}


def add_dead_time(heater, ticks):
    """Unseen by the daemon, which is told that its input was applied at once."""
    queue = [heater.u[0]] * ticks

    def delayed(u):
        queue.append(u[0])
        heater.load = queue.pop(0) - u[0]
        return u

    heater.actuator = delayed


@pytest.mark.slow
def test_an_operators_rollback_to_nothing_goes_idle_and_can_be_undone(bench, heater):
    daemon = heater.regulate()
    saved, wild = latest_gain(bench, SETPOINT), daemon.do("get_gain")["gain"]
    assert not daemon.do("rollback")["armed"]
    heater.wait_until_safe()
    status = daemon.status()
    assert (status["state"], status["gain"]["source"], status["dropped"]) == ("idle", "none", "learned")
    assert json.loads((bench.folder / LATEST).read_text()) == saved
    wild["K"] = (-9 * np.array(wild["K"])).tolist()
    assert "destabilising" in daemon.ask("set_gain", gain=wild)["error"]
    daemon.do("arm", resume=True)
    heater.assert_holds(SETPOINT)


@pytest.mark.slow
def test_with_no_sound_gain_left_the_monitors_finding_is_a_fault_and_relearn_mends_it(bench, heater):
    daemon = heater.resume(adapt=False)
    saved = latest_gain(bench, SETPOINT)
    add_dead_time(heater, 18)
    status = heater.assert_ends_safe("no sound one is left")
    assert status["rollback"]["reason"] and latest_gain(bench, SETPOINT) == saved
    heater.actuator, heater.load = lambda u: u, 0.0
    daemon.do("reset")
    daemon.do("relearn")
    daemon.wait_for_state("regulating", timeout=300)
    heater.assert_holds(SETPOINT)


def test_the_fallback_is_never_a_forced_gain_and_holds_the_setpoint(bench, heater):
    daemon = heater.resume(pid=PID | {"kp": 0.003, "ki": 0.00002})
    daemon.do("setpoint", y=[150.0])
    learned = daemon.do("get_gain")["gain"]
    daemon.do("set_gain", gain=scaled(daemon, 1.01), force=True)
    assert daemon.status()["fallback"] == "learned"
    daemon.do("set_gain", gain=learned)
    assert daemon.status()["fallback"] == "learned"
    daemon.do("rollback"), daemon.do("rollback")
    add_dead_time(heater, 18)
    status = daemon.wait_until(lambda status: status["rollback"] or status["fault"])
    assert (status["state"], status["gain"]["source"], status["setpoint"]) == ("regulating", "start", [150.0])
    heater.wait_ticks(5000)
    assert heater.temperatures(-100) == pytest.approx(150, abs=1.0)
    assert "plant" not in latest_gain(bench, 150.0)
    heater.actuator, heater.load = lambda u: u, 0.0
    daemon.do("restore")
    heater.assert_holds(150.0)


@pytest.mark.slow
def test_a_rig_file_setpoint_that_cannot_be_held_fails_wait_and_leaves_the_rig_idle(bench, heater):
    daemon = heater.start({"u_max": [0.45]}, setpoint=[250.0])
    result = bench.run("ctl", "--endpoint", daemon.endpoint, "wait")
    assert (result.returncode, "regulation.setpoint cannot be held" in result.stderr) == (1, True)
    assert daemon.status()["state"] == "idle"
    heater.wait_until_safe()


@pytest.mark.slow
def test_a_learned_gain_that_would_rest_past_a_limit_rests_where_the_plant_is(heater):
    heater.A[0, 0], heater.B = 1 - 1 / 250, heater.B * 1.5  # learning.u0 would lead to 320 degrees
    daemon = heater.start()
    daemon.wait_for_state("regulating", 300)
    daemon.wait_for_output("leads past a limit")
    (y0,) = daemon.do("get_gain")["gain"]["y0"]
    heater.wait_ticks(3000)
    assert heater.temperatures(-1) == pytest.approx(y0, abs=5) and heater.temperatures().max() < 260


@pytest.mark.slow
def test_an_operators_gain_or_a_start_gain_outside_the_limits_is_refused(bench):
    _, daemon = pushing(bench)
    outside = PUSH | {"y0": [60.0]}
    assert "outside its limits" in daemon.ask("set_gain", gain=outside, force=True)["error"]
    daemon.end()
    limits = {"u_min": [-25.0], "u_max": [25.0], "y_max": 50.0}
    rig = bench.write_rig(
        limits=limits, learning={"method": "none", "start_gain": write_gain(bench, outside)}
    )
    result = bench.run("run", rig, "--arm")
    assert (result.returncode != 0, "outside its limits" in result.stderr) == (True, True)


def test_a_pid_whose_own_setpoint_is_on_a_limit_starts_and_takes_another(heater):
    heater.regulate(pid=PID | {"setpoint": 0.0}, method="none")


def test_an_unchecked_gain_that_has_not_run_is_not_saved_as_the_latest(bench):
    _, daemon = pushing(bench)
    daemon.do("set_gain", gain={"K": [[0.25]]})
    daemon.do("stop")
    daemon.do("set_gain", gain={"K": [[-9.0]]})
    daemon.end()
    assert json.loads((bench.folder / LATEST).read_text())["K"] == PUSH["K"]


@pytest.mark.slow
def test_a_failure_to_save_the_latest_gain_is_reported_until_it_is_mended(bench):
    (path := bench.folder / LATEST).mkdir(parents=True)
    _, daemon = pushing(bench)
    daemon.do("set_gain", gain={"K": [[0.25]]})
    daemon.wait_until(lambda status: "was not saved" in " ".join(status["warnings"]))
    daemon.wait_for_output("was not saved")
    path.rmdir()
    daemon.wait_until(lambda status: "was not saved" not in " ".join(status["warnings"]))
    assert json.loads(path.read_text())["K"] == [[0.25]]
