"""Setpoints that move, through the real daemon, judged on the plant's side."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from controller import api
from tests.runtime.operated import FieldRig, Operated, on_its_gain

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.mark.slow
def test_the_reflow_example_is_followed_without_lag(bench):
    example = tomllib.loads((DEPLOY / "reflow.toml").read_text())
    plate = Operated(bench, FieldRig("hotend"), example | {"plant": {"timeout": 120.0}})
    plate.learn()
    plate.run(2500)
    sent = bench.run("ctl", "--endpoint", plate.daemon.endpoint, "profile", DEPLOY / "reflow.csv")
    assert "8 point(s) over 1265 s" in sent.stdout and not sent.stderr
    t, wanted = np.loadtxt(
        DEPLOY / "reflow.csv", delimiter=",", skiprows=1, usecols=(0, 1), encoding="utf-8"
    ).T
    status = plate.run(1100)
    assert status["profile"]["progress"] == pytest.approx(330 / 1265, abs=0.01)
    assert status["reference"] == pytest.approx([np.interp(330, t, wanted)], abs=0.5)
    assert "profile    26%" in bench.run("ctl", "--endpoint", plate.daemon.endpoint, "status").stdout
    status = plate.run(3200)
    assert status["profile"] is None and status["setpoint"] == [50]
    error = plate.true(4300) - np.interp(0.3 * np.arange(4300), t, wanted)
    assert np.abs(error[:333].mean()) < 0.01 * 190 and np.abs(error).mean() < 0.005 * 190
    assert np.abs(error).max() < 0.025 * 190

    plate.daemon.end()
    run = api.read_run(status["log"]["path"])
    assert run.setpoint[run.state == "regulating"].max() == pytest.approx(235)
    bench.run("report", status["log"]["path"], "--out", "report.html", check=True)
    page = (bench.folder / "report.html").read_text()
    assert "Profile begun" in page and "<td>21 min 5 s</td>" in page


def test_a_profile_repeats_warns_and_gives_way(bench):
    rig = on_its_gain(bench, "gearmotor")
    assert rig.do("profile", t=[1.0, 2.0], y=[[200], [50]], repeat=True)["warnings"] == []
    status = rig.run(650)
    assert (status["profile"]["round"], status["profile"]["repeat"]) == (4, True)
    wanted = np.interp((np.arange(250, 650) - 1) % 200, [0, 100, 200], [50, 200, 50])
    assert np.abs(rig.true(400) - wanted).mean() < 0.01 * 230

    rig.do("tune", speed=0.8)
    assert rig.run(10)["profile"]["round"] == 4
    rig.do("stop")
    assert (status := rig.do("status"))["profile"] is None
    assert status["setpoint"] == pytest.approx([140], abs=5)
    rig.do("arm", resume=True)

    steep, unlearned = rig.do("profile", t=[0.5, 1.0, 1.02, 2.0, 3.0], y=[50, 50, 220, 220, 270])["warnings"][
        ::-1
    ]
    assert "from 1 s to 1.02 s" in steep and "u_max" in steep
    assert "from 2.49" in unlearned and "outside the learned range" in unlearned
    assert steep in rig.run(1)["warnings"]
    rig.set_setpoint([100.0])
    status = rig.run(100)
    assert status["profile"] is None and status["warnings"] == []
    assert rig.true(20).mean() == pytest.approx(100, abs=1)


@pytest.mark.slow
def test_the_rate_limit_holds_from_where_the_plant_is(bench):
    rig = on_its_gain(bench, "cone_tank", regulation={"setpoint_rate": [0.001], "setpoint": [0.2]})
    for fields, ticks in (({}, 300), ({"rate": [0.002]}, 150)):
        rig.do("setpoint", y=[0.5], **fields)
        rig.run(ticks)
        assert np.abs(rig.true(ticks) - np.linspace(0.2, 0.5, ticks)).mean() < 0.01 * 0.5
        rig.do("setpoint", y=[0.2], rate=[1.0])
        rig.run(400)
    assert "setpoint_rate" in rig.do("profile", t=[0, 100], y=[0.2, 0.35])["warnings"][0]
    assert rig.run(120)["profile"]["progress"] == 1 and rig.run(80)["profile"] is None
    assert np.diff(rig.true(200)[::20]).max() < 0.025

    rig.do("stop")
    rig.drift(100)
    low = rig.true(1)[0]
    rig.do("arm", resume=True)
    rig.set_setpoint([0.4])
    rig.run(80)
    assert low < 0.2 and rig.true(1)[0] == pytest.approx(low + 0.08, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "fields", "break_in", "goal"),
    [
        ("setpoint", {"y": [240.0], "rate": [0.2]}, {"command": "manual", "u": [0.0]}, 240.0),
        ("setpoint", {"y": [240.0], "blend": 832}, {"command": "manual", "u": [0.0]}, 240.0),
        ("setpoint", {"y": [240.0], "rate": [0.2]}, {"command": "stop"}, 220.0),
        ("profile", {"t": [250, 260], "y": [240, 185]}, {"command": "manual", "u": [0.0]}, 220.0),
    ],
)
def test_an_interrupted_ramp_keeps_its_rate(bench, command, fields, break_in, goal):
    """Each rises from 190 by 0.06 in a tick. After manual a ramp goes on, and all else ends at 220."""
    rig = on_its_gain(bench, "hotend", regulation={"setpoint": [190.0]})
    rig.do(command, **fields)
    rig.run(500)
    for _ in range(2):
        rig.do(**break_in)
        rig.drift(120)
        cooled = rig.true(1)[0]
        rig.do("arm", resume=True)
        rig.run(300)
        assert cooled < 200 and rig.true(1)[0] == pytest.approx(cooled + 18, abs=2)
    status = rig.run(1800)
    assert status["setpoint"] == pytest.approx([goal], abs=0.2)
    assert rig.true(1)[0] == pytest.approx(goal, abs=1)

    rig.do("stop")  # it has arrived, so the rate is forgotten
    rig.drift(120)
    rig.do("arm", resume=True)
    rig.run(400)
    assert rig.true(1)[0] == pytest.approx(goal, abs=2)


def test_a_ramp_that_is_too_steep_gets_a_warning_until_it_ends(bench):
    rig = on_its_gain(bench, "gearmotor")
    for fields in ({"y": [220.0], "rate": [5000.0]}, {"y": [40.0], "blend": 1}):
        (warning,) = rig.do("setpoint", **fields)["warnings"]
        assert "stray from the ramp" in warning and "u1 would have to go past" in warning
        assert warning in (status := rig.do("status"))["warnings"] and status["profile"] is None
        assert rig.run(100)["warnings"] == []
    assert rig.do("setpoint", y=[200.0], rate=[50.0])["warnings"] == []


@pytest.mark.slow
def test_a_preview_changes_nothing_and_comes_true(bench):
    rig, t, y = on_its_gain(bench, "gearmotor"), [0.5, 1.5, 2.0, 2.04, 3.0], [125, 200, 200, 60, 60]
    rig.set_setpoint([125.0])
    before, daemon = rig.run(100), api.Daemon(rig.daemon.endpoint)
    expected = daemon.profile(t, y, preview=True)
    status = rig.run(100)
    assert (status["profile"], status["setpoint"], status["gain"]) == (None, [125], before["gain"])
    assert np.abs(rig.true(100) - 125).max() < 2 and "u_min" in expected["warnings"][0]

    tick = daemon.profile(t, y)
    assert tick == status["tick"], "it begins with a hold, so it can count from the newest sample"
    rig.run(310)
    trace = daemon.trace(400)
    rows = slice(trace["k"].index(tick), trace["k"].index(tick) + len(expected["t"]))
    wanted = np.interp(expected["t"], t, y)
    np.testing.assert_allclose(np.ravel(trace["setpoint"][rows]), wanted)
    assert np.abs(np.subtract(trace["y"][rows], expected["y"])).mean() < 0.01 * 140
    assert np.abs(np.subtract(trace["u"][rows], expected["u"])).mean() < 0.05
    largest = np.abs(np.ravel(trace["y"][rows]) - wanted).max()
    assert expected["largest_error"] == pytest.approx([largest], rel=0.2)

    tick = daemon.profile([0, 1], [60, 160])
    assert tick == trace["k"][-1] + 2, "nothing of a profile that moves at once is skipped"

    rig.do("stop")
    (bench.folder / "up.csv").write_text("time,setpoint\n1,100\n2,150\n")
    shown = bench.run("ctl", "--endpoint", rig.daemon.endpoint, "profile", "up.csv", "--preview", check=True)
    assert "a largest error of" in shown.stdout and rig.do("status")["state"] == "idle"


@pytest.mark.slow
def test_streamed_setpoints_cost_no_swap_and_do_not_fill_the_log(bench):
    rig = on_its_gain(bench, "gearmotor")
    before = rig.run(50)["gain"]["tick"]
    for y in np.linspace(125, 200, 300):
        rig.set_setpoint([y])
        rig.run(1)
    status = rig.run(50)
    assert status["gain"]["tick"] == before and rig.true(20).mean() == pytest.approx(200, abs=1)
    rig.daemon.end()
    gains = [gain for k, gain in api.read_run(status["log"]["path"]).gains if k > before]
    assert len(gains) <= 3 and gains[-1].y0 == [200]
    assert api.load_gain(bench.folder / "runs/rig-latest-gain.json").y0 == [200]
    bench.run("export", "runs", "--out", "exported.json", check=True)
    assert api.load_gain(bench.folder / "exported.json").plant.doubt is not None


BAD_REQUESTS = [
    ("profile", {"t": [0, 2, 2], "y": [1, 2, 3]}, "must rise; point 3"),
    ("profile", {"t": [0, 2, 1], "y": [1, 2, 3]}, "must rise"),
    ("profile", {"t": [-1, 2], "y": [1, 2]}, "must be from 0"),
    ("profile", {"t": [1e308], "y": [1]}, "must be from 0"),
    ("profile", {"t": [], "y": []}, "no points"),
    ("profile", {"y": [1]}, "t must be a list"),
    ("profile", {"t": [0, 1], "y": [[1]]}, "a row for each of its 2"),
    ("profile", {"t": [0, 1], "y": [[1, 2], [3, 4]]}, "1 held output"),
    ("profile", {"t": [0, 1], "y": [1, float("nan")]}, "finite"),
    ("profile", {"t": [0, 1], "y": [1, 500]}, "point 2 .* not inside its limits"),
    ("profile", {"t": list(range(10_001)), "y": [1] * 10_001}, "the limit is 10,000"),
    ("profile", {"t": [0], "y": [1], "repeat": True}, "at least 2 periods"),
    ("profile", {"t": [1], "y": [1], "repeat": 1}, "true or false"),
    ("profile", {"t": [1], "y": [1], "preview": "yes"}, "true or false"),
    ("profile", {"t": [1], "y": [1], "preview": True}, "needs a gain with a model"),
    ("setpoint", {"y": [1], "rate": [0]}, "above 0"),
    ("setpoint", {"y": [1], "rate": [1, 2]}, "one value"),
    ("setpoint", {"y": [1], "rate": "fast"}, "list of numbers"),
    ("manual", {"u": [1.5]}, "outside its limits"),
    ("manual", {"u": [0, 0]}, "1 value"),
    ("manual", {"u": [float("inf")]}, "finite"),
]


def test_bad_requests_are_refused_and_change_nothing(bench):
    motor = FieldRig("gearmotor")
    learning = {"method": "none", "pid": {"kp": 0.004, "ki": 0.05, "setpoint": 100.0}}
    rig = Operated(bench, motor, motor.tables, learning=learning)
    rig.run(1)
    rig.do("profile", t=[100], y=[110])
    before = rig.run(200)
    for command, fields, words in BAD_REQUESTS:
        assert re.search(words, rig.ask(command, **fields)["error"]), words
    status = rig.do("status")
    assert (status["state"], status["setpoint"]) == ("regulating", [110])
    assert (
        rig.run(200)["profile"]["elapsed"] == pytest.approx(4, abs=0.05) and status["gain"] == before["gain"]
    )
    assert rig.true(50).mean() == pytest.approx(100.4, abs=1)
    assert rig.do("profile", t=[k / 1e4 for k in range(10_000)], y=[120] * 10_000)["ok"]
    assert rig.run(200)["setpoint"] == [120]
