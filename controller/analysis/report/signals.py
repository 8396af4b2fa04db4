"""The inputs and outputs over time, with the states, swaps and faults."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, counted, duration, join, note, number, table, tag
from controller.analysis.report.story import Moment, Story, finite
from protocol.runlog_schemas import STATES

_STATE_COLORS = ("#c9d0d8", "#f3c56f", "#e39a2b", "#5bb8a2", plots.RED, "#b79ce6")
_GRAVITY = np.array([0, 2, 3, 4, 5, 1], dtype=np.int8)  # of each state: a pixel shows its gravest
_MARK_COLORS = {"fault": plots.RED, "watch": plots.RED, "learned": plots.TEAL, "stalled": plots.AMBER}
_GRAVE = ("fault", "watch", "learned", "stalled")
_MOST_LISTED = 100
_CLOSE_UP = 300  # ticks on either side of a swap or a fault


def signals_section(story: Story) -> Html:
    run = story.run
    if not len(run):
        return join([note("The log holds no ticks."), _events_table(story)])
    caption = "The whole run. The numbers refer to the table below."
    if story.surveys:
        caption += " During a survey, the setpoint is the level that it has chosen."
    if len(run) > 2 * plots.BUCKETS:
        caption += " Each pixel's least and greatest sample are drawn, so no spike is hidden."
    parts = [_picture(story, 0, len(run), caption), _events_table(story)]
    # The last of each kind; another would only make the page longer.
    for kinds in (("learned", "operator"), ("watch",), ("fault",)):
        for moment in story.of_kind(*kinds)[-1:] if len(run) > 8 * _CLOSE_UP else ():
            row = moment.event.row
            start, stop = max(row - _CLOSE_UP, 0), min(row + _CLOSE_UP, len(run))
            shown = _picture(story, start, stop, f"Every sample around {story.when(moment.event)}.")
            parts.append(tag("details", tag("summary", f"Close-up: {moment.title.lower()}"), shown))
    return join([*parts, _ranges_table(story), *_switching(story)])


def _listed(story: Story) -> list[Moment]:
    """The moments that get a number: all, or else the gravest and then the latest."""
    order = sorted(range(len(story.moments)), key=lambda i: (story.moments[i].kind in _GRAVE, i))
    return [story.moments[index] for index in sorted(order[-_MOST_LISTED:])]


def _picture(story: Story, start: int, stop: int, caption: str) -> Html:
    run, rows = story.run, slice(start, stop)
    time, count = story.time[rows], len(run.outputs) + len(run.inputs)
    height = 1.6 if count <= 4 else 1.1
    figure, grid = plots.new_figure(
        1.2 + height * count, count + 1, sharex=True, height_ratios=[0.18] + [height] * count
    )
    strip, *panels = grid[:, 0]
    legend = _draw_states(strip, story, rows)
    limited = False
    for index, channel in enumerate(run.outputs + run.inputs):
        axes, is_output = panels[index], index < len(run.outputs)
        column = index if is_output else index - len(run.outputs)
        values = (run.y if is_output else run.u)[rows, column]
        plots.trace(axes, time, values, plots.BLUE if is_output else plots.VIOLET)
        if is_output and np.isfinite(run.setpoint[rows, column]).any():
            plots.trace(axes, time, run.setpoint[rows, column], plots.INK, linewidth=1, linestyle="--")
        limited |= plots.draw_limits(axes, story.bounds("y" if is_output else "u", column))
        axes.set_ylabel(plots.channel_label(channel))
        draw_marks(axes, story, start, stop)
    _number_marks(strip, story, start, stop)
    legend += [
        Line2D([], [], color=color, label=name)
        for color, name in ((plots.BLUE, "output"), (plots.VIOLET, "input"))
    ]
    if np.isfinite(run.setpoint[rows]).any():
        legend.append(Line2D([], [], color=plots.INK, linestyle="--", label="setpoint"))
    if limited:
        legend.append(Line2D([], [], color=plots.RED, linestyle=":", label="limit"))
    figure.legend(handles=legend, loc="outside lower center", ncols=len(legend))
    margin = (time[-1] - time[0]) / 100 or run.period
    panels[-1].set(xlabel=story.time_label, xlim=(time[0] - margin, time[-1] + margin))
    figure.align_ylabels()
    return plots.picture(figure, caption)


def _draw_states(strip: Axes, story: Story, rows: slice) -> list[Any]:
    state, time = story.run.state[rows], story.time[rows]
    starts = np.arange(0, len(state), -(-len(state) // plots.BUCKETS))
    gravest = np.argsort(_GRAVITY)[np.maximum.reduceat(_GRAVITY[state], starts)]
    changes = np.flatnonzero(np.diff(gravest, prepend=-1))
    edges = np.append(time[starts[changes]], time[-1])
    legend = []
    for code in np.unique(gravest):
        spans = [(edges[i], edges[i + 1] - edges[i]) for i in np.flatnonzero(gravest[changes] == code)]
        strip.broken_barh(spans, (0, 1), color=_STATE_COLORS[code], linewidth=0.3)
        legend.append(Patch(color=_STATE_COLORS[code], label=STATES[code]))
    strip.set_ylim(0, 1)
    strip.set_axis_off()
    return legend


def _within(story: Story, moment: Moment, start: int, stop: int) -> bool:
    return start <= min(moment.event.row, len(story.run) - 1) < stop


def draw_marks(axes: Axes, story: Story, start: int, stop: int) -> None:
    marks = [moment for moment in _listed(story) if _within(story, moment, start, stop)]
    axes.vlines(
        [story.time_at(moment.event) for moment in marks],
        0,
        1,
        colors=[_MARK_COLORS.get(moment.kind, plots.GREY) for moment in marks],
        linewidths=[1.3 if moment.kind in _GRAVE else 0.7 for moment in marks],
        transform=axes.get_xaxis_transform(),
        zorder=1.8,
    )


def _number_marks(strip: Axes, story: Story, start: int, stop: int) -> None:
    taken: list[float] = []
    room = (story.time[stop - 1] - story.time[start]) / 45
    for label, moment in sorted(enumerate(_listed(story), 1), key=lambda item: item[1].kind not in _GRAVE):
        at = story.time_at(moment.event)
        if _within(story, moment, start, stop) and all(abs(at - other) > room for other in taken):
            taken.append(at)
            badge = {"boxstyle": "circle,pad=0.25", "color": _MARK_COLORS.get(moment.kind, plots.GREY)}
            strip.text(at, 2.1, str(label), color="white", ha="center", va="center", size=8, bbox=badge)


def _events_table(story: Story) -> Html:
    listed = _listed(story)
    if not listed:
        return note("Nothing happened: there was no swap, fault or change of state.")
    rows = [
        (
            tag("span", label, class_=f"mark {moment.kind if moment.kind in _GRAVE else ''}"),
            duration(story.seconds_at(moment.event)),
            moment.event.message.get("k"),
            moment.title,
            tag("span", moment.detail, class_="prose"),
        )
        for label, moment in enumerate(listed, 1)
    ]
    left_out = len(story.moments) - len(listed)
    rest = note(f"{left_out:,} earlier or lesser events are in the log only.") if left_out else None
    return join([table(("", "Time", "Tick", "Event", ""), rows), rest])


def _switching(story: Story) -> Iterator[Html]:
    """For each input that has levels."""
    run, steps = story.run, story.run.header.get("u_resolution")
    driven = ~run.in_state("idle", "fault")
    for channel, u, step in zip(run.inputs, run.u.T, steps if isinstance(steps, list) else (), strict=False):
        if step and driven.any():
            switches = int(((u[1:] != u[:-1]) & driven[1:]).sum())
            rate = number(3600 * switches / (driven.sum() * run.period), 3)
            yield note(
                f"{channel.name} switched {counted(switches, 'time')}: {rate} an hour while it was driven."
            )


def _ranges_table(story: Story) -> Html:
    run, rows = story.run, []
    for letter, channels, signal in (("y", run.outputs, run.y), ("u", run.inputs, run.u)):
        for column, channel in enumerate(channels):
            values, (low, high) = signal[:, column], story.bounds(letter, column)
            known = len(finite(values))
            extremes = [
                f"{number(values[row], 6)} at {duration(story.seconds[row])}"
                for row in ((np.nanargmin(values), np.nanargmax(values)) if known else ())
            ]
            limits = "none" if np.isnan([low, high]).all() else f"{number(low)} to {number(high)}"
            reached = int(((values <= low) | (values >= high)).sum())
            name = tag("span", channel.name, class_="prose")
            rows.append(
                (name, channel.unit, *(extremes or ("", "")), limits, f"{reached:,}", f"{len(run) - known:,}")
            )
    return table(("Channel", "Unit", "Least", "Greatest", "Limits", "Ticks at a limit", "Not a number"), rows)
