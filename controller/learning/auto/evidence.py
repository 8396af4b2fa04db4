"""The figures that go with a learned gain."""

from typing import Any

import numpy as np
from scipy import special

from controller.learning.auto.design import feedback_of, mean_cost, stage_cost
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.linear import resolvent, riccati, transposed
from controller.learning.auto.model import Model, prediction_errors, whitener
from controller.learning.auto.refine import evaluate, refine
from controller.learning.auto.samples import BLOCK_ROWS, Units, delayed, liveliest
from controller.learning.closed_loop import PlantModel, spectral_radius
from controller.learning.record import Record
from protocol.arrays import Array

HELD_OUT = 0.25
RESIDUAL_LAGS = 15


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
    return {
        "samples": len(late),
        "fit": 1 - error / late.y.std(axis=0),
        "error_ratio": error / np.sqrt(np.diag(trained.innovation)),
    }


def residual_tests(estimate: Estimate, record: Record) -> dict[str, float]:
    """Portmanteau p-values: are the prediction errors white, and unrelated to past inputs?"""
    fit = estimate.fit
    rows = delayed(liveliest(record), fit.model.delays).rows(0, 2 * BLOCK_ROWS)
    rows = rows.rows(0, len(rows.u))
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
    """The disk margin at the plant's inputs, as the gain and phase changes it allows, and the slowest pole."""
    z = np.exp(1j * np.r_[np.geomspace(1e-4, 0.1, 60), np.linspace(0.1, np.pi, 140)])
    loop = resolvent(*feedback_of(plant, K), z) @ resolvent(plant.A, plant.B, plant.C, z)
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


def costs(estimate: Estimate, K: Array, Qy: Array, R: Array) -> dict[str, Any]:
    """The predicted mean cost of a sample with its 10 to 90 % range, and the expected excess.

    The excess is the mean, over the rival models, of how much more this gain costs than the rival's own
    optimal one. The sensors' own noise, which no gain can change, is left out of that ratio.
    """
    plant, innovation = estimate.model.plant(), estimate.innovation
    feedback = feedback_of(plant, K)
    cost = float(mean_cost(plant, innovation, feedback, Qy, R))
    if not estimate.rivals:
        return {"cost": cost, "cost_low": cost, "cost_high": cost, "expected_excess": 0.0}
    plants = [rival.plant() for rival in estimate.rivals]
    rivals = PlantModel(*(np.array(stack) for stack in zip(*plants, strict=True)))
    ours = mean_cost(rivals, innovation, feedback, Qy, R)
    n = len(plant.A)
    _, P = riccati(rivals.A, rivals.B, np.array([stage_cost(each, Qy, R)[:n, :n] for each in plants]), R)
    least = (P * (rivals.L @ innovation @ transposed(rivals.L))).sum(axis=(1, 2)) + (Qy * innovation).sum()
    excess = (ours - least) / (least - (Qy * estimate.sensor_noise).sum())
    low, high = np.quantile(ours, [0.1, 0.9], method="nearest")
    return {
        "cost": cost,
        "cost_low": min(low, cost),
        "cost_high": max(high, cost),
        "expected_excess": np.where(excess < 1, np.maximum(excess, 0), 1).mean(),
    }


def response(estimate: Estimate, units: Units, samples: int) -> dict[str, Array]:
    """The magnitude from each input to each output in the record's units, with its 5 to 95 % band."""
    frequency = np.geomspace(max(1e-4, min(0.01, np.pi / samples)), np.pi, 60)
    scale = units.spread[units.inputs :, None] / units.spread[: units.inputs]

    def magnitude(model: Model) -> Array:
        values = np.abs(resolvent(model.A, model.B, model.C, np.exp(1j * frequency))) * scale
        return values.transpose(1, 2, 0)

    best = magnitude(estimate.model)
    low, high = np.quantile([best, *map(magnitude, estimate.rivals)], [0.05, 0.95], axis=0)
    curves = {
        "frequency": frequency,
        "magnitude": best,
        "low": np.fmin(low, best),
        "high": np.fmax(high, best),
    }
    return {name: np.char.mod("%.4g", values).astype(float) for name, values in curves.items()}
