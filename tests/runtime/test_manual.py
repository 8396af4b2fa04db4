"""Manual mode, through the real daemon, judged on the plant's side."""

import numpy as np
import pytest

from controller import api
from sim_plant.rigs import RIGS
from tests.runtime.operated import FieldRig, Operated, moves_through_a_day, on_its_gain
from tests.support.learned import surveyed_file


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cone_tank", "gearmotor"])
def test_manual_and_back_makes_no_jump(bench, name):
    rig, span, dwell = on_its_gain(bench, name), RIGS[name].working_range, RIGS[name].dwell
    rig.plant.simulation.load = True  # which the model does not know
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


@pytest.mark.slow
def test_half_an_hour_in_manual_hardly_moves_a_room_whatever_its_weather_is_doing(bench):
    room = on_its_gain(bench, "room", seed=1)
    assert max(moves_through_a_day(room, stays=(1, 6))) < 0.04


@pytest.mark.slow
def test_from_near_its_setpoint_a_plant_comes_back_nearly_as_fast_as_after_a_step(bench):
    rig, span, dwell = on_its_gain(bench, "kettle"), RIGS["kettle"].working_range, RIGS["kettle"].dwell
    goal, near = span.at(0.5), span.at(0.48)

    def ticks_to_return(by_hand):
        rig.set_setpoint([near])
        rig.run(dwell)
        rig.set_setpoint([goal])
        if by_hand:
            rig.do("manual")
            rig.run(1)
            rig.do("arm", resume=True)
        rig.run(dwell)
        return np.flatnonzero(rig.true(dwell) > (goal + near) / 2)[0]

    assert ticks_to_return(by_hand=True) <= ticks_to_return(by_hand=False) + 10


@pytest.mark.slow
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


@pytest.mark.slow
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
    rig = on_its_gain(bench, "cone_tank")
    rig.freeze()
    rig.do("manual", u=[1.0])
    assert "sensor" in rig.drift(300)["fault"] and rig.true().max() < rig.plant.rig.y_limits.high


HOT_PID = {"method": "none", "pid": {"kp": 0.05, "ki": 0.002, "setpoint": 200.0}}


def hotend(bench, modelled, **options):
    """Guarded by the model of a saved gain, or else by a response time."""
    plant = FieldRig("hotend")
    learning = {"method": "none", "start_gain": surveyed_file("hotend")} if modelled else HOT_PID
    limits = {} if modelled else {"response_time": 20.0}
    return Operated(bench, plant, plant.tables, learning=learning, limits=limits, **options)


def until_fault(rig, u):
    """The request is repeated, as a slider would."""
    while rig.ticks < 4000 and rig.ask("manual", u=[u])["ok"]:
        rig.drift(5)
    return rig.drift(5)["fault"] or ""


@pytest.mark.slow
@pytest.mark.parametrize("modelled", [True, False])
@pytest.mark.parametrize(("hot", "u"), [(True, 0.9), (False, 0.9), (False, 0.6)])
def test_a_loose_sensor_in_manual_ends_safe(bench, modelled, hot, u):
    rig = hotend(bench, modelled, flags=("--arm",) * hot)
    rig.drift(900 if hot else 3)
    rig.do("manual")
    rig.drift(30)
    rig.detach()
    assert "does not answer its input" in until_fault(rig, u)
    rig.drift(50)
    assert rig.true().max() < 290


@pytest.mark.slow
@pytest.mark.parametrize("modelled", [True, False])
def test_a_sound_rig_is_let_be_whatever_the_operator_does(bench, modelled):
    rig = hotend(bench, modelled)
    rig.run(900)
    for u, fan, ticks in (
        (0.34, 0, 900),
        (0, 0, 1500),
        (1, 0, 250),
        (0.2, 1, 300),
        (0.6, 1, 900),
        (0.4, 0, 300),
    ):
        rig.plant.simulation.load = bool(fan)
        rig.do("manual", u=[u])
        rig.run(ticks)
    rig.do("arm", resume=True)
    assert rig.run(600)["state"] == "regulating"


def test_a_plain_arm_from_manual_keeps_to_the_rate_limit(bench):
    plant = FieldRig("hotend")
    rig = Operated(bench, plant, plant.tables, flags=(), limits={"u_rate": 0.1})
    rig.drift(3)
    rig.do("manual", u=[0.6])
    rig.drift(50)
    rig.do("arm")
    rig.run(50)
    assert rig.u().max() == 0.6 and np.abs(np.diff(rig.u())).max() == pytest.approx(0.03)


@pytest.mark.slow
def test_a_relay_that_has_just_arrived_is_not_held_at_its_warm_up_power(bench):
    plant, relay = FieldRig("hotend"), {"u_resolution": [1.0], "u_hold": 5.0}
    rig = Operated(
        bench,
        plant,
        plant.tables,
        learning={"method": "none", "start_gain": surveyed_file("hotend")},
        limits=relay,
    )
    while rig.run(10)["y"][0] < 212:
        pass
    rig.run(80)
    assert rig.do("manual")["u"] == pytest.approx([0.37], abs=0.15)
