"""The page in headless Chromium, on a real daemon, judged on the plant's side."""

import json
import re
import signal
import threading
import zipfile

import numpy as np
import pytest
from playwright.sync_api import expect

from controller import api
from sim_plant.rigs import RIGS, Simulation
from sim_plant.server import PlantServer
from sim_plant.zmq_transport import ZmqTransport
from tests.design.regulated import aimed, lqg, siso
from tests.support.browser import PATIENCE_MS, watched_page
from tests.support.lockstep import rig_tables
from tests.support.processes import wait_for
from tests.support.served_page import RECORD_DRAWING, ServedPage, shows_a_spike
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow

expect.set_options(timeout=PATIENCE_MS)
LEARNING_MS = 400_000
BY_HAND = {"u_min": [-25.0], "u_max": [25.0], "response_time": np.inf}


class Hotend:
    """Plays in a thread, and keeps each tick's input and true temperature."""

    inputs = outputs = 1

    def __init__(self, bench):
        self._simulation, self.u, self.y, self._playing = Simulation(RIGS["hotend"]), [], [], True
        self._thread = threading.Thread(target=self._play, args=(bench.plant_endpoint,), daemon=True)
        self._thread.start()
        bench.closers.append(self._close)

    def _play(self, endpoint):
        transport = ZmqTransport(endpoint)
        server = PlantServer(self, transport, "host", None, speed_up=300)
        while self._playing:
            server.turn()
        transport.close()

    def _close(self):
        self._playing = False
        self._thread.join()

    def step(self, u):
        self.u.append(u[0])
        self.y.append(self._simulation.true[0])
        return self._simulation.step(u)

    def settles_at(self, y):
        wait_for(lambda: np.abs(np.array(self.y[-300:]) - y).max() < 0.5, lambda: self.y[-1])

    def jitter(self):
        """Of the input, over the ticks that begin a while from now."""
        start = len(self.u) + 400
        wait_for(lambda: len(self.u) > start + 600)
        return np.diff(self.u[start : start + 600]).std()


def open_page(bench, browser, daemon, **size):
    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    page, requests, console = watched_page(browser, **size)
    page.goto(served.url)
    expect(page.locator("#state")).to_have_text("Idle")
    return served, page, requests, console


def click(page, name):
    page.get_by_role("button", name=name).click()


def download(page, name, folder):
    with page.expect_download(timeout=LEARNING_MS) as waiting:
        page.locator("#downloads").get_by_role("button", name=name).click()
        reply = page.locator("#downloads .reply")
        expect(reply).not_to_contain_text("Working", timeout=LEARNING_MS)
        assert "Not done" not in reply.inner_text()
    waiting.value.save_as(path := folder / waiting.value.suggested_filename)
    return path


