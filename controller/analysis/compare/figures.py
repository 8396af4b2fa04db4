"""A study as pictures."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from controller.analysis.compare.convergence import Convergence
from controller.analysis.compare.laws import Transient
from controller.analysis.compare.study import FULL_STATE, LEARNED, LUENBERGER, RECONSTRUCTION, STATIC, Study

# Okabe and Ito's colours, which colour-blind readers can tell apart. Three of the laws may coincide.
_LAWS: dict[str, dict[str, Any]] = {
    FULL_STATE: {"color": "#c8c8c8", "linewidth": 5, "zorder": 2},
    LEARNED: {"color": "#0072b2", "linewidth": 1.6, "zorder": 5},
    RECONSTRUCTION: {"color": "#009e73", "linewidth": 1.2, "linestyle": ":", "zorder": 4},
    LUENBERGER: {"color": "#d55e00", "linewidth": 0.9, "zorder": 3},
    STATIC: {"color": "#cc79a7", "linewidth": 1.2, "linestyle": "--", "zorder": 4},
}
_METHODS = {"vi": "#0072b2", "pi": "#d55e00", "si": "#009e73"}
_FLOOR = 1e-17  # keeps an exact zero on a logarithmic axis
_MOST_CHANNELS = 3


def draw_figures(study: Study) -> Iterator[tuple[str, bytes]]:
    """The name and the content of NAME-convergence.png, NAME-transients.png and NAME-observer.png."""
    stem = re.sub(r"[^A-Za-z0-9-]+", "_", study.case.name)[:80].strip("_") or "model"
    for kind, draw in (("convergence", _convergence), ("transients", _transients), ("observer", _observer)):
        figure = Figure(layout="constrained")
        figure.suptitle(f"{stem}: {draw(figure, study)}")
        for axes in figure.axes:
            axes.grid(alpha=0.25)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=120)
        yield f"{stem}-{kind}.png", image.getvalue()


def _convergence(figure: Figure, study: Study) -> str:
    learned = {method: found for method, found in study.defaults.items() if isinstance(found, Convergence)}
    panels = {"the paper's settings": study.printed} if study.printed else {}
    panels["etaloop's defaults"] = learned
    figure.set_size_inches(2 + 4.5 * len(panels), 4.6)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, runs) in zip(row, panels.items(), strict=True):
        for method, found in runs.items():
            errors = np.maximum(found.errors, _FLOOR)
            label = f"{method.upper()}, {len(errors)} iterations"
            axes.loglog(np.arange(len(errors)) + 1, errors, color=_METHODS[method], label=label)
            if found.switch:
                point = (found.switch, errors[found.switch - 1])
                axes.plot(*point, "o", color=_METHODS[method], label="SI switches to PI")
        axes.set(title=title, xlabel="iteration")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    row[0].set_ylabel("relative error of the gain")
    return "convergence"


def _transients(figure: Figure, study: Study) -> str:
    bank, swap = study.case.bank, len(study.experiment.record)
    channels = [("y", i) for i in range(min(bank.outputs, _MOST_CHANNELS))]
    channels += [("u", i) for i in range(min(bank.inputs, _MOST_CHANNELS))]
    figure.set_size_inches(11, 1.4 + 2.2 * len(channels))
    grid = figure.subplots(len(channels), 2, sharex="col")
    for column, first, runs in ((grid[:, 0], 0, study.from_start), (grid[:, 1], swap, study.from_swap)):
        steps = _settling_steps(runs[FULL_STATE])
        for axes, (signal, i) in zip(column, channels, strict=True):
            for name, transient in runs.items():
                if np.isfinite(transient.cost):
                    values = getattr(transient, signal)[:steps, i]
                    axes.plot(first + np.arange(len(values)), values, label=name, **_LAWS[name])
            _keep_in_view(axes, getattr(runs[FULL_STATE], signal)[:steps, i])
            axes.set_ylabel(f"{'output' if signal == 'y' else 'input'} {i + 1}")
        column[0].set_title("taking over from the exploration" if first else "from the initial state")
        column[-1].set_xlabel("k")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return "transients"


def _settling_steps(optimal: Transient) -> int:
    size = np.abs(optimal.y).max(axis=1)
    return max(30, int(1.5 * np.flatnonzero(size >= 0.02 * size.max())[-1]))


def _keep_in_view(axes: Any, optimal: Any) -> None:
    """Where a law swings far wider than the optimum, go logarithmic beyond the optimum's range."""
    size = np.abs(optimal).max()
    if size > 0 and np.abs(axes.get_ylim()).max() > 10 * size:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(size)), linscale=2)


def _observer(figure: Figure, study: Study) -> str:
    figure.set_size_inches(7.5, 4)
    axes = figure.subplots()
    for errors, law, label in (
        (study.observer_error, LUENBERGER, r"Luenberger observer, $\|x - \hat x\|$"),
        (study.parameterisation_error, LEARNED, r"this controller, $\|x - M\eta\|$"),
    ):
        axes.semilogy(np.maximum(errors, _FLOOR), color=_LAWS[law]["color"], label=label)
    axes.axvline(len(study.experiment.record), color="grey", linestyle="--", label="the swap")
    axes.set(xlabel="k", ylabel="error in the state")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return "observer error"
