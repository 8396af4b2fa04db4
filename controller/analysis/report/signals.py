"""The inputs and outputs over time, with the states, swaps, faults and the spells at a keep limit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, counted, duration, note, number, prose, table, tag
from controller.analysis.report.story import Moment, Story, finite, spells
from protocol.arrays import Array

# The gravest is drawn last, so that it shows however short it is.
_STATES = {
    "idle": "#c9d0d8",
    "manual": "#b79ce6",
    "exploring": "#f3c56f",
    "learning": "#e39a2b",
    "regulating": "#5bb8a2",
    "fault": plots.RED,
}
_GRAVE = {"fault": plots.RED, "watch": plots.RED, "learned": plots.TEAL, "stalled": plots.AMBER}
_MOST_LISTED = 100
_CLOSE_UP = 300  # ticks on either side of a swap or a fault


def signals_section(story: Story) -> Iterator[Html]:
    run, listed = story.run, _listed(story)
    if len(run):
        caption = (
            "The whole run. The numbers refer to the table below. Each pixel's least and greatest sample are "
            "drawn, so no spike is hidden. During a survey, the setpoint is the level that it has chosen."
        )
        yield _picture(story, slice(0, len(run)), caption)
    rows = [
        (
            tag("span", label, class_=f"mark {moment.kind if moment.kind in _GRAVE else ''}"),
            duration(story.seconds_at(moment.event)),
            moment.event.message.get("k"),
            moment.title,
            prose(moment.detail),
        )
        for label, moment in enumerate(listed, 1)
    ]
    yield table(("", "Time", "Tick", "Event", ""), rows)
    if left_out := len(story.moments) - len(listed):
        yield note(f"{left_out:,} earlier or lesser events are in the log only.")
    # The last of each kind; another would only make the page longer.
    for kinds in (("learned", "adapted", "operator"), ("watch",), ("fault",)):
        for event, _, title, _ in story.of_kind(*kinds)[-1:] if len(run) > 8 * _CLOSE_UP else ():
            near = slice(max(event.row - _CLOSE_UP, 0), event.row + _CLOSE_UP)
            shown = _picture(story, near, f"Every sample around {story.when(event)}.")
            yield tag("details", tag("summary", f"Close-up: {title.lower()}"), shown)
    headings = ("Channel", "Unit", "Least", "Greatest", "Limits", "Ticks at a limit", "Not a number")
    yield table(headings, _ranges(story))
    for j, limit, value, ticks in _held_back(story):
        time = f"{counted(len(spells(ticks)), 'time')}, for {duration(ticks.sum() * run.period)} in all"
        yield note(f"{run.outputs[j].name} held the rig back at {limit} = {number(value)}: {time}.")
    driven, steps = ~run.in_state("idle", "fault"), run.header.get("u_resolution")
    for channel, u, step in zip(run.inputs, run.u.T, steps if isinstance(steps, list) else (), strict=False):
        if step and driven.any():
            switches = int(((u[1:] != u[:-1]) & driven[1:]).sum())
            rate = f"{number(3600 * switches / (driven.sum() * run.period), 3)} an hour while it was driven"
            yield note(f"{channel.name} switched {counted(switches, 'time')}: {rate}.")


def _listed(story: Story) -> list[Moment]:
    """The moments that get a number: all, or else the gravest and then the latest."""
    order = sorted(range(len(story.moments)), key=lambda i: story.moments[i].kind in _GRAVE)
    return [story.moments[index] for index in sorted(order[-_MOST_LISTED:])]


def _picture(story: Story, rows: slice, caption: str) -> Html:
    run, time = story.run, story.time[rows]
    channels, bounds = run.outputs + run.inputs, np.hstack([story.bounds("y"), story.bounds("u")]).T
    heights = [0.18] + [1.6 if len(channels) <= 4 else 1.1] * len(channels)
    figure, grid = plots.new_figure(1 + sum(heights), len(heights), sharex=True, height_ratios=heights)
    strip, *panels = grid[:, 0]
    for state, color in _STATES.items():
        _shade(strip, time, run.in_state(state)[rows], color=color, label=state)
    if story.probed[rows].any():
        plots.trace(strip, time, np.where(story.probed[rows], 0.5, np.nan), plots.INK, label="test signal")
    strip.set(ylim=(0, 1), xmargin=0.01)
    strip.set_axis_off()
    for axes, y, setpoint in zip(panels, run.y[rows].T, run.setpoint[rows].T, strict=False):
        plots.trace(axes, time, y, plots.BLUE, label="output")
        if np.isfinite(setpoint).any():
            plots.trace(axes, time, setpoint, plots.INK, linewidth=1, linestyle="--", label="setpoint")
    for axes, u in zip(panels[len(run.outputs) :], run.u[rows].T, strict=True):
        plots.trace(axes, time, u, plots.VIOLET, label="input")
    for axes, channel, limits in zip(panels, channels, bounds, strict=True):
        plots.draw_limits(axes, limits)
        axes.set(ylabel=plots.label(channel), xmargin=0.01)
    for j, _, value, ticks in _held_back(story):
        if ticks[rows].any():
            panels[j].axhline(value, color=plots.AMBER, linestyle="--", linewidth=1, label="keep limit")
            _shade(panels[j], time, ticks[rows], color=plots.AMBER, alpha=0.2, label="held back")
    draw_marks(panels, story, rows)
    panels[-1].set_xlabel(story.time_label)
    return plots.picture(figure, caption)


def _shade(axes: Axes, time: Array, ticks: np.ndarray, **style: Any) -> None:
    """A bar of the axes' whole height over each spell."""
    if ends := [time[[spell.start, min(spell.stop, len(time) - 1)]] for spell in spells(ticks)]:
        axes.broken_barh([(a, b - a) for a, b in ends], (0, 1), transform=axes.get_xaxis_transform(), **style)


