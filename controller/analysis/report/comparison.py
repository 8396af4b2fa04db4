"""The page that sets several runs side by side. Each has a letter and a colour."""

import difflib
import json
from collections.abc import Iterator
from typing import Any

from controller.analysis.report.bode import sweep_section
from controller.analysis.report.loop import stated_loops, weakest
from controller.analysis.report.markup import Html, bullets, join, note, prose, table, tag
from controller.analysis.report.page import assessed, document, facts
from controller.analysis.report.plots import RUN_COLORS, badge, report_style
from controller.analysis.report.regulation import health_section
from controller.analysis.report.steps import matched_steps, steps_section
from controller.analysis.report.story import Story
from controller.analysis.run_log import RunLog
from controller.analysis.swaps import Swap, same_gain
from controller.analysis.sweep_result import MARGIN_NAMES
from protocol.errors import BadInput
from protocol.schema import parse_toml


def render_comparison(runs: list[tuple[str, RunLog]]) -> tuple[str, list[str]]:
    """The page for (name, log) pairs, of which there may be one for each colour; and a summary."""
    stories, rows, summary, verdicts = {}, [], [], list[Html]()
    with report_style():
        for letter, (name, run) in zip(RUN_COLORS, runs, strict=False):
            story = stories[letter] = Story(run)
            tone, headline, said = assessed(story)[2]
            described = tag("span", name, note(facts(story)), class_="prose")
            rows.append((badge(letter), described, prose(headline)))
            summary.append(f"{letter}: {name}: {headline}.")
            verdicts += [tag("h3", badge(letter), " ", headline, class_=tone), bullets(said)]
            verdicts += health_section(story)
        gains = {x: swap for x, story in stories.items() for swap in story.swaps if swap.gain.K.any()}
        sweeps = {x: (story, *story.sweeps[-1]) for x, story in stories.items() if story.sweeps}
        rig_line, rig_table = rig_differences({x: story.run.rig_text for x, story in stories.items()})
        steps = matched_steps(stories)
        shared = sum(len(group) > 1 for group in steps)
        lines = [f"Steps: {shared} in common, and {len(steps) - shared} in one run only."]
        for x in stories if sweeps else ():
            lines.append(f"Sweep of {x}: {sweeps[x][2].words if x in sweeps else 'none.'}")
        lines += [_sameness(stories, gains), rig_line]
        parts = {
            "Steps": steps_section(steps) if steps else (),
            "Sweeps": sweep_section(sweeps, "The latest sweep of each run."),
            "Gains": _gains(stories, gains) if gains else (),
            "Rig files": [rig_table],
            "Verdicts and health": verdicts,
        }
        opening = tag("section", table(("", "Run", "Verdict"), rows), bullets(lines), id="verdict")
        return document(f"{len(runs)} runs side by side", "", opening, parts), summary + lines


def _sameness(stories: dict[str, Story], gains: dict[str, Swap]) -> str:
    groups: dict[str, list[str]] = {}
    for letter, swap in gains.items():
        peers = (first for first in groups if stories[first].run.period == stories[letter].run.period)
        first = next((peer for peer in peers if same_gain(gains[peer].last, swap.last)), letter)
        groups.setdefault(first, []).append(letter)
    said = [f"{', '.join(group)} ended on the same gain" for group in groups.values() if len(group) > 1]
    said += [f"{', '.join(groups)} ended on different gains"] * (len(groups) > 1)
    said += [f"{letter} ran no feedback" for letter in stories if letter not in gains]
    return f"Gains: {'; '.join(said)}."


def _gains(stories: dict[str, Story], gains: dict[str, Swap]) -> Iterator[Html]:
    rows = []
    for letter, swap in gains.items():
        cells = ["no model"]
        if loops := stated_loops(swap.last):
            cells = [*loop.words] if (loop := weakest(loops)[0]).radius < 1 else ["unstable"]
        rows.append([badge(letter), prose(swap.words), stories[letter].when(swap.event), *cells])
    yield table(("", "Last gain", "In since", *map(str.capitalize, MARGIN_NAMES)), rows)
    yield note(f"{_sameness(stories, gains)} The margins are on each gain's own model, at its weakest level.")


def rig_differences(texts: dict[str, str]) -> tuple[str, Html]:
    """A sentence, and the details. Comments, order and layout do not count."""
    try:
        rigs = [dict(_flat(parse_toml(text))) for text in texts.values()]
    except BadInput:
        (first, ours), *others = ((name, text.splitlines()) for name, text in texts.items())
        diffs = ("\n".join(difflib.unified_diff(ours, new, first, name, lineterm="")) for name, new in others)
        shown = join(tag("pre", diff) for diff in diffs if diff)
        return f"A rig file is not valid TOML. Their text {'differs' if shown else 'is the same'}.", shown
    values = {key: [rig.get(key) for rig in rigs] for one in rigs for key in one}
    keys = sorted(key for key, row in values.items() if row.count(row[0]) < len(row))
    rows = ([key, *map(_written, values[key])] for key in keys)
    return f"The rig files differ in {', '.join(keys) or 'no key'}.", table(("Key", *texts), rows)


def _flat(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def _written(value: Any) -> Html:
    return prose("not set" if value is None else json.dumps(value, ensure_ascii=False, default=str))
