"""The sweep, the list of gains and the keep limits, in headless Chromium on a real daemon."""

import json
import os
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.runtime.rigs import LAG, PUSH
from tests.runtime.test_adaptation import change_inertia, resumed
from tests.support.browser import PATIENCE_MS, watched_page
from tests.support.learned import LATEST, surveyed_file
from tests.support.processes import wait_for
from tests.support.served_page import ServedPage
from tests.support.shapes import LOOPS, SHAPES
from tests.support.swept import Swept
from tests.support.wire_plant import WirePlant

pytestmark = pytest.mark.slow

expect.set_options(timeout=PATIENCE_MS)
PHONE = {"width": 320, "height": 640}
MARKUP = "<img src=x onerror=alert(1)>" + "w" * 60
# From now on, `drawn` gets each label and each point that a canvas is given.
RECORD = """
  window.drawn = {labels: [], points: []};
  const pen = CanvasRenderingContext2D.prototype, {strokeText, arc} = pen;
  pen.strokeText = function (...all) { drawn.labels.push(all[0]); strokeText.apply(this, all); };
  pen.arc = function (x, y, ...rest) {
    const isMagnitude = this.canvas === document.querySelector("#bode canvas");
    if (isMagnitude) drawn.points.push([x, y, this.fillStyle === "#ffffff"]);
    arc.call(this, x, y, ...rest);
  };
"""


def opened(bench, browser, daemon, **size):
    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    page, _, console = watched_page(browser, **size)
    page.add_init_script(RECORD)
    page.goto(served.url)
    return served, page, console


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def is_sound(page, console):
    fits = page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    return fits and page.locator("main img").count() == 0 and console == []


def finished(rig):
    while rig.run(50)["sweep"]["state"] == "running":
        pass
    return rig.daemon.do("get_sweep")


def swept_and_stopped(daemon, amplitude):
    daemon.wait_ticks(300)
    daemon.do("sweep", amplitude=amplitude)
    daemon.wait_until(lambda status: status["sweep"]["state"] == "finished")
    found = daemon.do("get_sweep")
    daemon.do("stop")
    return found


def plots_the_magnitude(page, found, table, j, i):
    """Whether the points lie where a Bode plot has them, with the doubtful ones hollow."""
    count = len(found["frequency"])
    page.wait_for_function(f"() => drawn.points.length >= {count}")
    x, y, hollow = np.array(page.evaluate("drawn.points")[-count:]).T
    size, error = (np.array(found[table][part], float)[:, j, i] for part in ("magnitude", "error"))
    page.evaluate("drawn.points = []")
    across, down = np.corrcoef(x, np.log(found["frequency"])), np.corrcoef(y, np.log(size))
    return across[0, 1] > 0.9999 and down[0, 1] < -0.9999 and (hollow == (error > 0.1)).all()


def test_a_sweep_from_its_start_to_its_plot_and_past_its_gain(bench, browser):
    rig = Swept(bench, LOOPS["hotend"], surveyed_file("hotend"), learning={"adapt": False})
    _, page, console = opened(bench, browser, rig.daemon)
    state, outdated = page.locator("#sweep-state"), page.locator("#sweep-outdated")
    page.get_by_text("Options").click()
    page.get_by_label("Lowest frequency").fill("1000")
    button(page, "Start a sweep").click()
    expect(page.locator("#sweep .reply")).to_contain_text(re.compile("Not done: .*f_min"))
    page.get_by_label("Lowest frequency").fill("")
    button(page, "Start a sweep").click()
    expect(state).to_contain_text(re.compile(r"About \d.* left"))
    progress = rig.run(100)["sweep"]["progress"]
    expect(page.locator("#sweep progress")).to_have_js_property("value", progress)
    button(page, "End the sweep").click()
    expect(state).to_contain_text("cut short: it was cancelled")

    rig.run(200)
    button(page, "Start a sweep").click()
    expect(state).to_contain_text("Sweeping")
    found = finished(rig)
    cells = [f"{one['phase_margin']:.0f}°" for one in (found, found["model"])]
    expect(page.locator("#sweep tr", has_text="Phase margin").locator("td")).to_have_text(cells)
    assert plots_the_magnitude(page, found, "loop", 0, 0)
    expect(outdated).to_be_hidden()
    assert is_sound(page, console)

    button(page, "Start a sweep").click()
    expect(page.locator("#bode")).to_be_hidden()
    rig.daemon.do("tune", speed=0.5)
    expect(state).to_contain_text(re.compile("cut short: .*Measured from"))
    expect(outdated).to_have_text("The gain that was measured no longer runs.")
    rig.run(5)
    rig.daemon.do("rollback")
    expect(outdated).to_be_hidden()
    page.reload()
    expect(state).to_contain_text("Measured from")
    expect(outdated).to_be_hidden()
    expect(page.locator("#events li", has_text="the sweep has finished")).to_have_count(1)
    rig.daemon.do("setpoint", y=[200.0], rate=[0.1])
    expect(button(page, "Start a sweep")).to_be_disabled()
    rig.daemon.do("stop")
    expect(outdated).to_contain_text("not regulating now")