def _held_back(story: Story) -> Iterator[tuple[int, str, float, np.ndarray]]:
    """(output, keep limit, its value, the ticks in which it held the rig back)"""
    for limit, values in zip(("keep_min", "keep_max"), story.bounds("keep"), strict=True):
        for j, value in enumerate(values):
            ticks = np.zeros(len(story.run), bool)
            for message, rows in story.in_force("/limit"):
                ticks[rows] = (message.get("output"), message.get("limit")) == (j, limit)
            if ticks.any():
                yield j, limit, value, ticks


def draw_marks(panels: list[Axes], story: Story, rows: slice) -> None:
    """A line for each moment, and its number where there is room. The grave ones get theirs first."""
    taken, room = [np.inf], np.ptp(story.time[rows]) / 45
    for label, moment in sorted(enumerate(_listed(story), 1), key=lambda item: item[1].kind not in _GRAVE):
        row, color = min(moment.event.row, len(story.run) - 1), _GRAVE.get(moment.kind, plots.GREY)
        if not rows.start <= row < rows.stop:
            continue
        for axes in panels:
            axes.axvline(at := story.time[row], color=color, linewidth=0.8, zorder=1.8)
        if np.abs(taken - at).min() > room:
            taken.append(at)
            badge, top = {"boxstyle": "circle,pad=0.25", "color": color}, panels[0].get_xaxis_transform()
            panels[0].text(at, 1, str(label), color="white", ha="center", size=8, bbox=badge, transform=top)


def _ranges(story: Story) -> Iterator[tuple[str, ...]]:
    run = story.run
    for letter, channels, signal in (("y", run.outputs, run.y), ("u", run.inputs, run.u)):
        for channel, values, (low, high) in zip(channels, signal.T, story.bounds(letter).T, strict=True):
            known = finite(values)
            rows = (np.nanargmin(values), np.nanargmax(values)) if len(known) else ()
            extremes = [f"{number(values[row], 6)} at {duration(story.seconds[row])}" for row in rows]
            limits = "none" if np.isinf([low, high]).all() else f"{number(low)} to {number(high)}"
            counts = f"{((known <= low) | (known >= high)).sum():,}", f"{len(run) - len(known):,}"
            yield prose(channel.name), channel.unit, *(extremes or ("", "")), limits, *counts
