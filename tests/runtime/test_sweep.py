"""Sweeps through the real daemon, against python-control on the true plant."""

from dataclasses import replace

import numpy as np
import pytest

from controller.analysis.run_log import read_run
from tests.runtime.rigs import LAG
from tests.support.changing import CHANGING
from tests.support.learned import learned_once, surveyed_file
from tests.support.offline_survey import OfflineSurvey
from tests.support.shapes import LOOPS, SHAPES
from tests.support.swept import TABLES, Swept, misses, response
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow
EXCHANGER, COLUMN = CHANGING["low_flow"][0], SHAPES["column"]
PID = {"kp": 0.012, "ki": 0.0008}


def exchanger(bench, **options):
    return Swept(bench, EXCHANGER, learned_once("exchanger", OfflineSurvey(EXCHANGER).learn), **options)


def is_right(rig, **fields):
    found = rig.sweep(**fields)
    truth, dwell, (low, high) = (
        rig.truth(found["frequency"]),
        rig.simulation.rig.dwell,
        rig.simulation.rig.u_limits,
    )
    for table in TABLES:
        relative, sigmas = misses(found, truth, table)
        assert np.median(relative) < 0.05 and np.mean(sigmas < 3) >= 0.9, table
    u = rig.trace.latest("u", rig.took)
    assert rig.moved() < 0.05 and low < u.min() and u.max() < high
    assert rig.took == pytest.approx(rig.promised, abs=12) and (fields or rig.took <= 10 * dwell)
    return found


def weaker(rig, factor):
    return replace(rig, physics=lambda x, u, load, dt: rig.physics(x, factor * u, load, dt))


@pytest.mark.parametrize(
    "start", [exchanger, lambda bench: Swept(bench, COLUMN, surveyed_file("column"))], ids="12"
)
def test_it_measures_the_plant_as_it_is_and_not_as_its_model_has_it(bench, start):
    rig = start(bench)
    before = is_right(rig)
    assert before["phase_margin"] == pytest.approx(before["model"]["phase_margin"], abs=8)
    rig.simulation.rig = weaker(rig.simulation.rig, 0.7)
    rig.run(3 * rig.simulation.rig.dwell)
    after = is_right(rig)
    shares = np.divide(after["plant"]["magnitude"], after["model"]["plant"]["magnitude"])
    assert np.median(shares) == pytest.approx(0.7, abs=0.1)


def test_a_pid_is_swept_with_no_model_and_the_log_has_the_result(bench):
    rig = Swept(bench, EXCHANGER, pid=PID)
    found = is_right(rig)
    assert found["model"] is None and found["gain_margin"] > 1 and not found["warnings"]
    status = rig.run(5)
    assert status["sweep"]["progress"] == 1 and status["health"] == []
    assert found["gain_id"] == status["gain"]["id"]
    assert rig.daemon.do("trace", after=0)["events"][-1]["kind"] == "sweep"
    rig.daemon.end()
    (logged,) = (log := read_run(status["log"]["path"])).on("/sweep")
    assert logged.message["plant"] == found["plant"]
    assert log.k[log.xi.any(axis=1)][0] == found["tick"] and not log.xi[-3:].any()


def test_the_band_and_the_amplitude_are_the_operators(bench):
    rig = exchanger(bench)
    found = is_right(rig, f_min=0.002, f_max=0.03, amplitude=0.02)
    assert np.array(found["frequency"])[[0, -1]] == pytest.approx([0.002, 0.03], rel=0.03)
    assert found["amplitude"] == pytest.approx([0.02])


def test_a_probe_that_is_too_large_is_cut_off_and_made_smaller(bench):
    rig = Swept(bench, weaker(EXCHANGER, 12.0), pid={name: value / 12 for name, value in PID.items()})
    found = rig.sweep()
    assert (
        rig.took > rig.promised + 12
        and np.median(misses(found, rig.truth(found["frequency"]), "plant")[0]) < 0.05
    )


def test_an_input_that_rests_at_its_limit_is_left_out(bench):
    rig = Swept(bench, SHAPES["chamber"], surveyed_file("chamber"))
    rig.set_setpoint([45.0])
    rig.run(1500)
    ((heater, cooler),) = rig.sweep()["plant"]["magnitude"][0]
    assert heater > 0 and cooler is None and not rig.trace.latest("u", rig.took)[1].any()


