"""What a moving reference asks of a loop's model: how far to lead it, and where the inputs fall short."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.core.limits import Limits
from controller.core.reference import Route
from controller.design.closed_loop import plant_model
from controller.design.nominal import nominal_loop
from controller.design.setpoint import is_unlearned, tracking
from controller.model.gain import Gain, at_level
from controller.model.tables import Tables
from protocol.arrays import Array

SMALL_SHORTFALL = 0.02  # of the route's span: an output that falls behind by less is worth no warning
RAMP_LEVELS = 7  # along a route, at which a scheduled gain is looked at
UNLEARNED = "it is outside the learned range, where the model is a guess"
_PIECES = 1000  # into which a route is cut to look for trouble


class OnRamp(NamedTuple):
    """Near `setpoint`, a steady ramp takes col(u, y) = holding + per_level·(r − setpoint) + per_slope·ṙ."""

    setpoint: Array
    holding: Array
    per_level: Array
    per_slope: Array  # for each unit a tick
    lag: Array  # ticks by which each held output would trail its reference


class Trouble(NamedTuple):
    first_tick: float
    last_tick: float
    cause: str


def ramp_responses(gain: Gain, points: Array) -> list[OnRamp]:
    """Across the levels that `points` span. Empty for a gain with no stable model of its loop."""
    if gain.plant is None or not nominal_loop(gain).stable:
        return []
    if gain.schedule is None:
        return [_on_ramp(gain)]
    low, high = points.min(axis=0), points.max(axis=0)
    levels = (at_level(gain, gain.plant.rest(level)[2]) for level in np.linspace(low, high, RAMP_LEVELS))
    return [_on_ramp(replace(one, schedule=None)) for one in levels]


@lru_cache(maxsize=4)  # setpoints may stream in
def usual_responses(gain: Gain) -> list[OnRamp]:
    return ramp_responses(gain, gain.plant.zone) if gain.plant else []


def _on_ramp(gain: Gain) -> OnRamp:
    """From the closed loop's transfer functions, and their slopes, at z = 1."""
    (A, B, C, _), follows = plant_model(gain), tracking(gain)
    assert follows and gain.plant
    settle, to_input, held = np.eye(gain.states) - A + B @ gain.K, follows.to_input, gain.roles.held
    if gain.plant.tables.chains:  # the spare inputs stay as they are
        acting = np.eye(gain.inputs)[:, gain.plant.tables.acting(gain.y0)]
        to_input = acting @ np.linalg.pinv(C[held] @ np.linalg.solve(settle, B @ acting))
    at_rest = np.linalg.solve(settle, B @ to_input + follows.to_state)
    trailing, readout = np.linalg.solve(settle, at_rest), np.vstack([-gain.K, C])
    lag, per_level = C[held] @ trailing, readout @ at_rest + np.pad(to_input, ((0, len(C)), (0, 0)))
    per_slope = per_level @ lag - readout @ trailing
    return OnRamp(gain.setpoint, np.r_[gain.u0, gain.y0], per_level, per_slope, np.diag(lag))


def lead_for(responses: list[OnRamp]) -> Array | float:
    """The ticks by which to run ahead of a ramp, so that the outputs are on it."""
    return np.maximum(np.mean([one.lag for one in responses], axis=0), 0.0) if responses else 0.0


def troubles(gain: Gain, route: Route, start: Array, limits: Limits) -> Iterator[Trouble]:
    """The stretches of a route that cannot be followed, or not for certain, setting out from `start`."""
    # A step counts as a ramp of one tick, as it does in the loop.
    knots, points = route.corners(start, route.ticks[-1] + 1)
    knots, points = knots[: len(route.ticks) + 2], points[: len(route.ticks) + 2]
    knots[-1] = max(knots[-1], route.ticks[-1] + (route.lap is not None))  # and so does the way back
    ticks = np.union1d(knots, np.linspace(knots[0], knots[-1], _PIECES + 1))
    r = np.column_stack([np.interp(ticks, knots, column) for column in points.T])
    durations, middles = np.diff(ticks)[:, None], (r[1:] + r[:-1]) / 2
    slopes, small = np.diff(r, axis=0) / durations, SMALL_SHORTFALL * np.ptp(r, axis=0).max()

    def stretches(where: NDArray[np.bool_], shortfall: Array | None, cause: str) -> Iterator[Trouble]:
        for a, b in np.flatnonzero(np.diff(np.r_[False, where, False])).reshape(-1, 2):
            if shortfall is None or shortfall[a:b].sum() > small:
                yield Trouble(max(ticks[a], 0.0), min(ticks[b], route.ticks[-1]), cause)

    too_steep = (np.maximum(np.abs(slopes) - route.step, 0.0) * durations).max(axis=1)
    yield from stretches(too_steep > 0, too_steep, "it is steeper than regulation.setpoint_rate")
    yield from stretches(np.asarray(is_unlearned(gain, middles).any(axis=1)), None, UNLEARNED)
    if gain.plant is None or not (responses := usual_responses(gain)):
        return
    setpoint, holding, per_level, per_slope, _ = (np.array(part) for part in zip(*responses, strict=True))
    near, m = np.abs(middles[:, None] - setpoint).max(axis=2).argmin(axis=1), gain.inputs
    needed = holding[near] + np.einsum("kij,kj->ki", per_level[near], middles - setpoint[near])
    needed += np.einsum("kij,kj->ki", per_slope[near], slopes)
    _pass_on(needed[:, :m], needed[:, m:], gain.plant.tables, limits)
    pace = np.maximum(np.abs(per_slope[near]).max(axis=2), np.finfo(float).tiny)
    for end, sign in (("max", 1), ("min", -1)):
        bounds = np.r_[getattr(limits, f"u_{end}"), getattr(limits, f"keep_{end}")]
        for i in (*range(m), *(m + j for j in gain.roles.free)):
            with np.errstate(over="ignore"):
                behind = np.maximum(sign * (needed[:, i] - bounds[i]), 0.0) / pace[:, i] * durations[:, 0]
            what, key = (limits.names.input(i), "u") if i < m else (limits.names.output(i - m), "keep")
            cause = f"{what} would have to go past {key}_{end} = {bounds[i]:g}"
            spared = any(i in chain for chain in gain.plant.tables.chains)
            yield from stretches(behind > 0, behind, cause + ", with all that the others can do" * spared)


def _pass_on(u: Array, y: Array, tables: Tables, limits: Limits) -> None:
    """Take off each input's excess as much as the spare inputs can do in its place."""
    within = np.clip(u, limits.u_min, limits.u_max)
    for chain in tables.chains:
        assert tables.worth is not None
        worth = tables.worth * tables.strength_at(y)
        asked, given, *ends = (
            (worth * tables.effort(inputs))[:, chain] for inputs in (u, within, limits.u_min, limits.u_max)
        )
        total, excess = asked.sum(axis=1), (asked - given).sum(axis=1)
        lacking = total - np.clip(total, np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1))
        u[:, chain] = (within + (u - within) * (lacking / np.where(excess, excess, 1.0))[:, None])[:, chain]
