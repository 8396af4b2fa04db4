"""The report on a surveyed run."""

import html
import re
from dataclasses import replace

import control
import numpy as np
import pytest

from controller.analysis.report.loop import loops_of
from controller.analysis.report.page import render_report
from controller.analysis.report.story import Story
from controller.analysis.run_log import read_run
from controller.core.controller import Controller
from controller.design.setpoint import tracking
from controller.model.gain import at_level
from controller.model.gain_file import gain_to_dict
from tests.analysis.run_logs import header, ticks, write_log
from tests.support.browser import visit
from tests.support.learned import surveyed
from tests.support.range_models import linear_at, range_gain, range_model

ROUTE, DWELL = (20.0, 30.0, 40.0, 50.0, 60.0), 200
END = len(ROUTE) * DWELL
RIG = """period = 0.1
plant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}
limits = {u_min = [0.0], u_max = [10.0], u_rate = [20.0]}
regulation = {setpoint_min = [20.0], setpoint_max = [60.0]}
"""
NOT_OF_A_SURVEY = ("Rank", "rank", "excess", "Cost", "cost", "onvergence", "90 %", "cannot be worked out")


def survey(gain):
    """The gain takes its own model from level to level, under a dither."""
    rng, m, parts = np.random.default_rng(0), gain.inputs, []
    loop = Controller(gain, np.zeros(gain.states), tracking(gain))
    for number, level in enumerate(ROUTE):
        loop.follow(np.full(m, level).data)
        rows, k = [], number * DWELL
        for xi in np.repeat(rng.choice([-0.5, 0.5], (DWELL // 4, m)), 4, axis=0):
            rows.append(np.r_[np.clip(xi + loop.demand, 0, 10), list(loop.predicted)])
            loop.observe(rows[-1].data)
        u, y = np.hsplit(np.array(rows), 2)
        look = {"k": k, "samples": k, "rank": 0, "rank_needed": 0, "message": f"surveying at {level:g}"}
        logged = ticks(u, y + 0.04 * rng.normal(size=y.shape), first=k)
        parts += [("/learning", look), [(*row[:-1], [level] * m) for row in logged]]
    return parts


def swap(source, gain):
    return "/gain", {"k": END, "source": source, "reason": None, "gain": gain_to_dict(gain)}


def logged(folder, gain, *ending, u_max=10, surveyed=True, end=END):
    m = gain.inputs
    limits = {"u_min": [0] * m, "u_max": [u_max] * m, "u_safe": [0] * m, "y_min": None, "y_max": [90] * m}
    head = header(["heater"] * m, ["temperature"] * m, period=gain.period, lockstep=True, limits=limits)
    regulating = ticks(np.full((50, m), 4.0), np.full((50, m), 40.0), first=end, state="regulating")
    parts = [*(survey(gain) if surveyed else []), *(ending or [swap("learned", gain)]), regulating]
    return read_run(write_log(folder / "a.mcap", *parts, head=head, rig_text=RIG))


def words(run):
    return html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", "|", render_report(run)[0], flags=re.DOTALL))


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "curved"), [(1, True), (2, True), (2, False)])
def test_a_surveyed_run_shows_its_range_and_nothing_that_does_not_apply(tmp_path, channels, curved):
    text = words(logged(tmp_path, range_gain(channels, 2, curved)))
    for wanted in ("Learned a firm gain", "Surveying at 50.", "Static curve", "Large step", "from 20"):
        assert wanted in text
    assert ("weakest level" in text, "hold at every level" in text) == (curved, not curved)
    assert [word for word in NOT_OF_A_SURVEY if word in text] == []
    assert min(map(float, re.findall(r"one-step fit (\S+)%", text))) > 95


def test_a_survey_that_gave_no_gain_shows_its_stages(tmp_path, undrawn):
    text = words(logged(tmp_path, range_gain(), ("/state", {"k": END, "state": "idle", "cause": None})))
    assert "No gain was learned" in text and "Surveying at 60." in text
    assert [word for word in (*NOT_OF_A_SURVEY, "Static curve") if word in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("source", ["start", "learned"])
def test_a_gain_from_an_earlier_survey_is_shown_against_this_run(tmp_path, undrawn, source):
    text = words(logged(tmp_path, range_gain(), swap(source, range_gain()), surveyed=False))
    assert text.count("ticks under this gain") == 2
    assert [word for word in NOT_OF_A_SURVEY if word in text] == []


def test_the_margins_are_those_on_the_model_that_the_gain_was_designed_for():
    gain, curves, grid = range_gain(), range_model().curves, np.geomspace(1e-3, np.pi, 400)
    for index, loop in list(enumerate(loops_of(gain)))[::4]:
        law = at_level(gain, loop.level)
        feedback = control.ss(law.G1 - law.G2[:, :1] @ law.K, law.G2[:, 1:], law.K, 0, dt=1)
        open_loop = feedback * control.ss(*linear_at(gain, index), 0, dt=1)
        peak = np.abs(1 / (1 + open_loop(np.exp(1j * grid)))).max()
        wanted = peak, control.disk_margins(open_loop, grid)[2]
        assert (loop.margins.peak[0], loop.disk[1]) == pytest.approx(wanted, rel=0.01)
        u = gain.plant.rest(loop.level)[1]
        assert curves.effort(u / 10) == pytest.approx(curves.holding((loop.level - 40) / 40), rel=1e-3)


def test_one_unstable_level_spoils_the_verdict(tmp_path, undrawn):
    gain = range_gain()
    K = gain.schedule.K.copy()
    K[-1] *= -1
    bad = replace(gain, schedule=replace(gain.schedule, K=K))
    verdict = render_report(logged(tmp_path, gain, swap("learned", bad)))[1]
    assert verdict.tone == "warning" and "unstable on its model at its weakest level (60)" in str(
        verdict.lines
    )


def with_story(gain, speed, low):
    """As another tuning of the same plant would be."""
    plant, schedule = replace(gain.plant, learned_range=np.array([[low], [60.0]])), gain.schedule
    gain = replace(gain, plant=plant, schedule=replace(schedule, K=schedule.K * (1 + speed / 100)))
    return replace(at_level(gain, gain.y0), evidence={"order": 2, "samples": 1000 * speed})


@pytest.mark.slow
@pytest.mark.parametrize(("first", "undoing"), [("learned", "rollback"), ("start", "watch")])
def test_after_a_rollback_nothing_is_said_of_the_dropped_gain(tmp_path, undrawn, first, undoing):
    kept, dropped = with_story(range_gain(), 1, 20), with_story(range_gain(), 7, 35)
    swaps = [swap(first, kept), swap("learned", dropped), swap("setpoint", dropped), swap(undoing, kept)]
    text = words(logged(tmp_path, kept, *swaps, swap("setpoint", kept)))
    assert (
        "setpoints from 20 to 60" in text and "from 1,000 samples" in text and "still in at the end" in text
    )
    assert [word for word in ("from 35", "7,000", "7000") if word in text] == []


def test_a_gain_retuned_after_a_rollback_is_shown_against_its_own_survey(tmp_path):
    kept, dropped, tuned = (with_story(range_gain(), *one) for one in ((1, 20), (7, 35), (2, 20)))
    rest, again = ticks([4.0], [40.0], END, "regulating"), ticks(np.ones(30), np.ones(30), END + 1)
    later = [swap("learned", dropped), swap("rollback", kept), swap("learned", tuned)]
    later = [(topic, message | {"k": END + 31}) for topic, message in later]
    story = Story(logged(tmp_path, kept, swap("learned", kept), rest, again, *later, end=END + 31))
    assert story.exploration == slice(0, END) and story.subject.gain.evidence["samples"] == 2000


@pytest.mark.slow
def test_the_steps_keep_to_the_levels_that_the_input_can_hold(tmp_path, undrawn):
    text = words(logged(tmp_path, range_gain(), u_max=4.5))
    assert "past a limit" in text and "not within" not in text
    assert "no input within the limits holds" in words(logged(tmp_path, range_gain(), u_max=0.1))


def test_the_steps_keep_to_the_rate_limit_in_the_rig_file(tmp_path):
    assert Story(logged(tmp_path, range_gain())).limits.u_step == pytest.approx([2.0])


@pytest.mark.slow
def test_a_browser_shows_it_without_complaint(tmp_path):
    page = tmp_path / "report.html"
    page.write_text(render_report(logged(tmp_path, range_gain(2)))[0], encoding="utf-8")
    requests, console, figures = visit(page, 'document.querySelectorAll("#working-range svg").length')
    assert (requests, console, figures) == ([page.as_uri()], [], 2)


@pytest.mark.slow
def test_an_input_that_rests_does_not_thin_the_disk_margin():
    """With one loop, the disk's radius is 1 over the peak of |2·S − 1|."""
    gain = surveyed("chamber")
    for loop in loops_of(gain):
        (acting,) = gain.plant.tables.acting(loop.level)
        radius = 1 / np.abs(2 * loop.sensitivity[:, acting] - 1).max()
        assert loop.disk[0] == pytest.approx((1 + radius) / (1 - radius))