def test_on_a_phone_a_sweep_of_two_inputs_from_the_command_line(bench, browser):
    names = {"inputs": [MARKUP, "steam"], "outputs": ["top", MARKUP + "!"]}
    gain = json.loads(surveyed_file("column").read_text()) | {"rig": {}}
    (file := bench.folder / "gain.json").write_text(json.dumps(gain))
    rig = Swept(bench, SHAPES["column"], file, channels=names)
    _, page, console = opened(bench, browser, rig.daemon, **PHONE)
    assert bench.run("ctl", "--rig", rig.daemon.rig, "sweep", "--no-wait").returncode == 0
    expect(button(page, "End the sweep")).to_be_visible()
    found = finished(rig)
    expect(page.get_by_label("Response").locator("option")).to_have_count(6)
    assert plots_the_magnitude(page, found, "sensitivity", 0, 0)
    page.get_by_label("Response").select_option(label="Plant, steam → top")
    assert plots_the_magnitude(page, found, "plant", 0, 1)
    expect(page.locator("#gains li")).to_contain_text(MARKUP)
    assert is_sound(page, console)


def test_the_plot_opens_on_an_input_that_was_swept(bench, browser):
    WirePlant(bench, [[0.5]], [[1, 1]], [[1]], noise=0.001)
    limits = {"u_min": [0.0, -5.0], "u_max": [5.0, 5.0], "response_time": np.inf}
    daemon = bench.daemon("--lockstep", period=0.01, limits=limits)
    idle_first = {"G1": [[0.5]], "G2": [[0.0, 0.0, 0.5]], "K": [[0.0], [0.3]], "period": 0.01}
    daemon.do("set_gain", gain=idle_first)
    daemon.do("arm", resume=True)
    found = swept_and_stopped(daemon, 0.5)
    _, page, console = opened(bench, browser, daemon)
    expect(page.get_by_label("Response")).to_have_value("Sensitivity at u2")
    assert plots_the_magnitude(page, found, "sensitivity", 1, 1) and is_sound(page, console)


def test_an_adaptation_shows_as_an_event_a_saved_gain_and_what_was_learned(bench, browser):
    rig = resumed(bench, "kettle", channels={"outputs": ["water"]})
    _, page, console = opened(bench, browser, rig.daemon)
    expect(page.locator("#adaptation")).to_contain_text("The model is the one that was learned at first.")
    change_inertia(rig, 0.22)
    rig.run(900)
    expect(page.locator("#adaptation")).to_contain_text(
        re.compile("water answers its input .* times as quickly.*Updates of the gain so far: 1.")
    )
    expect(page.locator("#events li", has_text="adapted")).to_have_count(1)
    expect(page.locator("#gains li", has_text="running")).to_contain_text("adapted")
    assert is_sound(page, console)


def test_a_noisy_sweep_of_a_pid_has_warnings_doubtful_points_and_no_model(bench, browser):
    WirePlant(bench, **LAG, noise=0.05)
    pid = {"kp": 1.0, "ki": 10.0, "setpoint": [0.0]}
    daemon = bench.daemon("--arm", "--lockstep", period=0.01, learning={"method": "none", "pid": pid})
    found = swept_and_stopped(daemon, 0.05)
    _, page, console = opened(bench, browser, daemon)
    expect(page.locator("#sweep li").last).to_contain_text("over half of the loop's points are doubtful")
    expect(page.locator("#sweep td").last).to_have_text("no model")
    assert plots_the_magnitude(page, found, "loop", 0, 0) and is_sound(page, console)


