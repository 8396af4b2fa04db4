"""Loads, free outputs, angles and relays, through the real daemon, judged on the plant's side."""

import numpy as np
import pytest

from controller import api
from tests.runtime.operated import CartPole, FieldRig, HotendWithFan, Operated, Turntable, fan_dip


def reports(bench, rig):
    path = rig.do("status")["log"]["path"]
    rig.daemon.end()
    assert bench.run("report", path, "--out", "report.html").returncode == 0
    return (bench.folder / "report.html").read_text()


@pytest.mark.slow
def test_feeding_the_fan_forward_halves_the_dip(bench):
    plant = HotendWithFan(switches=False)
    rig = Operated(bench, plant, plant.tables)
    rig.learn()
    without, status = fan_dip(rig)
    assert any("fan is not fed forward: it never varied" in warning for warning in status["warnings"])
    plant.switches = True
    rig.do("relearn")
    rig.learn()
    fed_forward, status = fan_dip(rig)
    assert fed_forward < without / 2 and status["warnings"] == []
    rig.do("tune", speed=0.9)
    assert fan_dip(rig)[0] < without / 2
    assert "nozzle = 215" in bench.run("ctl", "--endpoint", rig.daemon.endpoint, "status").stdout
    assert bench.run("watch", "--endpoint", rig.daemon.endpoint, "--once").returncode == 0
    assert "held outputs alone" in rig.ask("setpoint", y=[0, 215, 30])["error"]

    plant.board = 70.0
    assert "board" in rig.drift(10)["fault"] and rig.u(1) == 0
    assert "Working range" in reports(bench, rig)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"regulation": {"setpoint_min": [0.0], "setpoint_max": [360.0]}},
        {"excitation": {"amplitude": 0.3}, "learning": {"u0": [0.2]}},
    ],
    ids=["surveyed", "spinning"],
)
def test_a_turntable_takes_the_short_way(bench, tables):
    table = Turntable()
    rig = Operated(bench, table, table.tables, **tables)
    rig.learn()
    rig.set_setpoint([350.0])
    rig.run(200)
    for goal, move in ((10, 20), (350, -20), (110, 120), (230, 120), (0, 130), (-120, -120)):
        start = table.angle
        rig.set_setpoint([goal])
        status = rig.run(200)
        assert table.angle - start == pytest.approx(move, abs=0.5) and np.ptp(rig.true(200)) < 1.3 * abs(move)
        assert 0 <= status["y"][0] <= 360

    start = table.angle
    rig.do("profile", t=[1, 2, 3], y=[0, 120, 240], repeat=True)
    rig.run(600)
    assert table.angle - start == pytest.approx(4 * 360, abs=5)
    rig.set_setpoint([90.0])
    rig.do("manual", u=[-0.5])
    rig.run(300)
    start = table.angle
    rig.do("arm", resume=True)
    assert rig.run(300)["link"]["bad_samples"] == 0
    assert table.angle % 360 == pytest.approx(90, abs=0.5) and abs(table.angle - start) < 181

    saved = api.load_gain(bench.folder / "runs/rig-latest-gain.json")
    reports(bench, rig)
    api.save_gain(saved, bench.folder / "saved.json")
    bench.closers.pop()()
    again = Turntable(angle=340.0)
    rig = Operated(bench, again, again.tables, learning={"method": "none", "start_gain": "saved.json"})
    rig.run(200)
    assert again.angle == pytest.approx(450, abs=0.5)


def learned_on_a_relay(bench, plant, hold):
    rig = Operated(bench, plant, plant.tables, limits={"u_resolution": [1.0], "u_hold": hold})
    rig.learn()
    return rig


