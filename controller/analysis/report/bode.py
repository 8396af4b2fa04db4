"""Sweeps as a Bode plot, with their margins."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from controller.analysis.own_files import BODE_MARK
from controller.analysis.report import plots
from controller.analysis.report.markup import Html, bullets, numbers, prose, sentence, table
from controller.analysis.report.story import Story
from controller.analysis.run_log import Event
from controller.analysis.sweep_result import MARGIN_NAMES, Sweep

_MOST_PANELS, _MOST_COLUMNS = 32, 4
_DOUBTS = {"noise": "o", "nonlinearity": "s"}


def bode(sweeps: dict[str, Sweep]) -> Figure:
    """Each sweep under its name. Paths between the same channels share a panel."""
    panels: dict[tuple[Any, ...], list[tuple[str, int, int]]] = {}
    for kind in ("plant", "loop", "sensitivity"):
        for name, sweep in sweeps.items():
            for j, i in np.ndindex(sweep.tables[kind].shape[2:]):
                # With several inputs, the loop's diagonal would not show the margins.
                if kind == "plant" or (i == j and (kind != "loop" or len(sweep.inputs) == 1)):
                    ends = [sweep.inputs[i], sweep.outputs[j]] if kind == "plant" else [sweep.inputs[i]]
                    panels.setdefault((kind, *ends), []).append((name, j, i))
    inputs, shown = max(len(sweep.inputs) for sweep in sweeps.values()), list(panels)[-_MOST_PANELS:]
    columns = min(inputs, _MOST_COLUMNS) if inputs > 1 else 3 + (len(shown) == 4)
    rows = -(-len(shown) // columns)
    figure, grid = plots.new_figure(0.9 + 3.3 * rows, 2 * rows, columns, height_ratios=[3, 2] * rows)
    pairs = list(zip(grid[::2].flat, grid[1::2].flat, strict=True))
    for (upper, lower), (kind, *ends) in zip(pairs, shown, strict=False):
        names = " → ".join(plots.label(one, 60 // columns).partition("\n")[0] for one in ends)
        upper.set(title=f"{kind.capitalize()}\n{names}", ylabel="magnitude (dB)", xscale="log")
        lower.set(xlabel="frequency (Hz)", ylabel="phase (°)", xscale="log")
        lower.sharex(upper)
        upper.tick_params(labelbottom=False)
        for name, j, i in panels[kind, *ends]:
            _draw(upper, lower, sweeps[name], (kind, j, i), name)
    for axes in np.ravel(pairs[len(shown) :]):
        axes.remove()
    if len(panels) > len(shown):
        figure.suptitle(f"The last {len(shown)} of {len(panels)} responses. The sweep's table has them all.")
    return figure


def _draw(upper: Any, lower: Any, sweep: Sweep, path: tuple[str, int, int], name: str) -> None:
    (kind, j, i), hertz, color = path, sweep.frequency, plots.RUN_COLORS.get(name, plots.BLUE)
    size, phase, error, model_size, model_phase = plots.drawable(sweep.tables[kind][..., j, i])
    phase -= 360 * np.round(np.nanmedian(phase) / 360) * (kind == "sensitivity")  # it ends near 0°
    turns = np.nan_to_num(np.round(np.nanmedian(phase - model_phase) / 360))  # each is unwrapped by itself
    error = np.clip(error, 0, 1)  # a longer bar would only flatten the curve
    for axes, values, bars, model in (
        (upper, 20 * np.log10(size), 20 * np.log10(1 + error), 20 * np.log10(model_size)),
        (lower, phase, np.degrees(error), model_phase + 360 * turns),
    ):
        if np.isfinite(model).any():
            label = "model" if name == "measured" else f"{name}'s model"
            axes.plot(hertz, model, "--", color=color, alpha=0.6, linewidth=1, label=label)
        axes.vlines(hertz, values - bars, values + bars, color=color, linewidth=0.8)
        axes.plot(hertz, values, ".", color=color, markersize=5, label=name)
        for cause, marker in _DOUBTS.items():
            if kind == "plant" and (marked := sweep.doubt[:, j, i] == cause).any():
                style = {"color": plots.GREY, "fillstyle": "none", "label": f"doubtful: {cause}"}
                axes.plot(hertz[marked], values[marked], marker, markersize=7, **style)
    if np.isnan(size).all():
        upper.set_title("not measured", loc="right", size=9, weight="normal", color=color)
    if kind != "plant":
        upper.axhline(0, color=plots.GREY, linewidth=0.8)


def bode_file(sweep: Sweep, form: str) -> bytes:
    """As "png", "svg" or "pdf", marked as etaloop's."""
    with plots.report_style():
        figure, image = bode({"measured": sweep}), io.BytesIO()
        plots.finish(figure)
        mark = {"Software" if form == "png" else "Creator": BODE_MARK}
        figure.savefig(image, format=form, dpi=150, metadata=mark)
    return image.getvalue()


def sweep_section(sweeps: dict[str, tuple[Story, Event, Sweep]], which: str) -> Iterator[Html]:
    rows, remarks = [], []
    for letter, (story, event, sweep) in sweeps.items():
        where = story.when(event), prose(story.gain_at(event)), numbers(sweep.setpoint)
        rows.append([plots.badge(letter), *where, "measured", *sweep.measured])
        rows.append(["", "", "", "", "model", *sweep.modelled])
        remarks += [f"{letter}: {sentence(line)}" for line in (*sweep.warnings, *sweep.doubts())]
    if sweeps:
        yield table(("", "Begun", "Gain", "Setpoint", "", *map(str.capitalize, MARGIN_NAMES)), rows)
        yield plots.picture(
            bode({letter: sweep for letter, (*_, sweep) in sweeps.items()}),
            f"{which} Bars are one standard deviation. The plant is in the channels' own units, and the loop "
            "is broken at the plant's input. A margin is sought only within the measured band.",
        )
        yield bullets(remarks)
