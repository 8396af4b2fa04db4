"""Several runs on one page, and sweeps in a report."""

import html
import re
from pathlib import Path

import control
import numpy as np
import pytest

from controller.analysis.report.bode import bode
from controller.analysis.report.comparison import render_comparison, rig_differences
from controller.analysis.report.cost import measure_costs
from controller.analysis.report.page import render_report
from controller.analysis.report.plots import report_style
from controller.analysis.report.steps import matched_steps
from controller.analysis.report.story import Story
from controller.analysis.run_log import read_run
from controller.analysis.sweep_result import Sweep
from tests.analysis.report.test_page import LEARNED, regulating, state, swap
from tests.analysis.run_logs import header, ticks, time_of, write_log
from tests.analysis.sweeps import HERTZ, swept
from tests.support.browser import visit
from tests.support.in_process import etaloop

RELEASED = sorted((Path(__file__).parents[2] / "released").rglob("*.mcap"))
SECONDS = 4.0


def unit_step(damping, period):
    return control.step_response(control.tf(100, [1, 20 * damping, 100]), np.arange(0, SECONDS, period))


def stepping(setpoints, damping=0.5, period=0.01, turn=0.0, **gain):
    """A run that rests at the first setpoint, and goes to each of the others as a second-order system."""
    parts, k = [swap(0, "start", **gain), state(0, "regulating")], 0
    for start, goal in zip([setpoints[0], *setpoints], setpoints, strict=False):
        y = start + (goal - start) * unit_step(damping, period).outputs
        whole = turn * np.floor(y / turn) if turn else 0 * y
        parts += [swap(k, "setpoint", y0=[goal % turn if turn else goal], **gain)] * bool(k)
        rows = enumerate(zip(y - whole, goal - whole, strict=True), k)
        parts.append(
            [(time_of(i), i, "regulating", True, 3.0, 50.0, [0.5], [x], [0.0], [r]) for i, (x, r) in rows]
        )
        k += len(y)
    return parts


@pytest.fixture
def log(tmp_path):
    return lambda *parts, **options: read_run(write_log(tmp_path / "a.mcap", *parts, **options))


def words(step):
    return f"{step.start[0]:g} to {step.goal[0]:g}"


def groups_of(*runs):
    return matched_steps({letter: Story(run) for letter, run in zip("ABC", runs, strict=False)})


def compared(*runs):
    page, summary = render_comparison([("a.mcap", run) for run in runs])
    assert "cannot be worked out" not in page
    return html.unescape(page), "\n".join(summary)


def test_steps_match_by_their_setpoints_and_turn_and_have_python_control_s_figures(log):
    quick = log(*stepping([1, 3, 1, 3]))
    slow = log(*stepping([1, 3, 7, 1, 3], 0.3, 0.02), head=header(period=0.02))
    other = log(*stepping([1, 3]), head=header(outputs=["speed"]))
    groups = groups_of(quick, slow, other)
    assert [("".join(step.letter for step in group), words(group[0])) for group in groups] == [
        ("AB", "1 to 3"), ("A", "3 to 1"), ("AB", "1 to 3"),
        ("B", "3 to 7"), ("B", "7 to 1"), ("C", "1 to 3"),
    ]  # fmt: skip
    for step, (damping, period) in zip(groups[2], [(0.5, 0.01), (0.3, 0.02)], strict=True):
        truth, ours = unit_step(damping, period), step.response()
        info = control.step_info(truth.outputs, truth.time, yfinal=1.0)
        assert [*ours.rise_time, *ours.settling_time, *100 * ours.overshoot] == pytest.approx(
            [info["RiseTime"], info["SettlingTime"], info["Overshoot"]]
        )
        first_second = 2 * period * abs(1 - truth.outputs[: round(1 / period)]).sum()
        assert step.response(1.0).iae == pytest.approx([float(first_second)])


def test_an_angle_s_step_goes_through_its_wrap(log):
    ((step,),) = groups_of(log(*stepping([350, 370], turn=360.0), head=header(wrap=[360.0])))
    assert words(step) == "350 to 370" and step.y[:, 0] == pytest.approx(
        350 + 20 * unit_step(0.5, 0.01).outputs
    )
    assert step.response().overshoot == pytest.approx([0.163], abs=0.001)


