"""What the model says of the plant, in figures that a user can hold against what they know of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.learning.auto.estimate import Estimate
from controller.learning.auto.model import Model, prediction_errors
from controller.learning.auto.refine import SHRINK
from controller.learning.auto.samples import Units, delayed, liveliest
from controller.learning.record import Record
from controller.linalg import spectral_radius
from protocol.arrays import Array

MOST_GROWTH = 2.0  # e-foldings over the record. A model that grows by more counts as unstable
DEVIATIONS = 1.64  # each way, for a range that holds 90 %


def plant_figures(estimate: Estimate, scaled: Record, units: Units) -> dict[str, Any]:
    """A mode that is slower than the record cannot be told from an integrator, which has no static gain."""
    model = estimate.fit.model
    # Behind a slow sensor, `model` has lags for the readings' age, which are not the plant's.
    radius = spectral_radius((estimate.held.model if estimate.held else model).A)
    rate = np.log(max(radius, np.finfo(float).tiny))
    growth = rate * len(scaled)
    kind = "unstable" if growth > MOST_GROWTH else "settles" if growth < -1 else "integrates"
    figures: dict[str, Any] = {
        "kind": kind,
        "time_constant": None if kind == "integrates" else 1 / abs(rate),
        "simulation_fit": None if kind == "unstable" else simulation_fit(model, liveliest(scaled)),
        "static_gain": None,
        "static_gain_error": None,
    }
    if kind == "settles":
        best, scale = _static_gain(model), units.spread[units.inputs :, None] / units.spread[: units.inputs]
        changes = [(_static_gain(rival) - best) / SHRINK for rival in estimate.rivals] or [0 * best]
        error = DEVIATIONS * np.sqrt(np.mean(np.square(changes), axis=0))
        figures |= {"static_gain": best * scale, "static_gain_error": error * scale}
    return figures


def _static_gain(model: Model) -> Array:
    return np.asarray(model.C @ np.linalg.solve(np.eye(model.order) - model.A, model.B))


def simulation_fit(model: Model, record: Record) -> Array:
    """1 − error/spread of each output, from the inputs alone and the best starting state of each stretch."""
    rows = delayed(record, model.delays)
    # The offset reaches the state through L. With L gone, it does so as one more input.
    blind = replace(model, B=np.c_[model.B, model.L @ model.offset], L=np.zeros_like(model.L))
    driven = replace(rows, u=np.c_[rows.u, np.ones(len(rows))])
    errors = prediction_errors(blind, driven, np.eye(len(model.C)))[0]
    return np.asarray(1 - np.sqrt(np.mean(errors**2, axis=0)) / rows.y.std(axis=0))