def test_from_idle_through_learning_to_a_setpoint_a_retune_and_a_stop(bench, browser):
    plant = Hotend(bench)
    daemon = bench.daemon("--lockstep", **rig_tables(RIGS["hotend"], 1, seed=0, with_range=True))
    served, page, requests, console = open_page(bench, browser, daemon)
    state, setpoint = page.locator("#state"), page.locator("#setpoint-fields input")

    setpoint.fill("200")
    click(page, "Go to setpoint")
    expect(page.locator("#setpoint .reply")).to_contain_text("Not done: cannot take a setpoint while idle")
    assert not any(plant.u)

    click(page, "Arm and learn")
    expect(page.locator("#headline")).to_have_text("Learning y1 from 180 to 250")
    expect(page.locator("#progress-text")).to_contain_text("About", timeout=LEARNING_MS)
    expect(state).to_have_text("Regulating", timeout=LEARNING_MS)
    assert 245 < max(plant.y) < 290

    expect(page.locator("#rollback")).to_have_text("Roll back and stop")
    click(page, "Go to setpoint")
    plant.settles_at(200)
    brisk, gain = plant.jitter(), daemon.do("get_gain")["gain"]

    page.get_by_label("Speed").fill("-8")
    expect(page.locator("#figures")).to_contain_text("Phase margin")
    expect(page.locator("#responses canvas")).to_have_count(3)
    assert daemon.do("get_gain")["gain"] == gain
    click(page, "Apply")
    expect(page.locator("#gain")).to_contain_text("speed 0.25")
    assert plant.jitter() < brisk / 3
    plant.settles_at(200)

    click(page, "Roll back")
    expect(page.locator("#gain")).to_contain_text("speed 1")
    assert plant.jitter() > brisk / 2

    for table, words in (
        (b"time;y1\n0;200\n0;1\n", "ramp.csv: the times"),
        (b"t;y1\n0;200\n30;220,5\n", None),
    ):
        file = {"name": "ramp.csv", "mimeType": "text/csv", "buffer": table}
        page.get_by_label("The profile's file").set_input_files(file)
        click(page, "Follow it")
        if words:
            expect(page.locator("#profile .reply")).to_contain_text(words)
    plant.settles_at(220.5)

    page.locator("#manual-fields input").fill("0,25")
    click(page, "Hold the input")
    wait_for(lambda: plant.u[-10:] == [0.25] * 10)
    click(page, "Resume regulating")
    plant.settles_at(220.5)

    page.locator("#stop").click()
    expect(state).to_have_text("Idle")
    wait_for(lambda: not any(plant.u[-10:]))
    expect(page.locator("#arm")).to_have_text("Discard the gain and learn again")
    expect(page.locator("#advice")).to_contain_text("hold y1 at 220.5")

    assert api.load_gain(download(page, "Gain", bench.folder)).grade == "firm"
    assert zipfile.ZipFile(download(page, "C code", bench.folder)).namelist() == [
        "controller.c",
        "controller.h",
    ]
    assert np.ravel(json.loads(download(page, "PID numbers", bench.folder).read_text())["kp"])[0] > 0
    assert "<svg" in download(page, "Report", bench.folder).read_text()

    click(page, "Resume regulating")
    expect(state).to_have_text("Regulating")
    page.once("dialog", lambda dialog: dialog.accept())
    click(page, "Relearn")
    expect(state).to_have_text("Exploring")
    click(page, "Accept what is learned")
    expect(page.locator("#guide")).to_contain_text(
        re.compile("Not done|(Holding|to hold) y1"), timeout=LEARNING_MS
    )
    assert console == [] and [url for url in requests if not url.startswith((served.url, "blob:"))] == []


def test_on_a_phone_stop_stays_in_view_and_names_stay_text(bench, browser):
    plant = WirePlant(bench, np.eye(2) / 2, [[1], [1]], np.eye(2))
    names = ["<img src=x onerror=alert(1)>" + "w" * 150, "</script><b>bold"]
    channels = {"outputs": names, "output_units": ["<i>", "&amp;"], "roles": ["held", "monitor"]}
    daemon = bench.daemon(channels=channels, limits=BY_HAND | {"y_max": [10.0, 10.0]})
    _, page, _, console = open_page(bench, browser, daemon, width=320, height=560)
    page.locator("#manual-fields input").fill("2")
    click(page, "Hold the input")
    plant.wait_until_driven()
    page.locator("#events").scroll_into_view_if_needed()
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    page.locator("#manual-fields input").press("Escape")
    plant.wait_until_safe()

    page.locator("#manual-fields input").fill("20")
    click(page, "Hold the input")
    expect(page.locator("#advice")).to_contain_text(f"Cause: output {names[0]}")
    expect(page.locator("#advice")).to_contain_text("Remedy: Let it come back.")
    assert page.locator("main :is(img, b, i, script)").count() == 0 and console == []
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    wait_for(lambda: plant.exchanges[-1].y[0] < 1)
    page.get_by_role("button", name="Reset").dblclick(delay=200)
    expect(page.locator("#state")).to_have_text("Idle")
    assert plant.u == [0.0]


