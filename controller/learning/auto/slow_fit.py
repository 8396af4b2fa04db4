"""The fit behind a slow sensor: the plant moves at every sample, and is seen only at the readings."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from controller.learning.auto.model import Model, kalman, prediction_errors, whitener, with_variances
from controller.learning.auto.readings import Readings
from controller.learning.auto.refine import SHRINK, spectrum, with_best_offset
from controller.learning.auto.regression import Memory, longest_window
from controller.learning.auto.samples import ages, delayed, liveliest, select
from controller.learning.auto.search import PRICE
from controller.learning.auto.subspace import Subspace
from controller.learning.record import Record
from controller.linalg import propagate
from protocol.arrays import Array
from protocol.errors import NeedMoreData

HIGHEST_ORDER = 8
MOST_STEPS = 20
MOST_ROUNDS = 5  # of moving the dead time and fitting again
MOST_SHIFTS = 8  # of the dead time each way, before the best is tried more finely
MOST_DAMPING = 1e3
TOLERANCE = 0.2  # in deviance
NUDGE = 1e-8  # for a derivative
RIVALS = 16
LOG_VARIANCE_RANGE = 4.0  # holds a variance that the data do not pin down near its start
FASTEST_POLE = 0.05  # from one reading to the next: a start for a mode that is over by then
RATIOS = 100.0 ** np.arange(-1, 4)  # starts for the disturbances' variance, over the sensors'
SPARE_LAGS = 8
ROWS_PER_TERM = 4
CHANCE = 1e-6  # that noise is taken for a response
NOISE_FLOOR = 1e-6  # in scaled units: noise-free data are fitted no closer


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model by the sample. Its L and offset mean nothing until it is lifted."""

    model: Model
    innovation: Array  # from one reading to the next
    score: float = np.inf
    rivals: tuple[Model, ...] = ()  # shrunken draws from the posterior, in opposite pairs


