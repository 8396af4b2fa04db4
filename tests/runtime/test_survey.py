"""A rig file with a working range, through the real daemon, judged on the plant's side."""

from dataclasses import replace
from threading import Event, Thread

import numpy as np
import pytest

from sim_plant.rigs import RIGS, Simulation, Span
from sim_plant.rigs.parts import follow
from sim_plant.server import PlantServer
from sim_plant.zmq_transport import ZmqTransport
from tests.support.learned import as_saved, surveyed_file
from tests.support.lockstep import Lockstep, Setback, rig_tables
from tests.support.traced import Traced


class Surveyed(Lockstep):
    """`sensor(y)` gives the reading."""

    def __init__(self, bench, rig, seed=0, **changes):
        self.rig, self.simulation, self.sensor = rig, Simulation(rig, seed), lambda y: y
        read = self.simulation.read
        self.simulation.read = lambda: self.sensor(read())
        self.trace = Traced(self.simulation, lambda: self.simulation.true)
        tables = rig_tables(rig, rig.channels, seed, with_range=True)
        for name, table in changes.items():
            tables[name] = tables.get(name, {}) | table
        super().__init__(bench, self.trace, tables)

    def true(self, ticks=None):
        return self.trace.latest("true", ticks or self.ticks)[0]

    def until(self, condition):
        while not condition(status := self.run(10)):
            assert status["state"] != "regulating", "the survey ended first"
        return status

    def step(self, y):
        """(the mean error, the overshoot), as shares of the step."""
        size = y - self.true(1)[0]
        self.set_setpoint([y])
        self.run(self.rig.dwell)
        error = (self.true(self.rig.dwell) - y) / size
        return np.abs(error).mean(), error.max()

    def do(self, command, **fields):
        return self.daemon.do(command, **fields)


def resumed(bench, name):
    """Settled on the gain that an earlier daemon saved."""
    as_saved(bench, surveyed_file(name))
    rig = Surveyed(bench, RIGS[name])
    rig.run(2 * rig.rig.dwell)
    return rig


@pytest.mark.slow
def test_a_cold_rig_is_learned_level_by_level_and_holds_its_whole_range(bench):
    tank = Surveyed(bench, RIGS["cone_tank"])
    seen = []
    while (status := tank.run(20))["state"] != "regulating":
        seen.append(status["learning"])
    assert sorted({each["level"] for each in seen}) == list(range(seen[0]["levels"] + 1))
    left = [each["seconds_left"] for each in seen if each["level"] == 3]
    assert left[0] == pytest.approx(tank.ticks * 5 / 7, rel=0.5) and left[-1] < left[0]
    assert status["gain"]["grade"] == "firm" and "schedule" in tank.do("get_gain")["gain"]
    for y in (0.1, 0.6, 0.55, 0.15):
        assert tank.step(y)[1] < 0.1
        assert tank.true(50).mean() == pytest.approx(y, abs=0.002)

    refusal = tank.ask("setpoint", y=[0.7])["error"]
    assert "the model is a guess" in refusal and "setpoint_max" in refusal and "force" in refusal
    tank.do("setpoint", y=[0.7], force=True)
    tank.run(300)
    assert tank.true(50).mean() == pytest.approx(0.7, abs=0.005)

    tank.do("stop")
    assert bench.run("report", "runs", "--out", "report.html").returncode == 0
    assert "Working range" in (bench.folder / "report.html").read_text()


@pytest.mark.slow
def test_tune_changes_the_response_as_its_preview_says_with_no_new_exploration(bench):
    motor = resumed(bench, "gearmotor")
    motor.step(100.0)
    usual = motor.step(125.0)[0]
    before, seen = motor.do("get_gain")["gain"], motor.do("tune", speed=0.25, preview=True)
    assert motor.do("get_gain")["gain"] == before
    gentle, running = (
        np.abs(np.array(one["step"]["y"]) - one["step"]["to"]).sum()
        for one in (seen["preview"], seen["running"])
    )
    assert gentle > 1.5 * running
    for one in (seen["preview"], seen["running"]):
        share = (np.ravel(one["step"]["y"]) - one["step"]["from"]) / np.subtract(
            *map(one["step"].get, ("to", "from"))
        )
        assert one["rise_time"] == [one["t"][np.flatnonzero(share > 0.9)[0]]]
        # These margins stand for points of the Nyquist curve, which keeps at least 1/Ms from −1.
        ends = [-1 / one["gain_margin"], -np.exp(1j * np.radians(one["phase_margin"]))]
        assert np.abs(np.add(ends, 1)).min() >= 1 / one["sensitivity_peak"]

    assert motor.do("tune", speed=0.25)["speed"] == 0.25
    assert motor.run(200)["state"] == "regulating"
    assert motor.true(50).mean() == pytest.approx(125, abs=1)
    motor.step(100.0)
    assert motor.step(125.0)[0] > 1.5 * usual

    for bad in ({}, {"speed": 0}, {"speed": 1, "R": 1}, {"R": -1}, {"Qy": [1, 2]}, {"speed": "fast"}):
        assert not motor.ask("tune", **bad)["ok"]
    motor.do("tune", Qy=1.0, R=1e4)
    assert motor.do("get_gain")["gain"]["evidence"]["R"] == [[1e4]]
    motor.do("rollback")
    assert motor.do("get_gain")["gain"]["evidence"]["speed"] == 0.25


