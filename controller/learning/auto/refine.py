"""Maximum likelihood: the least one-step prediction error, and the models that fit nearly as well."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.learning.auto.model import (
    NOISE_FLOOR,
    Model,
    Transients,
    kalman,
    prediction_errors,
    whitener,
    with_variances,
)
from controller.learning.descent import Trials, damped_step, descend, posterior_axes
from controller.learning.record import Record
from controller.linalg import lyapunov, propagate, spectral_radius
from protocol.arrays import Array

SLOWEST_PREDICTOR = 1 - 1e-7
SHRINK = 0.002
ROUGH_DAMPING = 1e3  # behind a slow sensor the first model is rough, and may need very short steps
NUDGE = 1e-8  # for a derivative
EDGE = 1 - 1e-6  # the slowest pole of a model that has been made stable
LOG_VARIANCE_SPREAD = 2.0  # bounds steps and draws of a variance that the data do not pin down


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, and how well it predicts a record."""

    model: Model
    innovation: Array  # the covariance of e
    deviance: float  # −2·log likelihood, less a constant
    last_block: tuple[Array, Array, Transients, Array]  # errors, states, transients and their whitener


def evaluate(model: Model, record: Record, innovation: Array) -> Fit | None:
    """The fit of `model` with its best offset, or None if its predictor is unstable.

    `innovation` is a guess, which weighs the outputs when the starting states are fitted.
    """
    if not model.predictor_radius < SLOWEST_PREDICTOR:
        return None
    p, whiten = len(model.C), whitener(innovation)
    squares, spent = np.zeros((p, p)), 0
    for block in record.blocks():
        errors, x, transients = prediction_errors(model, block, whiten)
        squares += errors.T @ errors
        spent += transients.count
    rows = len(record) - spent / p
    if rows < p + 1 or not np.isfinite(squares).all():
        return None
    colour = np.linalg.inv(whiten)
    innovation = colour @ squares @ colour.T / rows + NOISE_FLOOR * np.eye(p)
    deviance = -2 * len(record) * np.log(np.diag(whitener(innovation))).sum()
    return Fit(model, innovation, float(deviance), (errors, x, transients, whiten))


def with_best_offset(model: Model, record: Record) -> Model:
    """The model with the offset that fits best, the starting states being free."""
    p, block = len(model.C), next(record.blocks())
    errors, _, transients = prediction_errors(model, block, np.eye(p))
    constants = np.tile(np.eye(p), (len(block), 1))
    transients.remove(constants)
    return replace(model, offset=model.offset + np.linalg.lstsq(constants, errors.ravel())[0])