def test_a_click_that_is_held_up_until_after_a_stop_moves_nothing(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    _, page, *_ = open_page(bench, browser, bench.daemon(limits=BY_HAND))
    held = []
    page.route(
        re.compile("/command"),
        lambda route: (
            route.continue_() if held or "manual" not in route.request.post_data else held.append(route)
        ),
    )
    page.locator("#manual-fields input").fill("2")
    click(page, "Hold the input")
    page.locator("#stop").click()
    expect(page.locator("#stop-reply")).to_contain_text("Stopped.")
    held[0].continue_()
    expect(page.locator("#manual .reply")).to_contain_text("Stop was pressed")
    plant.wait_ticks(20)
    assert not plant.column("u").any()
    click(page, "Hold the input")
    plant.wait_until_driven()
    expect(page.locator("#state")).to_have_text("Manual")
    expect(page.locator("#stop-reply")).to_be_empty()


def test_a_stop_that_is_lost_is_shown_and_sent_until_it_gets_through(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits=BY_HAND | {"u_resolution": [1.0]})
    _, page, *_ = open_page(bench, browser, daemon)
    page.route(commands := re.compile("/command"), lambda route: route.abort())
    page.locator("#stop").click()
    expect(page.locator("#stop-reply")).to_contain_text("NOT STOPPED")
    daemon.do("manual", u=[2.5])
    expect(page.locator("#headline")).to_have_text("Holding u1 at 2.5 by hand")
    assert "NOT STOPPED" in page.locator("#stop-reply").inner_text()
    page.unroute(commands)
    expect(page.locator("#stop-reply")).to_contain_text("Stopped.")
    plant.wait_until_safe()


def test_a_stop_is_not_called_done_until_the_plant_has_taken_it(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits=BY_HAND, plant={"timeout": 600.0})
    _, page, *_ = open_page(bench, browser, daemon)
    daemon.do("manual", u=[2.0])
    plant.wait_until_driven()
    held, plant._handle = [], lambda message: held.append(message)
    wait_for(lambda: held)
    page.locator("#stop").click()
    expect(page.locator("#stop-reply")).to_contain_text("NOT STOPPED")
    expect(page.locator("#warnings")).to_contain_text("NOT confirmed")
    assert plant.u == [2.0]
    del plant._handle
    plant._handle(held[0])
    expect(page.locator("#stop-reply")).to_contain_text("Stopped. The plant has taken")
    assert plant.u == [0.0]


def test_after_a_restart_the_page_goes_on_with_the_saved_gain_or_forgets_it(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    (bench.folder / "runs").mkdir()
    api.save_gain(aimed(lqg(siso(0.5, 1.0)), np.array([3.0])), bench.folder / "runs/rig-latest-gain.json")
    _, page, *_ = open_page(bench, browser, bench.daemon(period=0.01))
    expect(page.locator("#advice")).to_contain_text("hold y1 at 3")
    click(page, "Resume regulating")
    wait_for(lambda: plant.exchanges[-1].y == pytest.approx([3.0], abs=0.01))
    page.locator("#stop").click()
    page.once("dialog", lambda dialog: dialog.accept())
    click(page, "It is a different rig")
    expect(page.locator("#gain")).to_have_text("None yet.")


def test_a_daemon_that_waits_for_its_plant_shows_nothing_as_live_and_takes_no_input(bench, browser):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    _, page, _, console = open_page(bench, browser, daemon := bench.daemon(limits=BY_HAND))
    daemon.end()
    bench.daemon(limits=BY_HAND, plant={"endpoint": "ipc://nobody.sock"})
    expect(page.locator("#state")).to_have_text("Waiting")
    expect(page.locator("#stale")).to_contain_text("the daemon's last run")
    assert page.locator("[inert] #hold").count() == 1 and console == []


def test_stale_data_are_called_so_and_the_page_outlives_its_daemon(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits=BY_HAND)
    served, page, _, console = open_page(bench, browser, daemon)
    stale, state = page.locator("#stale"), page.locator("#state")
    daemon.popen.send_signal(signal.SIGSTOP)
    expect(stale).to_contain_text("Stale")
    expect(state).to_have_text("No contact")
    daemon.end()
    page.locator("#stop").click()
    expect(page.locator("#stop-reply")).to_contain_text("NOT STOPPED")

    daemon = bench.daemon(limits=BY_HAND, channels={"inputs": ["valve"]}, plant={"timeout": 3.0})
    expect(stale).to_be_hidden()
    expect(page.locator("#stop-reply")).not_to_contain_text("NOT STOPPED")
    page.get_by_label("valve").fill("3")
    click(page, "Hold the input")
    wait_for(lambda: plant.u == [3.0])
    assert console == []

    plant.tamper = lambda _: []
    expect(stale).to_contain_text("the link to the plant is down")
    expect(page.locator("#advice")).to_contain_text("NOT confirmed")
    served.process.end()
    expect(stale).to_contain_text("This page has lost")


def test_one_wild_sample_in_thousands_is_drawn_and_can_be_zoomed_into(bench, browser):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]], noise=0.01)
    plant.tamper = lambda sample: [sample | {"y": [5.0]} if sample["k"] == 2500 else sample]
    daemon = bench.daemon(period=0.001, realtime={"max_overruns": 100, "priority": 0})
    plant.wait_for_tick(6000)
    _, page, _, console = open_page(bench, browser, daemon)
    page.locator("#span").select_option(label="all that is kept")
    wait_for(lambda: shows_a_spike(page))

    click(page, "Pause plots")
    picture = "document.querySelector('#plots canvas').toDataURL()"
    plant.wait_ticks(1000)
    before = page.evaluate(picture)
    plant.wait_ticks(1000)
    assert page.evaluate(picture) == before

    box = page.locator("#plots .u-over").first.bounding_box()
    page.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + 50)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.9 * box["width"], box["y"] + 50, steps=3)
    page.mouse.up()
    wait_for(lambda: not shows_a_spike(page))
    click(page, "Back to live")
    wait_for(lambda: shows_a_spike(page))
    assert console == []


