"""The plant as a gain models it: the fit to the log, and the frequency response."""

import contextlib
from itertools import pairwise

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.levels import across_range
from controller.analysis.report.markup import Html, join, note, numbers
from controller.analysis.report.story import Story, Tenure
from controller.core.controller import Controller
from controller.design.closed_loop import plant_model
from controller.linalg import frequency_response, replay, spectral_radius
from controller.model.gain import Gain, at_level
from protocol.arrays import Array

_SHOWN = 250  # ticks
_WARM_UP = 1000
_MOST_CHANNELS = 4
_LEVELS = 9  # odd, so that one is the middle


def model_section(story: Story) -> Html:
    tenure = story.learned or story.modelled
    if tenure is None or tenure.gain.plant is None:
        return note("No gain of this run came with a model of the plant.")
    return join([_fit_picture(story, tenure), _response_picture(story, tenure.gain)])


def predict(gain: Gain, u: Array, y: Array) -> tuple[Array, Array]:
    """η and ŷ = y0 + C·η at each row, from the initial η that fits best, since the log holds none."""
    assert gain.plant
    C, spread = gain.C, np.where(gain.plant.y_spread > 0, gain.plant.y_spread, 1.0)
    drive = np.hstack([u - gain.u0, y - gain.y0]) @ gain.G2.T
    from_rest = replay(gain.G1, drive[:-1], np.zeros(gain.states))
    free = [C / spread[:, None]]
    for _ in range(min(len(u), _SHOWN) - 1):
        free.append(free[-1] @ gain.G1)
    errors = ((y - gain.y0 - from_rest @ C.T) / spread)[: len(free)]
    start = np.linalg.lstsq(np.vstack(free), errors.ravel(), rcond=1e-10)[0].astype(float)
    states = replay(gain.G1, drive[:-1], start)
    return states, gain.y0 + states @ C.T


def _linear_fit(gain: Gain, u: Array, y: Array) -> tuple[Array, Array]:
    """The rows that are shown: predicted one step ahead, and simulated from the first of them."""
    assert gain.plant
    states, predicted = (part[-_SHOWN:] for part in predict(gain, u, y))
    (A, B, C, L), loads = plant_model(gain), gain.roles.loads
    if spectral_radius(A) >= 1:
        return predicted, np.full_like(predicted, np.nan)
    drive = (u - gain.u0) @ B.T + (y - gain.y0)[:, loads] @ L[:, loads].T
    return predicted, gain.y0 + replay(A, drive[-_SHOWN:-1], states[0]) @ C.T


def _scheduled_fit(gain: Gain, u: Array, y: Array) -> tuple[Array, Array]:
    """The same, from rest at the first row."""
    assert gain.schedule and gain.plant
    start, first = gain.schedule.state_at_rest(y[0]), max(len(y) - _SHOWN, 0)

    def outputs(measured_until: int) -> Array:
        model, rows = Controller(gain, start), np.empty_like(y)
        for k in range(len(y)):
            rows[k] = model.predicted
            rows[k, gain.roles.loads] = y[k, gain.roles.loads]
            model.observe(np.concatenate([u[k], y[k] if k < measured_until else rows[k]]).data)
        return rows[first:]

    stable = spectral_radius(plant_model(at_level(gain, y[first])).A) < 1
    return outputs(len(y)), outputs(first) if stable else np.full_like(y[first:], np.nan)


def _longest_stretch(story: Story, rows: slice) -> slice:
    run = story.run
    sound = np.count_nonzero(~np.isfinite(np.hstack([run.u[rows], run.y[rows]])), axis=1) == 0
    cuts = np.flatnonzero(~run.follows[rows] | ~sound | ~np.roll(sound, 1))
    spans = [(a, b) for a, b in pairwise([0, *cuts.tolist(), len(sound)]) if b > a and sound[a]]
    start, stop = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
    return slice(rows.start + max(start, stop - _SHOWN - _WARM_UP), rows.start + stop)


