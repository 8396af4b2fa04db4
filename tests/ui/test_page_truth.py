"""Each line on the page follows the rig's present state, at a desk and on a phone."""

import os
import re
import signal

import openpyxl
import pytest
from playwright.sync_api import expect

from sim_plant.rigs import RIGS
from tests.runtime.operated import FieldRig, Operated
from tests.support.browser import watched_page
from tests.support.learned import as_saved, surveyed_file
from tests.support.lockstep import rig_tables
from tests.support.processes import wait_for
from tests.support.served_page import ServedPage
from tests.support.wire_plant import WirePlant
from tests.ui.test_page import BY_HAND, LEARNING_MS, Hotend, click, download, open_page

pytestmark = pytest.mark.slow


@pytest.fixture(params=[1400, 360], ids=["desk", "phone"])
def width(request):
    return request.param


@pytest.fixture
def hotend(bench, browser, width):
    """Opens the page on an idle hotend, whose saved gain was learned from 180 to 250 °C."""
    opened = []

    def open_it(adapt=False, **regulation):
        Hotend(bench)
        as_saved(bench, surveyed_file("hotend"))
        tables = rig_tables(RIGS["hotend"], 1, seed=0, with_range=True, adapt=adapt)
        tables["regulation"] |= regulation
        daemon = bench.daemon(
            "--lockstep", channels={"outputs": ["nozzle"], "output_units": ["°C"]}, **tables
        )
        _, page, _, console = open_page(bench, browser, daemon, width=width)
        opened.append((page, console))
        return daemon, page

    yield open_it
    for page, console in opened:
        assert console == [] and page.evaluate("document.documentElement.scrollWidth") == width


def says(page, selector, words):
    expect(page.locator(selector)).to_contain_text(words)


def go_to(page, setpoint, rate=""):
    page.locator("#setpoint-fields input").fill(setpoint)
    page.locator("#rate").fill(rate)
    click(page, "Go to setpoint")


def resume(page):
    click(page, "Resume regulating")
    expect(page.locator("#state")).to_have_text("Regulating")


def choose(page, table):
    file = {"name": "bake.csv", "mimeType": "text/csv", "buffer": table}
    page.get_by_label("The profile's file").set_input_files(file)


def answer(page, button, accept):
    """The question that the button asks."""
    asked = []
    page.once("dialog", lambda one: (asked.append(one.message), one.accept() if accept else one.dismiss()))
    click(page, button)
    return asked[0]


def test_a_ramp_has_its_rate_and_time_left_and_manual_says_where_resume_goes(hotend):
    daemon, page = hotend()
    go_to(page, "200")
    says(page, "#setpoint .reply", "while idle. Press “Resume regulating” first.")
    click(page, "Resume regulating")
    expect(page.locator("#setpoint .reply")).to_be_empty()
    go_to(page, "200")
    expect(page.locator("#headline")).to_have_text("Holding nozzle at 200 °C")

    go_to(page, "220", rate="0.00001")  # 2,000,000 s
    expect(page.locator("#headline")).to_have_text("Ramping, to hold nozzle at 220 °C")
    says(page, "#advice", re.compile(r"nozzle at (199|200).*0\.00001\s°C per second, with 23 days left"))
    click(page, "Hold the input")
    says(page, "#advice", "and hold nozzle at 220 °C, moving at 0.00001 °C per second")

    resume(page)
    daemon.do("setpoint", y=[240], blend=1_000_000)
    status = daemon.wait_until(lambda status: status["ramp"] and status["ramp"]["rate"][0] > 1.5e-5)
    assert status["ramp"]["rate"][0] == pytest.approx(40 / 1e6 / status["period"], rel=0.05)
    assert status["ramp"]["seconds_left"] == pytest.approx(1e6 * status["period"], rel=0.05)
    go_to(page, "210", rate="1")
    expect(page.locator("#headline")).to_have_text("Holding nozzle at 210 °C")
    assert daemon.status()["ramp"] is None