@pytest.mark.parametrize("density", [1, 2])
def test_noise_is_drawn_with_a_hairline_and_a_clean_signal_boldly(bench, browser, density):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]], noise=0.01)
    daemon = bench.daemon(period=0.001, realtime={"max_overruns": 100, "priority": 0})
    _, page, _, console = open_page(bench, browser, daemon, density=density)
    page.locator("#span").select_option(label="the last 1 s")
    page.evaluate(RECORD_DRAWING)
    wait_for(lambda: page.evaluate("pens.at(-1)") == 1)
    plant.tamper = lambda sample: [sample | {"y": [np.sin(sample["k"] / 100)]}]
    wait_for(lambda: page.evaluate("pens.at(-1)") == 1.5 * density)
    assert console == []


def test_a_plot_is_drawn_again_only_for_a_new_sample_or_view(bench, browser):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(period=600.0, plant={"timeout": 3000.0}, limits=BY_HAND)
    _, page, *_ = open_page(bench, browser, daemon)

    def drawn_after_more_frames():
        for _ in range(4):
            page.wait_for_event("requestfinished")
        return page.evaluate("pens.length")

    expect(page.locator("#plots strong").first).to_have_text("0")
    page.evaluate(RECORD_DRAWING)
    settled = drawn_after_more_frames()
    assert drawn_after_more_frames() == settled
    page.locator("#to-limits").check()
    assert drawn_after_more_frames() == settled + 1


def test_another_page_in_the_browser_can_neither_read_nor_move_the_rig(bench, browser):
    """Even one that has the secret. Here it is the page itself, under another name for this machine."""
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits=BY_HAND)
    served, *_ = open_page(bench, browser, daemon)
    other = browser.new_page(bypass_csp=True)
    other.goto(served.url.replace("127.0.0.1", "localhost"))
    outcomes = other.evaluate(
        """async (url) => {
          const body = JSON.stringify({command: "manual", u: [3]});
          const script = Object.assign(document.createElement("script"), {src: url + "uPlot.iife.js"});
          const loads = new Promise((onload, onerror) => Object.assign(script, {onload, onerror}));
          document.body.append(script);
          await fetch(url + "command", {method: "POST", body, mode: "no-cors"}).catch(() => {});
          const tries = [fetch(url + "command", {method: "POST", body}), fetch(url + "frame"), loads];
          return (await Promise.allSettled(tries)).map((outcome) => outcome.status);
        }""",
        served.url,
    )
    assert outcomes == ["rejected"] * 3
    plant.wait_ticks(20)
    assert daemon.status()["state"] == "idle" and not plant.column("u").any()
