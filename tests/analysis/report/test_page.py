import html
import re

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from controller.analysis.report.cost import measure_costs
from controller.analysis.report.loop import loops_of
from controller.analysis.report.model import predicted
from controller.analysis.report.page import render_report
from controller.analysis.report.plots import BUCKETS, thinned
from controller.analysis.report.regulation import findings_of
from controller.analysis.report.story import Story
from controller.analysis.run_log import read_run
from controller.design.preview import preview
from controller.design.setpoint import with_integral_action
from controller.model.gain import Gain, observing
from controller.model.gain_file import gain_to_dict
from tests.analysis.run_logs import first_order_data, header, ticks, write_log
from tests.design.regulated import bounds, lqg, random_plant
from tests.support.browser import visit

ONE = np.ones((1, 1))
# The plant y⁺ = 0.8·y + 0.5·u, under an observer with gain 0.6 and the feedback 1.2.
GAIN = Gain(0.2 * ONE, np.array([[0.5, 0.6]]), 1.2 * ONE, np.zeros(1), np.zeros(1), 0.01, "firm")
GAIN = observing(GAIN, ONE, 1e-4 * ONE, np.ones(1), np.ones(1))
U, Y = first_order_data(200)
EXPLORING = [
    ("/state", {"k": 0, "state": "exploring", "cause": None}),
    ticks(U, Y),
    (
        "/learning",
        {"k": 199, "samples": 200, "rank": 3, "rank_needed": 4, "message": "too little excitation"},
    ),
]


def swap(k, source, reason=None, **changes):
    return "/gain", {"k": k, "source": source, "reason": reason, "gain": gain_to_dict(GAIN) | changes}


def state(k, name, cause=None):
    return "/state", {"k": k, "state": name, "cause": cause}


def regulating(first, y=None, u=0.5):
    y = np.full(50, 0.1) if y is None else y
    return ticks(np.full(len(y), u), y, first=first, state="regulating")


LEARNED = [*EXPLORING, swap(200, "learned"), state(200, "regulating"), regulating(200)]
FAULT = [state(250, "fault", "output 1 is NaN"), ticks([0], [np.nan], first=250, state="fault")]


@pytest.fixture
def log(tmp_path):
    return lambda *parts, **options: read_run(write_log(tmp_path / "a.mcap", *parts, **options))


@pytest.mark.parametrize(
    ("parts", "tone", "headline", "detail"),
    [
        (LEARNED, "good", "Learned a firm gain and regulated", "2 s (tick 200)"),
        ([*LEARNED, *FAULT], "bad", "ended in a fault", "Output 1 is NaN."),
        ([*LEARNED, *FAULT, state(251, "idle")], "warning", "with 1 fault", "tick 250"),
        ([*LEARNED, swap(250, "watch", "it drifts"), regulating(250)], "bad", "rolled back", "It drifts."),
        ([*LEARNED, swap(250, "operator", K=[[9]]), regulating(250)], "warning", "replaced", "is unstable"),
        (
            [*LEARNED, ("/dropped", {"k": 249, "count": 7, "cause": "disk"})],
            "warning",
            "Learned",
            "lacks 7 ticks",
        ),
        ([*EXPLORING, swap(200, "learned", K=[[3.4]]), regulating(200)], "warning", "thin", "margin is thin"),
        ([*LEARNED[:-1], regulating(200, u=50)], "warning", "the cost rose", "measured 5,001"),
        (EXPLORING, "warning", "No gain was learned", "Too little excitation."),
        ([*EXPLORING, state(200, "idle", "the budget ended")], "warning", "No gain", "The budget ended."),
        ([swap(0, "start", plant=None), regulating(0)], "neutral", "Ran a given gain", "0.5 s"),
        (
            [swap(0, "start", evidence={"response": 3, "margins": []}), regulating(0, np.full(50, 1e308))],
            "neutral",
            "Ran",
            "0.5 s",
        ),
        ([ticks([0], [0], state="idle")], "neutral", "never armed", "never drove"),
        ([state(0, "fault", "no plant")], "bad", "ended in a fault", "No plant."),
    ],
)
def test_the_page_opens_with_what_happened(log, undrawn, parts, tone, headline, detail):
    page, verdict = render_report(log(*parts))
    opening = html.unescape(page[: page.index("<nav>")])
    assert verdict.tone == tone and headline in verdict.headline
    assert headline in opening and detail in opening and "cannot be worked out" not in page


