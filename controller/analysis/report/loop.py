"""The loop that a gain closes around its own model: its poles and its margins."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, duration, join, note, number, numbers, table
from controller.analysis.report.story import Story
from controller.design.integral import has_integral_action
from controller.design.nominal import nominal_loop
from controller.linalg import frequency_response
from controller.model.gain import Gain
from protocol.arrays import Array

Complex = NDArray[Any]

_FREQUENCY = np.r_[np.geomspace(1e-4, 0.1, 120, endpoint=False), np.linspace(0.1, np.pi, 280)]


class Loop(NamedTuple):
    plant_poles: Complex
    regulator_poles: Complex
    filter_poles: Complex
    frequency: Array  # radians per sample
    open_loop: Complex  # frequencies x m x m, broken at the inputs, for negative feedback
    sensitivity: Array  # its largest singular value at each frequency
    disk: float
    integrates: bool
    level: Array | None  # the outputs near which this holds, if the gain has a schedule

    @property
    def radius(self) -> float:
        return float(np.abs(np.r_[self.regulator_poles, self.filter_poles]).max())

    @property
    def gain_factor(self) -> float:
        return (2 + self.disk) / (2 - self.disk) if self.disk < 2 else np.inf

    @property
    def gain_margin(self) -> str:
        factor = self.gain_factor
        return "over 100" if factor > 100 else f"{factor:.{4 if factor < 1.1 else 3}g}"

    @property
    def phase_margin(self) -> float:
        return float(np.degrees(2 * np.arctan(min(self.disk, 2) / 2)))


def analyse_loop(gain: Gain) -> Loop | None:
    """The balanced disk margin is 1 / max ‖S − I/2‖, with S = (I + L)⁻¹ and inputs scaled by spread."""
    assert gain.plant
    try:
        loop = nominal_loop(gain)
        A = loop.G1 + loop.L @ loop.C
        plant, regulator, estimator = map(np.linalg.eigvals, (A, loop.closed, loop.G1))
        # A lightly damped pole makes a peak that a fixed grid could step over.
        peaks = np.abs(np.angle(np.r_[regulator, estimator]))
        frequency = np.union1d(_FREQUENCY, peaks[peaks > _FREQUENCY[0]])
        z = np.exp(1j * frequency)
        controller = frequency_response(loop.G1 - loop.B @ loop.K, loop.L, loop.K, z)
        open_loop = controller @ frequency_response(A, loop.B, loop.C, z)
        identity = np.eye(gain.inputs)
        S = np.linalg.inv(identity + open_loop)
        disk = 1 / np.linalg.norm(S - identity / 2, 2, axis=(1, 2)).max()
        sensitivity = np.linalg.norm(S, 2, axis=(1, 2))
        return Loop(
            plant,
            regulator,
            estimator,
            frequency,
            open_loop,
            sensitivity,
            float(disk),
            has_integral_action(gain),
            gain.setpoint if gain.schedule else None,
        )
    except (np.linalg.LinAlgError, ValueError):
        return None


def loop_section(story: Story, loop: Loop | None) -> Html:
    if loop is None or story.modelled is None:
        return note("Poles and margins need a model of the plant, and no gain of this run had a usable one.")
    period, single = story.run.period, loop.open_loop.shape[1] == 1
    figure, (panels,) = plots.new_figure(3.7, 1, 2 + single, width_ratios=[1, 1, 1] if single else [1, 1.7])
    _draw_poles(panels[0], loop)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=3)
    hertz = loop.frequency / (2 * np.pi * period)
    panels[1].plot(hertz, 20 * np.log10(loop.sensitivity), color=plots.BLUE)
    panels[1].axhline(0, color=plots.GREY, linewidth=0.8)
    panels[1].set(title="Sensitivity", xlabel="frequency (Hz)", ylabel="dB", xlim=(hertz[0], hertz[-1]))
    plots.logarithmic(panels[1], "x")
    if single:
        _draw_nyquist(panels[2], loop.open_loop[:, 0, 0])
    where = "" if loop.level is None else f" at its weakest level, {numbers(loop.level)}"
    caption = (
        f"The gain as it ran from {story.when(story.modelled.event)}, closed around its model"
        f"{where}. The loop is stable if the regulator's and the filter's poles lie inside the circle. "
        "Feedback lessens disturbances where the sensitivity is below 0 dB."
    )
    if loop.radius >= 1:
        margins = note(
            f"This loop is unstable on its own model, with a pole at radius {number(loop.radius)}."
        )
    else:
        slowest = (
            f"{loop.radius:.4f}, a time constant of {duration(-period / np.log(max(loop.radius, 1e-300)))}"
        )
        row = (
            f"a factor of {loop.gain_margin}",
            f"±{loop.phase_margin:.2g}°",
            number(loop.sensitivity.max(), 3),
            slowest,
        )
        margins = table(
            ("Disk gain margin, up or down", "Disk phase margin", "Peak sensitivity", "Slowest pole"), [row]
        )
    return join([plots.picture(figure, caption), margins])


def _unit_circle(axes: Axes) -> None:
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 120))
    axes.plot(circle.real, circle.imag, color=plots.GREY, linewidth=0.8)
    axes.set(aspect="equal", xlabel="real", ylabel="imaginary")


def _draw_poles(axes: Axes, loop: Loop) -> None:
    _unit_circle(axes)
    for poles, marker, color, label in (
        (loop.plant_poles, "x", plots.GREY, "model, open loop"),
        (loop.filter_poles, "s", plots.AMBER, "closed loop: filter"),
        (loop.regulator_poles, "o", plots.BLUE, "closed loop: regulator"),
    ):
        axes.plot(poles.real, poles.imag, marker, color=color, fillstyle="none", markersize=5, label=label)
    axes.set_title("Poles")


def _draw_nyquist(axes: Axes, response: Complex) -> None:
    _unit_circle(axes)
    near = np.where(np.abs(response) < 1e3, response, np.nan)
    axes.plot(near.real, near.imag, color=plots.BLUE)
    axes.plot(near.real, -near.imag, color=plots.BLUE, alpha=0.3)
    axes.plot(-1, 0, "+", color=plots.RED, markersize=10)
    axes.set(title="Nyquist", xlim=(-2.2, 1.8), ylim=(-2, 2))
