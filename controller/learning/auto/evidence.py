"""The figures that go with a learned gain."""

from typing import Any

import numpy as np
from scipy import special

from controller.design.closed_loop import PlantModel
from controller.design.lq import feedback_of, mean_cost
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.model import Model, prediction_errors, whitener
from controller.learning.auto.refine import SHRINK, evaluate, refine
from controller.learning.auto.samples import Units, ages, delayed, liveliest
from controller.learning.record import Record
from controller.linalg import frequency_response, riccati, spectral_radius, transposed
from protocol.arrays import Array

HELD_OUT = 0.25
RESIDUAL_LAGS = 15
HEAVY_TAILS = 1.5  # a margin, since the Gaussian posterior has lighter tails than the real error


def held_out_fit(estimate: Estimate, record: Record) -> dict[str, Any] | None:
    """Fit the model again without the last quarter of the record, and predict that quarter."""
    fit = estimate.fit
    rows = delayed(liveliest(record), fit.model.delays)
    cut = int(len(rows) * (1 - HELD_OUT))
    early, late = rows.rows(0, cut), rows.rows(cut, len(rows))
    trained = evaluate(fit.model, early, fit.innovation)
    if trained and estimate.rivals:
        trained = refine(trained, early, 5)
    tested = trained and evaluate(trained.model, late, trained.innovation)
    if not trained or not tested:
        return None
    error = np.sqrt(np.diag(tested.innovation))
    steps = np.diff(late.y, axis=0)[ages(late)[1:] > 0]
    return {
        "samples": len(late),
        "repeat_fit": 1 - np.sqrt((steps**2).sum(axis=0) / len(steps)) / late.y.std(axis=0),
        "fit": 1 - error / late.y.std(axis=0),
        "error_ratio": error / np.sqrt(np.diag(trained.innovation)),
    }


def residual_tests(estimate: Estimate, record: Record) -> dict[str, float]:
    """Portmanteau p-values: are the prediction errors white, and unrelated to past inputs?"""
    fit = estimate.fit
    rows = delayed(liveliest(record), fit.model.delays)
    errors = prediction_errors(fit.model, rows, whitener(fit.innovation))[0]
    lags = max(1, min(RESIDUAL_LAGS, len(errors) // (5 * max(rows.u.shape[1], rows.y.shape[1]))))

    def p_value(causes: Array) -> float:
        past = np.hstack([causes[lags - lag : -lag] for lag in range(1, lags + 1)])
        past = past - past.mean(axis=0)
        cross = past.T @ errors[lags:]
        explained = (cross * np.linalg.lstsq(past.T @ past, cross)[0]).sum()
        return float(special.chdtrc(cross.size, explained))

    return {"whiteness_p": p_value(errors), "independence_p": p_value(rows.u)}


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


def costs(estimate: Estimate, K: Array, Qy: Array, R: Array) -> dict[str, float]:
    """The predicted mean cost of a sample with its 10 to 90 % range, and the expected excess.

    The excess is the mean, over the posterior, of how much more this gain costs than each model's own
    optimal one. The sensors' own noise, which no gain can change, is left out of that ratio.
    """
    plants = [model.plant() for model in (estimate.model, *estimate.rivals)]
    stack, innovation = PlantModel(*map(np.array, zip(*plants, strict=True))), estimate.innovation
    ours = mean_cost(stack, innovation, feedback_of(plants[0], K), Qy, R)
    cost = estimate.cost(feedback_of(plants[0], K), Qy, R) if estimate.held else float(ours[0])
    if not estimate.rivals:
        return {"cost": cost, "cost_low": cost, "cost_high": cost, "expected_excess": 0.0}
    excess = _excess(stack, ours, estimate, Qy, R)
    expected = max(excess[0], 0) + HEAVY_TAILS * max(excess[1:].mean() - excess[0], 0) / SHRINK**2
    slope = np.log(ours[1::2] / ours[2::2]) / (2 * SHRINK)
    spread = np.exp(1.28 * np.sqrt(np.mean(slope**2) + 2 / estimate.samples))
    return {
        "cost": cost,
        "cost_low": cost / spread,
        "cost_high": cost * spread * (1 + expected),
        "expected_excess": expected if expected < 1 else 1.0,
    }


def _excess(plant: PlantModel, cost: Array, estimate: Estimate, Qy: Array, R: Array) -> Array:
    """How far `cost` lies above the least possible on `plant`, as a share. Takes stacks."""
    _, P = riccati(plant.A, plant.B, transposed(plant.C) @ Qy @ plant.C, R)
    drive = plant.L @ estimate.innovation @ transposed(plant.L)
    least = (P * drive).sum(axis=(-1, -2)) + (Qy * estimate.innovation).sum()
    return (cost - least) / (least - (Qy * estimate.sensor_noise).sum())


def excess_from_runners_up(estimate: Estimate, K: Array, Qy: Array, R: Array) -> float:
    """What the gain stands to lose if another order or noise model is the right one."""
    feedback, total = feedback_of(estimate.model.plant(), K), 0.0
    for chance, fit in estimate.runners_up:
        plant = fit.model.plant()
        excess = float(
            _excess(plant, mean_cost(plant, estimate.innovation, feedback, Qy, R), estimate, Qy, R)
        )
        total += chance * (excess if -1e-9 < excess < 1 else 1)
    return total


def response(estimate: Estimate, units: Units) -> dict[str, Array]:
    """The magnitude from each input to each output in the record's units, with its 5 to 95 % band."""
    frequency = np.geomspace(max(1e-4, min(0.01, np.pi / estimate.samples)), np.pi, 60)
    scale = units.spread[units.inputs :, None] / units.spread[: units.inputs]

    def magnitude(model: Model) -> Array:
        values = np.abs(frequency_response(model.A, model.B, model.C, np.exp(1j * frequency))) * scale
        return values.transpose(1, 2, 0)

    best = magnitude(estimate.model)
    changes = [np.log(magnitude(rival) / best) / SHRINK for rival in estimate.rivals] or [0 * best]
    band = np.exp(np.fmin(1.64 * np.sqrt(np.mean(np.square(changes), axis=0)), 7))
    curves = {"frequency": frequency, "magnitude": best, "low": best / band, "high": best * band}
    return {name: np.char.mod("%.4g", values).astype(float) for name, values in curves.items()}
