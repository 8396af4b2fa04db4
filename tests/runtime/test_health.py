"""Findings through the real daemon, in the status, the console, the log, the report and the page."""

import re

import pytest

from controller.analysis.run_log import read_run
from tests.runtime.operated import FieldRig, HotendWithFan, Operated, Turntable
from tests.support.browser import chromium, watched_page
from tests.support.served_page import ServedPage

pytestmark = pytest.mark.slow
NAMES = {"inputs": ["heater"], "outputs": ["<b>nozzle"], "output_units": ["°C"]}


def hotend(bench, flags=("--arm",), **pid):
    plant, learning = FieldRig("hotend"), {"method": "none", "pid": {"kp": 0.05, "setpoint": 200.0} | pid}
    return Operated(bench, plant, plant.tables, flags, learning=learning, channels=NAMES)


def kinds(status):
    return [finding["kind"] for finding in status["health"]]


def test_a_pid_saturates_and_recovers_and_everyone_is_told(bench):
    rig = hotend(bench, (), ki=0.002)
    idle, endpoint = rig.drift(5), ("--endpoint", rig.daemon.endpoint)
    assert idle["health"] is None and idle["adaptation"]["updates"] == 0 and idle["adaptation"]["message"]
    rig.do("arm")
    assert all(rig.run(100)["health"] == [] for _ in range(12))
    assert "nothing amiss" in bench.run("ctl", *endpoint, "status").stdout
    rig.plant.simulation.load = 8
    status = rig.run(700)
    assert kinds(status) == ["saturated"] and rig.u(300).min() == 1
    said = re.search(
        r"heater is at its upper limit of 1, yet <b>nozzle is (\S+) °C below", status["health"][0]["text"]
    )
    assert float(said[1]) == pytest.approx(200 - rig.true(100).mean(), rel=0.1)
    for command in (("ctl", *endpoint, "status"), ("watch", *endpoint, "--once")):
        shown = bench.run(*command).stdout
        assert re.search(r"saturated +heater is at its upper limit", shown) and "0 update(s)" in shown
    rig.plant.simulation.load = 0
    assert rig.run(150)["health"] == []
    rig.do("manual")
    assert rig.drift(5)["health"] is None

    rig.daemon.end()
    assert "saturated: heater is at" in rig.daemon.output and "cleared: saturated on" in rig.daemon.output
    told = [event.message["findings"] for event in read_run(status["log"]["path"]).on("/health")]
    assert [one and len(one) for one in told if one is not None].count(1) <= 3 and told[-2:] == [[], None]
    assert bench.run("report", status["log"]["path"], "--out", "report.html").returncode == 0
    report = (bench.folder / "report.html").read_text()
    assert "1 health finding: saturated" in report and "yet &lt;b&gt;nozzle" in report
    assert "not cleared" not in report and "Adaptation made 0 update(s)" in report


@pytest.mark.parametrize("width", [1400, 360])
def test_the_page_shows_an_offset_until_the_rig_stops(bench, width):
    rig = hotend(bench)
    status = rig.run(1000)
    assert kinds(status) == ["offset"] and status["reference"] is None
    served = ServedPage(bench, "ui", "--endpoint", rig.daemon.endpoint)
    with chromium() as browser:
        page, _, console = watched_page(browser, width)
        page.goto(served.url)
        page.locator("#warnings").get_by_text("offset: <b>nozzle is").wait_for()
        page.locator("#events").get_by_text("no integral action").wait_for()
        assert status["adaptation"]["message"][:20] in page.locator("#adaptation").inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        rig.ask("stop")
        page.locator("#warnings").get_by_text("offset").wait_for(state="hidden")
    assert not console


def test_a_pid_is_judged_on_the_held_output_alone(bench):
    plant, learning = (
        HotendWithFan(switches=False),
        {"method": "none", "pid": {"kp": 0.05, "setpoint": 200.0}},
    )
    (finding,) = Operated(bench, plant, plant.tables, learning=learning).run(1000)["health"]
    assert (finding["kind"], finding["output"]) == ("offset", 1)
    assert float(finding["text"].split()[2]) == pytest.approx(200 - plant.true[1], rel=0.05)


def test_an_angle_that_is_held_across_its_wrap_is_healthy(bench):
    plant, learning = Turntable(angle=340.0), {"method": "none", "pid": {"kp": 0.005, "setpoint": 0.0}}
    rig = Operated(bench, plant, plant.tables, learning=learning)
    assert all(rig.run(100)["health"] == [] for _ in range(8))
    assert plant.angle == pytest.approx(360, abs=0.5)
