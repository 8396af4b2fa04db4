"""How a survey keeps the outputs that it does not hold, free or monitored, inside their keep limits.

A probe has no model, so it ends once such an output has used a share of its room. At a level the governor
keeps the free ones, with room to spare for ξ.
"""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan
from controller.design.simulator import simulate
from controller.learning.survey.brief import Brief, Progress
from controller.learning.survey.signs_of_life import NOISE_MARGIN, first_noise
from controller.model.plant import Plant
from protocol.arrays import Array
from protocol.errors import Refusal

# Shares of the way to a keep limit.
PUSH_ROOM = 0.2  # at which a growing push ends. Lags and the cut that follows may double that.
PROBE_ROOM, PROBE_BAND = 0.5, 0.7  # that a probe is then sized for, and at which it ends
DITHER_ROOM = 0.3  # that the governor leaves for ξ
MONITOR_BANDS = (0.75, 0.95)  # at which a level ends: at first, and once the survey has backed off
RECOVERED = 0.5  # below which a monitored output has had its rest
STRIDE = 2.0  # times as far again as a free output has gone: its model is no guide beyond
RESTING_MARGIN = 0.2  # of a free output's usual swing: how far inside its keep limit a level lets it rest
_OUTWARDS = np.array([[-1], [1]])
_STEPS = 33  # setpoints that are tried
_NO_ROOM = 1e-100
_LATEST = 3  # readings


def watched(brief: Brief) -> list[int]:
    """Those that have a keep limit."""
    limits = brief.limits
    kept = np.isfinite(limits.keep_min) | np.isfinite(limits.keep_max)
    return [j for j in limits.roles.free + limits.roles.monitors if kept[j]]


def room(y: Array, brief: Brief) -> Array:
    """2 x p, down and up. An output that is past a keep limit has half its way to the fault limit."""
    limits = brief.limits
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


def outside(whole: Array, brief: Brief) -> list[int]:
    """The watched outputs that were past a keep limit at the latest reading."""
    return [j for j in watched(brief) if _beyond(_known(whole)[-1], brief)[:, j].max() > 0]


def is_coming_in(whole: Array, brief: Brief) -> bool:
    """Whether an output that is outside has lately come nearer to its keep limit."""
    rows = _known(whole)
    before, now = (_beyond(part.mean(axis=0), brief).max(axis=0) for part in np.array_split(rows, 4)[2:])
    return bool((before - now > first_noise(rows))[outside(whole, brief)].any())


def require_no_further_out(whole: Array, brief: Brief, began: int) -> None:
    """Of a probe that began at that row."""
    rows = _known(whole[began:])
    start, furthest = _beyond(rows[0], brief), np.array([_beyond(y, brief) for y in rows]).max(axis=0)
    worse = (start > 0) & (furthest - start > _slack(whole, rows[0], brief))
    for side, j in np.argwhere(worse & np.isin(range(whole.shape[1]), watched(brief))):
        raise Refusal(
            f"{brief.limits.names.output(j)} rests beyond regulation.{('keep_min', 'keep_max')[side]}, and "
            "the input takes it further. Bring it inside before learning, or move that limit."
        )


def monitor_band(progress: Progress) -> float:
    return MONITOR_BANDS[progress.near_limit is not None]


def tripped_by(whole: Array, brief: Brief, progress: Progress, began: int) -> int | None:
    """The watched output that has left its band in the level that began at that row, if any has."""
    monitors, rows = brief.limits.roles.monitors, _known(whole[began:])
    for j in watched(brief):
        if j in monitors and used_so_far(whole, brief, [j], began) >= monitor_band(progress):
            return j
        if len(rows) and max(_beyond(y, brief)[:, j].max() for y in (rows.min(axis=0), rows.max(axis=0))) > 0:
            return j
    return None


def with_bands(plan: ScriptPlan, whole: Array, brief: Brief, progress: Progress) -> ScriptPlan:
    """`plan` has bands for the held outputs. The watched ones get theirs for the stage of `progress`."""
    bands = np.full((4, whole.shape[1]), np.inf) * [[-1], [1], [1], [1]]
    bands[:, brief.limits.roles.held] = plan.low, plan.high, plan.rise, plan.fall
    if (others := watched(brief)) and progress.stage in ("push", "pulse", "level"):
        bands[:2, others] = _band(whole, brief, progress)[:, others]
    return replace(plan, low=bands[0], high=bands[1], rise=bands[2], fall=bands[3])


def _band(whole: Array, brief: Brief, progress: Progress) -> Array:
    start, monitors = np.median(_known(whole)[-_LATEST:], axis=0), brief.limits.roles.monitors
    if progress.stage == "level":
        start[monitors] = _known(whole)[0, monitors]
        ways = room(start, brief)
        ways[:, monitors] *= monitor_band(progress)
    else:
        share = PUSH_ROOM if progress.stage == "push" and progress.cap == np.inf else PROBE_BAND
        ways = np.where(_beyond(start, brief) > 0, _slack(whole, start, brief), share * room(start, brief))
    return start + _OUTWARDS * ways


def furthest_kept(plant: Plant, here: Array, target: Array, brief: Brief) -> Array:
    """The setpoint nearest to `target`, on the way from `here`, at which the free outputs can rest."""
    way, free = np.linspace(target, here, _STEPS), plant.roles.free
    fits = [(_beyond(y, brief) < -RESTING_MARGIN * plant.y_spread)[:, free].all() for y in plant.rest(way)[2]]
    return way[np.argmax(fits)]


def stage_keep(plant: Plant, ends: Array, whole: Array, brief: Brief) -> Array:
    """2 x p: the keep limits on the way between two setpoints."""
    limits, free = brief.limits, plant.roles.free
    resting, seen = (np.array([y.min(axis=0), y.max(axis=0)]) for y in (plant.rest(ends)[2], _known(whole)))
    keep = np.array([limits.keep_min, limits.keep_max])
    far = _OUTWARDS * keep
    inside = np.minimum(far, (1 - DITHER_ROOM) * far + DITHER_ROOM * _OUTWARDS * resting)
    known = np.where(np.isfinite(keep), _OUTWARDS * seen + STRIDE * np.ptp(seen, axis=0), np.inf)
    keep[:, free] = (_OUTWARDS * np.minimum(inside, known))[:, free]
    return keep


@np.errstate(all="ignore")
def bears_a_cut(plant: Plant, ends: Array, brief: Brief, ticks: int) -> bool:
    """Whether the safe input keeps the free outputs in, from rest at each end. A spinning motor's may not."""
    limits, free = brief.limits, plant.roles.free
    if brief.held or not free:
        return True
    run = simulate(plant, limits, lambda *_: lambda u, *_: limits.u_safe + 0 * u, ends, [ends] * ticks)
    y = np.array([y for _, y in run])
    return all(room_used(y[:, case], brief, free) < 1 for case in range(len(ends)))


def _beyond(y: Array, brief: Brief) -> Array:
    """2 x p: by how much y is under its least keep limit, and over its greatest."""
    return np.fmax(_OUTWARDS * (y - [brief.limits.keep_min, brief.limits.keep_max]), -1 / _NO_ROOM)


def _slack(whole: Array, y: Array, brief: Brief) -> Array:
    """2 x p: how much further a probe may take an output that is outside already."""
    ways = np.minimum(room(y, brief), np.abs(_beyond(y, brief)))
    return np.maximum(PUSH_ROOM * ways, NOISE_MARGIN * first_noise(_known(whole)))


def _known(whole: Array) -> Array:
    return whole[np.isfinite(whole).all(axis=1)]
