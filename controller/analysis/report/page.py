"""The page: the verdict, then one section to a subject."""

import datetime
from collections.abc import Iterable, Mapping
from importlib import resources
from pathlib import PurePath

from controller.analysis.report.bode import sweep_section
from controller.analysis.report.cost import Costs, cost_section, measure_costs
from controller.analysis.report.learning import learning_section
from controller.analysis.report.loop import Loop, loop_section, stated_loops
from controller.analysis.report.markup import Html, bullets, counted, duration, join, note, tag
from controller.analysis.report.model import model_section
from controller.analysis.report.plots import report_style
from controller.analysis.report.regulation import health_section, profiles_section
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
        gain, (costs, loops, verdict) = story.gain, assessed(story)
        plant = gain.plant if gain else None
        ranged = plant and plant.learned_range is not None
        sweeps = {x: (story, at, one) for x, (at, one) in zip("ABC", reversed(story.sweeps), strict=False)}
        parts = {
            "Inputs and outputs": signals_section(story),
            "Health": health_section(story),
            "Profiles": profiles_section(story),
            "Learning": learning_section(story),
            "Cost": cost_section(story, costs) if costs else (),
            "Model": model_section(story, gain, plant) if gain and plant else (),
            "Working range": range_section(story, gain, plant, loops) if gain and plant and ranged else (),
            "Poles and margins": loop_section(story, gain, loops) if gain and loops else (),
            "Sweeps": sweep_section(sweeps, f"The latest {len(sweeps)} of the run's {len(story.sweeps):,}."),
            "Timing": timing_section(story),
            "Rig file": [tag("pre", run.rig_text)],
        }
        rig = PurePath(str(run.header.get("rig") or "run")).name
        said = tag("h2", verdict.headline), bullets(verdict.lines)
        opening = tag("section", *said, id="verdict", class_=verdict.tone)
        return document(rig, facts(story), opening, parts), verdict


def assessed(story: Story) -> tuple[Costs | None, list[Loop], Verdict]:
    costs, loops = measure_costs(story), stated_loops(story.gain)
    return costs, loops, judge_run(story, costs, loops)


def document(name: str, subtitle: str, opening: Html, parts: Mapping[str, Iterable[Html]]) -> str:
    sections = {title: content for title, part in parts.items() if (content := _drawn(part))}
    anchors = {title: title.lower().replace(" ", "-") for title in sections}
    body = tag(
        "main",
        tag("header", tag("p", "etaloop run report", class_="kicker"), tag("h1", name), note(subtitle)),
        opening,
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(tag("section", tag("h2", title), sections[title], id=anchors[title]) for title in sections),
    )
    style = Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))
    head = tag("head", _HEAD, tag("title", f"{name}: etaloop run report"), tag("style", style))
    return join([Html("<!DOCTYPE html>\n"), tag("html", head, tag("body", body), lang="en"), "\n"])


def _drawn(section: Iterable[Html]) -> Html:
    """A log's numbers may be anything, and a section that they overflow must not cost the page."""
    try:
        return join(section)
    except (ValueError, ArithmeticError) as error:
        return note(f"This cannot be worked out from the log's numbers: {error}.")


def facts(story: Story) -> str:
    run, header = story.run, story.run.header
    started = datetime.datetime.fromtimestamp(run.started_ns / 1e9, datetime.UTC)
    clock = "in lockstep" if story.lockstep else f"on the {header.get('clock')}'s clock"
    span = story.seconds[-1] + run.period if len(run) else 0
    return (
        f"{started:%Y-%m-%d %H:%M:%S} UTC · {duration(span)} · {counted(len(run), 'tick')} of "
        f"{run.period:g} s {clock} · driver {header.get('driver')} · etaloop {header.get('version')}"
    )
