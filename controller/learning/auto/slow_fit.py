"""The fit behind a slow sensor: the plant moves at every sample, and is seen only at the readings.

A fit to smoothed readings, or to the mean input between them, takes the inputs' quick moves for noise.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from controller.learning.auto.model import Model, prediction_errors, whitener
from controller.learning.auto.refine import Fit
from controller.learning.auto.search import Search
from controller.learning.cleaning.sensors import thinned
from controller.learning.record import Record
from controller.learning.regression import Memory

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