def test_a_profile_is_previewed_repeats_or_ends_and_leaves_no_choices_behind(hotend):
    daemon, page = hotend()
    choose(page, b"t\tnozzle\n0\t200,125\n100\t220,125\n")
    click(page, "Preview")
    says(page, "#profile .reply", "Set “Decimal mark” to point or comma.")
    page.get_by_label("Decimal mark").select_option("comma")
    click(page, "Preview")
    expect(page.locator("#profile-preview canvas")).to_have_count(2)
    says(page, "#profile-preview", "At worst it misses nozzle by")
    assert daemon.status()["state"] == "idle"

    choose(page, b"t,nozzle\n0,200.5\n20,260.5\n100,210.5\n")
    expect(page.locator("#profile-preview")).to_be_empty()
    expect(page.get_by_label("Decimal mark")).to_be_hidden()
    resume(page)
    page.get_by_label("Repeat").check()
    click(page, "Follow it")
    says(page, "#profile-now", "A profile is being followed.")
    says(page, "#advice", "It repeats until you give a setpoint.")
    says(page, "#warnings", "may stray from the profile")

    page.get_by_label("Repeat").uncheck()
    click(page, "Follow it")
    says(page, "#events", "the profile has ended")
    expect(page.locator("#headline")).to_have_text("Holding nozzle at 210.5 °C")
    expect(page.locator("main")).not_to_contain_text(re.compile("may stray|Following|being followed"))


def test_a_sheet_is_asked_for_by_its_field_and_forgotten_with_its_file(hotend, bench):
    _, page = hotend()
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("second")):
        for row in (("t", "nozzle"), (0, 200), (60, 210)):
            sheet.append(row)
    book.save(file := bench.folder / "two.xlsx")
    page.get_by_label("The profile's file").set_input_files(file)
    click(page, "Preview")
    says(page, "#profile .reply", "Set “Sheet”.")
    page.get_by_label("Sheet").fill("second")
    for table in (None, b"t,nozzle\n0,200\n60,220\n"):
        if table:
            choose(page, table)
        click(page, "Preview")
        expect(page.locator("#profile-preview canvas")).to_have_count(2)


@pytest.mark.parametrize("width", [360])
def test_a_gain_that_is_accepted_early_says_what_it_covers(hotend):
    daemon, page = hotend()
    daemon.do("arm")
    daemon.wait_until(lambda status: status["learning"]["level"] >= 3, timeout=LEARNING_MS / 1000)
    daemon.do("accept")
    says(page, "#gain", "It covers only nozzle from 180 to ")
    expect(page.locator("#setpoint-fields small")).not_to_contain_text("250")


def test_a_gain_for_part_of_the_range_says_so_and_a_forced_setpoints_warning_clears(hotend):
    _, page = hotend(setpoint_max=[270.0])
    says(page, "#gain", "It covers only nozzle from 180 to 250 °C.")
    says(page, "#setpoint-fields small", "180 to 250 °C")
    resume(page)
    go_to(page, "280")
    says(page, "#setpoint .reply", "widen regulation.setpoint_min")
    go_to(page, "260")
    says(page, "#setpoint .reply", re.compile("To learn there, “Relearn”.*all the same, press “Force it”.$"))
    click(page, "Force it")
    says(page, "#warnings", "the model is a guess")
    go_to(page, "220")
    expect(page.locator("#warnings")).to_be_empty()


def test_a_gain_is_named_in_events_and_downloads_and_discarded_only_when_asked(hotend, bench):
    daemon, page = hotend()
    expect(page.locator("#relearn")).to_be_disabled()
    says(page, "#adaptation", "learning.adapt is false, so the gain stays until you “Apply” or “Relearn”.")
    page.get_by_label("Speed").fill("-4")
    says(page, "#figures", "present")
    click(page, "Apply")
    says(page, "#events", "a retuned gain is in, at speed 0.5")
    expect(page.locator("#prediction")).to_be_hidden()
    name = download(page, "Gain", bench.folder).name
    assert re.fullmatch(r"rig-learned-speed0\.5-\d+h\d\dm\d\ds-gain\.json", name)
    click(page, "Roll back")
    says(page, "#events", "rolled back to the learned gain, at speed 1")
    click(page, "Restore")
    says(page, "#events", "the dropped gain is back, at speed 0.5")

    first, discard = (page.locator(one).bounding_box() for one in ("#resume", "#arm"))
    assert max(discard["x"] - first["x"] - first["width"], discard["y"] - first["y"] - first["height"]) > 30
    assert "speed of 1, not the present 0.5" in answer(page, "Discard the gain", accept=False)
    assert daemon.wait_ticks(50) and daemon.status()["state"] == "idle"
    answer(page, "Discard the gain", accept=True)
    expect(page.locator("#state")).to_have_text("Exploring")
    assert daemon.status()["gain"]["source"] == "none"
    expect(page.get_by_label("Speed")).to_be_disabled()


