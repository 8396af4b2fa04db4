"""What a survey found: the static curve, the margins by level and the predicted steps."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from controller.analysis.report import plots
from controller.analysis.report.levels import Level, across_range, holding_inputs, margins_by_level
from controller.analysis.report.markup import Html, duration, join, note, numbers, table, tag
from controller.analysis.report.story import Story
from controller.design.moves import predicted_response, shaped_ramp
from controller.model.gain import Gain
from protocol.arrays import Array

_CURVE_POINTS = 101
_MOST_SAMPLES = 700
_SHORTEST_SPELL = 30  # ticks at one setpoint, for a mean worth showing
_STEPS = {"Small step": (0.475, 0.525), "Large step": (0.1, 0.9)}  # shares of the levels that can be held
_SETTLED = 0.02  # of the step
_LONGEST_STEP = 6000  # ticks
_FEWEST_SHOWN = 20


def range_section(story: Story, levels: list[Level]) -> Html:
    assert story.modelled
    gain = story.modelled.gain
    return join(
        [
            tag("h3", "Static curve"),
            _static_curve(story, gain),
            tag("h3", "Margins by level"),
            margins_by_level(story, levels),
            tag("h3", "Predicted step response"),
            _steps(story, gain),
        ]
    )


def _static_curve(story: Story, gain: Gain) -> Html:
    run, levels = story.run, across_range(gain, _CURVE_POINTS)
    own = story.surveys and story.learned_from_ticks
    rows = story.exploration if own else run.in_state("regulating")
    samples = plots.drawable(np.hstack([run.u[rows], run.y[rows]]))
    sound = np.isfinite(samples).all(axis=1)
    samples, means = (
        samples[sound],
        _means_by_setpoint(samples[sound], run.setpoint[rows][sound][:, gain.roles.held]),
    )
    samples = samples[:: len(samples) // _MOST_SAMPLES + 1]
    holding, m = holding_inputs(gain, levels), gain.inputs
    figure, (panels,) = plots.new_figure(3.8, 1, m)
    for i, axes in enumerate(panels):
        j = gain.schedule.tables.paired[i] if gain.schedule else gain.roles.held[i]
        low, high = levels[0, j], levels[-1, j]
        axes.axvspan(low, high, color=plots.TEAL, alpha=0.07, linewidth=0, label="learned range")
        axes.plot(samples[:, m + j], samples[:, i], ".", color="#b9c2cc", markersize=3, label="sample")
        axes.plot(means[:, m + j], means[:, i], "o", color=plots.AMBER, markersize=4, label="mean at a level")
        axes.plot(levels[:, j], holding[:, i], color=plots.BLUE, linewidth=2, label="holding input")
        _draw_input_limits(axes, story, i)
        axes.set(xlabel=plots.axis_label(run.outputs[j]), ylabel=plots.channel_label(run.inputs[i], 36))
        axes.set_xlim(low - (high - low) / 4, high + (high - low) / 4)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return plots.picture(
        figure,
        f"The input that holds each level, by the model{', with the outputs moving together' * (m > 1)}. "
        f"The samples are {'from the survey' if own else 'those logged while regulating'}. They lie off the "
        "curve while the plant moves or bears a load. Each mean is over a spell with one setpoint.",
    )


def _means_by_setpoint(samples: Array, setpoints: Array) -> Array:
    """A row for each spell with one setpoint. The first quarter, in which the plant arrives, is left out."""
    edges = [0, *(np.flatnonzero((np.diff(setpoints, axis=0) != 0).any(axis=1)) + 1).tolist(), len(samples)]
    spells = [(start, stop) for start, stop in pairwise(edges) if stop - start >= _SHORTEST_SPELL]
    means = [samples[(3 * start + stop) // 4 : stop].mean(axis=0) for start, stop in spells[-_MOST_SAMPLES:]]
    return np.reshape(means, (-1, samples.shape[1]))


def _draw_input_limits(axes: Axes, story: Story, i: int) -> None:
    for limit, label in ((story.limits.u_min[i], "input limit"), (story.limits.u_max[i], None)):
        if np.isfinite(limit):
            axes.axhline(limit, color=plots.RED, linestyle=":", linewidth=1, label=label)


def _steps(story: Story, gain: Gain) -> Html:
    run, levels = story.run, across_range(gain, _CURVE_POINTS)
    held = levels[[story.within_limits(u) for u in holding_inputs(gain, levels)]][:, gain.roles.held]
    if len(held) < 2:
        return note("By the model, no input within the limits holds a level of the range.")
    channels = [*(run.outputs[j] for j in gain.roles.held), *run.inputs]
    count, rows = len(channels), []
    figure, grid = plots.new_figure(0.7 + 1.5 * count, count, len(_STEPS), sharex="col")
    for panels, (title, shares) in zip(grid.T, _STEPS.items(), strict=True):
        start, goal = (held[0] + share * (held[-1] - held[0]) for share in shares)
        try:
            ramp = shaped_ramp(gain, start, goal, story.limits)
            u, y = predicted_response(gain, story.limits, start, goal, _LONGEST_STEP, ramp)
        except (IndexError, np.linalg.LinAlgError):  # not even the first input is finite
            return note("The model's response to a step overflows.")
        progress = (y - start) / (goal - start)
        settling = np.flatnonzero(~(np.abs(progress - 1) < _SETTLED).all(axis=1)).max(initial=0) + 1
        shown = slice(max(2 * settling, _FEWEST_SHOWN))
        _draw_step(panels, story, u[shown], y[shown], np.linspace(start, goal, ramp + 2)[1:])
        panels[0].set_title(title)
        rows.append(
            (
                f"{numbers(start)} to {numbers(goal)}",
                duration(ramp * run.period) if ramp else "none",
                f"{'not within ' * int(settling == len(y))}{duration(settling * run.period)}",
                f"{max(progress.max() - 1, 0):.1%}",
            )
        )
    for axes, channel in zip(grid[:, 0], channels, strict=True):
        axes.set_ylabel(plots.channel_label(channel))
    figure.align_ylabels()
    caption = (
        "The gain on its own model, from rest, within the input limits and without noise. The dashed line is "
        "the setpoint, which is ramped where a plain step would overshoot."
    )
    headings = ("Step", "Ramp", f"Settles to {_SETTLED:.0%} in", "Overshoot")
    return join([plots.picture(figure, caption), table(headings, rows)])


def _draw_step(panels: list[Axes], story: Story, u: Array, y: Array, reference: Array) -> None:
    """`reference` has a row for each tick until it stands still."""
    ticks = np.arange(len(y))
    time, reference = ticks.astype(float) * story.run.period, reference[np.minimum(ticks, len(reference) - 1)]
    for j, axes in enumerate(panels[: y.shape[1]]):
        plots.trace(axes, time, reference[:, j], plots.INK, linewidth=1, linestyle="--")
        plots.trace(axes, time, y[:, j], plots.BLUE, linewidth=1.4)
    for i, axes in enumerate(panels[y.shape[1] :]):
        plots.trace(axes, time, u[:, i], plots.VIOLET, linewidth=1.2, drawstyle="steps-post")
        plots.draw_limits(axes, [story.limits.u_min[i], story.limits.u_max[i]])
    panels[-1].set_xlabel("time (s)")
