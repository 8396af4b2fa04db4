"""A gain across the range that it was learned for: the static curve, the margins and the predicted steps."""

from collections.abc import Iterator

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.loop import Loop, margins_table
from controller.analysis.report.markup import Html, duration, note, numbers, table, tag
from controller.analysis.report.story import Story, spells
from controller.analysis.response import SETTLED
from controller.design.moves import predicted_response, shaped_ramp
from controller.design.simulator import ramps
from controller.model.gain import Gain
from controller.model.plant import Plant
from protocol.arrays import Array

_CURVE_POINTS, _MOST_SAMPLES = 101, 700
_SHORTEST_SPELL = 30  # ticks at one setpoint, for a mean worth showing
_STEPS = {"Small step": (0.475, 0.525), "Large step": (0.1, 0.9)}  # shares of the levels that can be held
_FEWEST_SHOWN, _LONGEST_STEP = 20, 6000  # ticks


def range_section(story: Story, gain: Gain, plant: Plant, loops: list[Loop]) -> Iterator[Html]:
    _, u, y = plant.rest(np.linspace(plant.zone[0], plant.zone[1], _CURVE_POINTS))
    yield tag("h3", "Static curve")
    yield _static_curve(story, plant, u, y)
    yield tag("h3", "Margins by level")
    linear = note("The plant is linear, so its margins hold at every level.")
    yield linear if len(loops) == 1 else margins_table(story, gain, loops)
    yield tag("h3", "Predicted step response")
    if len(held := y[story.within_limits(u)][:, gain.roles.held]) < 2:
        yield note("By the model, no input within the limits holds a level of the range.")
    else:
        yield from _steps(story, gain, held[0], held[-1])


def _static_curve(story: Story, plant: Plant, u: Array, y: Array) -> Html:
    run, (ticks, source), m = story.run, story.witnesses, u.shape[1]
    samples = plots.drawable(np.hstack([run.u[ticks], run.y[ticks]]))
    stays = spells((np.diff(run.setpoint[ticks][:, plant.roles.held], axis=0) == 0).all(axis=1))
    # In the first quarter of a stay the plant is still arriving.
    stays = [stay for stay in stays if stay.stop - stay.start >= _SHORTEST_SPELL][-_MOST_SAMPLES:]
    late = [samples[(3 * stay.start + stay.stop) // 4 : stay.stop] for stay in stays]
    means = np.reshape([rows.mean(axis=0) for rows in late], (-1, samples.shape[1]))
    samples = samples[:: len(samples) // _MOST_SAMPLES + 1]
    figure, (panels,) = plots.new_figure(3.8, 1, m)
    for i, (axes, j) in enumerate(zip(panels, plant.tables.paired, strict=True)):
        low, high = y[0, j], y[-1, j]
        axes.axvspan(low, high, color=plots.TEAL, alpha=0.07, linewidth=0, label="learned range")
        axes.plot(samples[:, m + j], samples[:, i], ".", color="#b9c2cc", markersize=3, label="sample")
        axes.plot(means[:, m + j], means[:, i], "o", color=plots.AMBER, markersize=4, label="mean at a level")
        axes.plot(y[:, j], u[:, i], color=plots.BLUE, linewidth=2, label="holding input")
        plots.draw_limits(axes, story.bounds("u")[:, i])
        axes.set(xlabel=plots.label(run.outputs[j], 36), ylabel=plots.label(run.inputs[i], 36))
        axes.set_xlim(low - (high - low) / 4, high + (high - low) / 4)
    return plots.picture(
        figure,
        f"The input that holds each level, by the model{', with the outputs moving together' * (m > 1)}. "
        f"The samples are ticks {source}. They lie off the curve while the plant moves or bears a load. "
        "Each mean is over a spell with one setpoint.",
    )


def _steps(story: Story, gain: Gain, low: Array, high: Array) -> Iterator[Html]:
    run, held, rows = story.run, len(low), []
    channels = [*(run.outputs[j] for j in gain.roles.held), *run.inputs]
    figure, grid = plots.channel_panels(channels, "time (s)", len(_STEPS))
    for panels, (title, shares) in zip(grid.T, _STEPS.items(), strict=True):
        start, goal = low + np.outer(shares, high - low)
        ramp = shaped_ramp(gain, start, goal, story.limits)
        u, y = predicted_response(gain, story.limits, start, goal, _LONGEST_STEP, ramp)
        progress = (y - start) / (goal - start)
        settling = np.flatnonzero(~(np.abs(progress - 1) < SETTLED).all(axis=1)).max(initial=0) + 1
        shown = min(max(2 * settling, _FEWEST_SHOWN), len(y))
        time = run.period * np.arange(shown, dtype=float)
        reference = np.vstack(list(ramps(start, goal, ramp, shown)))
        for axes, wanted, output in zip(panels, reference.T, y[:shown].T, strict=False):
            plots.trace(axes, time, wanted, plots.INK, linewidth=1, linestyle="--", label="setpoint")
            plots.trace(axes, time, output, plots.BLUE, linewidth=1.4, label="output")
        for axes, values, limits in zip(panels[held:], u[:shown].T, story.bounds("u").T, strict=True):
            plots.trace(axes, time, values, plots.VIOLET, drawstyle="steps-post", label="input")
            plots.draw_limits(axes, limits)
        panels[0].set_title(title)
        settles = "not within " * int(settling == len(y)) + duration(settling * run.period)
        times = duration(ramp * run.period) if ramp else "none", settles
        rows.append((f"{numbers(start)} to {numbers(goal)}", *times, f"{max(progress.max() - 1, 0):.1%}"))
    yield plots.picture(
        figure,
        "The gain on its own model, from rest, within the input limits and without noise. The setpoint is "
        "ramped where a plain step would overshoot.",
    )
    yield table(("Step", "Ramp", f"Settles to {SETTLED:.0%} in", "Overshoot"), rows)
