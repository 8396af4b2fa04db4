"""The cost before and after the swap: measured, and as the model predicts it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller.analysis.export.linear import controller_matrices
from controller.analysis.report import plots
from controller.analysis.report.markup import Html, counted, number, table
from controller.analysis.report.signals import draw_marks
from controller.analysis.report.story import Story, finite, whole_turns
from controller.design.closed_loop import plant_model
from controller.design.lq import mean_cost
from controller.model.gain import Gain
from protocol.arrays import Array, matrix
from protocol.errors import BadInput

_FEWEST = 20  # ticks for a mean worth showing
_EXACT = 1e-6  # of an output's spread: data with less noise have no disturbances to predict a cost from
_STEPS = 150  # in the picture


class Costs(NamedTuple):
    """Each mean is NaN or infinite where there is none."""

    per_tick: Array
    unexcited: float  # before the swap
    exploring: float
    after: float
    predicted_before: float
    predicted_after: float


def measure_costs(story: Story) -> Costs | None:
    """(y − y0)ᵀ·Qy·(y − y0) + (u − u0)ᵀ·R·(u − u0), about the subject's operating point or the setpoint.

    None for a gain that was learned over a range, and so has no one operating point.
    """
    run, subject = story.run, story.subject
    if subject is None or subject.gain.learned_range is not None or not len(run):
        return None
    gain, plant, Qy, R = subject.gain, subject.gain.plant, run.header.get("Qy"), run.header.get("R")
    if plant:
        Qy = Qy or np.diag(np.where(plant.C.any(axis=1), plant.y_spread**-2, 0.0))
        R = R or np.diag(plant.u_spread**-2)
    try:
        Qy, R = matrix("Qy", Qy, gain.outputs, gain.outputs), matrix("R", R, gain.inputs, gain.inputs)
    except BadInput:
        return None
    u0, aimed = np.zeros_like(run.u), np.isfinite(run.setpoint)
    for message, rows in story.in_force("/gain"):
        with suppress(KeyError, TypeError, ValueError):
            u0[rows] = message["gain"]["u0"]
    u = run.u - np.where(aimed.any(axis=1, keepdims=True), u0, gain.u0)
    y = run.y - np.where(aimed, run.setpoint, gain.y0)
    y -= whole_turns(y, np.array(run.roles.wrap))
    per_tick = np.einsum("ti,ij,tj->t", y, Qy, y) + np.einsum("ti,ij,tj->t", u, R, u)

    # A heater that is off costs much about a warm operating point, but that is no credit to the gain.
    resting = run.in_state("idle") & (np.abs(u) <= (plant.u_spread if plant else 0) / 10).all(axis=1)
    probes = np.flatnonzero(np.diff(story.probed)) + 1  # what a sweep stirs up is no cost of the gain
    cuts = np.array([0, *(moment.event.row for moment in story.moments), *probes, len(run)])
    quiet = np.where(story.probed, np.nan, per_tick)
    began, swapped = story.exploration.start, subject.event.row
    since, until = cuts[cuts < began].max(initial=0), cuts[cuts > swapped].min(initial=len(run))
    before, after = slice((since + began) // 2, began), slice((swapped + until) // 2, until)  # once settled
    earlier = [swap.last for swap in story.swaps if swap.end is subject.event and story.learned]
    return Costs(
        per_tick,
        _mean(quiet[before]) if (resting | run.in_state("regulating"))[before].all() else np.nan,
        _mean(per_tick[story.exploration]),
        _mean(quiet[after][story.regulated[after]]),
        _predicted(gain, earlier[0], Qy, R) if earlier else np.nan,
        _predicted(gain, gain, Qy, R),
    )


def _predicted(model: Gain, law: Gain, Qy: Array, R: Array) -> float:
    """On the plant of `model`, with the disturbances that it was learned under."""
    if (plant := model.plant) is None or (np.diag(plant.innovation) <= (_EXACT * plant.y_spread) ** 2).all():
        return np.nan
    (A, B, C, _), moved = controller_matrices(law), plant.C.any(axis=1)  # a measured load stays as it is
    return float(mean_cost(plant_model(model), plant.innovation * np.outer(moved, moved), (A, -B, C), Qy, R))


def _mean(values: Array) -> float:
    known = finite(values)
    return float(known.mean()) if len(known) >= _FEWEST else np.nan


def cost_section(story: Story, costs: Costs) -> Iterator[Html]:
    figure, ((axes,),) = plots.new_figure(2.6)
    size = -(-len(story.run) // _STEPS)
    means = np.nanmean(np.pad(costs.per_tick, (0, -len(story.run) % size), "edge").reshape(-1, size), axis=1)
    floor = 1e-9 * finite(means).max(initial=1e-100)  # on clean data the cost falls for ever
    edges = np.append(story.time[::size], story.time[-1])
    axes.stairs(plots.drawable(np.maximum(means, floor)), edges, baseline=None, color=plots.BLUE)
    axes.set(xlabel=story.time_label, ylabel="cost per tick", yscale="log", xmargin=0.01)
    draw_marks([axes], story, slice(0, len(story.run)))
    yield plots.picture(
        figure,
        f"The cost is yᵀQy·y + uᵀR·u about the operating point, in means of {counted(size, 'tick')}. "
        "A weight that the rig file leaves out is one over the channel's variance in the gain's data. "
        "Exploring pays for the excitation too, so it overstates the saving. The table leaves sweeps out. "
        "The predictions compare like with like: the same disturbances, and no excitation.",
    )
    rows = {"Measured": costs[1:4], "Predicted": (costs.predicted_before, np.nan, costs.predicted_after)}
    cells = [[name, *(number(x, 3) if np.isfinite(x) else "" for x in row)] for name, row in rows.items()]
    yield table(("Mean", "Before", "Exploring", "After"), [row for row in cells if any(row[1:])])
