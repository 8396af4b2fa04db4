"""A motor's current limit, through the real daemon, judged on the plant's side."""

import numpy as np
import pytest

from controller.analysis.run_log import read_run
from controller.model.gain_file import save_gain
from tests.runtime.operated import FieldRig, Operated
from tests.support.browser import chromium, watched_page
from tests.support.governed import true_gain
from tests.support.served_page import ServedPage

inf = np.inf
MOST_CURRENT = 6.5  # A: it is kept to 6, and 9 is a fault


def motor(bench, learning=None):
    save_gain(true_gain("drive"), bench.folder / "gain.json")
    plant, learning = FieldRig("drive"), {"method": "none"} | (learning or {"start_gain": "gain.json"})
    names = {"outputs": ["speed", "current"], "output_units": ["rad/s", "A"]}
    keep = {"keep_min": [-inf, -6.0], "keep_max": [360.0, 6.0]}
    return Operated(bench, plant, plant.tables, learning=learning, channels=names, regulation=keep)


@pytest.mark.slow
def test_the_current_is_ridden_and_everyone_is_told(bench):
    rig = motor(bench)
    status, endpoint = rig.run(40), ("--endpoint", rig.daemon.endpoint)
    assert status["limiting"] == {"output": 1, "limit": "keep_max", "value": 6}
    assert not any("not kept" in warning for warning in status["warnings"])
    assert "to keep current within keep_max = 6 A" in bench.run("watch", *endpoint, "--once").stdout
    assert rig.run(300)["limiting"] is None
    for command, fields in (("setpoint", {"y": [370], "force": True}), ("profile", {"t": [1], "y": [[370]]})):
        assert "beyond regulation.keep_max = 360" in rig.ask(command, **fields)["error"]

    rig.do("profile", t=[0.02, 0.04], y=[[350], [50]])
    assert rig.run(80)["limiting"]["limit"] == "keep_min"
    rig.do("set_gain", gain={"K": (1.05 * true_gain("drive").K).tolist()}, force=True)
    rig.run(300)
    assert rig.true(1)[0] == pytest.approx(50, abs=1)
    for setpoint in range(60, 300, 20):
        rig.set_setpoint([setpoint])
        rig.run(3)
    rig.run(300)
    rig.do("manual", u=[12.0])
    rig.run(300)
    rig.do("arm", resume=True)
    status = rig.run(300)
    assert rig.true(1)[0] == pytest.approx(280, abs=1)
    assert 5.9 < np.abs(rig.true(output=1)).max() < MOST_CURRENT

    rig.daemon.end()
    run = read_run(status["log"]["path"])
    began, ended = run.on("/limit")[:2]
    assert (began.message["output"], ended.message["output"]) == (1, None)
    assert np.median(run.y[began.row : ended.row, 1]) == pytest.approx(6, abs=0.15)
    assert bench.run("report", status["log"]["path"], "--out", "report.html").returncode == 0
    assert "current held the rig back at keep_min" in (bench.folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "trips"), [(300, True), (50, False)])
def test_a_stop_is_never_slowed_to_keep_a_limit(bench, speed, trips):
    rig = motor(bench)
    rig.run(5)
    rig.set_setpoint([speed])
    rig.run(400)
    rig.ask("stop")
    status = rig.drift(30)
    assert not rig.u(29).any() and ("current" in (status["fault"] or "")) == trips


@pytest.mark.slow
def test_a_pid_says_that_it_keeps_no_limit(bench):
    rig = motor(bench, {"pid": {"kp": [0.01, 0.0], "ki": [0.1, 0.0], "setpoint": 100.0}})
    assert any("are not kept" in warning for warning in rig.run(5)["warnings"])


@pytest.mark.slow
def test_the_page_names_the_limit(bench):
    rig = motor(bench)
    rig.run(60)
    served = ServedPage(bench, "ui", "--endpoint", rig.daemon.endpoint)
    with chromium() as browser:
        page, _, console = watched_page(browser)
        page.goto(served.url)
        page.get_by_text("Held back, to keep current under 6").wait_for()
    assert not console
