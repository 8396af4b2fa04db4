"""From an empty folder to a regulated rig, in headless Chromium."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

from controller.design.pid import pid_gain
from controller.model.gain_file import save_gain
from controller.runtime.supervisor.plant_claim import claim_address
from protocol.rig import load_rig
from tests.hardware.tclab_board import TCLabBoard
from tests.support.browser import PATIENCE_MS, watched_page
from tests.support.processes import is_running, wait_for
from tests.support.served_page import ServedPage
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow

expect.set_options(timeout=PATIENCE_MS)
LEARNING_MS = 400_000
PHONE = {"width": 360, "height": 740}
CHAMBER = "ipc://simulated-chamber.sock"
PLACE = "ipc://plant.sock"
FORM = {"period": 0.05, "inputs": ["u1"], "outputs": ["y1"], "roles": ["held"], "u_min": [-5], "u_max": [5]}
FORM |= {"place": PLACE, "u_safe": [1], "setpoint_min": [0], "setpoint_max": [4]}
FORM |= {key: [None] for key in ("y_min", "y_max", "keep_min", "keep_max")}
# No system lists a pseudo-terminal among its serial ports.
LISTING = """
from serial.tools import list_ports, list_ports_common

board = list_ports_common.ListPortInfo({port!r})
board.description = "Arduino <Uno>"
list_ports.comports = lambda: [board]
"""


def open_setup(bench, browser, environment=None, **size):
    served = ServedPage(bench, "ui", **environment or {})
    page, _, console = watched_page(browser, **size)
    page.goto(served.url)
    return served, page, console


def press(page, name):
    page.get_by_role("button", name=name).click()


def connect(page, place):
    page.select_option("#plant", "")
    page.get_by_label("Its port or endpoint").fill(place)
    press(page, "Connect")


def fill(page, **fields):
    for key, text in fields.items():
        page.locator(f"[name={key}]").first.fill(text)


def refusal(page):
    return page.locator(".reply.refused[role]:visible")


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def learn(page):
    press(page, "Arm and learn")
    expect(page.locator("#state")).to_have_text(re.compile("Regulating|Fault"), timeout=LEARNING_MS)
    assert page.inner_text("#state") == "Regulating", page.inner_text("main")


def children(served):
    listings = Path(f"/proc/{served.process.pid}/task").glob("*/children")
    return [int(pid) for listing in listings if listing.exists() for pid in listing.read_text().split()]


def test_a_simulated_chamber_goes_from_nothing_to_regulating_and_is_offered_again(bench, browser):
    served, page, console = open_setup(bench, browser)
    page.select_option("#plant", CHAMBER)
    press(page, "Connect")
    expect(page.locator("#outputs output")).to_contain_text("reads 2")
    press(page, "Check")
    # 40 % of the range beyond it, or half of the way to a fault limit
    expect(page.locator("#moves")).to_contain_text(re.compile("air .* 0 to 50.* under -10 or over 65"))
    assert fits(page) and not (bench.folder / "rig.toml").exists()
    press(page, "Write rig.toml and start")
    learn(page)
    wait_for(lambda: abs(served.ask("frame")["status"]["y"][0] - 25) < 0.5)
    started = children(served)
    assert served.process.end(signal.SIGINT) == 0
    assert len(started) == 2 and not any(map(is_running, started))
    assert "stopped, with the safe input applied" in served.process.output
    page.close()

    plant = bench.start("plant", "chamber", "--endpoint", CHAMBER)
    plant.wait_for_output("etaloop run")
    flags = re.search("etaloop init (.*)", plant.output)[1].split()
    assert bench.run("init", "by-init.toml", *flags).returncode == 0
    assert (bench.folder / "by-init.toml").read_text() == (bench.folder / "rig.toml").read_text()
    plant.end()

    served, page, again = open_setup(bench, browser, **PHONE)
    expect(page.locator("#review")).to_contain_text("simulated chamber")
    assert fits(page)
    press(page, "Start it")
    page.click("#resume")
    expect(page.locator("#state")).to_have_text("Regulating")
    assert not again and not [line for line in console if "ERR_CONNECTION" not in line]


def test_a_serial_board_goes_from_nothing_to_regulating_on_a_phone_and_names_stay_text(bench, browser):
    bench.plant("gearmotor", "--pty", "port", "--period", "0.02")
    served, page, console = open_setup(bench, browser, **PHONE)
    connect(page, "port")
    drive, speed = 'say "go", \\n # ]', "<script>alert(1)</script> ω°"
    fill(page, period="0,02", inputs=drive, u_min="−1", u_max="1,0", u_safe="0")
    press(page, "show readings")
    expect(page.locator("#outputs output")).to_contain_text("reads 0")
    fill(page, outputs=speed, setpoint_min="10", setpoint_max="240", y_min="-400", y_max="200")
    press(page, "Check")
    expect(refusal(page)).to_contain_text(f"“Greatest setpoint” of {speed} must be below “Fault above”")
    fill(page, y_max="400", keep_max="300,5")
    press(page, "Check")
    expect(page.locator("#moves")).to_contain_text(f"{speed} is pulsed")
    page.click("summary")
    assert fits(page)
    press(page, "Write rig.toml and start")
    learn(page)
    expect(page.locator("#guide")).to_contain_text(speed)
    wait_for(lambda: abs(served.ask("frame")["status"]["y"][0] - 125) < 10)
    file = load_rig(bench.folder / "rig.toml").file
    assert (file.channels.inputs, file.channels.outputs) == ([drive], [speed])
    assert (file.period, file.plant.port, file.regulation.keep_max) == (0.02, "port", [300.5])
    assert not console


def test_a_plant_gets_no_input_until_one_is_called_safe_and_a_file_is_replaced_only_if_asked(bench, browser):
    plant, path = WirePlant(bench, [[0.5]], [[1]], [[1]]), bench.folder / "rig.toml"
    path.write_text("mine")
    _, page, console = open_setup(bench, browser, **PHONE)
    expect(page.locator("#trouble")).to_contain_text("rig.toml")
    press(page, "Set it up anew")
    for place, words in (
        ("ipc://nobody.sock", "its endpoint"),
        ("no-port", "no-port"),
        ("x://", "look like"),
    ):
        connect(page, place)
        expect(refusal(page)).to_contain_text(words)
        assert not re.search(r"--|plant\.\w", refusal(page).inner_text())
    connect(page, bench.plant_endpoint)
    fill(page, period="0.05", u_min="-5", u_max="5")
    press(page, "show readings")
    expect(refusal(page)).to_contain_text("Type a number for “Safe input” of u1")
    assert [(m["type"], m["u_safe"]) for m in plant.messages] == [("hello", [])]
    fill(page, u_safe="1", setpoint_min="0", setpoint_max="4")
    press(page, "show readings")
    expect(page.locator("#outputs output")).to_contain_text("reads 1.9")
    press(page, "Check")
    expect(page.locator("#moves")).to_contain_text("nothing stops a runaway")
    press(page, "Write rig.toml and start")
    expect(refusal(page)).to_contain_text("is left as it is")
    assert path.read_text() == "mine" and fits(page)
    page.check("#replace")
    press(page, "Write rig.toml and start")
    expect(page.locator("#state")).to_have_text("Idle")
    assert set(plant.column("u").ravel()) == {1.0} and not console


def test_a_tclab_is_known_and_read_with_its_heaters_off(bench, browser):
    with TCLabBoard(bench.folder / "port") as board:
        served, page, _ = open_setup(bench, browser)
        connect(page, "port")
        expect(page.locator("#outputs output").last).to_contain_text("reads")
        expect(page.locator("#reading")).to_have_text("The plant is sent 0, 0.")
        expect(page.locator("[name=y_max]").last).to_have_value("85")
        assert served.process.end() == 0
        assert board.history and not any(any(row[2:]) for row in board.history)


def test_a_board_is_picked_from_the_list_of_ports(bench, browser):
    bench.plant("gearmotor", "--pty", "port", "--period", "0.02")
    port, site = str(bench.folder / "port"), bench.folder / "site"
    site.mkdir()
    (site / "sitecustomize.py").write_text(LISTING.format(port=port))
    path = os.pathsep.join([str(site), bench.env.get("PYTHONPATH", "")])
    _, page, console = open_setup(bench, browser, {"PYTHONPATH": path})
    page.select_option("#plant", label=f"{port} Arduino <Uno>")
    expect(page.locator("#typed")).to_be_hidden()
    press(page, "Connect")
    fill(page, period="0.02", u_min="-1", u_max="1", u_safe="0", setpoint_min="10", setpoint_max="240")
    press(page, "Check")
    expect(page.locator("#outputs output")).to_contain_text("reads 0")
    press(page, "Write rig.toml and start")
    expect(page.locator("#state")).to_have_text("Idle")
    plant = load_rig(bench.folder / "rig.toml").file.plant
    assert (plant.driver, plant.port) == ("serial", "port") and not console


def test_stop_leaves_the_plant_safe_and_free_and_ends_a_simulated_one(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    served, page, console = open_setup(bench, browser, **PHONE)
    expect(page.locator("main")).to_contain_text("nothing but the input that you call safe")
    connect(page, bench.plant_endpoint)
    fill(page, period="0.05", u_min="-5", u_max="5", u_safe="1")
    press(page, "Stop")
    expect(page.locator("#stop-reply")).to_have_text("Stopped. No plant has been sent an input.")
    press(page, "show readings")
    expect(page.locator("#reading")).to_have_text("The plant is sent 1.")
    press(page, "Stop")
    expect(page.locator("#stop-reply")).to_contain_text("its safe input")
    expect(page.locator("#reading")).to_have_text("The plant is sent no input.")
    assert plant.messages[-1]["type"] == "stop" and set(plant.column("u").ravel()) == {1.0} and fits(page)
    claim_address(bench.plant_endpoint).close()  # as another program would

    page.select_option("#plant", CHAMBER)
    press(page, "Connect")
    expect(page.locator("#outputs output")).to_contain_text("reads 2")
    [simulated] = children(served)
    page.keyboard.press("Escape")
    wait_for(lambda: not is_running(simulated))
    expect(page.locator("#outputs output")).to_have_text("")
    press(page, "show readings")
    expect(page.locator("#outputs output")).to_contain_text("reads 2")
    expect(page.locator("#stop-reply")).to_be_empty()
    os.kill(*children(served), signal.SIGKILL)
    press(page, "Stop")
    expect(page.locator("#stop-reply.refused")).to_contain_text("NOT confirmed")
    assert not console


def test_a_limit_that_the_reading_is_past_and_a_shared_name_are_refused(bench, browser):
    WirePlant(bench, [[0.0]], [[2]], [[1]])
    _, page, console = open_setup(bench, browser)
    connect(page, bench.plant_endpoint)
    fill(page, period="0", u_min="-5", u_max="5", u_safe="1", setpoint_min="3", setpoint_max="4")
    press(page, "Check")
    expect(refusal(page)).to_contain_text("period must be greater")
    fill(page, period="0.05", inputs="oven", outputs=" oven", y_min="2.5")
    press(page, "Check")
    expect(refusal(page)).to_contain_text("Give each input and output a name of its own")
    expect(page.locator("#outputs output")).to_have_text("reads 2")
    fill(page, inputs="heater")
    press(page, "Check")
    expect(refusal(page)).to_contain_text("oven reads 2, which is already past “Fault below”")
    fill(page, setpoint_min="0", setpoint_max="1", y_min="", y_max="1.5")
    press(page, "Check")
    expect(refusal(page)).to_contain_text("already past “Fault above”")
    expect(page.locator("[name=y_max]")).to_be_focused()
    expect(page.locator("#review")).to_be_hidden()
    fill(page, y_max="2.5")
    press(page, "Check")
    expect(page.locator("#moves")).to_contain_text("over 2.5 is a fault")
    assert not console


def started(bench):
    plant, served = WirePlant(bench, [[0.5]], [[1]], [[1]]), ServedPage(bench, "ui")
    for step, fields in (("find", {"place": PLACE}), ("write", FORM), ("start", {})):
        assert (reply := served.ask(f"setup?step={step}", fields))["ok"], reply
    return plant, served


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_however_the_page_ends_the_rig_that_it_started_ends_safe(bench, number):
    plant, served = started(bench)
    assert "runs already" in served.ask("setup?step=write", FORM | {"replace": True})["error"]
    assert served.ask("setup?step=stop", {})["safe_input"]  # from a page that has yet to see the daemon
    assert served.ask("command", {"command": "manual", "u": [3.0]})["ok"]
    wait_for(lambda: plant.u == [3.0])
    [daemon] = children(served)
    served.process.end(number)
    wait_for(lambda: not is_running(daemon))
    assert plant.u == [1.0]


def test_a_daemon_that_has_ended_is_offered_again(bench):
    _, served = started(bench)
    wait_for(lambda: served.ask("frame")["status"])
    os.kill(*children(served), signal.SIGTERM)
    wait_for(lambda: "setup.js" in served.request(served.path)[1])
    assert "stopped, with the safe input" in served.ask("setup?step=offer", {})["ending"]
    assert served.ask("setup?step=start", {})["ok"]
    assert "main.js" in served.request(served.path)[1]


def test_bad_requests_write_nothing_and_start_nothing(bench):
    plant, served = WirePlant(bench, [[0.5]], [[1]], [[1]]), ServedPage(bench, "ui")
    asked = [("write", FORM), ("start", {}), ("run", {}), ("find", "[]"), ("find", {"place": "--help"})]
    asked += [("find", {"place": "ipc://simulated-$(true).sock"}), ("find", {"place": "a\0b"})]
    for step, fields in asked:
        assert not served.ask(f"setup?step={step}", fields)["ok"], (step, fields)
    assert served.ask("setup?step=find", {"place": PLACE})["ok"]
    flaws = [{"outputs": [name]} for name in ('a"\n[plant]\ndriver = "python', "\x7f", "\ud800", "")]
    flaws += [
        {"outputs": ["u1"]},
        {"driver": "python"},
        {"roles": ["free"]},
        {"u_safe": [9]},
        {"y_max": [float("nan")]},
    ]
    for flaw in [*flaws, {"period": "1"}, {"u_min": []}, {"y_min": [1, 2]}, {"place": "other"}]:
        assert not served.ask("setup?step=write", FORM | flaw)["ok"], flaw
    assert not (bench.folder / "rig.toml").exists() and not children(served) and len(plant.messages) == 1
    assert "warning" not in served.process.output


def test_a_start_that_fails_says_why_and_a_stop_that_fails_is_not_taken_for_one(bench):
    bench.write_rig(plant={"driver": "serial", "port": "port", "timeout": 10.0}, period=0.05)
    served = ServedPage(bench, "ui")
    assert "does not exist" in served.ask("setup?step=start", {})["error"]
    assert "setup.js" in served.request(served.path)[1]
    board = bench.plant("gearmotor", "--pty", "port", "--period", "0.05")
    assert served.ask("setup?step=start", {})["ok"]
    board.end(signal.SIGKILL)
    assert served.process.end() == 1 and "NOT confirmed" in served.process.output


def test_a_corrected_safe_input_is_sent_and_an_earlier_rigs_gain_is_set_aside(bench, browser):
    plant, old = WirePlant(bench, [[0.5]], [[1]], [[1]]), bench.folder / "runs/rig-latest-gain.json"
    old.parent.mkdir()
    save_gain(pid_gain(*np.ones((3, 1, 1)), period=0.05, u0=np.zeros(1), y0=np.ones(1)), old)
    served, page, console = open_setup(bench, browser)
    connect(page, bench.plant_endpoint)
    fill(page, period="0.05", u_min="-5", u_max="5", u_safe="2", setpoint_min="0", setpoint_max="4")
    press(page, "show readings")
    expect(page.locator("#reading")).to_have_text("The plant is sent 2.")
    assert served.ask("setup?step=look", {"place": CHAMBER})["readings"] is None  # as another tab asks
    fill(page, u_safe="0")
    expect(page.locator("#reading")).to_contain_text("Apply the new value")
    press(page, "Check")
    wait_for(lambda: plant.u == [0])
    press(page, "Write rig.toml and start")
    expect(page.locator("#state")).to_have_text("Idle")
    expect(page.locator("#gain")).to_contain_text("None yet")
    assert not old.exists() and len(list(old.parent.glob("*old-gain*"))) == 1 and not console
