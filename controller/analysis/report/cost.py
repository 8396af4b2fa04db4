"""The cost before and after the swap: measured, and as the model predicted it."""

import contextlib
from typing import NamedTuple

import numpy as np

from controller.analysis.report import plots
from controller.analysis.report.markup import Html, counted, note, number
from controller.analysis.report.signals import draw_marks
from controller.analysis.report.story import Story, finite
from controller.model.gain import Gain
from protocol.arrays import Array, matrix
from protocol.errors import BadInput

_FEWEST = 20  # ticks for a mean worth showing


class Costs(NamedTuple):
    per_tick: Array
    unexcited: float  # the mean before the swap with no excitation; each is NaN where unknown
    exploring: float
    after: float
    predicted_before: float
    predicted_after: float


def measure_costs(story: Story) -> Costs | None:
    """(y − y0)ᵀ·Qy·(y − y0) + (u − u0)ᵀ·R·(u − u0), or None without a gain and weights.

    Up to the subject gain's swap, u0 and y0 are its own, so that before and after share an operating
    point. Later, and under any setpoint, they are those of the gain in force.
    """
    run, subject = story.run, story.subject
    if subject is None or not len(run):
        return None
    gain, m, p = subject.gain, len(run.inputs), len(run.outputs)
    try:
        Qy = matrix("Qy", run.header.get("Qy") or gain.evidence.get("Qy"), p, p)
        R = matrix("R", run.header.get("R") or gain.evidence.get("R"), m, m)
    except BadInput:
        return None

    wrap = np.array(run.roles.wrap)

    def cost(rows: slice, u0: Array, y0: Array) -> Array:
        # A setpoint may be on the move, and an angle is off by less than half a turn.
        u, y = run.u[rows] - u0, run.y[rows] - np.where(np.isnan(run.setpoint[rows]), y0, run.setpoint[rows])
        y -= wrap * np.round(y / np.where(wrap > 0, wrap, np.inf))
        return np.einsum("ti,ij,tj->t", y, Qy, y) + np.einsum("ti,ij,tj->t", u, R, u)

    per_tick = cost(slice(None), gain.u0, gain.y0)
    swaps = run.on("/gain")
    for event, stop in zip(swaps, [later.row for later in swaps[1:]] + [len(run)], strict=True):
        rows = slice(event.row, stop)
        if np.isfinite(run.setpoint[rows][:1]).any() or (
            event.row > subject.event.row and event.message.get("source") in ("learned", "operator")
        ):
            with contextlib.suppress(KeyError, TypeError, ValueError):
                per_tick[rows] = cost(rows, event.message["gain"]["u0"], event.message["gain"]["y0"])
    swap = subject.event.row
    regulated = int(np.argmin(np.append(run.in_state("regulating")[swap : subject.stop], False)))
    return Costs(
        per_tick,
        _mean(per_tick[_quiet_spell(story, gain, story.exploration.start if story.learned else swap)]),
        _mean(per_tick[story.exploration]) if story.learned else np.nan,
        _mean(per_tick[swap + regulated // 2 : swap + regulated]),  # once the exploration has died away
        *(_figure(gain.evidence.get(key)) if story.learned else np.nan for key in ("cost_before", "cost")),
    )


def _quiet_spell(story: Story, gain: Gain, stop: int) -> slice:
    """The settled half of the spell before row `stop`, if it makes a fair comparison with the gain."""
    run = story.run
    since = max([0, *(moment.event.row for moment in story.moments if moment.event.row < stop)])
    rows = slice((since + stop) // 2, stop)
    spread = gain.plant.u_spread if gain.plant else 0.0
    # A heater that is off costs much about a warm operating point, but that is no credit to the gain.
    resting_there = run.in_state("idle")[rows].all() and (np.abs(run.u[rows] - gain.u0) <= spread / 10).all()
    return rows if resting_there or run.in_state("regulating")[rows].all() else slice(0, 0)


def _mean(values: Array) -> float:
    known = finite(values)
    return float(known.mean()) if len(known) >= _FEWEST else np.nan


def _figure(value: object) -> float:
    return float(value) if isinstance(value, int | float) else np.nan


def cost_section(story: Story, costs: Costs | None) -> Html:
    if costs is None:
        return note("A cost needs a gain and weights, and this run did not have both.")
    figure, ((left, right),) = plots.new_figure(3.0, 1, 2, width_ratios=[3, 2])
    size = -(-len(costs.per_tick) // 150)
    starts = np.arange(0, len(costs.per_tick), size)
    known = np.isfinite(costs.per_tick)
    means = np.add.reduceat(np.where(known, costs.per_tick, 0), starts) / np.add.reduceat(
        known, starts, dtype=int
    )
    means = plots.drawable(np.where(means > 0, np.maximum(means, 1e-100), np.nan))
    edges = np.append(story.time[starts], story.time[-1])
    left.plot(edges, np.append(means, means[-1]), color=plots.BLUE, drawstyle="steps-post")
    left.set(title="Measured cost per tick", xlabel=story.time_label)
    if np.isfinite(means).any():
        top = 2 * np.nanmax(means)
        left.set_ylim(max(np.nanmin(means) / 2, 1e-9 * top), top)  # on clean data the cost falls for ever
        plots.logarithmic(left, "y")
    draw_marks(left, story, 0, len(story.run))
    bars = [
        ("before, measured", costs.unexcited, plots.GREY),
        ("before, predicted", costs.predicted_before, "#cfd5dc"),
        ("exploring, measured", costs.exploring, "#f3c56f"),
        ("after, measured", costs.after, plots.TEAL),
        ("after, predicted", costs.predicted_after, "#a5d6ca"),
    ]
    bars = [bar for bar in bars if np.isfinite(bar[1])]
    if bars:
        names, values, colors = zip(*bars, strict=True)
        drawn = right.barh(names, plots.drawable(np.array(values)), color=colors, height=0.6)
        right.bar_label(drawn, [number(value, 3) for value in values], padding=4)
        right.set(title="Mean, before and after the swap", ylim=(max(len(bars), 3) - 0.5, -0.5))
        right.margins(x=0.2)
    right.grid(visible=False)
    right.set_xticks([])
    right.spines["bottom"].set_visible(False)
    return plots.picture(
        figure,
        f"The cost is yᵀQy·y + uᵀR·u about the operating point; each step on the left is the mean "
        f"of {counted(size, 'tick')}. Exploring pays for the excitation too, so it overstates the saving. "
        "The predictions compare like with like: the same disturbances, and no excitation.",
    )
