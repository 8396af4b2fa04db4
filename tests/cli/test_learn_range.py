"""Recordings that take the survey's way. The plant is a funnel, whose static curve is known."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from controller import api
from controller.analysis.from_recording import takes_the_surveys_way
from controller.analysis.recordings.recording import Recording
from controller.design.levels.tuning import Goal
from controller.learning.record import Record
from controller.learning.survey import history
from controller.learning.survey.conclusion import retuned
from controller.runtime.supervisor.rig_setup import suited
from protocol.rig import load_rig
from protocol.roles import checked_roles
from sim_plant.rigs import RIGS, Simulation
from tests.cli.test_learn import learn  # noqa: F401
from tests.support.offline_survey import OfflineSurvey

TANK = RIGS["cone_tank"]
SHARES = (0.3, 0.8, 0.0, 0.5, 1.0, 0.2, 0.6)
RIG = """
period = 1.0
plant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}
limits = {u_min = [0.0], u_max = [1.0], y_min = [-0.05], y_max = [0.8]}
regulation = {setpoint_min = [0.1], setpoint_max = [0.6]}
channels = {inputs = ["pump"], outputs = ["level"]}
"""


@cache
def under_pi(shares=SHARES, leaks=False):
    """(setpoint, u, y), each a column."""
    plant, integral, u, rows = Simulation(TANK, 3), 0.0, 0.0, []
    for k, wanted in enumerate(TANK.working_range.at(np.repeat(shares, 400))):
        plant.load = leaks and k // 170 % 3 == 1
        rows.append((wanted, u, y := plant.read()[0]))
        plant.hold(np.array([u]))
        u = float(np.clip(demand := 1.5 * (wanted - y) + integral, 0, 1))
        integral += (u == demand) * 0.03 * (wanted - y)
    return np.array(rows).T[..., None]


def assert_has_the_tanks_curve(gain):
    for level in (0.15, 0.35, 0.55):
        pump = 0.2 + 0.8 * 3.2e-4 * np.sqrt(level) / 4e-4
        assert gain.plant.rest(np.array([level]))[1] == pytest.approx(pump, abs=0.02)


def save_day(u_scale=1.0, period=1.0, rig=RIG):
    setpoint, u, y = under_pi()
    table = np.c_[period * np.arange(len(u)), setpoint, u_scale * u, y]
    np.savetxt("day.csv", table, "%.5g", ",", header="Time (s),Setpoint,Pump,Level", comments="")
    Path("rig.toml").write_text(rig)


def test_a_day_under_a_pi_gives_what_a_survey_would(learn):  # noqa: F811
    save_day()
    status, printed = learn("day.csv", "--rig", "rig.toml")
    gain = suited(api.load_gain("gain.json"), load_rig(Path("rig.toml")), 1)
    assert status == 0 and gain.grade == "firm" and gain.rig["inputs"] == ["pump"]
    assert gain.learned_range.ravel() == pytest.approx([0.1, 0.6]) and "Static curve" in printed
    assert_has_the_tanks_curve(gain)
    assert retuned(gain, Goal(0.5)).evidence["speed"] == 0.5

    rig, setpoint = OfflineSurvey(TANK), under_pi()[0]
    rig.run(2)
    rig.put_in(gain)
    for wanted in setpoint[::400]:
        rig.go_to(wanted)
        rig.run(400)
        assert np.mean(rig.true[-50:]) == pytest.approx(wanted, abs=0.003)
    (before,), (promised,) = gain.evidence["on_recorded_setpoints"]["error"]
    assert before == pytest.approx(np.abs(under_pi()[2] - setpoint).mean(), rel=0.1)
    assert (
        promised == pytest.approx(np.abs(rig.y[2:] - setpoint).mean(), rel=0.15) and promised < 0.7 * before
    )
    assert f"mean error {before:.3g}" in printed and f"mean error {promised:.3g}" in printed


@pytest.mark.parametrize(
    ("day", "flags", "message"),
    [
        ({"u_scale": 100}, (), "in the rig's units"),
        ({"period": 2.0}, (), "the samples are 2 s apart"),
        ({}, ("--inputs", "pump,setpoint"), "has 1 input(s), and 2 were chosen"),
        ({}, ("--roles", "held"), "come from the rig file"),
        ({}, ("--out", "rig.toml", "--force"), "overwrite a data file"),
        ({"rig": "period = 1"}, (), "rig.toml: "),
    ],
)
def test_a_recording_that_is_not_the_rigs_is_refused(learn, day, flags, message):  # noqa: F811
    save_day(**day)
    status, printed = learn("day.csv", "--rig", "rig.toml", *flags)
    assert status == 2 and message in printed and not Path("gain.json").exists()


@pytest.mark.slow
def test_without_a_rig_the_ranges_come_from_the_data_across_gaps_and_lost_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MOST_FITTED", 4000)
    setpoint, u, y = under_pi(SHARES * 2)
    kept = np.flatnonzero((np.random.default_rng(0).random(len(u)) > 0.01) & (np.arange(len(u)) // 300 != 4))
    gain = api.learn(u[kept], y[kept], setpoint=setpoint[kept], breaks=np.flatnonzero(np.diff(kept) > 1) + 1)
    assert gain.learned_range.ravel() == pytest.approx([0.1, 0.6]) and gain.evidence["samples"] <= 4000
    assert_has_the_tanks_curve(gain)
    api.save_gain(gain, tmp_path / "gain.json")
    (tmp_path / "rig.toml").write_text(RIG.replace("u_max = [1.0]", "u_max = [1.5]"))
    suited(api.load_gain(tmp_path / "gain.json"), load_rig(tmp_path / "rig.toml"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("shares", [(0.7,) * 7, (0.5,) * 3 + (0.85,) * 3 + (0.0,) * 3])
@pytest.mark.parametrize("open_loop", [False, True], ids=["", "called open"])
def test_feedback_with_few_setpoints_gives_no_gain_for_a_range(tmp_path, shares, open_loop):
    """The leaks move both u and y, and the controller's inverse, or a false curve, fits that well."""
    (tmp_path / "rig.toml").write_text(RIG)
    _, u, y = under_pi(shares, leaks=True)
    try:
        words = " ".join(api.learn(u, y, rig=tmp_path / "rig.toml", open_loop=open_loop).evidence["hints"])
    except api.Refusal as refusal:
        words = str(refusal)
    assert "There is no gain for a whole range" in words