def test_accept_ends_the_survey_with_the_part_that_has_been_seen(bench):
    tank = Surveyed(bench, RIGS["cone_tank"])
    tank.run(30)
    assert "goes on" in tank.ask("accept")["error"]
    assert "accept" in tank.ask("tune", speed=2)["error"]
    tank.until(lambda status: status["learning"]["level"] == 4)
    tank.do("accept")
    low, high = np.ravel(tank.do("get_gain")["gain"]["plant"]["learned_range"])
    assert low == pytest.approx(0.1) and 0.3 < high < 0.5
    assert "outside the learned range" in tank.ask("setpoint", y=[0.6])["error"]
    tank.step(0.2)
    assert tank.true(50).mean() == pytest.approx(0.2, abs=0.002)


@pytest.mark.slow
def test_a_saved_gain_is_retuned_after_a_restart_and_relearned_with_an_amplitude(bench):
    learning = {"method": "none", "start_gain": surveyed_file("cone_tank")}
    tank = Surveyed(bench, RIGS["cone_tank"], learning=learning, regulation={"setpoint": [0.5]})
    tank.run(300)
    tank.do("tune", speed=0.5)
    tank.run(100)
    assert tank.true(50).mean() == pytest.approx(0.5, abs=0.002)
    tank.do("relearn", amplitude=[0.05])
    tank.learn()
    tank.run(300)
    assert tank.true(50).mean() == pytest.approx(0.5, abs=0.002)
    assert tank.true().min() >= 0 and tank.true().max() < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("name", ["propeller_arm", "maglev"])
def test_the_old_model_lets_a_sound_rig_that_swings_or_falls_be_learned_again(bench, name):
    rig = resumed(bench, name)
    rig.set_setpoint([rig.rig.working_range.at(0.98)])
    rig.run(rig.rig.dwell)
    if not rig.rig.start_pid:
        rig.do("stop")
    rig.do("relearn" if rig.rig.start_pid else "arm")
    assert rig.until(lambda status: status["learning"]["level"] == 2)["guard"] == "model"


@pytest.mark.slow
def test_a_heater_ten_times_too_strong_is_surveyed_inside_its_limits(bench):
    heater = Surveyed(bench, replace(RIGS["hotend"], u_limits=Span(0.0, 10.0)))
    heater.learn()
    assert heater.step(250.0)[1] < 0.1
    assert heater.true().max() < 275


@pytest.mark.slow
@pytest.mark.parametrize("strength", [1.0, 0.45], ids=["light friction", "heavy friction"])
def test_a_sticking_axis_is_not_taken_for_a_frozen_sensor(bench, strength):
    servo = Surveyed(bench, RIGS["servo"])
    servo.simulation.strength = strength
    servo.learn()
    for y in (0.6, 2.7, -2.7):
        servo.step(y)
        for servo.simulation.load in (True, False):
            servo.run(1000)
        assert servo.true(1) == pytest.approx(y, abs=0.05)
    last = servo.simulation.read()
    servo.sensor = lambda y: last
    with pytest.raises(Setback, match=r"frozen|does not answer"):
        servo.step(0.0)
    assert np.abs(servo.true()).max() < 6


def equal_percentage_valve(x, u, load, dt):
    return follow(x[0], u[0], 1.2, dt), follow(x[1], 100 * (30 ** x[0] - 1) / 29, 0.8, dt)


@pytest.mark.slow
def test_braking_on_the_way_down_is_not_taken_for_an_input_with_no_effect(bench):
    ranges = {"y_limits": Span(-10.0, 120.0), "working_range": Span(10.0, 70.0)}
    facts = {"physics": equal_percentage_valve, "period": 0.2, "noise": 0.3, "quantisation": 0.1}
    valve = Surveyed(bench, replace(RIGS["cone_tank"], delay=2, dwell=120, **facts, **ranges), seed=5)
    valve.learn()
    for y in np.linspace(55, 70, 24):
        valve.step(y)
        assert valve.step(13.0)[1] < 0.1


@pytest.mark.slow
def test_weather_and_a_coarse_sensor_raise_no_alarm(bench):
    room = resumed(bench, "room")
    for y in (18.0, 23.0, 20.0, 24.0):
        room.set_setpoint([y])
        room.run(700)
        assert room.true(300).mean() == pytest.approx(y, abs=0.1)


FAILURES = {
    "frozen": lambda last: lambda y: last,
    "detached": lambda last: lambda y: 25 + 0.15 * (y - 25),
}


