"""Behind a slow sensor the plant moves at every sample, and is seen only at the readings.

A fit to smoothed readings, or to the mean input between them, takes the inputs' quick moves for noise.
The controller is fed each reading until the next, so it is designed on an `aged` model.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from controller.learning.auto.model import Model, prediction_errors, whitener
from controller.learning.auto.refine import Fit
from controller.learning.auto.search import Search
from controller.learning.cleaning.sensors import thinned
from controller.learning.record import Record
from controller.learning.regression import Memory
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array

HIGHEST_ORDER = 8
MOST_ROUNDS = 5  # of moving the dead time and fitting again
MOST_SHIFTS = 8  # of the dead time each way, before the best is tried more finely
DELAY_PRICE = 0.5  # of each sample, in deviance
FASTEST_POLE = 0.05  # from one reading to the next: a start for a mode that is over by then
SPARE_LAGS = 8
ROWS_PER_TERM = 4
CHANCE = 1e-6  # that noise is taken for a response


class SlowSearch(Search):
    """`memory` is counted in readings. Only white input disturbances and sensor noise are allowed for."""

    def __init__(
        self, scaled: Record, readings: np.ndarray, interval: int, memory: Memory, order: int | None
    ) -> None:
        seen = thinned(scaled, readings)
        # The time of the next reading rides along as a column, so that it is cut down with the rows.
        timed = replace(seen, y=np.c_[seen.y, np.r_[readings[1:], len(scaled)]]).liveliest()
        timed = timed.select(np.flatnonzero(timed.ages() >= max(memory.delays)))
        self._u, self._interval, self._seen = scaled.u, interval, replace(timed, y=timed.y[:, :-1])
        self._latest = timed.y[:, -1:].astype(int) - 1
        super().__init__(seen.liveliest(), memory, order)

    def _delayed(self, delays: tuple[int, ...], lags: int | None = None) -> Record:
        """A row for each reading, with the inputs of each sample until the next, newest first."""
        rows = np.maximum(
            (self._latest - np.arange(lags or self._interval))[:, :, None] - np.array(delays), 0
        )
        return replace(self._seen, u=self._u[rows, np.arange(len(delays))].reshape(len(rows), -1))

    def _penalty(self, model: Model) -> float:
        """The readings hardly tell one sample of dead time from the next, so each must earn its state."""
        return super()._penalty(model) + DELAY_PRICE * sum(model.delays)

    def _search(self) -> None:
        delays, p = self._memory.delays, self._seen.y.shape[1]
        subspace = self._subspace(self._record.delayed(delays), delays)
        highest = min(self._order or HIGHEST_ORDER, subspace.highest_order)
        for order in range(highest if self._order else 1, highest + 1):
            if self._fits and order > max(self._best().model.order + 2, p):
                break
            with suppress(np.linalg.LinAlgError):
                fit = self._tie_noise(self._root(subspace.model(order)), subspace.innovation)
                for again in range(MOST_ROUNDS):
                    moved = fit and self._with_best_delays(fit)
                    fit = None if again and moved is fit else self._enter(moved, patient=True)
                self._shorten_delays()

    def _root(self, coarse: Model) -> Model:
        """The model by the sample that comes to `coarse` while the inputs are steady between readings."""
        count, (poles, modes) = self._interval, np.linalg.eig(coarse.A)
        poles = np.where(poles.imag == 0, np.maximum(np.abs(poles), FASTEST_POLE), poles) ** (1 / count)
        A = (modes * poles @ np.linalg.inv(modes)).real
        B = np.linalg.solve(sum(np.linalg.matrix_power(A, k) for k in range(count)), coarse.B)
        delays = tuple(count * delay for delay in coarse.delays)
        return Model(A, B, coarse.C, 0 * coarse.L, coarse.offset, delays, interval=count)

    def _with_best_delays(self, fit: Fit) -> Fit:
        """Try each input's dead time within a reading either way. Only the start of its response changes."""
        stride = 1 + self._interval // MOST_SHIFTS
        for channel in range(len(fit.model.delays)):
            for reach, step in ((self._interval, stride), (stride - 1, 1)):
                shifts = range(-(min(reach, fit.model.delays[channel]) // step) * step, reach + 1, step)
                tried = (self._start(_later(fit.model, channel, by), fit.innovation) for by in shifts if by)
                fit = min([fit, *filter(None, tried)], key=lambda each: each.deviance)
        return fit

    def missed(self, fit: Fit) -> float:
        """The largest share of an output's spread that follows from recent inputs, yet not from the model.

        A mode that rings between the readings hardly answers the mean input, which is all the check sees.
        """
        m, rows, whiten = self._u.shape[1], self.rows_for(fit.model.delays), whitener(fit.innovation)
        errors = prediction_errors(fit.model, rows, whiten)[0] @ np.linalg.inv(whiten).T
        lags = min(2 * self._interval + SPARE_LAGS, len(rows) // (ROWS_PER_TERM * m))
        terms = np.c_[self._delayed((0,) * m, lags).u, np.ones(len(rows))]
        left = ((errors - terms @ np.linalg.lstsq(terms, errors)[0]) ** 2).sum(axis=0)
        count, total = terms.shape[1], (errors**2).sum(axis=0)
        noise = left / (len(rows) - count)
        real = special.fdtrc(count, len(rows) - count, (total - left) / count / noise) < CHANCE
        return float(np.sqrt(np.max(total / len(rows) - noise, where=real, initial=0)))


def _later(model: Model, channel: int, shift: int) -> Model:
    """The same response to an input, with its first `shift` samples made dead time."""
    B, delays = model.B.copy(), list(model.delays)
    B[:, channel] = np.linalg.matrix_power(model.A, shift) @ B[:, channel]
    delays[channel] += shift
    return replace(model, B=B, delays=tuple(delays))


def aged(model: Model, intervals: np.ndarray) -> Model:
    """The model of the held outputs, which are half an interval old on average.

    The age that all share is dead time. An output that is older still gets a lag of one state.
    """
    shared = (intervals.min() - 1) // 2
    older = np.flatnonzero(intervals > intervals.min())
    extra = (intervals[older] - intervals.min()) / 2
    poles = extra / (1 + extra)
    A, C = linalg.block_diag(model.A, np.diag(poles)), np.pad(model.C, ((0, 0), (0, len(older))))
    A[model.order :, : model.order] = (1 - poles[:, None]) * model.C[older]
    C[older] = A[model.order :]
    B, L = (np.pad(M, ((0, len(older)), (0, 0))) for M in (model.B, model.L))
    return Model(A, B, C, L, model.offset, tuple(int(delay + shared) for delay in model.delays))


def held_cost(
    model: Model, variances: Array, intervals: np.ndarray, feedback: tuple[Array, ...], Qy: Array, R: Array
) -> float:
    """The mean of yᵀQy·y + uᵀRu in the periodic loop, with the controller (A, B, C); infinite if unstable."""
    (F, G, H), plant, period = feedback, model.plant(), intervals.max()
    (n, m), p = plant.B.shape, len(plant.C)
    disturbances, sensors = np.split(variances, [m])
    # The state is col(x, η, the readings).
    step = linalg.block_diag(plant.A, F, np.eye(p))
    step[:n, n:-p], step[n:-p, -p:] = plant.B @ H, G
    drive = np.pad(model.B * disturbances @ model.B.T, (0, len(step) - model.order))
    weight = linalg.block_diag(plant.C.T @ Qy @ plant.C, H.T @ R @ H, np.zeros((p, p)))
    whole, gathered = np.eye(len(step)), np.zeros_like(step)
    of_start, of_noise = np.zeros_like(step), 0.0
    for sample in range(period):
        due = np.flatnonzero(sample % intervals == 0)
        read, noise = np.eye(len(step)), np.zeros(len(step))
        read[due - p], noise[due - p] = np.pad(plant.C[due], ((0, 0), (0, len(step) - n))), sensors[due]
        move = step @ read
        whole, gathered = move @ whole, move @ gathered @ move.T + step * noise @ step.T + drive
        of_start, of_noise = of_start + whole.T @ weight @ whole, of_noise + (weight * gathered).sum()
    if not spectral_radius(whole) < 1:
        return np.inf
    total = (of_start * lyapunov(whole, gathered)).sum() + of_noise
    return float(total / period + np.diag(Qy) @ sensors) if total >= 0 else np.inf
