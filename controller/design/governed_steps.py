"""Steps of the reference as a governor would let them through, worked out beforehand for many laws at once.

Each law's answer to a small step is added up, so loads and the input's limits play no part.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.core.limits import Limits
from controller.design.simulator import Law, simulate
from controller.model.plant import Plant
from protocol.arrays import Array

_SMALL = 1e-5  # of a step: this much meets no limit of the input
_LEAST_HORIZON, _MOST_HORIZON = 40, 150  # ticks; between them it is the crossing time


def kept_outputs(plant: Plant, limits: Limits) -> list[int]:
    return [j for j in plant.roles.free if np.isfinite([limits.keep_min[j], limits.keep_max[j]]).any()]


def governed_steps(
    plant: Plant, limits: Limits, law: Law, starts: Array, goals: Array, crossing: float, ticks: int
) -> Iterator[Array]:
    """The references, as laws x cases x held, for `ticks`."""
    kept, horizon = kept_outputs(plant, limits), int(np.clip(crossing, _LEAST_HORIZON, _MOST_HORIZON))
    smooth, unlimited = (
        replace(plant, friction=0 * plant.friction),
        Limits.of_inputs(limits.u_min - np.inf, limits.u_max + np.inf, plant.roles),
    )
    run = simulate(smooth, unlimited, law, starts, [starts + _SMALL * (goals - starts)] * (horizon + 1))
    first, *later = np.broadcast_arrays(*(y[..., kept] for _, y in run))
    answer = ((np.array(later) - first) / _SMALL).astype(np.float32)  # ticks x laws x cases x kept
    # How far each tick to come is from the limit that the answer moves it towards, and from the other.
    up, down = (
        np.broadcast_to(np.maximum(room, 0), answer.shape).astype(np.float32)
        for room in (limits.keep_max[kept] - first, first - limits.keep_min[kept])
    )
    rises, size, moved = answer > 0, np.abs(answer) + 1e-30, np.zeros_like(answer)
    done = np.zeros((*first.shape[:-1], 1))
    for _ in range(ticks):
        if (done < 1).any():
            allowed = (
                (np.where(rises, up - moved, down + moved) / size).min(axis=0).min(axis=-1, keepdims=True)
            )
            share = np.clip(np.nan_to_num(allowed), 0, 1 - done)
            moved += answer * share.astype(np.float32)
            moved[:-1], done = moved[1:], done + share
            reference = starts + done * (goals - starts)
        yield reference
