"""The setpoint steps of several runs: matched, overlaid and measured."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, duration, note, number, numbers, prose, table, tag
from controller.analysis.report.story import Story, whole_turns
from controller.analysis.response import Response, response_of
from controller.analysis.run_log import Channel, Event
from protocol.arrays import Array

_FEWEST = 5  # ticks after a step, for anything to show
_ARRIVALS_SHOWN = 15  # times the slowest step's time to 90 %: an hour of holding would hide the transient
_MOST_SHOWN, _MOST_CHANNELS = 12, 8
_HEADINGS = "", "Gain", "Step", "At", "Lasted", "Rise", "Overshoot", "Settling", "Final error"


class Step(NamedTuple):
    letter: str
    story: Story
    event: Event
    held: tuple[Channel, ...]
    start: Array
    goal: Array
    t: np.ndarray  # seconds from the step
    y: Array  # the held outputs

    def response(self, seconds: float = np.inf) -> Response:
        """What `api.Daemon.step` gives for that long."""
        run, rows = self.story.run, self.event.row + np.flatnonzero(self.t < seconds * (1 - 1e-9))
        status = {"period": run.period, "inputs": run.inputs, "outputs": run.outputs}
        status |= {"roles": run.roles.names, "wrap": run.roles.wrap, "reference": self.start.tolist()}
        return response_of(status, 0, np.hstack([run.u[rows], run.y[rows], run.setpoint[rows]]), self.goal)


def _steps(letter: str, story: Story) -> Iterator[Step]:
    """Each lasts until the next command or test signal, or a break in the log."""
    run, held = story.run, story.run.roles.held
    swaps = [event.row for event in run.on("/gain") if event.message.get("source") != "adapted"]
    broken = np.flatnonzero(~run.in_state("regulating") | ~run.follows | story.probed)
    ends, wrap = np.union1d(broken, [*swaps, len(run)]), np.array(run.roles.wrap)[held]
    names, turn = tuple(run.outputs[j] for j in held), np.where(wrap > 0, wrap, np.inf)
    for event in (one.event for one in story.of_kind("setpoint")):
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            rows = slice(row := event.row, ends[np.searchsorted(ends, row, "right")])
            start, goal = run.setpoint[row - 1, held], np.array(event.message["gain"]["y0"], float)[held]
            start = np.where(np.isnan(start), run.y[row, held], start)  # there was no setpoint before
            # An angle starts in its first turn, and its goal lies the way that the reference went.
            start, y = start - wrap * np.floor(start / turn), run.roles.unwrapped(run.y[rows])[:, held]
            y += whole_turns(start - y[0], wrap)
            ended = y[-1] + (run.setpoint[rows][-1] - run.y[rows][-1])[held]
            goal += whole_turns(ended - goal, wrap)
            if row and len(y) >= _FEWEST and np.isfinite([start, goal]).all() and (start != goal).any():
                yield Step(letter, story, event, names, start, goal, run.period * np.arange(len(y)), y)


def matched_steps(stories: dict[str, Story]) -> list[list[Step]]:
    """The nth step of each run between the same setpoints of the same outputs."""
    groups, seen = dict[Any, list[Step]](), Counter[Any]()
    for step in (step for letter, story in stories.items() for step in _steps(letter, story)):
        seen[step.letter, key := (step.held, *(f"{x + 0.0:.9g}" for x in (*step.start, *step.goal)))] += 1
        groups.setdefault((key, seen[step.letter, key]), []).append(step)
    return list(groups.values())


def steps_section(groups: list[list[Step]]) -> Iterator[Html]:
    shared, alone = [g for g in groups if len(g) > 1][-_MOST_SHOWN:], [g[0] for g in groups if len(g) == 1]
    alone = [step for x in plots.RUN_COLORS for step in [s for s in alone if s.letter == x][-_MOST_SHOWN:]]
    for steps in shared:
        common = min(len(step.t) * step.story.run.period for step in steps)  # since the IAE grows with time
        yield tag("h3", f"From {numbers(steps[0].start)} to {numbers(steps[0].goal)}")
        yield _overlaid(steps)
        yield table((*_HEADINGS, f"IAE over {duration(common)}"), _figures(steps, common))
    for held in dict.fromkeys(step.held for step in alone):
        steps = [step for step in alone if step.held == held]
        yield from (tag("h3", "Steps that only one run made"), _overlaid(steps))
        yield table((*_HEADINGS, "IAE"), _figures(steps, np.inf))
    yield note(
        f"Steps shown: {len(shared) + len(alone)} of {len(groups):,}. The rise is from 10 % to 90 %, and "
        "settling is to within 2 %. The final error is the mean over the last tenth of the time, which the "
        "plots may not show. A step that was ramped is judged against its goal."
    )


def _overlaid(steps: list[Step]) -> Html:
    shown = [one for s in steps for one in s.held] + [one for s in steps for one in s.story.run.inputs]
    shown, end = list(dict.fromkeys(shown))[:_MOST_CHANNELS], 0.0
    figure, grid = plots.channel_panels(shown, "time from the step (s)")
    panels = dict(zip(shown, grid[:, 0], strict=True))
    for s in steps:
        arrived = ((np.abs(s.y - s.goal) < np.abs(s.goal - s.start) / 10) | (s.goal == s.start)).all(axis=1)
        end = max(end, s.t[arrived].min(initial=np.inf), s.t[_FEWEST - 1])
    for s in steps:
        run, t = s.story.run, s.t[s.t <= _ARRIVALS_SHOWN * end]
        signals = [*s.y.T, *run.u[s.event.row :].T]
        for j, channel in ((j, one) for j, one in enumerate(s.held + run.inputs) if one in panels):
            plots.trace(panels[channel], t, signals[j][: len(t)], plots.RUN_COLORS[s.letter], label=s.letter)
            panels[channel].set_xmargin(0.01)
            for goal in s.goal[j : j + 1]:
                panels[channel].axhline(goal, color=plots.GREY, linestyle="--", linewidth=1, label="setpoint")
    return plots.picture(figure, "")


def _figures(steps: list[Step], iae_over: float) -> Iterator[list[str]]:
    for step in steps:
        story, whole, part = step.story, step.response(), step.response(iae_over)
        times = duration(story.seconds_at(step.event)), duration(len(step.t) * story.run.period)
        for j, output in enumerate(step.held):
            moved = prose(f"{output.name}: {number(step.start[j])} to {number(step.goal[j])}")
            rise, overshoot, settling = whole.rise_time[j], whole.overshoot[j], whole.settling_time[j]
            rise, settling = (duration(x) if np.isfinite(x) else "not reached" for x in (rise, settling))
            shape = [""] * 3 if np.isnan(overshoot) else [rise, f"{overshoot:.1%}", settling]
            errors = number(round(whole.final_error[j], 12), 3), number(part.iae[j], 3)
            yield [plots.badge(step.letter), prose(story.gain_at(step.event)), moved, *times, *shape, *errors]