@pytest.mark.slow
def test_the_kettle_learns_and_holds_on_a_relay(bench):
    plant = FieldRig("kettle")
    rig = learned_on_a_relay(bench, plant, hold=20.0)
    for y in (57.0, 73.0):
        rig.set_setpoint([y])
        status = rig.run(500)
        assert rig.true(200).mean() == pytest.approx(y, abs=0.1) and np.ptp(rig.true(200)) < 1
    switches = np.flatnonzero(np.diff(rig.u()))
    assert set(rig.u()) == {0, 1} and np.diff(switches).min() == 4
    hourly = np.count_nonzero(np.diff(rig.u(2000))) / (2000 * 5 / 3600)
    assert status["switches_per_hour"] == pytest.approx([hourly], rel=0.02)
    rig.do("manual", u=[0.37])
    rig.run(400)
    assert rig.u(400).mean() == pytest.approx(0.37, abs=0.015)

    rig.do("arm", resume=True)
    rig.run(300)
    rig.freeze(by=-1)
    assert rig.drift(300)["fault"] and rig.true().max() < plant.rig.y_limits.high
    assert "an hour while it was driven" in reports(bench, rig)


@pytest.mark.slow
def test_a_wide_ripple_is_centred_on_the_setpoint_and_manual_is_not_trimmed(bench):
    rig = learned_on_a_relay(bench, FieldRig("boiler"), hold=10.0)
    for y in (104.0, 116.0):
        rig.set_setpoint([y])
        rig.run(3000)
        assert np.ptp(rig.true(2000)) > 5 and rig.true(2000).mean() == pytest.approx(y, abs=0.3)
    rig.do("manual", u=[0.08])
    rig.run(1000)
    assert rig.u(1000).mean() == pytest.approx(0.08, abs=0.011)


@pytest.mark.slow
@pytest.mark.parametrize(("hold", "seed"), [(4.0, 2), (5.0, 5)])
def test_a_tank_that_runs_empty_between_a_relays_pulses_is_not_called_frozen(bench, hold, seed):
    rig = learned_on_a_relay(bench, FieldRig("cone_tank", seed), hold)
    rig.run(600)
    assert rig.true(300).mean() == pytest.approx(0.35, abs=0.005)


@pytest.mark.slow
def test_a_cart_pole_learns_under_a_pid_and_goes_to_positions(bench):
    cart = CartPole()
    rig = Operated(bench, cart, cart.tables)
    rig.learn()
    for position in (0.0, 1.0, -1.0):
        rig.set_setpoint([position])
        status = rig.run(750)
        assert rig.true(100).mean() == pytest.approx(position, abs=0.01)
    assert status["setpoint"] == [-1] and np.abs(rig.true(output=1)).max() < 0.2
    rig.do("profile", t=[10], y=[1.0])
    rig.run(500)
    assert np.abs(rig.true(500) - np.linspace(-1, 1, 500)).mean() < 0.05
    reports(bench, rig)
    assert bench.run("learn", "runs", "--out", "gain.json").returncode == 0
    assert api.load_gain(bench.folder / "gain.json").roles.names == ("held", "free")


TABLE_PID = {"method": "none", "pid": {"kp": 0.003, "ki": 0.0005}}


def test_an_arm_with_limits_never_goes_round(bench):
    arm = Turntable(angle=0.0)
    rig = Operated(bench, arm, arm.tables, limits={"y_min": [-120.0], "y_max": [120.0]}, learning=TABLE_PID)
    rig.run(1)
    rig.do("profile", t=[4, 14, 24], y=[-95, 95, 270])
    rig.run(2000)
    assert rig.true().max() > 90 and arm.angle == pytest.approx(-90, abs=1)
    assert "not inside its limits" in rig.ask("profile", t=[1], y=[180])["error"]
    assert "turns" in rig.ask("setpoint", y=[1e300])["error"]


@pytest.mark.slow
def test_turns_that_a_table_could_not_make_are_written_off(bench):
    table = Turntable(angle=0.0)
    rig = Operated(
        bench, table, table.tables, learning=TABLE_PID | {"pid": {"kp": 0.02, "ki": 0.001, "kd": 0.003}}
    )
    rig.run(1)
    rig.do("profile", t=[0.2, 0.4, 0.6], y=[120, 240, 0], repeat=True)
    rig.run(300)
    start = table.angle
    rig.set_setpoint([(start + 90) % 360])
    rig.run(2000)
    assert abs(table.angle - start) < 300