@pytest.mark.parametrize(
    "command",
    [
        {"command": "setpoint", "y": [52.0]},
        {"command": "tune", "speed": 0.5},
        {"command": "manual"},
        {"command": "sweep", "cancel": True},
        {"command": "stop"},
    ],
    ids=lambda command: command["command"],
)
def test_any_other_command_ends_it(bench, command):
    rig = exchanger(bench)
    rig.daemon.do("sweep")
    rig.run(50)
    assert (
        rig.ask("trace")["ok"] and rig.ask("get_gain")["ok"] and rig.ask("tune", speed=2, preview=True)["ok"]
    )
    status = rig.run(50)
    assert status["sweep"]["state"] == "running" and 0 < status["sweep"]["progress"] < 0.2
    tick = rig.daemon.do(**command).get("tick", 0)
    assert rig.ask("status")["sweep"]["state"] == "ended" and "no sweep" in rig.ask("get_sweep")["error"]
    if command["command"] != "stop":
        rig.run(400)
        rig.daemon.end()
        log = read_run(status["log"]["path"])
        assert log.xi[log.k < tick].any() and not log.xi[log.k >= tick].any()


def test_what_cannot_be_swept_is_refused_with_the_reason(bench):
    rig = Swept(bench, LOOPS["kettle"], surveyed_file("kettle"))
    for fields, why in [
        ({"f_max": 1.0}, "half the rate"),
        ({"f_min": 0.01, "f_max": 0.001}, "f_min < f_max"),
        ({"f_min": 1e-9}, "Keep f_min above"),
        ({"f_min": "low"}, "f_min must"),
        ({"amplitude": -1}, "amplitude must be above 0"),
    ]:
        assert why in rig.ask("sweep", **fields)["error"]
    rig.daemon.do("setpoint", y=[74.0], rate=0.01)
    assert "ramp" in rig.ask("sweep")["error"]
    rig.set_setpoint([55.5])
    rig.run(70)
    assert "Wait until it has settled" in rig.ask("sweep")["error"]
    rig.daemon.do("manual")
    assert "in manual" in rig.ask("sweep")["error"] and rig.ask("status")["sweep"] is None


@pytest.mark.parametrize("clock", ["host", "plant"])
def test_it_works_in_real_time_on_either_clock(bench, clock):
    WirePlant(bench, **LAG, **({"period": 0.004} if clock == "plant" else {}))
    limits = {"u_min": [-25.0], "u_max": [25.0], "y_min": [-50.0], "y_max": [50.0]}
    learning = {"method": "none", "pid": {"kp": 2.0, "ki": 50.0, "setpoint": 3.0}}
    daemon = bench.daemon("--arm", period=0.004, limits=limits, learning=learning)
    daemon.wait_ticks(300)
    daemon.do("sweep")
    assert (
        daemon.wait_until(lambda status: status["sweep"]["state"] != "running")["sweep"]["state"]
        == "finished"
    )
    found = daemon.do("get_sweep")
    truth = 0.1 / (np.exp(2j * np.pi * np.array(found["frequency"]) * 0.004) - 0.9)
    # On a busy machine some inputs come late. That is noise, which the stated errors must cover.
    noise = 2 * np.median(found["plant"]["error"]) * bool(daemon.status()["link"]["late_inputs"])
    assert np.median(np.abs(response(found["plant"]).ravel() / truth - 1)) < 0.01 + noise


def test_an_axis_that_sticks_is_called_nonlinear(bench):
    found = Swept(bench, LOOPS["servo"], surveyed_file("servo")).sweep()
    assert "nonlinearity" in np.ravel(found["doubt"]) and "nonlinear" in " ".join(found["warnings"])


def test_noise_gives_no_margins(bench):
    found = Swept(bench, SHAPES["chamber"], surveyed_file("chamber")).sweep()  # its heater is all but off
    assert [found[key] for key in ("gain_margin", "phase_margin", "sensitivity_peak")] == [None] * 3
    assert "larger amplitude" in " ".join(found["warnings"])


def test_the_hunting_of_a_coarse_sensor_does_not_keep_the_sweep_small(bench):
    daemon = Swept(bench, LOOPS["twin_heaters"], surveyed_file("twin_heaters"))
    daemon.sweep()
    assert 0.02 < daemon.moved() < 0.05
