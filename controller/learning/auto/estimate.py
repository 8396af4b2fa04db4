"""The model to design on: the best fit, with a predictor that is fit for feedback."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from controller.design import lq
from controller.learning.auto.judge import Judge
from controller.learning.auto.model import Model, kalman, whitener, with_extra_drive, with_variances
from controller.learning.auto.refine import Fit, evaluate, plausible_models, refine, with_best_offset
from controller.learning.auto.search import Search
from controller.learning.auto.slow_sensors import SlowSearch, aged, held_cost
from controller.learning.auto.subspace import Subspace
from controller.learning.firm import Verdict
from controller.learning.record import Record
from controller.learning.regression import EXACT, MOST_DELAY_STATES
from controller.linalg import lyapunov
from protocol.arrays import Array
from protocol.errors import NeedMoreData

ASSUMED_DISTURBANCE = 0.1  # at most this share of each input's spread, where the data show none
ASSUMED_RATIO = 10.0  # and at most this many times the sensor noise, in scaled units
ASSUMED_NOISE = (ASSUMED_DISTURBANCE / ASSUMED_RATIO) ** 2  # a variance, where they show none of that either
SLOWEST_POLE = 0.9999
HELD_OUT = 0.25  # of the record
MOST_MISSED = 0.1  # of an output's spread, between a slow sensor's readings
STALENESS = 4.0 ** np.arange(-5, 4)  # shares of the drift between those readings, to be tried as noise

Cost = Callable[[tuple[Array, ...], Array, Array], float]


class HeldOut(NamedTuple):
    """The last quarter of the rows, and the RMS of each output's error one step ahead."""

    rows: Record
    error: Array  # of the model that is fitted without them
    trained_error: Array  # the same on the other rows
    repeat_error: Array  # of repeating the last sample


@dataclass(frozen=True, eq=False)
class Estimate:
    fit: Fit  # what the data say
    rows: Record  # those data, as the fit takes them
    draws: list[Model]  # shrunken ones from its posterior; none for noise-free data
    treat: Callable[[Model], Model]  # gives such a model the predictor that the controller runs
    used: Fit  # the fit, so treated
    innovation: Array  # the covariance that the design expects
    sensor_noise: Array  # the part of it that is not the plant's
    disturbance_assumed: bool
    held_cost: Cost | None = None  # behind a slow sensor, whose loop the treated model only approximates
    doubts: tuple[Verdict, ...] = ()

    @cached_property
    def treated(self) -> list[Model]:
        """The model that is used, and then each of the draws."""
        return [self.used.model, *map(self.treat, self.draws)]

    def cost(self, feedback: tuple[Array, ...], Qy: Array, R: Array) -> float:
        """The mean cost of a sample with the controller (A, B, C) from y to u; infinite if unstable."""
        cost = self.held_cost or partial(lq.mean_cost, self.used.model.plant(), self.innovation)
        return float(cost(feedback, Qy, R))

    @cached_property
    def held_out(self) -> HeldOut:
        rows = self.rows.liveliest()
        cut = int(len(rows) * (1 - HELD_OUT))
        early, late = rows.rows(0, cut), rows.rows(cut, len(rows))
        start = evaluate(self.fit.model, early, self.fit.innovation)
        trained = refine(start, early, 5) if start and self.draws else self.fit
        tested = evaluate(trained.model, late, trained.innovation) or self.fit
        steps = np.diff(late.y, axis=0)[late.ages()[1:] > 0]
        repeat = (steps**2).sum(axis=0) / len(steps) + EXACT**2
        return HeldOut(late, *np.sqrt([np.diag(tested.innovation), np.diag(trained.innovation), repeat]))


def estimates(judge: Judge, order: int | None, Qy: Array, R: Array) -> Iterator[Estimate]:
    """The fits that are worth a try. The second adds a faint slow mode."""
    record, memory = judge.scaled, judge.memory
    if judge.cleaned.interval > 1:
        yield _from_readings(judge, order, Qy, R)
    elif memory.exact:
        subspace = Subspace(
            record.liveliest().delayed(memory.delays), memory.delays, memory.window, exact=True
        )
        yield _from_exact(subspace.exact_model(order), record)
    else:
        search = Search(record.liveliest(), memory, order)
        yield _from_noisy(search.run(judge.stable), record)
        if order is None and (fit := search.with_slow_mode()):
            with suppress(NeedMoreData, np.linalg.LinAlgError):
                yield _from_noisy(fit, record)


def _from_exact(model: Model, record: Record) -> Estimate:
    noise = ASSUMED_NOISE * np.eye(len(model.C))
    variances = np.r_[np.full(len(model.delays), ASSUMED_DISTURBANCE**2), np.diag(noise)]
    fit = _as_it_is(with_variances(model, variances), record, noise)
    rows = record.delayed(model.delays)
    return Estimate(fit, rows, [], lambda same: same, fit, _innovation(fit.model), noise, True)