class SlowFit:
    """Maximum likelihood for white input disturbances and sensor noise, on a scaled record."""

    def __init__(self, record: Record, readings: Readings, thinned: Record, memory: Memory) -> None:
        self._u, self._interval, self._memory = record.u, readings.interval, memory
        self._coarse = delayed(liveliest(thinned), memory.delays)
        following = np.r_[readings.rows[1:], len(record)]
        # The times ride along as a column, so that they are cut down with the rows.
        timed = liveliest(replace(thinned, y=np.c_[thinned.y, following]))
        timed = select(timed, np.flatnonzero(ages(timed) >= max(memory.delays)))
        self._seen = replace(timed, y=timed.y[:, :-1])
        self._inputs_at = timed.y[:, -1:].astype(int) - 1 - np.arange(self._interval)

    def run(self, order: int | None) -> Candidate:
        """The order with the least deviance plus a price for each parameter, unless one is given."""
        p = self._seen.y.shape[1]
        window = max(min(max(self._memory.window, 4), longest_window(self._coarse, 3)), -(-(order or 1) // p))
        subspace = Subspace(self._coarse, self._memory.delays, window)
        highest = min(order or HIGHEST_ORDER, subspace.highest_order)
        best = None
        for n in range(highest if order else 1, highest + 1):
            if best and n > max(best.model.order + 2, p):
                break
            with suppress(np.linalg.LinAlgError):
                found = self._fit(self._start(subspace.model(n), subspace.innovation))
                if not best or found.score < best.score:
                    best = self._with_less_delay(found)
        if best is None:
            raise NeedMoreData("no model fits the readings. Record for longer, with more excitation.")
        return best

    def missed(self, found: Candidate) -> float:
        """The largest share of an output's spread that follows from recent inputs, yet not from the model.

        A mode that rings between the readings hardly answers the mean input, which is all the check sees.
        """
        errors, m = self._errors(found.model, found.innovation)[0], self._u.shape[1]
        lags = min(2 * self._interval + SPARE_LAGS, len(errors) // (ROWS_PER_TERM * m))
        rows = np.maximum(self._inputs_at[:, :1] - np.arange(lags), 0)
        terms = np.c_[self._u[rows].reshape(len(rows), -1), np.ones(len(rows))]
        errors = errors @ np.linalg.inv(whitener(found.innovation)).T / _size(found.innovation)
        left = ((errors - terms @ np.linalg.lstsq(terms, errors)[0]) ** 2).sum(axis=0)
        count, total = terms.shape[1], (errors**2).sum(axis=0)
        noise = left / (len(rows) - count)
        real = special.fdtrc(count, len(rows) - count, (total - left) / count / noise) < CHANCE
        return float(np.sqrt(np.max(total / len(rows) - noise, where=real, initial=0)))

    def _record(self, delays: tuple[int, ...]) -> Record:
        rows = np.maximum(self._inputs_at[:, :, None] - np.array(delays), 0)
        return replace(self._seen, u=self._u[rows, np.arange(len(delays))].reshape(len(rows), -1))

    def _errors(self, model: Model, innovation: Array) -> tuple[Array, Array]:
        """(errors whose sum of squares is least where the likelihood is greatest, their covariance)."""
        whiten, p = whitener(innovation), len(innovation)
        errors = prediction_errors(lift(model, self._interval), self._record(model.delays), whiten)[0]
        errors = errors @ np.linalg.inv(whiten).T
        covariance = errors.T @ errors / len(errors) + NOISE_FLOOR**2 * np.eye(p)
        return errors @ whitener(covariance).T * _size(covariance), covariance

    def _best_of(self, models: list[Model], innovation: Array) -> Candidate:
        """The one that predicts best as it is, given its best offset."""
        found = []
        for model in models:
            with suppress(np.linalg.LinAlgError):
                offset = with_best_offset(lift(model, self._interval), self._record(model.delays)).offset
                moved = replace(model, offset=offset)
                found.append(Candidate(moved, self._errors(moved, innovation)[1]))
        if not found:
            raise np.linalg.LinAlgError("no model has a predictor")
        return min(found, key=lambda candidate: _size(candidate.innovation))

    def _start(self, coarse: Model, innovation: Array) -> Candidate:
        """The root of a model of the mean inputs, with the best of a few sizes of disturbance."""
        count, m = self._interval, len(coarse.delays)
        poles, modes = np.linalg.eig(coarse.A)
        poles = np.where(poles.imag == 0, np.maximum(np.abs(poles), FASTEST_POLE), poles) ** (1 / count)
        A = (modes * poles @ np.linalg.inv(modes)).real
        B = np.linalg.solve(sum(np.linalg.matrix_power(A, k) for k in range(count)), coarse.B)
        root = replace(coarse, A=A, B=B, delays=tuple(count * delay for delay in coarse.delays))
        sensors = np.diag(innovation) + NOISE_FLOOR**2
        variances = (np.r_[np.full(m, ratio * sensors.min()), sensors] for ratio in RATIOS)
        return self._best_of([replace(root, variances=each) for each in variances], np.diag(sensors))

    def _fit(self, start: Candidate) -> Candidate:
        best = self._refine(self._with_best_delays(start))
        for _ in range(MOST_ROUNDS):
            moved = self._with_best_delays(best)
            if moved.model.delays == best.model.delays:
                break
            best = self._refine(moved)
        return best

    def _with_less_delay(self, best: Candidate) -> Candidate:
        """A fit adapts to a dead time that is a sample too long, so only a new fit shows that."""
        for channel in np.flatnonzero(best.model.delays).tolist():
            with suppress(np.linalg.LinAlgError):
                sooner = self._refine(self._best_of([_later(best.model, channel, -1)], best.innovation))
                best = min(best, sooner, key=lambda candidate: candidate.score)
        return best

    def _with_best_delays(self, found: Candidate) -> Candidate:
        """Try each input's dead time within a reading either way. Only the start of its response changes."""
        stride = 1 + self._interval // MOST_SHIFTS
        for channel in range(len(found.model.delays)):
            for reach, step in ((self._interval, stride), (stride - 1, 1)):
                shifts = sorted(range(-(reach // step) * step, reach + 1, step), key=abs)
                possible = (shift for shift in shifts if found.model.delays[channel] + shift >= 0)
                models = [_later(found.model, channel, shift) for shift in possible]
                found = self._best_of(models, found.innovation)
        return found

    def _refine(self, start: Candidate) -> Candidate:
        first, (n, m), p = start.model, start.model.B.shape, len(start.innovation)
        # Up to a change of state coordinates, these steps reach every nearby model.
        V, unseen = np.linalg.svd(first.C, full_matrices=False)[2], linalg.null_space(first.C.T)
        edges = np.cumsum([m + p, p, n * m, n * len(V), unseen.shape[1] * len(V)])

        def move(step: Array) -> Model:
            noise, shift, dB, F, T, _ = np.split(step, edges)
            A, B = first.A + F.reshape(n, -1) @ V, first.B + dB.reshape(n, m)
            C = first.C + unseen @ T.reshape(-1, len(V)) @ V
            variances = first.variances * np.exp(noise)
            return Model(A, B, C, first.L, first.offset + shift, first.delays, variances)

        def residuals(step: Array) -> Array:
            errors, covariance = self._errors(move(step), start.innovation)
            return np.r_[errors.ravel(), step[: m + p] / LOG_VARIANCE_RANGE * _size(covariance)]

        step, axes = _least_squares(residuals, edges[-1])
        model = move(step)
        covariance = self._errors(model, start.innovation)[1]
        count, spent = self._seen.y.size, len(step) + n * len(self._seen.stretches())
        crowding = 2 * spent**2 / (count - spent - 1) if count > spent + 1 else np.inf
        score = 2 * count * np.log(_size(covariance)) + PRICE * np.log(len(self._seen)) * spent + crowding
        draws = SHRINK * np.random.default_rng(0).standard_normal((RIVALS // 2, len(axes))) @ axes
        rivals = tuple(move(step + sign * draw) for draw in draws for sign in (1, -1))
        return Candidate(self._to_size(model, covariance), covariance, score, rivals)

    def _to_size(self, model: Model, innovation: Array) -> Model:
        """The fit tells only the variances' ratios. These explain errors of the measured size."""
        lifted, p = lift(model, self._interval), len(innovation)
        assert lifted.variances is not None and model.variances is not None
        expected = lifted.C @ kalman(lifted, lifted.variances)[1] @ lifted.C.T + np.diag(model.variances[-p:])
        return replace(model, variances=model.variances * (_size(innovation) / _size(expected)) ** 2)


def lift(model: Model, interval: int) -> Model:
    """The model from one reading to the next. Its inputs are those of each sample, newest first."""
    assert model.variances is not None
    n, m = model.B.shape
    drive = np.zeros((interval + 1, m, n))
    drive[0] = model.B.T
    B = propagate(model.A.T, drive)[1:].reshape(-1, n).T
    lifted = replace(model, A=np.linalg.matrix_power(model.A, interval), B=B, delays=(0,) * (interval * m))
    return with_variances(lifted, np.r_[np.tile(model.variances[:m], interval), model.variances[m:]])


def _later(model: Model, channel: int, shift: int) -> Model:
    """The same response to an input, with its first `shift` samples made dead time."""
    B, delays = model.B.copy(), list(model.delays)
    B[:, channel] = np.linalg.matrix_power(model.A, shift) @ B[:, channel]
    delays[channel] += shift
    return replace(model, B=B, delays=tuple(delays))


def _least_squares(residuals: Callable[[Array], Array], size: int) -> tuple[Array, Array]:
    """Levenberg-Marquardt from zero: (the best point, the axes of its posterior as rows)."""
    point, damping = np.zeros(size), 1e-4
    errors = residuals(point)
    for _ in range(MOST_STEPS):
        J = np.array([residuals(point + nudge) - errors for nudge in NUDGE * np.eye(size)]) / NUDGE
        values, directions = spectrum(J @ J.T)
        before = errors @ errors
        while errors @ errors == before and damping < MOST_DAMPING:
            trial = point - directions @ (J @ errors @ directions / (values + damping))
            damping *= 10
            with suppress(np.linalg.LinAlgError):
                if (found := residuals(trial)) @ found < before:
                    point, errors, damping = trial, found, max(damping / 100, 1e-12)
        if len(errors) * np.log(before / (errors @ errors)) < TOLERANCE:
            break
    told = values > 1e-11
    axes = (directions[:, told] / np.sqrt(values[told] / np.mean(errors**2))).T
    return point, axes / np.maximum(np.abs(axes).max(axis=1, keepdims=True), 1)


def _size(covariance: Array) -> float:
    """The geometric mean of the standard deviations along the principal axes."""
    return float(np.exp(np.linalg.slogdet(covariance)[1] / (2 * len(covariance))))