def test_a_saved_gain_is_chosen_again_unless_a_stop_overtakes_it(bench, browser):
    rig = Swept(bench, LOOPS["hotend"], surveyed_file("hotend"), learning={"adapt": False})
    served, page, console = opened(bench, browser, daemon := rig.daemon, **PHONE)
    laws = {}
    for speed in (0.5, 0.25):
        daemon.do("tune", speed=speed)
        rig.run(100)
        laws[speed] = daemon.do("get_gain")["gain"]["schedule"]["K"]
    half, quarter = (page.locator("#gains li", has_text=f"speed {speed}") for speed in laws)
    expect(quarter).to_contain_text(re.compile(r"^y1 1[\d.]+ to 2[\d.]+, speed 0.25.*\d:\d\d.*running$"))
    half.get_by_role("button").click()
    expect(half).to_contain_text("running")
    assert daemon.do("get_gain")["gain"]["schedule"]["K"] == laws[0.5]
    daemon.do("setpoint", y=[200.0])
    rig.run(5)
    page.reload()
    expect(page.locator("#gains li")).to_have_text([re.compile("0.25.*Use"), re.compile("0.5.*running")])

    held = []

    def hold_up(route):
        return held.append(route) if "set_gain" in route.request.post_data else route.continue_()

    page.route(re.compile("/command"), hold_up)
    quarter.get_by_role("button").click()
    page.locator("#stop").click()
    expect(half).to_contain_text("stands by")
    held[0].continue_()
    expect(page.locator("#gains .reply")).to_contain_text("Stop was pressed")
    for fields in ({"listed": str(bench.folder / LATEST)}, {"listed": []}, {"gain": {"K": [[0]]}}):
        assert not served.ask("command?stops=1", {"command": "set_gain"} | fields)["ok"]
    assert daemon.do("get_gain")["gain"]["schedule"]["K"] == laws[0.5] and is_sound(page, console)

    daemon.do("forget")
    expect(page.locator("#gains li")).to_have_count(0)


def test_hundreds_of_gains_are_listed_without_the_damaged_and_the_foreign(bench, browser):
    plant = WirePlant(bench, **LAG)
    (runs := bench.folder / "runs").mkdir()
    sound = {"G1": [[0.5]], "G2": [[0.0, 0.5]], "K": [[0.5]], "evidence": {"speed": 1}}
    others = [{"K": [[1], [1]], "G2": [[0, 0, 1]]}, {"period": 77}, {"evidence": {"speed": "<b>"}}]
    others += [{"rig": {"u_max": [1e6]}}, {"rig": {"file": "../twin/rig.toml"}}, {"K": [[np.nan]]}]
    texts = [json.dumps(sound | {"K": [[n / 1000]]}) for n in range(1, 401)]
    texts += [json.dumps(sound | other) for other in others] + ["", "[" * 100_000, "[]", " " * 2**23]
    texts += [json.dumps(sound | {"grade": "provisional", "evidence": {"speed": 3}})]
    for k, text in enumerate(texts):
        (runs / f"rig-20200101-000000-gain-{k}.json").write_text(text)
    os.mkfifo(runs / "rig-20200101-000000-gain-999.json")
    (runs / "rig-b-20200101-000000-gain-1.json").write_text(json.dumps(sound | {"K": [[0.7]]}))
    daemon = bench.daemon(limits={"u_min": [-25.0], "u_max": [25.0], "response_time": np.inf})
    _, page, console = opened(bench, browser, daemon)
    expect(page.locator("#gains li")).to_have_count(401)
    expect(page.locator("#gains > .soft")).to_have_text("Left out: 10 file(s), damaged or of another rig.")
    page.locator("#gains li", has_text="speed 3").get_by_role("button").click()
    expect(page.locator("#gains .reply")).to_contain_text(re.compile("is provisional.*unstable.$"))
    assert daemon.status()["gain"]["source"] == "none" and is_sound(page, console)
    daemon.do("manual", u=[2.0])
    plant.wait_until_driven()
    page.locator("#stop").click()
    plant.wait_until_safe()


def test_the_gains_of_a_forgotten_rig_stay_out_after_a_restart(bench):
    WirePlant(bench, **LAG)
    daemon = bench.daemon()

    def speeds():
        reply = served.ask("command", {"command": "list_gains"})
        return reply["ok"] and not reply.get("unread") and [gain["speed"] for gain in reply["gains"]]

    served = ServedPage(bench, "ui", "--rig", daemon.rig)
    for speed in (1, 2):
        daemon.do("forget")
        daemon.do("set_gain", gain=PUSH | {"K": [[speed / 4]], "evidence": {"speed": speed}})
        wait_for(lambda speed=speed: speeds() == [speed])
    daemon.end()
    bench.daemon().status()
    wait_for(lambda: speeds() == [2])


def test_a_keep_limit_is_drawn_and_says_so_while_it_holds_the_rig_back(bench, browser):
    rig = Swept(bench, LOOPS["hotend"], surveyed_file("hotend"), regulation={"keep_max": [250.0]})
    _, page, console = opened(bench, browser, rig.daemon, **PHONE)
    holds = page.locator(".holds").first
    page.locator("#span").select_option(index=0)
    page.wait_for_function("() => drawn.labels.includes('↑ keep max 250')")
    rig.daemon.do("setpoint", y=[250.0])
    wait_for(lambda: rig.run(5)["limiting"])
    expect(holds).to_have_text("held back by its keep limit, 250")
    page.wait_for_function("() => drawn.labels.findLast((x) => /keep max/.test(x)) === 'keep max 250'")
    assert is_sound(page, console)
    rig.daemon.do("stop")
    expect(holds).to_be_empty()
