"""How well each profile was followed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller.analysis.report.markup import Html, duration, note, number, table
from controller.analysis.report.story import Story
from controller.core.guard.drive import AT_LIMIT

_MOST_SHOWN = 20  # profiles, the latest


class Score(NamedTuple):
    """Of one held output. Times are in seconds."""

    began: str
    lasted: float
    output: str
    mean_error: float
    largest_error: float
    largest_at: float
    span: float  # of the reference
    saturated: float  # the share of the ticks with an input at a limit


def score_profiles(story: Story) -> Iterator[Score]:
    """Each until its time is up, or until another setpoint or state ends it."""
    run, (low, high) = story.run, story.bounds("u")
    ends = [event.row for event in run.on("/state")] + [one.event.row for one in story.of_kind("setpoint")]
    events = [one.event for one in story.of_kind("setpoint") if one.event.message.get("reason") == "profile"]
    for event in events[-_MOST_SHOWN:]:
        rows = np.arange(event.row, min((row for row in ends if row > event.row), default=len(run)))
        seconds, allowed = (run.k[rows] - run.k[rows[:1]]) * run.period, event.message.get("duration")
        for j in run.roles.held:
            error, wrap = run.y[rows, j] - run.setpoint[rows, j], run.roles.wrap[j]
            error = np.abs(error - wrap * np.round(error / wrap) if wrap else error)
            if (
                kept := np.isfinite(error) & (seconds <= (allowed if type(allowed) is float else np.inf))
            ).any():
                u, r, error, at = run.u[rows[kept]], run.setpoint[rows[kept], j], error[kept], seconds[kept]
                saturated = (np.minimum(u - low, high - u) < AT_LIMIT * (high - low)).any(axis=1).mean()
                span = np.ptp(np.unwrap(r, period=wrap) if wrap else r)
                figures = error.mean(), error.max(), at[error.argmax()], span, saturated
                yield Score(story.when(event), at[-1], run.outputs[j].name, *figures)


def following_section(scores: list[Score]) -> Iterator[Html]:
    def sized(error: float, span: float) -> str:
        return number(error, 3) + (f" ({error / span:.2%})" if span else "")

    headings = "Begun", "Lasted", "Output", "Mean error", "Largest error", "At", "An input at its limit"
    yield table(
        headings,
        (
            (
                one.began,
                duration(one.lasted),
                one.output,
                sized(one.mean_error, one.span),
                sized(one.largest_error, one.span),
                duration(one.largest_at),
                f"{one.saturated:.0%} of the time",
            )
            for one in scores
        ),
    )
    yield note("The error is the reading's distance from the profile, and in brackets a share of its span.")