@pytest.mark.parametrize("width", [360])
def test_learning_again_says_that_the_speed_has_changed(hotend):
    daemon, page = hotend()
    daemon.do("arm", resume=True)
    daemon.do("tune", speed=0.5)
    says(page, "#gain", "speed 0.5")
    assert "not the present 0.5" in answer(page, "Relearn", accept=True)
    expect(page.locator("#events")).to_contain_text(". The speed is now 1, and was 0.5.", timeout=LEARNING_MS)


def test_a_setpoint_that_is_out_of_reach_is_not_called_held(hotend):
    daemon, page = hotend()
    daemon.do("arm", resume=True)
    daemon.do("setpoint", y=[10.0], force=True)  # colder than the room
    says(page, "#warnings", "saturated: ")
    expect(page.locator("#headline")).to_have_text("Trying to hold nozzle at 10 °C")
    go_to(page, "200")
    expect(page.locator("#headline")).to_have_text("Holding nozzle at 200 °C")
    expect(page.locator("#warnings")).to_be_empty()


def test_stopped_goes_once_it_is_not_known_and_a_slow_download_counts(bench, browser, width):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    daemon = bench.daemon(limits=BY_HAND, plant={"timeout": 600.0})
    _, page, *_ = open_page(bench, browser, daemon, width=width)
    expect(page.locator("#downloads").get_by_role("button", name="Gain")).to_be_disabled()
    go_to(page, "1")
    says(page, "#setpoint .reply", "Press “Arm and learn” first.")

    held = []
    page.route(re.compile("/download"), lambda route: held.append(route))
    click(page, "Report")
    says(page, "#downloads .reply", "s so far")
    expect(page.locator("#downloads progress")).to_be_visible()
    held[0].abort()
    expect(page.locator("#downloads progress")).to_have_count(0)

    page.locator("#stop").click()
    says(page, "#stop-reply", "Stopped.")
    page.route(re.compile("/frame"), lambda route: route.abort())
    expect(page.locator("#state")).to_have_text("No contact")
    expect(page.locator("#stop-reply")).to_be_empty()


def test_a_download_says_what_it_is_doing_until_it_is_done(bench, browser):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    _, page, *_ = open_page(bench, browser, bench.daemon(limits=BY_HAND))
    click(page, "Report")
    says(page, "#downloads-now", re.compile(r"Making the report from \d+\.\d MB of log"))
    says(page, "#downloads .reply", "Downloaded rig-report.html")
    expect(page.locator("#downloads-now")).to_be_empty()


def test_good_news_goes_with_its_state_and_names_stay_as_typed(bench, browser):
    WirePlant(bench, [[0.5]], [[1]], [[1]])
    name = "No. A force. Send `arm` --sheet"
    daemon = bench.daemon(channels={"outputs": [name]}, limits=BY_HAND | {"y_max": [10.0]})
    _, page, *_ = open_page(bench, browser, daemon)
    page.locator("#manual-fields input").fill("2")
    click(page, "Hold the input")
    says(page, "#manual-now", "Holding u1 at 2.")
    daemon.do("stop")
    expect(page.locator("#state")).to_have_text("Idle")
    assert "Holding" not in page.inner_text("main")

    daemon.do("manual", u=[20.0])
    says(page, "#advice", f"Cause: output {name}")
    says(page, "#advice", "Remedy: Let it come back.")
    says(page, "#events", name)
    click(page, "Hold the input")
    says(page, "#manual .reply", "See the top of the page for its cause, then “Reset”.")


