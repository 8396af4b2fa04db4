"""The gain's plant: its fit to the log, and its frequency response."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, numbers
from controller.analysis.report.story import Story, spells
from controller.core.controller import Controller
from controller.design.setpoint import resting_state
from controller.linalg import free_response, frequency_response, spectral_radius
from controller.model.gain import Gain
from controller.model.plant import Plant
from protocol.arrays import Array

_SHOWN, _WARM_UP = 250, 1000  # ticks
_MOST_CHANNELS = 4
_FREQUENCIES = np.geomspace(1e-3, 3.0, 200)  # radians per tick; a zero at π would flatten the rest


def model_section(story: Story, gain: Gain, plant: Plant) -> Iterator[Html]:
    stretches = spells(story.witnesses[0] & story.run.follows)
    rows = max(stretches, key=lambda rows: rows.stop - rows.start, default=slice(0, 0))
    if rows.stop - rows.start >= gain.states + 5:
        yield _fit(story, gain, plant, slice(max(rows.start, rows.stop - _SHOWN - _WARM_UP), rows.stop))
    yield _response(story, gain, plant)


def predicted(gain: Gain, u: Array, y: Array, first: int) -> tuple[Array, Array]:
    """y by the gain's observer: one step ahead, and from the row `first` on with only u and the loads."""

    def run(start: Array, blind_from: int) -> Array:
        observer, guesses = Controller(gain, start), np.empty_like(y)
        for k, guess in enumerate(guesses):
            guess[:] = observer.predicted
            guess[gain.roles.loads] = y[k, gain.roles.loads]
            observer.observe(np.concatenate([u[k], y[k] if k < blind_from else guess]).data)
        return guesses

    # The log holds no η, so the observer starts from the one that fits best.
    rest, free = resting_state(gain, y[0]), free_response(gain.G1, gain.C, min(len(y), _SHOWN))
    size = np.linalg.norm(free, axis=(0, 2)) + 1e-300  # so that no output counts more for its units
    errors = (y - run(rest, len(y)))[: len(free)] * free.any(axis=(0, 2)) / size
    start = rest + np.linalg.lstsq(np.vstack(free / size[:, None]), errors.ravel(), rcond=1e-10)[0]
    return run(start, len(y)), run(start, first)


def _fit(story: Story, gain: Gain, plant: Plant, rows: slice) -> Html:
    run, shown = story.run, gain.roles.fed_back
    u, y = run.u[rows], run.roles.unwrapped(run.y[rows])
    y += story.limits.turns(y.mean(axis=0), gain.y0)
    ahead, simulated = predicted(gain, u, y, max(len(y) - _SHOWN, 0))
    guesses = [(ahead, plots.BLUE, "predicted one step ahead", "one-step fit")]
    if spectral_radius(plant.at(y[-_SHOWN:][0]).A) < 1:
        guesses.append((simulated, plots.AMBER, "simulated from the inputs alone", "in simulation"))
    time, y = story.time[rows][-_SHOWN:], y[-_SHOWN:]
    figure, grid = plots.channel_panels([run.outputs[j] for j in shown], story.time_label)
    for j, (axes,) in zip(shown, grid, strict=True):
        plots.trace(axes, time, y[:, j], "#b9c2cc", linewidth=3, label="measured")
        fits = []
        for guess, color, label, name in guesses:
            plots.trace(axes, time, guess[-_SHOWN:, j], color, label=label)
            fit = 1 - np.sqrt(np.mean((y - guess[-_SHOWN:])[:, j] ** 2)) / y[:, j].std()
            fits += [f"{name} {fit:.1%}"] if fit > -10 else []
        axes.set_title("; ".join(fits), loc="right", size=9, weight="normal")
    grid[0, 0].set_title("Fit")
    return plots.picture(
        figure,
        f"{len(y)} ticks {story.witnesses[1]}. The fit is 1 − (RMS error) / (the output's spread). "
        "A simulation knows nothing of the disturbances, so it strays where they are large.",
    )


def _response(story: Story, gain: Gain, plant: Plant) -> Html:
    run, shown, middle = story.run, gain.roles.fed_back, len(plant.levels) // 2
    z, to_hertz = np.exp(1j * _FREQUENCIES), 1 / (2 * np.pi * run.period)
    sizes = np.abs([frequency_response(*plant.at(y), z).transpose(1, 2, 0)[shown] for y in plant.levels])
    caption, band = "The model's frequency response, in the channels' own units.", (_FREQUENCIES, sizes)
    if middle:
        level = numbers(plant.levels[middle, gain.roles.held])
        caption += f" The line is at the level {level}, and the band holds every level of the range."
    with suppress(KeyError, TypeError, ValueError):  # the learner's own band is drawn as it is stated
        at, *ends = (np.array(gain.evidence["response"][key], float) for key in ("frequency", "low", "high"))
        band = at, np.reshape(ends, (2, len(shown), gain.inputs, len(at)))
        caption += " The band holds 90 % of the models that fit the data."
    p, m = min(len(shown), _MOST_CHANNELS), min(gain.inputs, _MOST_CHANNELS)
    figure, grid = plots.new_figure(1.0 + 1.9 * p, p, m, sharex=True)
    for (j, i), axes in np.ndenumerate(grid):
        line, edges = (20 * np.log10(size + 1e-300) for size in (sizes[middle, j, i], band[1][:, j, i]))
        axes.fill_between(band[0] * to_hertz, np.min(edges, 0), np.max(edges, 0), color=plots.BLUE, alpha=0.2)
        axes.plot(_FREQUENCIES * to_hertz, line, color=plots.BLUE)
        names = (plots.label(c, 48 // m).partition("\n")[0] for c in (run.inputs[i], run.outputs[shown[j]]))
        axes.set(title=" → ".join(names), xscale="log", xmargin=0)
        axes.set(xlabel="frequency (Hz)" * (j == p - 1), ylabel="magnitude (dB)" * (i == 0))
    if (p, m) != (len(shown), gain.inputs):
        caption += f" Only the first {_MOST_CHANNELS} inputs and outputs are shown."
    return plots.picture(figure, caption)
