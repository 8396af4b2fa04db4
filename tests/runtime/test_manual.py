"""Manual mode, through the real daemon, judged on the plant's side."""

import numpy as np
import pytest

from controller import api
from tests.runtime.operated import FieldRig, Operated


@pytest.mark.parametrize("name", ["cone_tank", "gearmotor"])
def test_manual_and_back_makes_no_jump(bench, name):
    plant = FieldRig(name)
    rig, span, dwell = Operated(bench, plant, plant.tables), plant.rig.working_range, plant.rig.dwell
    rig.learn()
    plant.simulation.load = True  # which the model does not know
    rig.run(dwell)
    usual = rig.u(50).mean()
    held = rig.do("manual")["u"][0]
    assert rig.run(dwell)["state"] == "manual" and set(rig.u(dwell - 1)) == {held}
    assert held == pytest.approx(usual, abs=0.01)
    rig.do("arm", resume=True)
    assert rig.run(dwell)["state"] == "regulating"
    assert np.abs(rig.true(2 * dwell) - span.at(0.5)).max() < 0.04 * span.width

    rig.do("manual", u=[held - 0.08])
    rig.run(dwell)
    away = span.at(0.5) - rig.true(1)[0]
    assert "in manual" in rig.ask("setpoint", y=[span.at(0.4)])["error"]
    rig.do("arm", resume=True)
    rig.run(dwell)
    assert away > 0.05 * span.width and np.abs(np.diff(rig.u(dwell + 1)[:6])).max() < 0.02
    assert rig.true(dwell).max() - span.at(0.5) < 0.15 * away
    assert rig.true(20).mean() == pytest.approx(span.at(0.5), abs=0.01 * span.width)


def test_a_newcomer_checks_the_wiring_from_idle_and_the_limits_still_apply(bench):
    plant = FieldRig("boiler")
    rig = Operated(bench, plant, plant.tables, flags=())
    rig.drift(5)
    said = bench.run("ctl", "--endpoint", rig.daemon.endpoint, "manual", "0.25")
    assert "with the input at 0.25" in said.stdout
    assert rig.drift(100)["state"] == "manual" and rig.true(1) > 30 and rig.u(1) == 0.25
    assert "no gain to resume" in rig.ask("arm", resume=True)["error"]
    daemon = api.Daemon(rig.daemon.endpoint)
    daemon.manual(1.0)
    status = rig.drift(200)
    assert "past its limit y_max" in status["fault"] and rig.u(1) == 0
    assert "during a fault" in rig.ask("manual", u=[0.1])["error"]
    rig.daemon.end()
    run = api.read_run(status["log"]["path"])
    assert set(run.u[run.state == "manual", 0]) == {0.25, 1.0}
    assert bench.run("report", status["log"]["path"], "--out", "report.html").returncode == 0


def test_learning_begins_from_manual_and_manual_ends_it(bench):
    plant = FieldRig("gearmotor")
    rig = Operated(bench, plant, plant.tables)
    rig.run(150)
    rig.do("manual", u=[0.4])
    assert rig.run(100)["state"] == "manual" and set(rig.u(99)) == {0.4}
    rig.do("arm")
    rig.learn()
    rig.run(100)
    assert rig.true(20).mean() == pytest.approx(125, abs=2)


def test_the_guard_keeps_watch_in_manual(bench):
    plant = FieldRig("cone_tank")
    rig = Operated(bench, plant, plant.tables)
    rig.learn()
    rig.run(300)
    rig.freeze()
    rig.do("manual", u=[1.0])
    assert "frozen" in rig.drift(300)["fault"] and rig.true().max() < plant.rig.y_limits.high