def test_a_refusal_of_accept_goes_as_the_exploration_goes_on(bench, browser):
    plant = FieldRig("hotend")
    rig = Operated(bench, plant, plant.tables)
    rig.run(20)
    page, _, console = watched_page(browser)
    page.goto(ServedPage(bench, "ui", "--rig", rig.daemon.rig).url)
    click(page, "Accept what is learned")
    says(page, "#guide .reply", "Not done")
    wait_for(lambda: rig.run(20)["learning"]["level"] >= 1)
    expect(page.locator("#guide .reply")).to_be_empty()
    assert page.inner_text("#state") == "Exploring" and console == []


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_daemon_that_the_page_started_says_how_it_ended_and_is_started_again(bench, browser, number):
    plant = WirePlant(bench, [[0.5]], [[1]], [[1]])
    bench.write_rig(limits=BY_HAND)
    served, (page, *_) = ServedPage(bench, "ui"), watched_page(browser, width=360)
    page.goto(served.url)
    click(page, "Start it")
    page.locator("#manual-fields input").fill("2")
    click(page, "Hold the input")
    plant.wait_until_driven()
    os.kill(served.ask("frame")["status"]["processes"]["supervisor"], number)
    expect(page.locator("#headline")).to_have_text("The daemon has ended")
    page.locator("#stop").click()
    if number == signal.SIGKILL:
        says(page, "#advice", "The plant may not have its safe input")
        says(page, "#stop-reply", "NOT STOPPED")
        click(page, "Start it again")
        says(page, "#trouble.refused", "The plant may not have its safe input")
        page.locator("#stop").click()
        says(page, "#stop-reply.refused", "The plant may not have its safe input")
        return
    says(page, "#stop-reply", "Stopped. The daemon had ended already, having sent the safe input")
    click(page, "Hold the input")
    says(page, "#manual .reply", "Start it again")
    assert plant.u == [0.0] and "etaloop run" not in page.inner_text("body")
    click(page, "Start it again")
    says(page, "#trouble:not(.refused)", "stopped, with the safe input sent")
    page.locator("#stop").click()
    says(page, "#stop-reply", "Stopped. The daemon had ended already")
    page.locator("#start").click()
    expect(page.locator("#state")).to_have_text("Idle")
    page.locator("#stop").click()
    says(page, "#stop-reply", "Stopped.")
    os.kill(served.ask("frame")["status"]["processes"]["supervisor"], signal.SIGKILL)
    says(page, "#advice", "The plant may not have its safe input")
    expect(page.locator("#stop-reply")).to_be_empty()


def test_a_restart_outside_the_range_asks_for_a_setpoint_and_then_resumes(hotend, bench):
    daemon, page = hotend()
    resume(page)
    choose(page, b"0,255\n900000,255\n900100,200\n")
    click(page, "Follow it")
    says(page, "#warnings", re.compile(r"may stray .* to 9000\d\d s"))
    says(page, "#advice", re.compile("nozzle at 25[45]"))
    says(page, "#gains", "running")
    daemon.end()
    expect(page.locator("#gains strong")).to_be_hidden()
    bench.start("run", daemon.rig, "--lockstep")
    says(page, "#advice", "The saved gain has not been run")
    says(page, "#warnings", "Give a setpoint inside it")
    go_to(page, "200")
    says(page, "#setpoint-now", "Once resumed, it will hold nozzle at 200")
    resume(page)
    expect(page.locator("#headline")).to_have_text("Holding nozzle at 200 °C")
    click(page, "Roll back and stop")
    says(page, "#advice", "the gain that was dropped")


def test_a_failed_reset_suggests_no_other_plant(bench, browser, width):
    plant = bench.plant("hotend")
    daemon = bench.daemon(limits={"u_min": [0.0], "u_max": [1.0]}, period=0.05, plant={"timeout": 1.0})
    _, page, *_ = open_page(bench, browser, daemon, width=width)
    plant.end(signal.SIGKILL)
    click(page, "Reset")
    wait_for(lambda: "no plant answered" in page.locator("#guide").inner_text())
    assert "aircraft" not in page.locator("#guide").inner_text()
