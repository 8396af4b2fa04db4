"""What the model says of the plant, in figures that a user can hold against what they know of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.learning.auto.estimate import Estimate
from controller.learning.auto.model import Model, prediction_errors
from controller.learning.auto.refine import SHRINK
from controller.learning.record import Record
from controller.linalg import spectral_radius
from protocol.arrays import Array

MOST_GROWTH = 2.0  # e-foldings over the record. A model that grows by more counts as unstable
SURE = 4.0  # standard errors
IDLE_POWER = 0.1  # of the response to white inputs. Two close poles are each unsure, but far from idle
DEVIATIONS = 1.64  # each way, for a range that holds 90 %


def plant_figures(estimate: Estimate, scale: Array) -> dict[str, Any]:
    """A mode that is slower than the record cannot be told from an integrator, which has no static gain.

    `scale` takes a gain from each driven input to each output into the record's units.
    """
    model, samples = estimate.fit.model, len(estimate.rows) * estimate.fit.model.interval
    runs_away = spectral_radius(model.A) > np.exp(MOST_GROWTH / samples)
    idle = 0 if runs_away else _idle_modes(model, estimate.draws, samples)
    rate = np.log(max(abs(_modes(model)[0][idle]), np.finfo(float).tiny))
    kind = "unstable" if runs_away else "settles" if rate * samples < -1 else "integrates"
    gain = error = None
    if kind == "settles":
        gain, *others = (
            _static_gain(each, idle)[:, : scale.shape[1]] * scale for each in (model, *estimate.draws)
        )
        error = DEVIATIONS * _error(gain, others)
    return {
        "kind": kind,
        "time_constant": None if kind == "integrates" else 1 / abs(rate),
        "simulation_fit": None if runs_away else _simulation_fit(model.lifted, estimate.rows.liveliest()),
        "static_gain": gain,
        "static_gain_error": error,
    }


def _modes(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Poles and residues, slowest first: the transfer function is Σ residue/(z − pole)."""
    poles, vectors = np.linalg.eig(model.A)
    residues = np.einsum("pn,nm->npm", model.C @ vectors, np.linalg.pinv(vectors) @ model.B)
    order = np.argsort(-np.abs(poles), kind="stable")
    return poles[order], residues[order]


def _idle_modes(model: Model, rivals: list[Model], rows: int) -> int:
    """How many of the slowest modes stand for drift or hum, since the inputs show no hold on them."""
    poles, residues = _modes(model)
    sizes = np.abs(residues)
    doubt = _error(sizes, [np.abs(_modes(rival)[1]) for rival in rivals])
    power = (sizes**2).sum(axis=(1, 2)) / np.maximum(1 - np.abs(poles) ** 2, 1 / rows)
    idle = (sizes < SURE * doubt).all(axis=(1, 2)) & (power < IDLE_POWER * power.sum())
    return int(idle.argmin())


def _static_gain(model: Model, idle: int) -> Array:
    if not idle:
        return np.asarray(model.C @ np.linalg.solve(np.eye(model.order) - model.A, model.B))
    poles, residues = _modes(model)
    return np.asarray((residues[idle:] / (1 - poles[idle:, None, None])).sum(axis=0).real)


def _error(best: Array, rivals: list[Array]) -> Array:
    """The standard error of a figure, from its values on shrunken draws."""
    return np.asarray(np.sqrt(np.mean(np.square(np.array(rivals or [best]) - best), axis=0)) / SHRINK)


def _simulation_fit(model: Model, rows: Record) -> Array:
    """1 − error/spread of each output, from the inputs alone and the best starting state of each stretch."""
    # The offset reaches the state through L. With L gone, it does so as one more input.
    blind = replace(model, B=np.c_[model.B, model.L @ model.offset], L=np.zeros_like(model.L))
    driven = replace(rows, u=np.c_[rows.u, np.ones(len(rows))])
    errors = prediction_errors(blind, driven, np.eye(len(model.C)))[0]
    return np.asarray(1 - np.sqrt(np.mean(errors**2, axis=0)) / rows.y.std(axis=0))
