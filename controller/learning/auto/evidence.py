"""The figures that go with a learned gain."""

from typing import NamedTuple

import numpy as np

from controller.design.closed_loop import PlantModel
from controller.design.lq import feedback_of, mean_cost
from controller.design.nominal import nominal_loop
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.model import Model
from controller.learning.auto.refine import SHRINK
from controller.linalg import frequency_response, riccati, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

MARGIN_POINTS, WIDEST_GAIN = 300, 100.0
HEAVY_TAILS = 1.5  # a margin, since the Gaussian posterior has lighter tails than the real error


class Costs(NamedTuple):
    cost: float  # the predicted mean of a sample
    cost_low: float  # and its 10 to 90 % range
    cost_high: float
    expected_excess: float


def margins(gain: Gain) -> dict[str, float]:
    loop = nominal_loop(gain)
    found = loop.margins(MARGIN_POINTS)
    return {
        "gain": min(found.gain_up.min(), found.gain_down.min(), WIDEST_GAIN),
        "phase_degrees": min(found.phase.min(), 180.0),
        "peak_sensitivity": found.peak.max(),
        "spectral_radius": max(spectral_radius(loop.closed), spectral_radius(loop.G1)),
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
    ours, P = mean_cost(stack, innovation, feedback, Qy, R), riccati(A, B, C.mT @ Qy @ C, R)[1]
    least = (P * (L @ innovation @ L.mT)).sum(axis=(-1, -2)) + (Qy * innovation).sum()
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
