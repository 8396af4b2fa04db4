"""The figures that go with a learned gain."""

from typing import NamedTuple

import numpy as np

from controller.design.closed_loop import PlantModel
from controller.design.lq import feedback_of, mean_cost
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.model import Model
from controller.learning.auto.refine import SHRINK
from controller.linalg import frequency_response, riccati, spectral_radius, transposed
from protocol.arrays import Array

HEAVY_TAILS = 1.5  # a margin, since the Gaussian posterior has lighter tails than the real error


class Costs(NamedTuple):
    cost: float  # the predicted mean of a sample
    cost_low: float  # and its 10 to 90 % range
    cost_high: float
    expected_excess: float


def margins(plant: PlantModel, K: Array) -> dict[str, float]:
    """The disk margin at the plant's inputs, as changes of gain and phase, and the slowest pole."""
    z = np.exp(1j * np.r_[np.geomspace(1e-4, 0.1, 60), np.linspace(0.1, np.pi, 140)])
    loop = frequency_response(*feedback_of(plant, K), z) @ frequency_response(plant.A, plant.B, plant.C, z)
    identity = np.eye(len(K))
    sensitivity = np.linalg.inv(identity - loop)
    disk = min(1 / np.linalg.norm(sensitivity - identity / 2, 2, axis=(1, 2)).max(), 2 - 1e-6)
    poles = max(spectral_radius(plant.A - plant.B @ K), spectral_radius(plant.A - plant.L @ plant.C))
    return {
        "gain": (2 + disk) / (2 - disk),
        "phase_degrees": np.degrees(2 * np.arctan(disk / 2)),
        "peak_sensitivity": np.linalg.norm(sensitivity, 2, axis=(1, 2)).max(),
        "spectral_radius": poles,
    }


def costs(estimate: Estimate, K: Array, Qy: Array, R: Array) -> Costs:
    """The excess is the mean, over the posterior, of how much more this gain costs than each model's own
    optimal one. The sensors' own noise, which no gain can change, is left out of that ratio."""
    plants = [model.plant() for model in (estimate.used.model, *map(estimate.treat, estimate.draws))]
    feedback, innovation = feedback_of(plants[0], K), estimate.innovation
    cost = estimate.cost(feedback, Qy, R)
    if not estimate.draws:
        return Costs(cost, cost, cost, 0.0)
    A, B, C, L = stack = PlantModel(*map(np.array, zip(*plants, strict=True)))
    ours, P = mean_cost(stack, innovation, feedback, Qy, R), riccati(A, B, transposed(C) @ Qy @ C, R)[1]
    least = (P * (L @ innovation @ transposed(L))).sum(axis=(-1, -2)) + (Qy * innovation).sum()
    excess = (ours - least) / (least - (Qy * estimate.sensor_noise).sum())
    expected = max(excess[0], 0) + HEAVY_TAILS * max(excess[1:].mean() - excess[0], 0) / SHRINK**2
    slope = np.log(ours[1::2] / ours[2::2]) / (2 * SHRINK)
    spread = np.exp(1.28 * np.sqrt(np.mean(slope**2) + 2 / len(estimate.rows)))
    return Costs(
        cost, cost / spread, cost * spread * (1 + expected), float(expected) if expected < 1 else 1.0
    )


def response(estimate: Estimate, scale: Array) -> dict[str, Array]:
    """The magnitude from each input to each output, times `scale`, with its 5 to 95 % band."""
    frequency = np.geomspace(max(1e-4, min(0.01, np.pi / len(estimate.rows))), np.pi, 60)

    def magnitude(model: Model) -> Array:
        values = frequency_response(model.A, model.B[:, : scale.shape[1]], model.C, np.exp(1j * frequency))
        return (np.abs(values) * scale).transpose(1, 2, 0)

    best = magnitude(estimate.fit.model)
    changes = [np.log(magnitude(draw) / best) / SHRINK for draw in estimate.draws] or [0 * best]
    band = np.exp(np.fmin(1.64 * np.sqrt(np.mean(np.square(changes), axis=0)), 7))
    curves = {"frequency": frequency, "magnitude": best, "low": best / band, "high": best * band}
    return {name: np.char.mod("%.4g", values).astype(float) for name, values in curves.items()}