def _from_noisy(fit: Fit, record: Record) -> Estimate:
    rows = record.delayed(fit.model.delays)
    fit = evaluate(fit.model, rows, fit.innovation) or fit
    polished = refine(fit, rows, 3)
    fit = fit if fit.model.is_stable and not polished.model.is_stable else polished
    shown = _shows_disturbance(fit.model, fit.innovation, len(rows))
    # The best predictor of an undisturbed plant ignores y, and a controller built on it has no feedback.
    # Where a disturbance does show, a trace more is enough to make the predictor forget its start.
    assumed = min(ASSUMED_DISTURBANCE**2, ASSUMED_RATIO**2 * np.diag(fit.innovation).min())
    assumed *= 1e-4 if shown else 1
    sound = shown and fit.model.predictor_radius <= SLOWEST_POLE

    def treat(model: Model) -> Model:
        drive = assumed * (model.B @ model.B.T + 1e-4 * np.trace(model.B @ model.B.T) * np.eye(model.order))
        return model if sound else with_extra_drive(model, fit.innovation, drive)

    used = fit if sound else _as_it_is(treat(fit.model), record, fit.innovation)
    # A free L does not tell the sensors' noise from the plant's.
    noise = fit.innovation / 2 if fit.model.variances is None else np.diag(_variances(fit)[1])
    return Estimate(fit, rows, plausible_models(fit, rows), treat, used, used.innovation, noise, not shown)


def _from_readings(judge: Judge, order: int | None, Qy: Array, R: Array) -> Estimate:
    """A gain cannot tell a new reading from an old one, so its model takes age as delay and as noise."""
    cleaned, intervals = judge.cleaned, np.array(judge.cleaned.intervals)
    search = SlowSearch(judge.scaled, cleaned.readings, cleaned.interval, judge.memory, order)
    fit = search.run(judge.stable)
    if (states := sum(aged(fit.model, intervals).delays)) > MOST_DELAY_STATES:
        raise NeedMoreData(
            f"the dead time and the age of the readings come to {states} samples, and the limit is "
            f"{MOST_DELAY_STATES}. Use a longer period."
        )
    rows, lifted = search.rows_for(fit.model.delays), fit.model.lifted
    disturbances, sensors = _variances(fit)
    assumed = fit.innovation.max() < EXACT**2 or not _shows_disturbance(lifted, fit.innovation, len(rows))
    if assumed:
        disturbances = np.full(len(disturbances), ASSUMED_DISTURBANCE**2)
        sensors = np.maximum(sensors, ASSUMED_NOISE)
    cost = partial(held_cost, fit.model, np.r_[disturbances, sensors], intervals)
    drift = (lifted.C @ lifted.B) ** 2 @ np.tile(disturbances, cleaned.interval)

    def treat(noise: Array, model: Model) -> Model:
        return with_variances(aged(model, intervals), np.r_[disturbances, noise])

    def cost_with(noise: Array) -> float:
        plant = treat(noise, fit.model).plant()
        return cost(lq.feedback_of(plant, lq.optimal_gain(plant, lq.stage_cost(plant, Qy, R))), Qy, R)

    # Repeating a reading does not average its error away.
    noise = min((intervals * sensors + share * (intervals - 1) * drift for share in STALENESS), key=cost_with)
    innovation = _innovation(model := treat(noise, fit.model))
    ringing = Verdict(
        "provisional",
        "the plant moves between the readings",
        "The plant moves between its sensor's readings in a way that they cannot show. Read the sensor more "
        f"often, or make the period {cleaned.interval} times as long.",
    )
    doubts = (ringing,) if search.missed(fit) >= MOST_MISSED else ()
    used, draws = _as_it_is(model, judge.scaled, innovation), plausible_models(fit, rows)
    return Estimate(
        fit, rows, draws, partial(treat, noise), used, innovation, np.diag(noise), assumed, cost, doubts
    )


def _as_it_is(model: Model, record: Record, innovation: Array) -> Fit:
    rows = record.liveliest().delayed(model.delays)
    if model.predictor_radius < 1 and (fit := evaluate(with_best_offset(model, rows), rows, innovation)):
        return fit
    raise NeedMoreData(
        "the outputs hold a lasting motion that the inputs do not reach, such as a ramp or a clock. "
        "Check that the right channels are chosen."
    )


def _innovation(model: Model) -> Array:
    assert model.variances is not None
    return model.C @ kalman(model, model.variances)[1] @ model.C.T + np.diag(model.variances[-len(model.C) :])


def _variances(fit: Fit) -> list[Array]:
    """[Of the disturbances, of the sensors], sized to explain the errors. A fit tells only ratios."""
    size = np.exp(np.log(np.diag(fit.innovation) / np.diag(_innovation(fit.model.lifted))).mean())
    return np.split(size * fit.model.variances, [len(fit.model.delays)])


def _shows_disturbance(model: Model, innovation: Array, samples: int) -> bool:
    """Whether the predictor for an undisturbed plant would do clearly worse on the record."""
    whiten = whitener(innovation)
    sensors = np.diag(innovation) if model.variances is None else model.variances[len(model.delays) :]
    calm = with_variances(model, np.r_[np.full(len(model.delays), 1e-12 * sensors.min()), sensors])
    drive = (model.L - calm.L) @ np.linalg.inv(whiten)
    # An integrator's error would grow for ever, but a record shows only so much of that.
    strayed = lyapunov(calm.G1 * (1 - 10 / max(samples, 100)), drive @ drive.T)
    return not samples * np.trace(whiten @ model.C @ strayed @ model.C.T @ whiten.T) < 4