@pytest.mark.slow
@pytest.mark.parametrize("level", [1, 3, 5])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_sensor_that_fails_during_the_survey_ends_safe(bench, failure, level):
    heater = Surveyed(bench, RIGS["hotend"])
    heater.until(lambda status: status["learning"]["level"] == level and status["y"][0] > 60)
    heater.sensor = FAILURES[failure](heater.simulation.read())
    with pytest.raises(Setback, match=r"fault|no gain"):
        heater.learn()
    assert heater.true().max() < 280


def test_an_input_with_no_effect_ends_in_a_fault_that_names_its_channels(bench):
    heater = Surveyed(bench, RIGS["hotend"], channels={"inputs": ["heater"], "outputs": ["nozzle"]})
    heater.simulation.strength = 0.0
    with pytest.raises(Setback, match=r"^fault: the sensor of nozzle showed no answer to a push of heater"):
        heater.learn()


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="no start gain"),
        pytest.param({"limits": {"u_resolution": [1.0], "u_hold": 10.0}}, id="a relay"),
        pytest.param({"learning": {"u0": [0.0], "pid": {"kp": 0.03, "ki": 2e-4, "setpoint": 104}}}, id="PID"),
    ],
)
def test_a_sensor_that_is_dead_from_the_start_ends_in_a_fault_within_the_dose(bench, changes):
    boiler = Surveyed(bench, RIGS["boiler"], **changes)
    boiler.sensor = lambda y: np.array([20.0])
    with pytest.raises(Setback, match=r"^fault: .*sensor"):
        boiler.learn()
    assert 25 < boiler.trace.latest("u", boiler.ticks).sum() <= 40
    assert "reset" in boiler.ask("arm")["error"]


@pytest.mark.slow
def test_a_sensor_that_is_loose_from_the_start_ends_in_a_fault_inside_the_limits(bench):
    heater = Surveyed(bench, RIGS["hotend"])
    heater.sensor = lambda y: 25 + 0.15 * (y - 25)
    with pytest.raises(Setback, match=r"^fault: the sensor of y1 may be loose"):
        heater.learn()
    assert heater.true().max() < 250


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boiler", "servo", "twin_heaters"])
def test_a_sensor_that_freezes_before_the_first_model_ends_safe(bench, name):
    rig = Surveyed(bench, RIGS[name])
    rig.until(lambda status: f"pulsing u{rig.rig.channels}" in status["learning"]["message"])
    last = rig.simulation.read()[-1]
    rig.sensor = lambda y: np.r_[y[:-1], last]
    with pytest.raises(Setback, match=f"^fault: the sensor of y{rig.rig.channels} seems frozen"):
        rig.learn()
    assert rig.rig.y_limits.low < rig.true().min() and rig.true().max() < rig.rig.y_limits.high


@pytest.mark.slow
def test_until_a_sensor_answers_the_input_stays_within_u0(bench):
    heater = Surveyed(bench, RIGS["boiler"], learning={"u0": [0.1]})
    heater.sensor = lambda y: np.array([20.0])
    with pytest.raises(Setback, match=r"kept within learning\.u0"):
        heater.learn()
    assert heater.trace.latest("u", heater.ticks).max() == pytest.approx(0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "rate"), [("servo", 4.0), ("propeller_arm", 0.5)])
def test_a_rate_limited_input_is_allowed_for(bench, name, rate):
    rig = Surveyed(bench, RIGS[name], limits={"u_rate": [rate]})
    rig.learn()
    working = rig.rig.working_range
    for y in (working.at(0.95), working.at(0.05)):
        rig.step(y)
        rig.run(4 * rig.rig.dwell)
        assert rig.true(100) == pytest.approx(y, abs=0.02 * working.width)
    assert rig.true().max() < working.at(1.3)


@pytest.mark.slow
def test_a_tank_that_starts_full_is_let_drain_first(bench):
    tank = Surveyed(bench, replace(RIGS["cone_tank"], x0=(0.0, 0.6)))
    tank.learn()
    assert tank.ticks < 5 * tank.rig.dwell
    assert tank.step(0.5)[1] < 0.1


@pytest.mark.slow
def test_in_real_time_a_shove_ends_one_stage_and_the_survey_goes_on(bench):
    rig, shove = RIGS["gearmotor"], Event()
    motor = Simulation(rig)

    def step(u):
        if shove.is_set():
            shove.clear()
            motor.x = (motor.x[0], motor.x[1] + 170, motor.x[2])
        return Simulation.step(motor, u)

    motor.step, done, link = step, Event(), ZmqTransport(bench.plant_endpoint)
    server = PlantServer(motor, link, "host", None)
    thread = Thread(target=lambda: [server.turn() for _ in iter(done.is_set, True)])
    thread.start()
    bench.closers += [done.set, thread.join, link.close]
    tables = rig_tables(rig, 1, 0, with_range=True) | {"realtime": {"priority": 0, "max_overruns": 100}}
    tables["limits"]["bad_samples"] = 0  # or the shove would be taken for a glitch
    daemon = bench.daemon("--arm", **tables)
    daemon.wait_until(lambda status: (status.get("learning") or {}).get("level", 0) >= 4, timeout=300)
    shove.set()
    assert daemon.wait_for_state("regulating", timeout=300)["gain"]["source"] == "learned"