def test_an_angle_that_rests_on_its_wrap_steps_by_less_than_a_turn(log):
    *before, event, (first, *rows) = stepping([0, 20], turn=360.0)
    below = (*first[:7], [359.9], [0.0], [380.0])
    ((step,),) = groups_of(log(*before, event, [below, *rows], head=header(wrap=[360.0])))
    assert words(step) == "0 to 20" and step.y[[0, -1], 0] == pytest.approx([-0.1, 20])


def test_a_step_ends_at_a_sweep_a_fault_or_a_break_and_a_profile_is_none(log):
    *before, event, rows = stepping([1, 3])
    for field, value in ((8, [0.1]), (2, "fault"), (3, False)):
        spoiled = (*rows[100][:field], value, *rows[100][field + 1 :])
        ((step,),) = groups_of(log(*before, event, [*rows[:100], spoiled, *rows[101:]]))
        assert len(step.t) == 100
    assert groups_of(log(*before, swap(400, "setpoint", "profile", y0=[3]), rows)) == []


def test_gains_are_the_same_whatever_their_setpoints(log, undrawn):
    runs = [log(*stepping([1, 2])), log(*stepping([1, 2], K=[[0.7]], speed=0.5)), log(*stepping([1, 5]))]
    page, summary = compared(*runs, log(ticks([0], [1], state="idle")))
    assert "A, C ended on the same gain; A, B ended on different gains; D ran no feedback" in summary
    assert "speed 0.5" in page and "1 in common, and 1 in one run only" in summary
    assert "different gains" in compared(runs[0], log(*stepping([1, 2]), head=header(period=0.02)))[1]


def test_rig_files_differ_by_key_and_not_by_layout():
    rig = "period = 1\n[limits]\nu_max = [2]\nu_min = [0]\n"
    same = "# mine\nlimits = {u_min = [0.0], u_max = [2.0]}\nperiod = 1.0"
    assert rig_differences({"A": rig, "B": same}) == ("The rig files differ in no key.", "")
    line, shown = rig_differences({"A": rig, "B": same, "C": rig.replace("2", "3") + "y_max = [9]"})
    assert line == "The rig files differ in limits.u_max, limits.y_max." and shown.count("not set<") == 2
    line, shown = rig_differences({"A": rig, "B": rig + "<oops"})
    assert "not valid TOML" in line and "+&lt;oops" in shown


@pytest.mark.slow
def test_released_logs_a_cut_off_log_and_an_empty_one_share_a_page(log, undrawn):
    page, summary = compared(*map(read_run, RELEASED), log(*LEARNED, finish=False), log())
    assert "D: a.mcap: Learned a firm gain and regulated with it; the log is unfinished" in summary
    assert "learned gain, Qy 2.3, R " in page and "learned gain, speed 1<" in page
    assert "E: a.mcap: No tick was logged" in summary and "Sweeps" not in page


def test_the_bode_plot_has_every_path_on_a_log_axis_and_marks_the_doubtful_points():
    stated = swept(inputs="ab", outputs="xyz")
    stated["plant"]["magnitude"] = [[[x, None], *others] for (x, _), *others in stated["plant"]["magnitude"]]
    with report_style():
        figure = bode({"A": Sweep(stated), "B": Sweep(swept(inputs="a", outputs="x", model=None))})
    panels = {
        axes.get_title("left").replace("\n", " "): axes for axes in figure.axes if axes.get_title("left")
    }
    assert set(panels) == {f"Plant {u} → {y}" for u in "ab" for y in "xyz"} | {
        "Loop a", "Sensitivity a", "Sensitivity b"
    }  # fmt: skip
    assert {axes.get_xscale() for axes in figure.axes} == {"log"}
    lines = {line.get_label(): line for line in panels["Plant a → y"].lines}
    model = 20 * np.log10(abs(0.2 * 0.5 / (np.exp(2j * np.pi * HERTZ * 0.01) - 0.8)))
    assert lines["A's model"].get_ydata() == pytest.approx(model)
    assert lines["A"].get_ydata() == pytest.approx(model + 20 * np.log10(1.2))
    lines = {line.get_label(): line for line in panels["Plant a → x"].lines}
    assert lines["doubtful: noise"].get_xdata() == pytest.approx(HERTZ[-3:]) and "B's model" not in lines
    assert panels["Plant b → x"].get_title("right") == "not measured"


