"""A plant's own time scale: how long full input takes to move it across its range."""

import numpy as np

from controller.core.limits import Limits
from controller.model.plant import Plant
from protocol.arrays import Array

LONGEST_CROSSING = 400  # ticks that are looked at; a slower plant is sampled needlessly fast
_SLEW = 0.5  # of the input's span: how far a rate-limited input must go in a crossing
_KEPT_SLOWING = 0.75  # a move within 1/s of a free output's swing takes from √s to s times as long


def input_span(plant: Plant, limits: Limits) -> Array:
    """As much of each input's range as the model speaks for."""
    return np.minimum(limits.u_max - limits.u_min, np.ptp(plant.tables.inputs, axis=0))


def crossing_time(plant: Plant, limits: Limits) -> float:
    """Ticks in which full input takes an output from the middle of the zone to its edge, up and down."""
    return under_full_input(plant, limits, plant.zone)[0]


def under_full_input(plant: Plant, limits: Limits, zone: Array) -> tuple[float, float]:
    """(the crossing time; how many times the way to a keep limit a free output would go meanwhile, or 1)"""
    tables, span, free = plant.tables, input_span(plant, limits), plant.roles.free
    _, u, y = plant.rest(zone.mean(axis=0))
    ends, slopes = np.clip([limits.u_min, limits.u_max], u - span, u + span), tables.slopes(y)
    ends = ends if tables.worth is None else np.where(tables.worth < 0, ends[::-1], ends)
    A = plant.A - (plant.B * slopes.strength) @ slopes.holding @ plant.C
    push = (tables.effort(ends) - tables.effort(u)) @ (plant.B * slopes.strength + plant.direct).T
    x, C, times = np.zeros_like(push), plant.C[plant.roles.held].T / np.ptp(zone, axis=0), np.full(2, np.nan)
    room = np.maximum([(y - limits.keep_min)[free], (limits.keep_max - y)[free]], plant.y_spread[free] / 2)
    swing = np.ones(2)
    for tick in range(1, LONGEST_CROSSING + 1):
        x, going = x @ A.T + push, np.isnan(times)
        if free:
            moved = x @ plant.C[free].T
            swing[going] = np.maximum(swing, np.maximum(-moved / room[0], moved / room[1]).max(axis=1))[going]
        times[going & (np.abs(x @ C) > 0.5).any(axis=1)] = tick
        if not np.isnan(times).any():
            break
    times = np.minimum(times * swing**_KEPT_SLOWING, LONGEST_CROSSING)
    # An edge that is never reached says nothing of the plant's speed.
    times = times[~np.isnan(times)] if not np.isnan(times).all() else np.array([LONGEST_CROSSING])
    slewing = min(_SLEW * (span / np.minimum(limits.u_step, plant.u_step)).max(), LONGEST_CROSSING)
    return float(np.exp(np.log(times).mean()) + plant.delay.max() + slewing), float(swing.max())