def _fit_picture(story: Story, tenure: Tenure) -> Html:
    run, gain = story.run, tenure.gain
    assert gain.plant
    rows = _longest_stretch(
        story, story.exploration if story.learned_from_ticks else slice(tenure.event.row, tenure.stop)
    )
    if rows.stop - rows.start < gain.states + 5:
        return note("The log has no unbroken stretch long enough to show the model's fit.")
    y, shown = run.roles.unwrapped(run.y[rows]), gain.roles.fed_back
    y += story.limits.turns(y.mean(axis=0), gain.y0)
    try:
        predicted, simulated = (_scheduled_fit if gain.schedule else _linear_fit)(gain, run.u[rows], y)
    except np.linalg.LinAlgError:
        return note("The model's prediction overflows on this run's data.")
    time, y = story.time[rows][-_SHOWN:], y[-_SHOWN:]
    figure, grid = plots.new_figure(0.9 + 1.6 * len(shown), len(shown), sharex=True)
    for column, (axes,) in zip(shown, grid, strict=True):
        axes.plot(time, plots.drawable(y[:, column]), color="#b9c2cc", linewidth=3, label="measured")
        axes.plot(
            time,
            plots.drawable(predicted[:, column]),
            color=plots.BLUE,
            linewidth=1,
            label="predicted one step ahead",
        )
        if np.isfinite(simulated).all():
            axes.plot(
                time,
                plots.drawable(simulated[:, column]),
                color=plots.AMBER,
                label="simulated from the inputs alone",
            )
        fits = (
            (name, 1 - np.linalg.norm((y - guess)[:, column]) / (np.sqrt(len(y)) * y[:, column].std()))
            for name, guess in (("one-step fit", predicted), ("in simulation", simulated))
        )
        title = "; ".join(f"{name} {fit:.1%}" for name, fit in fits if fit > -10)
        axes.set(ylabel=plots.channel_label(run.outputs[column]))
        axes.set_title(title, loc="right", size=9, weight="normal")
    grid[0, 0].set_title("Fit")
    grid[-1, 0].set_xlabel(story.time_label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.align_ylabels()
    fitted = story.learned_from_ticks
    source = "of the exploration, which the learner may have fitted" if fitted else "under this gain"
    return plots.picture(
        figure,
        f"{len(y)} ticks {source}. The fit is 1 − (RMS error) / (the output's spread). "
        "A simulation knows nothing of the disturbances, so it strays where they are large.",
    )


def _response(gain: Gain) -> tuple[Array, Array, list[Array]]:
    """Radians per sample, the p x m x frequencies magnitude, and the band's two edges if it has one."""
    assert gain.plant
    with contextlib.suppress(KeyError, TypeError, ValueError):
        given = gain.evidence["response"]
        frequency, best, *band = (
            np.array(given[key], float) for key in ("frequency", "magnitude", "low", "high")
        )
        if {curve.shape for curve in (best, *band)} == {
            (len(gain.roles.fed_back), gain.inputs, len(frequency))
        }:
            return frequency, best, band if (band[0] < band[1]).any() else []
    frequency = np.geomspace(1e-3, 3.0, 200)  # short of π, where a zero would flatten the rest
    laws = [at_level(gain, y) for y in across_range(gain, _LEVELS)] if gain.schedule else [gain]
    plants = (plant_model(law)[:3] for law in laws)
    sizes = np.abs(
        [frequency_response(*plant, np.exp(1j * frequency)).transpose(1, 2, 0) for plant in plants]
    )[:, gain.roles.fed_back]
    return frequency, sizes[len(laws) // 2], [sizes.min(axis=0), sizes.max(axis=0)] if gain.schedule else []


def _response_picture(story: Story, gain: Gain) -> Html:
    run = story.run
    frequency, magnitude, band = _response(gain)
    hertz = frequency / (2 * np.pi * run.period)
    shown = gain.roles.fed_back
    p, m = min(len(shown), _MOST_CHANNELS), min(gain.inputs, _MOST_CHANNELS)
    figure, grid = plots.new_figure(1.0 + 1.9 * p, p, m, sharex=True)
    for (row, column), axes in np.ndenumerate(grid):
        best, *edges = (20 * np.log10(np.maximum(curve[row, column], 1e-300)) for curve in (magnitude, *band))
        if edges:
            axes.fill_between(hertz, *edges, color=plots.BLUE, alpha=0.2, linewidth=0)
        axes.plot(hertz, best, color=plots.BLUE)
        plots.logarithmic(axes, "x")
        names = (
            plots.channel_label(c._replace(unit=""), 48 // m).partition("\n")[0]
            for c in (run.inputs[column], run.outputs[shown[row]])
        )
        axes.set(title=" → ".join(names), ylabel="" if column else "magnitude (dB)")
        axes.set(xlabel="frequency (Hz)" if row == p - 1 else "", xlim=(hertz[0], hertz[-1]))
    caption = "The model's frequency response, in the channels' own units. "
    if gain.schedule:
        middle = numbers(across_range(gain, _LEVELS)[_LEVELS // 2, gain.roles.held])
        caption += f"The line is at the level {middle}, and the band holds every level of the range."
    elif band:
        caption += "The band holds 90 % of the models that fit the data."
    else:
        caption += "The gain states no uncertainty for it."
    if (p, m) != (len(shown), gain.inputs):
        caption += f" Only the first {_MOST_CHANNELS} inputs and outputs are shown."
    return plots.picture(figure, caption)
