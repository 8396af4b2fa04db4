"""The figures that go with a learned gain, and that a user can hold against what they know of the plant."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.design.nominal import nominal_loop
from controller.learning.auto.choice import Choice
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.judge import Judge
from controller.learning.auto.model import Model, prediction_errors
from controller.learning.auto.refine import SHRINK
from controller.learning.left_out import AllOutputs
from controller.learning.record import Record
from controller.linalg import frequency_response, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

MARGIN_POINTS, WIDEST_GAIN = 300, 100.0
MOST_GROWTH = 2.0  # e-foldings over the record. A model that grows by more counts as unstable
SURE = 4.0  # standard errors
IDLE_POWER = 0.1  # of the response to white inputs. Two close poles are each unsure, but far from idle
DEVIATIONS = 1.64  # each way, for a range that holds 90 %


def facts_of(judge: Judge, choice: Choice, gain: Gain) -> dict[str, Any]:
    found, m = choice.estimate, judge.inputs
    scale = judge.y_spread[:, None] / judge.u_spread
    late, error, trained_error, repeat_error = found.held_out
    return {
        "method": "auto",
        "samples": len(judge.scaled),
        "order": found.used.model.order,
        "dead_time": found.used.model.delays[:m],
        "spikes": judge.cleaned.spikes,
        "reading_interval": judge.cleaned.intervals,
        "noise_free": judge.memory.exact,
        "closed_loop": judge.closed_loop,
        "feedback": judge.feedback,
        "dead_time_limit": judge.pattern and judge.pattern.delay * judge.cleaned.interval,
        "unresponsive": [judge.roles.fed_back[j] + 1 for j in judge.unresponsive],
        "plant": _plant_figures(found, scale),
        "response": _response(found, scale),
        "disturbance_assumed": found.disturbance_assumed,
        "held_out": {
            "samples": len(late),
            "fit": 1 - error / late.y.std(axis=0),
            "repeat_fit": 1 - repeat_error / late.y.std(axis=0),
            "error_ratio": error / trained_error,
        },
        "margins": _margins(gain),
        "unused_loads": AllOutputs.of(judge.record.y, judge.roles).unused_loads(judge.loads),
        "back_off": choice.back_off,
        "back_off_cost": choice.extra_cost,
        "check": choice.shares,
        "advice": None if choice.verdict.grade == "firm" else choice.verdict.advice,
    }


def _margins(gain: Gain) -> dict[str, float]:
    loop = nominal_loop(gain)
    found = loop.margins(MARGIN_POINTS)
    return {
        "gain": min(found.gain.min(), WIDEST_GAIN),
        "phase_degrees": min(found.phase.min(), 180.0),
        "peak_sensitivity": found.peak.max(),
        "spectral_radius": max(spectral_radius(loop.closed), spectral_radius(loop.G1)),
    }


def _response(estimate: Estimate, scale: Array) -> dict[str, Array]:
    """The magnitude from each input to each output, times `scale`, with its 5 to 95 % band."""
    frequency = np.geomspace(max(1e-4, min(0.01, np.pi / len(estimate.rows))), np.pi, 60)

    def magnitude(model: Model) -> Array:
        values = frequency_response(model.A, model.B[:, : scale.shape[1]], model.C, np.exp(1j * frequency))
        return (np.abs(values) * scale).transpose(1, 2, 0)

    best = magnitude(estimate.fit.model)
    error = _error(np.log(best), [np.log(magnitude(draw)) for draw in estimate.draws])
    band = np.exp(np.fmin(DEVIATIONS * error, 7))
    curves = {"frequency": frequency, "magnitude": best, "low": best / band, "high": best * band}
    return {name: np.char.mod("%.4g", values).astype(float) for name, values in curves.items()}


def _plant_figures(estimate: Estimate, scale: Array) -> dict[str, Any]:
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
