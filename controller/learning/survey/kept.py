"""How a survey keeps the outputs that it does not hold, free or monitored, inside their keep limits.

A probe has no model, so it ends once such an output has used a share of its room. At a level the governor
keeps the free ones, with room to spare for ξ.
"""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan
from controller.design.simulator import simulate
from controller.learning.survey.brief import Brief, Progress
from controller.model.plant import Plant
from protocol.arrays import Array

# Shares of the way to a keep limit.
PUSH_ROOM = 0.2  # at which a growing push ends. Lags and the cut that follows may double that.
PROBE_ROOM, PROBE_BAND = 0.5, 0.7  # that a probe is then sized for, and at which it ends
DITHER_ROOM = 0.3  # that the governor leaves for ξ
MONITOR_BANDS = (0.75, 0.95)  # at which a level ends: at first, and once the survey has backed off
RECOVERED = 0.5  # below which a monitored output has had its rest
STRIDE = 2.0  # times as far again as a free output has gone: its model is no guide beyond
_NO_ROOM = 1e-100
_LATEST = 3  # readings


def watched(brief: Brief) -> list[int]:
    """Those that have a keep limit."""
    limits = brief.all_limits
    kept = np.isfinite(limits.keep_min) | np.isfinite(limits.keep_max)
    return [j for j in limits.roles.free + limits.roles.monitors if kept[j]]


def room(y: Array, brief: Brief) -> Array:
    """2 x p, down and up. An output that is past a keep limit has half its way to the fault limit."""
    limits = brief.all_limits
    ways = np.array([[y - limits.keep_min, limits.keep_max - y], [y - limits.y_min, limits.y_max - y]])
    return np.maximum(np.where(ways[0] > 0, ways[0], ways[1] / 2), _NO_ROOM)


def room_used(whole: Array, brief: Brief, outputs: list[int], start: Array | None = None) -> float:
    """The most over these rows, from `start` or else from the first of them."""
    rows = _known(whole)
    if not (len(rows) and outputs):
        return 0.0
    start = rows[0] if start is None else start
    moves = np.array([start - rows.min(axis=0), rows.max(axis=0) - start])
    return float((moves / room(start, brief))[:, outputs].max())


def used_so_far(whole: Array, brief: Brief, outputs: list[int], since: int) -> float:
    """The most since that row, from where the outputs were when the survey began."""
    return room_used(whole[since:], brief, outputs, _known(whole)[0])


def is_outside(whole: Array, brief: Brief) -> bool:
    """Whether a watched output was past a keep limit at the latest reading."""
    limits, y = brief.all_limits, _known(whole)[-1]
    return bool(((y < limits.keep_min) | (y > limits.keep_max))[watched(brief)].any())


def monitor_band(progress: Progress) -> float:
    return MONITOR_BANDS[progress.backoffs > 0]


def with_bands(plan: ScriptPlan, whole: Array, brief: Brief, progress: Progress) -> ScriptPlan:
    """`plan` has a band for each output. Those of the watched ones are set, for the stage of `progress`."""
    if not watched(brief) or progress.stage not in ("push", "pulse", "level"):
        return plan
    start = np.median(_known(whole)[-_LATEST:], axis=0)
    share = np.full(
        len(start), PUSH_ROOM if progress.stage == "push" and progress.cap == np.inf else PROBE_BAND
    )
    if progress.stage == "level":
        monitors = brief.all_limits.roles.monitors
        share[:], share[monitors], start[monitors] = 1.0, monitor_band(progress), _known(whole)[0, monitors]
    low, high = np.where(
        np.isin(range(len(start)), watched(brief)),
        start + share * room(start, brief) * [[-1], [1]],
        [plan.low, plan.high],
    )
    return replace(plan, low=low, high=high)


def stage_keep(plant: Plant, ends: Array, whole: Array, brief: Brief) -> Array:
    """2 x p: the keep limits on the way between two setpoints."""
    limits, free, outwards = brief.all_limits, plant.roles.free, np.array([[-1], [1]])
    resting, seen = (np.array([y.min(axis=0), y.max(axis=0)]) for y in (plant.rest(ends)[2], _known(whole)))
    keep = np.array([limits.keep_min, limits.keep_max])
    far = outwards * keep
    inside = np.minimum(far, (1 - DITHER_ROOM) * far + DITHER_ROOM * outwards * resting)
    known = np.where(np.isfinite(keep), outwards * seen + STRIDE * np.ptp(seen, axis=0), np.inf)
    keep[:, free] = (outwards * np.minimum(inside, known))[:, free]
    return keep


@np.errstate(all="ignore")
def bears_a_cut(plant: Plant, ends: Array, brief: Brief, ticks: int) -> bool:
    """Whether the safe input keeps the free outputs in, from rest at each end. A spinning motor's may not."""
    limits, free = brief.all_limits, plant.roles.free
    if brief.held or not free:
        return True
    run = simulate(plant, limits, lambda *_: lambda u, *_: limits.u_safe + 0 * u, ends, [ends] * ticks)
    y = np.array([y for _, y in run])
    return all(room_used(y[:, case], brief, free) < 1 for case in range(len(ends)))


def _known(whole: Array) -> Array:
    return np.asarray(whole[np.isfinite(whole).all(axis=1)])