def test_a_sweep_is_in_the_verdict_and_is_no_cost_of_the_gain(log, undrawn):
    stirred = ticks(np.full(200, 3.0), np.full(200, 2.0), 250, "regulating", xi=np.ones((200, 1)))
    assert measure_costs(Story(log(*LEARNED, stirred))).after == pytest.approx(100 * 0.1**2 + 2 * 0.5**2)
    page, verdict = render_report(log(*LEARNED, stirred, ("/sweep", swept(250, 449))))
    assert verdict.tone == "good" and "noise makes 3 of 24 points doubtful: 25.2 to 40 Hz" in page
    assert "(tick 250): gain margin 4.25, phase margin 51°, sensitivity peak 1.45." in " ".join(verdict.lines)
    assert "<td>model</td><td>none found</td><td>63°</td>" in page
    thin = [*LEARNED, stirred, ("/sweep", swept(250, 449, phase_margin=9.0))]
    assert render_report(log(*thin))[1][:2] == (
        "warning", "Learned a firm gain and regulated with it, but the measured margins are thin"
    )  # fmt: skip
    later = render_report(log(*thin, swap(450, "operator", K=[[0.5]]), regulating(450)))[1]
    assert "thin" not in later.headline and "That gain was later replaced." in " ".join(later.lines)


def test_margins_that_could_not_be_measured_are_not_called_unlimited():
    lost = Sweep(swept(gain_margin=None, phase_margin=None, sensitivity_peak=None, model=None))
    assert (lost.measured, lost.modelled) == (["not measured"] * 3, ["no model"] * 3)


@pytest.mark.parametrize(
    "damage",
    [{"plant": None}, {"frequency": [1.0]}, {"inputs": []}, {"tick": "x"}, {"model": 3}, {"doubt": 0}],
)
def test_a_damaged_sweep_is_left_out(log, damage):
    assert Story(log(*LEARNED, ("/sweep", swept(200, 249) | damage))).sweeps == []


@pytest.mark.slow
def test_names_stay_text_and_runs_of_one_name_are_told_apart(tmp_path):
    names = {"inputs": ["$\\frac{$ <script>alert(1)</script>"], "outputs": ["</svg><img src=x>\x1b[2J"]}
    for folder in ("old", "new"):
        (tmp_path / folder).mkdir()
        sweep = "/sweep", swept(700, 799, **names, warnings=[f"<img src=y> {folder}"])
        rig = f'"<img src=z>\\u001b" = "{folder}"'
        write_log(tmp_path / folder / "a.mcap", *stepping([1, 2]), sweep, head=header(**names), rig_text=rig)
    result = etaloop(tmp_path, "report", "old", "new/a.mcap", "old", "--out", "page.html")
    assert re.findall(r"^(\w): (\w+)/a.mcap", result.stdout, re.M) == [
        ("A", "old"),
        ("B", "new"),
        ("C", "old"),
    ]
    assert "\x1b" not in result.stdout
    requests, console, (foreign, figures, text) = visit(
        tmp_path / "page.html",
        '[...["script, img", "svg"].map(x => document.querySelectorAll(x).length), document.body.innerText]',
    )
    assert (len(requests), console, foreign, figures) == (1, [], 0, 2)
    assert "</svg><img src=x>" in text and "<img src=y> new" in text and "4.25" in text
    assert etaloop(tmp_path, "report", "old", "--out", "page.html").returncode == 0  # it is etaloop's own


def test_too_many_runs_a_bad_one_or_a_log_as_the_page_are_refused(tmp_path):
    a, b = (write_log(tmp_path / name, ticks([1], [2])) for name in "ab")
    for arguments, message in (
        ([*[a] * 7, "--out", "x.html"], "at most 6"),
        ([a, "absent", "--out", "x.html"], "cannot read the run log absent"),
        ([a, b, "--out", b, "--force"], "is the file being read"),
    ):
        result = etaloop(tmp_path, "report", *arguments)
        assert result.returncode == 2 and message in result.stderr
    assert len(read_run(b)) == 1 and not (tmp_path / "x.html").exists()