class Chart:
    """Coordinates for the models near one model, with few to spare.

    A step (F, ΔB, ΔL, T, Δoffset) gives ΔC = T·V and ΔA = F·V + L·ΔC, where V spans the rows of C: up to a
    change of state coordinates, that reaches every nearby model. Where L is a Kalman gain, steps in the
    logarithms of the variances take the place of ΔL.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        (n, m), p = model.B.shape, len(model.C)
        self._V = np.linalg.svd(model.C, full_matrices=False)[2]
        r = len(self._V)
        self._shapes = [(r, n), (m, n), (p, n), (r, p), (p,)]
        self._edges = np.cumsum([0, r * n, m * n, p * n, r * p, p])
        self._free = np.eye(self._edges[-1])  # each coordinate, as a step of a model with free L
        self.prior = np.zeros(len(self._free))
        if model.variances is not None:
            self._tie_gain_to(model.variances)

    def _parts(self, step: Array) -> list[Array]:
        spans = zip(self._edges, self._edges[1:], self._shapes, strict=False)
        return [step[..., a:b].reshape(*step.shape[:-1], *shape) for a, b, shape in spans]

    def _tie_gain_to(self, variances: Array) -> None:
        """Differentiate the Riccati equation along each coordinate."""
        model, m, gain = self.model, len(self.model.delays), slice(self._edges[2], self._edges[3])
        plant = np.delete(self._free, gain, axis=0)
        free = np.vstack([plant, np.zeros((len(variances), len(self._free)))])
        self._free = free
        self.prior = np.r_[np.zeros(len(plant)), np.full(len(variances), LOG_VARIANCE_SPREAD**-2)]
        if model.interval > 1:
            return
        change = np.vstack([np.zeros((len(plant), len(variances))), np.diag(variances)])[:, None]
        F, dB, _, T, _ = self._parts(free)
        dG, dC = F.mT @ self._V, T.mT @ self._V
        G1, B, C, L, P = model.G1, model.B, model.C, model.L, kalman(model, variances)[1]
        half = dG @ P @ G1.T + (B * variances[:m]) @ dB
        noise = (B * change[..., :m]) @ B.T + (L * change[..., m:]) @ L.T
        dP = lyapunov(G1, half + half.mT + noise)
        dL = dG @ P @ C.T + G1 @ (dP @ C.T + P @ dC.mT) - L * change[..., m:]
        dL = dL @ np.linalg.inv(C @ P @ C.T + np.diag(variances[m:]))
        free[:, gain] = dL.mT.reshape(len(free), -1)

    def move(self, step: Array) -> Model:
        model = self.model
        F, dB, dL, T, shift = self._parts(step @ self._free)
        dC = T.T @ self._V
        A, L = model.A + F.T @ self._V + model.L @ dC, model.L + dL.T
        moved = replace(model, A=A, B=model.B + dB.T, C=model.C + dC, L=L, offset=model.offset + shift)
        if model.variances is None:
            return moved
        variances = model.variances * np.exp(np.clip(step[-len(model.variances) :], -4, 4))
        return with_variances(moved, np.maximum(variances, 1e-14 * variances.max()))

    def normal_equations(self, fit: Fit, record: Record) -> tuple[Array, Array]:
        """(JᵀJ, Jᵀe), where J is the derivative of the whitened prediction."""
        if self.model.interval > 1:
            return self._by_differences(whitener(fit.innovation), record)
        model, (p, n), size = self.model, self.model.C.shape, self._edges[-1]
        errors, x, transients, whiten = fit.last_block
        reusable = (
            len(x) == len(record) and np.abs(whiten @ fit.innovation @ whiten.T - np.eye(p)).max() < 0.1
        )
        whiten = whiten if reusable else whitener(fit.innovation)
        information, slope = np.zeros((size, size)), np.zeros(size)
        for block in record.blocks():
            if not reusable:
                errors, x, transients = prediction_errors(model, block, whiten)
            seen = x @ self._V.T
            signals = np.hstack([seen, block.u, block.y - x @ model.C.T])
            spread = np.kron(np.eye(signals.shape[1]), whiten @ model.C).reshape(-1, p, signals.shape[1] * n)
            drive = (signals @ spread.reshape(len(spread), -1)).reshape(len(block), -1, n)
            direct = np.c_[seen, np.ones(len(block))]
            J = np.empty((len(block) * p, size))
            J[:, : self._edges[3]] = propagate(model.G1, drive).reshape(len(J), -1)
            J[:, self._edges[3] :] = (direct[:, None, :, None] * whiten[:, None]).reshape(len(J), -1)
            transients.remove(J)
            information += J.T @ J
            slope += J.T @ errors.ravel()
        return self._free @ information @ self._free.T + np.diag(self.prior), self._free @ slope

    def _by_differences(self, whiten: Array, record: Record) -> tuple[Array, Array]:
        steps = NUDGE * np.eye(len(self.prior) + 1, len(self.prior), k=-1)
        errors, *nudged = (prediction_errors(self.move(step), record, whiten)[0].ravel() for step in steps)
        J = (errors - np.array(nudged)) / NUDGE
        return J @ J.T + np.diag(self.prior), J @ errors


def refine(fit: Fit, record: Record, steps: int, tolerance: float = 0.3, goal: float = np.inf) -> Fit:
    def around(start: Fit) -> Trials[Fit]:
        try:
            chart = Chart(start.model)
            information, slope = chart.normal_equations(start, record)
        except np.linalg.LinAlgError:
            return lambda _: ()

        def trials(damping: float) -> Iterator[Fit]:
            with suppress(np.linalg.LinAlgError):
                if (step := damped_step(information, slope, damping)) @ slope > tolerance / 4:
                    yield evaluate(chart.move(step), record, start.innovation) or start

        return trials

    most_damping = ROUGH_DAMPING if fit.model.interval > 1 else 1.0
    return descend(fit, lambda each: each.deviance, around, steps, tolerance, goal, most_damping)


def _posterior(fit: Fit, record: Record) -> tuple[Chart, Array]:
    """The chart around a fit, and the axes of the Gaussian approximation of the posterior in it."""
    chart = Chart(fit.model)
    axes = posterior_axes(chart.normal_equations(fit, record)[0])
    # Parameters are near 1 in size, so longer steps mean nothing.
    return chart, axes / np.maximum(np.abs(axes).max(axis=1, keepdims=True), 1)


def plausible_models(fit: Fit, record: Record) -> list[Model]:
    """Draws from the posterior, in opposite pairs, shrunk by SHRINK.

    A full-size step along a direction that the data hardly fix would leave the curved valley of good fits.
    So figures are taken on the shrunken draws, and their changes are scaled up again.
    """
    (chart, axes), pairs = _posterior(fit, record), 12 if fit.model.order + sum(fit.model.delays) < 50 else 4
    steps = SHRINK * np.random.default_rng(0).standard_normal((pairs, len(axes))) @ axes
    return [chart.move(sign * step) for step in steps for sign in (1, -1)]


def nearest_stable(fit: Fit | None, record: Record, reach: float) -> Fit | None:
    """By Newton's method, the likeliest stable model, if it lies within `reach` standard errors."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(8):
            if fit is None or (radius := spectral_radius(fit.model.A)) < 1:
                return fit
            chart, axes = _posterior(fit, record)
            slopes = (
                np.array([spectral_radius(chart.move(SHRINK * axis).A) - radius for axis in axes]) / SHRINK
            )
            if not radius - EDGE < reach * np.linalg.norm(slopes):
                break
            fit = evaluate(
                chart.move((EDGE - radius) / (slopes @ slopes) * slopes @ axes), record, fit.innovation
            )
    return None
