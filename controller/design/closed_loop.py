"""A plant model, and the loop that a gain closes around it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.linalg import spectral_radius
from controller.model.gain import Gain
from controller.model.plant import Linear, Plant, reaches
from protocol.arrays import Array


class PlantModel(NamedTuple):
    """x⁺ = A·x + B·u + L·e and y = C·x + e, in deviations from the operating point."""

    A: Array
    B: Array
    C: Array
    L: Array


def plant_model(gain: Gain) -> PlantModel:
    """The plant as the gain's internal model predicts it. Its state is η."""
    B, L = gain.G2[:, : gain.inputs], gain.G2[:, gain.inputs :]
    return PlantModel(gain.G1 + L @ gain.C, B, gain.C, L)


def loop_matrix(A: Array, B: Array, C: Array, gain: Gain) -> Array:
    """The transition matrix of col(x, η) when `gain` runs the plant (A, B, C)."""
    m = gain.inputs
    return np.block([[A, -B @ gain.K], [gain.G2[:, m:] @ C, gain.G1 - gain.G2[:, :m] @ gain.K]])


def plants_held(plant: Plant, gain: Gain, count: int) -> np.ndarray:
    """For that many plants which the data cannot rule out, whether the gain holds each at every level."""
    schedule, levels = gain.schedule, plant.checked_levels
    modes = schedule.tables.modes if schedule else []
    laws = [
        [replace(gain, **schedule.linear_law(y, mode)._asdict()) for mode in modes] if schedule else [gain]
        for y in levels
    ]

    def holds(one: list[Linear]) -> bool:
        loops = (loop_matrix(*at, law) for at, there in zip(one, laws, strict=True) for law in there)
        return all(spectral_radius(loop) < 1 for loop in loops)

    with np.errstate(all="ignore"):
        return np.array([holds(one) for one in plant.draw(count)])


def has_feedback(gain: Gain) -> bool:
    """Whether any output has a path to any input."""
    return bool(gain.G2[reaches(gain.G1, gain.K), gain.inputs :].any())