def poles(gain):
    return np.abs(np.linalg.eigvals(gain.plant.at(gain.y0).A))


@pytest.mark.slow
def test_one_pulse_gives_an_ovens_stable_model():
    u = 100.0 * (np.arange(1400) // 350 == 1)
    y = 25 + lfilter([0, 5 / 50 / 700], np.poly([1 - 1 / 50, 1 - 1 / 700]), u)
    gain = api.learn(u, np.round(4 * y + np.random.default_rng(0).normal(0, 0.6, len(y))) / 4)
    assert gain.grade == "firm" and -1 / np.log(poles(gain).max()) == pytest.approx(700, rel=0.1)


@pytest.mark.slow
def test_a_plant_that_may_as_well_integrate_is_not_taken_to_run_away():
    for seed in range(4):
        random = np.random.default_rng(seed)
        u = np.tile([1.0, -1.0], 3).repeat(random.integers(60, 140, 6))
        y = lfilter([0, 0.01], [1, -1], u + random.normal(0, 0.1, len(u))) + random.normal(0, 0.005, len(u))
        gain = api.learn(u, y)
        assert gain.learned_range is not None and poles(gain).max() < 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_sensor_that_only_drifts_gives_no_gain_for_a_range(seed):
    random = np.random.default_rng(seed)
    u = random.uniform(0, 1, 8).repeat(150)
    with pytest.raises(api.Refusal, match="no gain for a whole range"):
        api.learn(u, random.normal(size=len(u)).cumsum() + 2 * np.r_[0, u[:-1]])


@pytest.mark.slow
def test_crossed_inputs_and_a_measured_load_are_told_apart():
    random = np.random.default_rng(2)
    u, load = random.uniform(0, 1, (12, 2)).repeat(120, axis=0), (np.arange(1440) // 170 % 2).astype(float)
    y = lfilter([0, 0.05], [1, -0.95], u @ [[0.2, 1.0], [2.0, 0.3]] - np.outer(load, [0.4, 0]), axis=0)
    outputs = np.c_[load, y + random.normal(0, 0.003, y.shape), random.normal(size=1440)]
    gain = api.learn(u, outputs, roles=["disturbance", "held", "held", "monitor"])
    assert gain.plant.tables.paired == (2, 1) and gain.evidence["unused_loads"] == {}
    rise = gain.plant.rest(np.array([1.2, 0.6]))[1] - gain.plant.rest(np.array([1.0, 0.6]))[1]
    assert rise @ [[0.2, 1.0], [2.0, 0.3]] == pytest.approx([0.2, 0], abs=0.005)


def test_the_rule_between_the_fitters():
    ramp, noise = np.linspace(0, 1, 1000)[:, None], np.random.default_rng(0).normal(size=(1000, 1))
    slow, ranged = Recording(Record(ramp, ramp), ("u",), ("y",), ()), np.array([[0.0], [1.0]])
    test, two = (
        replace(slow, record=Record(noise, noise)),
        replace(slow, record=Record(ramp, np.c_[ramp, ramp])),
    )

    def takes(recording, working_range=None, *roles):
        return takes_the_surveys_way(
            recording, checked_roles(roles or None, None, len(roles) or 1), working_range
        )

    assert takes(slow) and takes(test, ranged) and takes(replace(test, setpoint=ramp))
    assert takes(two, None, "held", "disturbance") and takes(two, None, "held", "monitor")
    assert not takes(test) and not takes(replace(test, setpoint=0 * ramp))
    assert not takes(replace(slow, R=np.eye(1)), ranged) and not takes(replace(slow, Qy=np.eye(1)))
    assert takes(two, ranged, "held", "free") and not takes(two, None, "held", "free")
    assert not takes(two, ranged, "held", "held")
