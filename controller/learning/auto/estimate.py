"""The model to design on: the best fit, with a predictor that is fit for feedback."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.design import lq
from controller.learning.auto.curvature import simpler_fit
from controller.learning.auto.held_loop import HeldLoop
from controller.learning.auto.model import Model, kalman, whitener, with_extra_drive, with_variances
from controller.learning.auto.refine import Fit, evaluate, plausible_models, refine, with_best_offset
from controller.learning.auto.regression import Memory
from controller.learning.auto.samples import delayed, liveliest
from controller.learning.auto.search import Search, exact_model
from controller.learning.record import Record
from controller.linalg import lyapunov
from protocol.arrays import Array
from protocol.errors import NeedMoreData

ASSUMED_DISTURBANCE = 0.1  # at most this share of each input's spread, where the data show none
ASSUMED_RATIO = 10.0  # and at most this many times the sensor noise, in scaled units
SLOWEST_POLE = 0.9999


@dataclass(frozen=True, eq=False)
class Estimate:
    fit: Fit  # what the data say
    model: Model  # the same plant, with the predictor that the controller runs
    rivals: list[Model]  # shrunken draws from the posterior, treated alike; none for noise-free data
    measured: Array  # the covariance of that predictor's error on the record
    innovation: Array  # the covariance that the design expects
    sensor_noise: Array  # the part of it that is not the plant's
    disturbance_assumed: bool
    samples: int
    runners_up: tuple[tuple[float, Fit], ...] = ()  # other orders and noise models, with their chances
    held: HeldLoop | None = None  # behind a slow sensor: the loop that `model` only approximates
    complete: bool = True  # and whether the plant does nothing between the readings that it lacks

    def cost(self, feedback: tuple[Array, ...], Qy: Array, R: Array) -> float:
        """The mean cost of a sample with the controller (A, B, C) from y to u; infinite if unstable."""
        if self.held:
            return self.held.cost(feedback, Qy, R)
        return float(lq.mean_cost(self.model.plant(), self.innovation, feedback, Qy, R))


def estimates(
    record: Record, memory: Memory, order: int | None, progress: Callable[[str], None]
) -> Iterator[Estimate]:
    """The fits of a scaled record that are worth a try, simplest first. The last adds a faint slow mode."""
    part = liveliest(record)
    if memory.exact:
        yield _from_exact(exact_model(part, memory, order), part, len(record))
        return
    search = Search(part, memory, order)
    likeliest = search.run(progress)
    if order is None and (fit := simpler_fit(likeliest, part, memory)):
        with suppress(NeedMoreData, np.linalg.LinAlgError):
            yield _from_noisy(fit, record, part, progress)
    best = _from_noisy(likeliest, record, part, progress)
    comparable = len(part) == len(record) and not best.disturbance_assumed
    yield replace(best, runners_up=tuple(search.runners_up())) if comparable else best
    if order is None and (fit := search.with_slow_mode()):
        with suppress(NeedMoreData, np.linalg.LinAlgError):
            yield _from_noisy(fit, record, part, progress)


def _from_exact(model: Model, record: Record, samples: int) -> Estimate:
    noise = (ASSUMED_DISTURBANCE / ASSUMED_RATIO) ** 2 * np.eye(len(model.C))
    variances = np.r_[np.full(len(model.delays), ASSUMED_DISTURBANCE**2), np.diag(noise)]
    fit = fit_as_it_is(with_variances(model, variances), record, noise)
    innovation = model.C @ kalman(model, variances)[1] @ model.C.T + noise
    return Estimate(fit, fit.model, [], fit.innovation, innovation, noise, True, samples)


def _from_noisy(fit: Fit, record: Record, part: Record, progress: Callable[[str], None]) -> Estimate:
    rows = delayed(record, fit.model.delays)
    if len(part) < len(record):
        progress(f"fitting all {len(record):,} samples")
    fit = refine(evaluate(fit.model, rows, fit.innovation) or fit, rows, 3)
    rivals = plausible_models(fit, rows, 24 if fit.model.order + sum(fit.model.delays) < 50 else 8)
    sensors = _sensor_noise(fit)
    shown = shows_disturbance(fit.model, fit.innovation, len(rows))
    if shown and fit.model.predictor_radius <= SLOWEST_POLE:
        return Estimate(fit, fit.model, rivals, fit.innovation, fit.innovation, sensors, False, len(record))

    # The best predictor of an undisturbed plant ignores y, and a controller built on it has no feedback.
    # Where a disturbance does show, a trace more is enough to make the predictor forget its start.
    assumed = min(ASSUMED_DISTURBANCE**2, ASSUMED_RATIO**2 * np.diag(fit.innovation).min())
    assumed *= 1e-4 if shown else 1

    def disturbed(model: Model) -> Model:
        drive = assumed * (model.B @ model.B.T + 1e-4 * np.trace(model.B @ model.B.T) * np.eye(model.order))
        return with_extra_drive(model, fit.innovation, drive)

    used = fit_as_it_is(disturbed(fit.model), part, fit.innovation)
    rivals = [disturbed(rival) for rival in rivals]
    return Estimate(
        fit, used.model, rivals, used.innovation, used.innovation, sensors, not shown, len(record)
    )


def fit_as_it_is(model: Model, record: Record, innovation: Array) -> Fit:
    rows = delayed(record, model.delays)
    fit = None
    if model.predictor_radius < 1:
        fit = evaluate(with_best_offset(model, rows), rows, innovation)
    if fit is None:
        raise NeedMoreData(
            "the outputs hold a lasting motion that the inputs do not reach, such as a ramp or a clock. "
            "Check that the right channels are chosen."
        )
    return fit


def _sensor_noise(fit: Fit) -> Array:
    model = fit.model
    if model.variances is None:
        return fit.innovation / 2  # a free L does not tell the two apart
    sensors = model.variances[len(model.delays) :]
    predicted = np.diag(model.C @ kalman(model, model.variances)[1] @ model.C.T) + sensors
    return np.diag(np.diag(fit.innovation) * sensors / predicted)


def shows_disturbance(model: Model, innovation: Array, samples: int) -> bool:
    """Whether the predictor for an undisturbed plant would do clearly worse on the record."""
    whiten = whitener(innovation)
    sensors = np.diag(innovation) if model.variances is None else model.variances[len(model.delays) :]
    calm = with_variances(model, np.r_[np.full(len(model.delays), 1e-12 * sensors.min()), sensors])
    drive = (model.L - calm.L) @ np.linalg.inv(whiten)
    # An integrator's error would grow for ever, but a record shows only so much of that.
    strayed = lyapunov(calm.G1 * (1 - 10 / max(samples, 100)), drive @ drive.T)
    return not samples * np.trace(whiten @ model.C @ strayed @ model.C.T @ whiten.T) < 4
