"""A surveyed gain, level by level: the input that holds each, and the loop there."""

from typing import NamedTuple

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.loop import Loop, analyse_loop
from controller.analysis.report.markup import Html, join, note, number, numbers, table
from controller.analysis.report.story import Story
from controller.design.setpoint import outputs_at
from controller.model.gain import Gain, at_level
from protocol.arrays import Array

_LEVELS = 9
_MOST_DRAWN_MARGIN = 100.0  # a factor in gain


class Level(NamedTuple):
    y: Array  # of the held outputs
    u: Array  # that holds it
    loop: Loop


def across_range(gain: Gain, count: int) -> Array:
    """Rows of outputs, which go together from one end of the learned range to the other."""
    assert gain.plant
    if gain.learned_range is not None:
        least, greatest = gain.learned_range
    else:
        assert gain.schedule
        least, greatest = gain.schedule.tables.levels[[0, -1]][:, gain.roles.held]
    return np.array([outputs_at(gain, setpoint) for setpoint in np.linspace(least, greatest, count)])


def holding_inputs(gain: Gain, levels: Array) -> Array:
    assert gain.plant
    return gain.plant.rest(levels[:, gain.roles.held])[1]


def analyse_levels(story: Story) -> list[Level]:
    """Empty unless the last gain with a model came from a survey, and can be analysed at every level."""
    if story.modelled is None or not story.modelled.surveyed:
        return []
    gain = story.modelled.gain
    levels = across_range(gain, _LEVELS)
    loops = (
        [analyse_loop(at_level(gain, y)) for y in levels] if gain.schedule else [analyse_loop(gain)] * _LEVELS
    )
    sound = [loop for loop in loops if loop]
    return (
        list(map(Level, levels[:, gain.roles.held], holding_inputs(gain, levels), sound))
        if len(sound) == _LEVELS
        else []
    )


def weakest(levels: list[Level]) -> Level:
    return min(levels, key=lambda level: (level.loop.radius < 1, level.loop.disk))


def margins_by_level(story: Story, levels: list[Level]) -> Html:
    if story.modelled is None or story.modelled.gain.schedule is None:
        return note("The gain is linear, so those under “Poles and margins” hold at every level.")
    held = story.modelled.gain.roles.held
    figure, (panels,) = plots.new_figure(2.6, 1, 3, sharex=True)
    loops, first = [level.loop for level in levels], [level.y[0] for level in levels]
    curves = {
        "Peak sensitivity": [loop.sensitivity.max() for loop in loops],
        "Disk gain margin (factor)": [min(loop.gain_factor, _MOST_DRAWN_MARGIN) for loop in loops],
        "Disk phase margin (°)": [loop.phase_margin for loop in loops],
    }
    stable = [loop.radius < 1 for loop in loops]
    for axes, floor, (title, values) in zip(panels, (1, 1, 0), curves.items(), strict=True):
        axes.plot(first, np.where(stable, values, np.nan), "o-", color=plots.BLUE, markersize=4)
        axes.set(title=title, xlabel=plots.axis_label(story.run.outputs[held[0]]))
        axes.set_ylim(floor, floor + 1.2 * max(axes.get_ylim()[1] - floor, 0.1))
    caption = "At each level, the linear controller that the gain is there, closed around the model there."
    if len(held) > 1:
        caption += " The outputs go through the range together."
    headings = ("Level", "Holding input", "Peak sensitivity", "Disk gain margin", "Disk phase margin")
    return join([plots.picture(figure, caption), table(headings, (_row(story, level) for level in levels))])


def _row(story: Story, level: Level) -> tuple[str, ...]:
    loop, held = level.loop, numbers(level.u) + " (past a limit)" * (not story.within_limits(level.u))
    if loop.radius >= 1:
        return numbers(level.y), held, "unstable", "none", "none"
    margins = f"a factor of {loop.gain_margin}", f"±{loop.phase_margin:.2g}°"
    return numbers(level.y), held, number(loop.sensitivity.max(), 3), *margins