def health(k, *kinds, updates=0):
    findings = [{"kind": kind, "output": 0, "text": f"<i>{kind}"} for kind in kinds]
    return "/health", {"k": k, "findings": findings, "updates": updates, "message": "the load is quiet"}


def test_each_finding_is_listed_once_with_its_length(log, undrawn):
    events = health(200), health(205, "offset"), health(215, "offset", "hunting"), health(235, "hunting")
    page, verdict = render_report(log(*LEARNED, *events))
    assert [row[:4] for row in findings_of(Story(log(*LEARNED, *events)))] == [
        ["2.05 s (tick 205)", "0.3 s", "cleared", "offset"],
        ["2.15 s (tick 215)", "0.34 s", "not cleared", "hunting"],
    ]
    assert verdict.tone == "warning" and "2 health findings: hunting, offset." in verdict.lines
    assert "&lt;i&gt;offset" in page and "The load is quiet." in page
    assert render_report(log(*LEARNED, *events, health(240)))[1].tone == "good"


@pytest.mark.parametrize("findings", [3, [3], [{}], [{"kind": [], "output": {}}], None])
def test_damaged_findings_do_not_cost_the_page(log, undrawn, findings):
    assert (
        "Learned" in render_report(log(*LEARNED, ("/health", {"k": 210, "findings": findings})))[1].headline
    )


def test_an_adapted_gain_continues_the_learned_one(log, undrawn):
    run = log(*LEARNED, swap(250, "adapted", "it is twice as quick", K=[[0.9]]), regulating(250))
    verdict = render_report(run)[1]
    assert (verdict.tone, verdict.headline) == ("good", "Learned a firm gain and regulated with it")
    assert "Adaptation last put a gain in at 2.5 s (tick 250). It is twice as quick." in verdict.lines
    assert Story(run).own[-1].last.K == 0.9


def test_a_killed_run_says_so(log):
    verdict = render_report(log(finish=False))[1]
    assert (verdict.tone, verdict.headline) == ("warning", "No tick was logged; the log is unfinished")


def test_the_cost_is_the_weighted_square_about_the_operating_point(log):
    resting = ticks(np.zeros(100), np.r_[np.full(50, 9.0), np.full(50, 0.3)], state="idle")
    costs = measure_costs(
        Story(log(resting, ticks(U, Y, first=100), swap(300, "learned", y0=[0.05]), regulating(300)))
    )
    assert costs.unexcited == pytest.approx(100 * 0.25**2)
    assert costs.exploring == pytest.approx(np.mean(100 * (Y - 0.05) ** 2 + 2 * U**2))
    assert costs.after == pytest.approx(100 * 0.05**2 + 2 * 0.5**2)


def test_resting_elsewhere_is_no_baseline(log):
    resting = ticks(np.zeros(100), np.zeros(100), state="idle")
    run = log(resting, ticks(U, Y, first=100), swap(300, "learned", u0=[5]), regulating(300))
    assert np.isnan(measure_costs(Story(run)).unexcited)


def test_the_predicted_cost_is_what_the_plant_gives(log):
    off = swap(0, "start", K=[[0.0]], plant=None)
    costs, found = measure_costs(Story(log(off, *LEARNED))), []
    noise = np.random.default_rng(0).normal(0, 0.01, 200_000)
    for K in (0.0, 1.2):  # y = x + e, and x⁺ = 0.8·x + 0.5·u + 0.6·e with u = −K·x
        x = lfilter([0, 0.6], [1, -0.8 + 0.5 * K], noise)
        found.append(np.mean(100 * (x + noise) ** 2 + 2 * (K * x) ** 2))
    assert (costs.predicted_before, costs.predicted_after) == pytest.approx(found, rel=0.02)


def test_poles_and_margins_match_python_control():
    plant = control.ss(0.8, 0.5, 1, 0, dt=1)
    open_loop = control.ss(0.2 - 0.5 * 1.2, 0.6, 1.2, 0, dt=1) * plant
    _, decibels, phase = control.disk_margins(open_loop, np.linspace(1e-4, np.pi, 2000))
    (loop,) = loops_of(GAIN)
    assert loop.disk == pytest.approx((10 ** (decibels / 20), phase), rel=1e-3)
    assert np.ravel(loop.poles[1:]) == pytest.approx(control.feedback(open_loop).poles(), abs=1e-6)


