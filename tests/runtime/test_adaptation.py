"""Adaptation through the real daemon: what is said, logged and saved."""

import os
import signal

import numpy as np
import pytest

from controller import api
from tests.learning.adapt.test_tank import tank
from tests.runtime.operated import FieldRig, Operated
from tests.support.changing import with_inertia
from tests.support.learned import LATEST, as_saved, surveyed_file
from tests.support.lockstep import Setback, rig_tables

pytestmark = pytest.mark.slow


def resumed(bench, name, **changes):
    as_saved(bench, surveyed_file(name))
    plant = FieldRig(name)
    rig = Operated(bench, plant, plant.tables, **changes)
    rig.may_roll_back = True
    rig.run(2 * plant.rig.dwell)
    return rig


def change_inertia(rig, factor):
    rig.plant.simulation.rig = with_inertia(rig.plant.rig, rig.plant.rig.name, factor)


def tour(rig):
    for share in (0.6, 0.9, 0.4, 0.5):
        rig.set_setpoint([rig.plant.rig.working_range.at(share)])
        status = rig.run(rig.plant.rig.dwell)
    return status


def test_a_swing_is_answered_learned_from_logged_and_saved(bench):
    rig = resumed(bench, "kettle", channels={"outputs": ["water"]})
    status = rig.run(1)
    assert status["fallback"] == "gentle" and status["adaptation"]["updates"] == 0
    change_inertia(rig, 0.22)
    status = rig.run(900)
    assert (
        status["adaptation"]["updates"] == 1 and "water answers its input" in status["adaptation"]["message"]
    )
    assert status["gain"]["source"] == "learned" and status["gain"]["grade"] == "firm"
    assert status["rollback"] is None and status["health"] == [] and np.ptp(rig.true(200)) < 0.2
    running = api.Daemon(rig.daemon.endpoint).get_gain()
    rig.daemon.end()
    assert "ROLLED BACK to the gentle gain" in rig.daemon.output and "has put a gain in" in rig.daemon.output
    saved, (*_, (_, logged)) = api.load_gain(bench.folder / LATEST), api.read_run(status["log"]["path"]).gains
    assert np.array_equal(saved.K, running.K) and np.array_equal(logged.K, running.K)
    assert saved.change[0, 0] == pytest.approx(4, rel=0.3)
    assert bench.run("report", status["log"]["path"], "--out", "report.html").returncode == 0
    assert "water answers its input" in (bench.folder / "report.html").read_text()


def test_a_gain_with_no_working_range_adapts_and_a_restart_goes_on_with_it(bench):
    plant = FieldRig("gearmotor")
    tables = rig_tables(plant.rig, 1, 0, with_range=False)
    tables["learning"]["u0"] = [0.5]
    rig = Operated(bench, plant, tables)
    rig.may_roll_back = True
    rig.learn()
    assert tour(rig)["fallback"] == "gentle" and rig.run(1)["adaptation"]["updates"] == 0
    change_inertia(rig, 0.25)
    status = tour(rig)
    assert status["adaptation"]["updates"] and status["rollback"] is None and status["health"] == []
    rig.daemon.end()
    assert bench.run("report", status["log"]["path"], "--out", "report.html").returncode == 0
    assert api.load_gain(bench.folder / LATEST).change[0, 0] > 2
    rig._link.close()
    rig = Operated(bench, plant, tables)
    rig.run(plant.rig.dwell)
    status = tour(rig)
    assert "times as quickly" in status["adaptation"]["message"] and status["fallback"] == "gentle"
    assert rig.true(50) == pytest.approx(status["setpoint"][0], rel=0.02)
    assert rig.do("tune", speed=0.5)["speed"] == 0.5


def test_a_tank_that_is_widened_after_its_survey_is_learned_and_its_sliding_sensor_is_not(bench):
    plant = FieldRig("tank", rigs={"tank": tank})
    rig = Operated(bench, plant, plant.tables)
    rig.learn()
    rig.run(tank.dwell)
    change_inertia(rig, 2.0)
    tour(rig)
    status, began, read = tour(rig), rig.ticks, plant.read
    assert status["adaptation"]["updates"] == 1 and status["health"] == []
    plant.read = lambda: read() * (1 - (rig.ticks - began) / 8000)
    with pytest.raises(Setback, match="test pulse"):
        rig.run(6000)
    assert 90 < rig.true(6000).max() < 115


def test_with_adapt_false_the_gain_stays_and_the_change_is_a_finding(bench):
    rig = resumed(bench, "servo", learning={"adapt": False})
    before = rig.run(1)["gain"]["tick"]
    change_inertia(rig, 2.0)
    status = tour(rig)
    assert status["gain"]["tick"] == before and status["fallback"] is None
    assert status["adaptation"]["updates"] == 0 and "learning.adapt" in status["adaptation"]["message"]
    assert [one["kind"] for one in status["health"] if "as quickly" in one["text"]] == ["changed"]


def test_an_operators_gain_waits_for_a_tuning(bench):
    rig = resumed(bench, "servo")
    rig.do("set_gain", gain=rig.do("get_gain")["gain"])
    change_inertia(rig, 2.0)
    status = tour(rig)
    assert status["gain"]["source"] == "operator" and "changed" in [one["kind"] for one in status["health"]]
    rig.do("tune", speed=1.0)
    status = rig.run(100)
    assert status["adaptation"]["updates"] == 1 and "changed" not in [one["kind"] for one in status["health"]]


def test_a_sliding_sensor_latches_a_fault_though_the_learner_is_killed(bench):
    rig = resumed(bench, "boiler")
    status, began, read = rig.run(800), rig.ticks, rig.plant.read
    rig.plant.read = lambda: 20 + (read() - 20) * (1 - (rig.ticks - began) / 6000)
    rig.run(1500)
    os.kill(status["processes"]["learner"], signal.SIGKILL)
    with pytest.raises(Setback, match="test pulse"):
        rig.run(2000)
    assert 135 < rig.true().max() < 170 and rig.drift(3)["u"] == [0]
    rig.daemon.end()
    log = api.read_run(status["log"]["path"])
    assert log.xi.any() and set(log.state[log.xi.any(axis=1)]) == {"regulating"}
    assert "test pulse" in (bench.folder / "runs/rig-state.json").read_text()
