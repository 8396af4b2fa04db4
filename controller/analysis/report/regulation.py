"""How well the rig was regulated: the findings about its health, and the error along each profile."""

from collections.abc import Iterator

import numpy as np

from controller.analysis.report.markup import Html, duration, note, number, prose, sentence, table
from controller.analysis.report.story import Story, whole_turns
from controller.analysis.run_log import Event
from controller.core.guard.drive import AT_LIMIT

_MOST_FINDINGS, _MOST_PROFILES = 50, 20  # the latest are shown


def findings_of(story: Story) -> list[list[str]]:
    """Each one's beginning, length, end, kind and text."""
    events, rows, present = story.run.on("/health"), [], dict[tuple[str, str], tuple[float, list[str]]]()
    ends = [*map(story.seconds_at, events[1:]), story.seconds.max(initial=0)]
    for event, end in zip(events, ends, strict=False):
        listed, before, present = event.message.get("findings"), present, {}
        for _, row in before.values() if isinstance(listed, list) else ():
            row[2] = "cleared"
        for one in (one for one in listed if isinstance(one, dict)) if isinstance(listed, list) else ():
            if (key := (str(one.get("kind")), str(one.get("output")))) not in before:
                rows.append([story.when(event), "", "", key[0], prose(str(one.get("text")))])
            began, row = present[key] = before.get(key, (story.seconds_at(event), rows[-1]))
            row[1:3] = duration(max(end - began, 0)), "not cleared"
    return rows


def health_section(story: Story) -> Iterator[Html]:
    if judged := [one.message for one in story.run.on("/health") if one.message.get("findings") is not None]:
        rows, last = findings_of(story)[-_MOST_FINDINGS:], judged[-1]
        yield table(("Found", "Lasted", "", "Kind", "What it said"), rows) or note("Nothing was found amiss.")
        yield note(f"Adaptation made {last.get('updates')} update(s). {sentence(last.get('message'))}")


def profiles_section(story: Story) -> Iterator[Html]:
    rows = [row for one in story.of_kind("profile")[-_MOST_PROFILES:] for row in _scores(story, one.event)]
    if not rows:
        return
    headings = "Begun", "Lasted", "Output", "Mean error", "Largest error", "At", "An input at its limit"
    yield table(headings, rows)
    yield note("The error is the reading's distance from the profile, and in brackets a share of its span.")


def _scores(story: Story, profile: Event) -> Iterator[list[str]]:
    """A row for each held output, until the profile's time is up, or another setpoint or state ends it."""
    run, (low, high), wrap = story.run, story.bounds("u"), np.array(story.run.roles.wrap)
    ends = [*run.on("/state"), *(one.event for one in story.of_kind("setpoint", "profile"))]
    rows = np.arange(profile.row, min((end.row for end in ends if end.row > profile.row), default=len(run)))
    seconds, allowed = (run.k[rows] - run.k[rows[:1]]) * run.period, profile.message.get("duration")
    in_time = seconds <= (allowed if type(allowed) is float else np.inf)
    offset, u = run.y[rows] - run.setpoint[rows], run.u[rows]
    errors = np.abs(offset - whole_turns(offset, wrap))
    saturated = (np.minimum(u - low, high - u) < AT_LIMIT * (high - low)).any(axis=1)
    for j in run.roles.held:
        if (kept := in_time & np.isfinite(errors[:, j])).any():
            error, at = errors[kept, j], seconds[kept]
            span = np.ptp(run.roles.unwrapped(run.setpoint[rows[kept]])[:, j])
            sizes = (number(x, 3) + f" ({x / span:.2%})" * bool(span) for x in (error.mean(), error.max()))
            cells = [story.when(profile), duration(at[-1]), run.outputs[j].name, *sizes]
            yield [*cells, duration(at[error.argmax()]), f"{saturated[kept].mean():.0%} of the time"]