@pytest.mark.parametrize("size", [1, 2])
def test_the_margins_are_those_that_a_preview_gives(log, undrawn, size):
    gain = with_integral_action(lqg(random_plant(np.random.default_rng(3), size, size)))
    (told,) = preview([gain], None, bounds(gain, u=9.0))
    run = log(swap(0, "start", **gain_to_dict(gain)), head=header("ab"[:size], "cd"[:size]))
    words = "peak of {sensitivity_peak:.2f}, a gain margin of {gain_margin:.2f} and a phase margin of "
    words += "{phase_margin:.0f}°"
    assert words.format(**told) in " ".join(render_report(run)[1].lines)


def test_the_true_model_predicts_clean_data_from_any_start():
    u, y = (values[20:, None] for values in first_order_data(60, noise=0))
    assert np.array(predicted(GAIN, u, y, 10)) == pytest.approx(np.array([y, y]))


def test_a_model_that_overflows_costs_only_its_own_sections(log, undrawn):
    page, verdict = render_report(log(swap(0, "start", G1=[[1e300]], C=[[1e300]]), regulating(0)))
    assert verdict.headline == "Ran a given gain" and 'id="timing"' in page


@given(st.integers(1, 50_000), st.integers(0, 2**32), st.sampled_from([0, 0.5, 1]))
def test_thinning_keeps_every_extreme(count, seed, missing):
    random = np.random.default_rng(seed)
    values = np.where(random.random(count) < missing, np.nan, random.normal(size=count))
    spikes = np.arange(random.integers(count), count, count // 50 + 1)
    values[spikes] = random.choice([-1, 1], len(spikes)) * (100 + spikes)
    time, drawn = thinned(np.arange(count, dtype=float), values)
    assert set(spikes) <= set(time) and len(time) <= 3 * BUCKETS + 2
    assert np.array_equal(drawn, values[time.astype(int)], equal_nan=True)


@pytest.mark.slow
def test_a_long_run_makes_a_small_page_that_draws_its_spike(log):
    y = np.random.default_rng(0).normal(0, 0.01, 100_000)
    y[54_321] = 7.25
    changes = [swap(k, "setpoint") for k in range(300, 900)]
    page, _ = render_report(log(*LEARNED[:-1], regulating(200, y), *changes))
    assert len(page) < 500_000 and "7.25 at 545.2 s" in page
    outputs = re.search(r'<path d="([^"]*)"[^>]*stroke: #1f66c1', page)[1]
    heights = np.sort(np.array(re.findall(r"[\d.]+", outputs), float)[1::2])
    assert heights[1] - heights[0] > 30  # one point stands far above all others


@pytest.mark.slow
def test_a_browser_loads_nothing_and_shows_names_as_text(log, tmp_path):
    name = '<b id="name">$\\x$ & 温度</b>'
    head = header(inputs=[name], outputs=["</text></svg><i>"], rig="<u>.toml", driver=name)
    run = log(*LEARNED, state(250, "fault", name), head=head, rig_text=f"</pre>{name}")
    page = tmp_path / "report.html"
    page.write_text(render_report(run)[0], encoding="utf-8")
    requests, console, (foreign, heights, text) = visit(
        page,
        """[document.querySelectorAll("b, i, u, script").length,
            [...document.querySelectorAll("svg")].map(svg => svg.getBoundingClientRect().height),
            document.body.innerText]""",
    )
    assert (requests, console, foreign) == ([page.as_uri()], [], 0)
    assert len(heights) == 7 and min(heights) > 100
    assert text.count(name) >= 4 and "</text></svg><i>" in text


@pytest.mark.slow
def test_the_browser_would_notice(tmp_path):
    page = tmp_path / "faulty.html"
    page.write_text('<img src="missing.png"><svg><path d="M nan"/></svg>')
    requests, console, _ = visit(page, "0")
    assert len(requests) == 2 and len(console) == 2


def test_a_profile_is_scored_until_its_time_is_up(tmp_path):
    wanted = np.minimum(np.arange(300), 100) / 10
    y, u = wanted + np.r_[np.full(70, 0.1), -2.0, np.full(30, 0.1), np.full(199, 5.0)], np.arange(300) < 25
    rows = [(*row[:-1], [r]) for row, r in zip(ticks(9.0 * u, y, state="regulating"), wanted, strict=True)]
    begun = {"k": 0, "source": "setpoint", "reason": "profile", "duration": 1.0, "gain": gain_to_dict(GAIN)}
    run = read_run(write_log(tmp_path / "run.mcap", ("/gain", begun), rows))
    cells = (
        "1 s",
        "temperature",
        f"{12 / 101:.3g} ({1.2 / 101:.2%})",
        "2 (20.00%)",
        "0.7 s",
        "25% of the time",
    )
    assert "".join(f"<td>{cell}</td>" for cell in cells) in render_report(run)[0]
