"""The page: the verdict, then one section to a subject."""

import datetime
from importlib import resources
from pathlib import PurePath

from controller.analysis.report.cost import cost_section, measure_costs
from controller.analysis.report.learning import learning_section
from controller.analysis.report.levels import analyse_levels, weakest
from controller.analysis.report.loop import analyse_loop, loop_section
from controller.analysis.report.markup import Html, bullets, counted, duration, join, tag
from controller.analysis.report.model import model_section
from controller.analysis.report.plots import report_style
from controller.analysis.report.signals import signals_section
from controller.analysis.report.story import Story
from controller.analysis.report.timing import timing_section
from controller.analysis.report.verdict import Verdict, judge_run
from controller.analysis.report.working_range import range_section
from controller.analysis.run_log import RunLog

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)


def render_report(run: RunLog) -> tuple[str, Verdict]:
    """The page's HTML, which has no script and loads nothing, and the verdict that it opens with."""
    with report_style():
        story = Story(run)
        # A surveyed gain has no one operating point about which to measure a cost.
        has_cost = not (story.surveys or (story.subject and story.subject.surveyed))
        costs, levels = measure_costs(story) if has_cost else None, analyse_levels(story)
        if story.modelled and not story.modelled.surveyed:
            loop = analyse_loop(story.modelled.gain)
        else:
            loop = weakest(levels).loop if levels else None
        verdict = judge_run(story, costs, loop)
        parts = {
            "Inputs and outputs": signals_section(story),
            "Learning": learning_section(story),
            "Cost": cost_section(story, costs) if has_cost else None,
            "Model": model_section(story),
            "Working range": range_section(story, levels) if levels else None,
            "Poles and margins": loop_section(story, loop),
            "Timing": timing_section(story),
            "Rig file": tag("pre", run.rig_text),
        }
    sections = {title: content for title, content in parts.items() if content}
    rig = PurePath(str(run.header.get("rig") or "run")).name
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    body = tag(
        "main",
        tag(
            "header",
            tag("p", "etaloop run report", class_="kicker"),
            tag("h1", rig),
            tag("p", _facts(story), class_="note"),
        ),
        tag(
            "section", tag("h2", verdict.headline), bullets(verdict.lines), id="verdict", class_=verdict.tone
        ),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(
            tag("section", tag("h2", title), content, id=anchors[title])
            for title, content in sections.items()
        ),
    )
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{rig}: etaloop run report"), tag("style", style))
    return join([Html("<!DOCTYPE html>\n"), tag("html", head, tag("body", body), lang="en"), "\n"]), verdict


def _facts(story: Story) -> str:
    run, header = story.run, story.run.header
    started = datetime.datetime.fromtimestamp(run.started_ns / 1e9, datetime.UTC)
    clock = "in lockstep" if header.get("lockstep") else f"on the {header.get('clock')}'s clock"
    span = story.seconds[-1] + run.period if len(run) else 0
    return " · ".join(
        (
            f"{started:%Y-%m-%d %H:%M:%S} UTC",
            duration(span),
            f"{counted(len(run), 'tick')} of {run.period:g} s {clock}",
            f"driver {header.get('driver')}",
            f"etaloop {header.get('version')}",
        )
    )
