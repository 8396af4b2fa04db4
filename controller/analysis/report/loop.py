"""The loop that a gain closes around its own model, at each of the plant's levels: poles and margins."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, duration, number, numbers, table
from controller.analysis.report.story import Story
from controller.design.margins import Margins, disk_margin, frequencies
from controller.design.nominal import nominal_loop
from controller.model.gain import Gain, at_level
from protocol.arrays import Array

_POINTS, _SLOWEST = 300, 1e-4  # of the curves: frequencies, and radians per tick
_AS_GOOD_AS_UNLIMITED = 100.0  # a factor in gain


class Loop(NamedTuple):
    level: Array  # of the held outputs
    poles: tuple[np.ndarray, ...]  # the plant's, the filter's and the regulator's
    frequency: Array  # radians per tick
    sensitivity: np.ndarray  # frequencies x loops, broken at each input and then at each output
    margins: Margins
    disk: tuple[float, float]  # at all the inputs at once

    @property
    def radius(self) -> float:
        return float(np.abs(self.poles[1:]).max())

    @property
    def words(self) -> tuple[str, str, str]:
        """The gain margin, the phase margin and the sensitivity peak."""
        found = self.margins
        return _factor(found.gain[0]), f"{min(found.phase[0], 180):.0f}°", f"{found.peak[0]:.2f}"


def loops_of(gain: Gain) -> Iterator[Loop]:
    if (plant := gain.plant) is None:
        return
    for y in plant.tables.levels if gain.schedule else plant.levels:
        loop = nominal_loop(at_level(gain, y))
        moving = loop.K.any(axis=1) | (not loop.K.any())  # a spare input that rests is in no loop
        poles = tuple(map(np.linalg.eigvals, (plant.at(y).A, loop.G1, loop.closed)))
        grid = frequencies(np.r_[poles[1:]], _POINTS, _SLOWEST)
        both = loop.sensitivities(grid)
        diagonals = np.hstack([np.diagonal(S, axis1=1, axis2=2) for S in both])
        disk = disk_margin(both[0][:, moving][..., moving])
        yield Loop(y[gain.roles.held], poles, grid, diagonals, loop.margins(), disk)


def stated_loops(gain: Gain | None) -> list[Loop]:
    with suppress(ValueError):  # a model whose numbers overflow has no margins
        return list(loops_of(gain)) if gain else []
    return []


def weakest(loops: list[Loop]) -> tuple[Loop, str]:
    """With the words for where it is, if there are several."""
    loop = max(loops, key=lambda loop: (loop.radius >= 1, loop.margins.peak[0]))
    return loop, f" at its weakest level ({numbers(loop.level)})" * (len(loops) > 1)


def _factor(gain: float) -> str:
    return f"over {_AS_GOOD_AS_UNLIMITED:g}" if gain > _AS_GOOD_AS_UNLIMITED else f"{gain:.2f}"


def margins_table(story: Story, gain: Gain, loops: list[Loop]) -> Html:
    assert gain.plant
    rows = []
    for loop in loops:
        u, (margin, phase, peak) = gain.plant.rest(loop.level)[1], loop.words
        slowest = f"{loop.radius:.4f}, or {duration(-story.run.period / np.log(loop.radius))}"
        figures = peak, margin, phase, f"{_factor(loop.disk[0])} or {loop.disk[1]:.0f}°", slowest
        unstable = ("", "none", "none", "none", f"{number(loop.radius)}: unstable")
        held = numbers(u) + " (past a limit)" * (not story.within_limits(u))
        rows.append((numbers(loop.level), held, *(figures if loop.radius < 1 else unstable)))
    headings = ("Sensitivity peak", "Gain margin", "Phase margin", "Disk margin", "Slowest pole")
    return table(("Level", "Holding input", *headings), rows)


def loop_section(story: Story, gain: Gain, loops: list[Loop]) -> Iterator[Html]:
    figure, ((poles, sensitivity, nyquist),) = plots.new_figure(3.7, 1, 3)
    (shown, where), circle = weakest(loops), np.exp(1j * np.linspace(0, 2 * np.pi, 120))
    for axes in (poles, nyquist):
        axes.plot(circle.real, circle.imag, color=plots.GREY, linewidth=0.8)
        axes.set(aspect="equal", xlabel="real", ylabel="imaginary")
    kinds = (
        ("x", plots.GREY, "model's pole"),
        ("s", plots.AMBER, "filter's"),
        ("o", plots.BLUE, "regulator's"),
    )
    for z, (marker, color, label) in zip(shown.poles, kinds, strict=True):
        poles.plot(z.real, z.imag, marker, color=color, fillstyle="none", markersize=5, label=label)
    for loop in loops:
        style = {"color": plots.BLUE, "alpha": 1 if loop is shown else 0.2}
        hertz, open_loop = loop.frequency / (2 * np.pi * story.run.period), 1 / loop.sensitivity - 1
        sensitivity.plot(hertz, 20 * np.log10(np.abs(loop.sensitivity).max(axis=1)), **style)
        near = np.where(np.abs(open_loop) < 1e3, open_loop, np.nan)[:, : gain.inputs]
        nyquist.plot(near.real, near.imag, **style)
    nyquist.plot(-1, 0, "+", color=plots.RED, markersize=10)
    poles.set_title("Poles")
    sensitivity.set(title="Sensitivity", xlabel="frequency (Hz)", ylabel="dB", xscale="log", xmargin=0)
    nyquist.set(title="Nyquist", xlim=(-2.2, 1.8), ylim=(-2, 2))
    yield plots.picture(
        figure,
        f"The gain as it last ran, closed around its model{where}.{' Other levels are faint.' * bool(where)} "
        "The loop is stable if the regulator's and the filter's poles lie inside the circle. Feedback "
        "lessens disturbances where the sensitivity is below 0 dB. The gain margin is a factor, up or down, "
        "in any one channel. The disk margin is for all the inputs at once. The margins hold away from every "
        "limit, so not while a keep limit holds the rig back.",
    )
    yield margins_table(story, gain, [shown])
