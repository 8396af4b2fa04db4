"""Steps of the reference as a governor would let them through, worked out beforehand for many laws at once.

Each law's answer to a small step is added up, so loads and the model's errors play no part.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from controller.core.limits import Limits
from controller.design.governor import OVERDRIVE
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
    unlimited = Limits.of_inputs(limits.u_min - np.inf, limits.u_max + np.inf, plant.roles)
    nudged = np.vstack([starts, starts + _SMALL * (goals - starts)])
    run = simulate(
        replace(plant, friction=0 * plant.friction),
        unlimited,
        law,
        np.vstack([starts, starts]),
        [nudged] * horizon,
    )
    signals = np.array([np.concatenate([u, y[..., kept] + 0 * u[..., :1]], axis=-1) for u, y in run])
    still, moving = np.split(signals, 2, axis=-2)  # each is ticks x laws x cases x col(u, the kept y)
    answer, first = ((moving - still) / _SMALL).astype(np.float32), still[0]
    beyond = np.inf if plant.tables.chains else OVERDRIVE * (limits.u_max - limits.u_min)
    up = np.maximum(np.r_[limits.u_max + beyond, limits.keep_max[kept]] - first, 0).astype(np.float32)
    down = np.maximum(first - np.r_[limits.u_min - beyond, limits.keep_min[kept]], 0).astype(np.float32)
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
