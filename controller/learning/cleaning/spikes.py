"""Wild readings: those that both the samples before and the samples after contradict.

A disturbance moves the plant, so later readings bear it out. A spike leaves no trace in them.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import spsolve

from controller.learning.record import Record
from controller.learning.regression import SPARE_ROWS, Regression, Terms, find_delays, longest_window, regress
from protocol.arrays import Array

SUSPECT = 5.0  # standard errors from what the other samples imply
WILD = 7.0  # the same, once no suspect has a say in the model
LEAST_SIZE = 0.02  # of the output's spread: anything less is rounding
LEAST_QUANTA = 3.5  # a coarse sensor flickers by a step or two
LONGEST_RUN = 2  # readings in a row; more are taken as the plant's own
NEIGHBOURS = 4  # rows on each side, which the repair must leave well predicted
CALMER = 3.5  # times smaller errors there. Blurring a true step over LONGEST_RUN readings gives 3
KICK_MARGIN = 1.5  # where a kick and a spike explain the errors about as well, it is a spike
LONGEST_WINDOW = 10  # a longer one gains little, and loses more rows to each spike
ROWS_PER_TERM = 4
MOST_ROUNDS = 12


def without_spikes(record: Record) -> Array:
    """Two rows: a record's one output with each spike replaced by its likeliest value, and by how many
    standard errors each reading was a surprise."""
    return np.hstack([_repaired(block) for block in record.blocks()])


def _repaired(record: Record) -> tuple[Array, Array]:
    raw = record.y[:, 0]
    if not (np.ptp(raw) and longest_window(record, ROWS_PER_TERM)):
        return raw, np.zeros(len(raw))
    median = ndimage.median_filter(raw, 2 * LONGEST_RUN + 1, mode="mirror")
    y, suspects = raw, np.zeros(len(raw), dtype=bool)
    for _ in range(MOST_ROUNDS):
        errors, before = _Errors(replace(record, y=y[:, None]), suspects), y
        y = errors.repaired(y, suspects)
        suspects &= errors.stands_out(raw - y, SUSPECT)
        y = np.where(suspects, y, raw)
        scores = np.abs(errors.scores(y)) * ~suspects
        # Many spikes swell the standard error and so hide each other, but hardly move the median score.
        usual = np.clip(1.5 * np.median(scores), 0.5, 1)
        new = scores == ndimage.maximum_filter(scores, 2 * NEIGHBOURS + 1)
        new &= errors.stands_out(scores / errors.precision, SUSPECT * usual)
        if not new.any() and (np.abs(y - before) * errors.precision).max() < 1:
            break
        # A model that was fitted with a spike in the data cannot say what belongs in its place.
        y, suspects = np.where(new, median, y), suspects | new
    ends = [stretch.stop - 1 for stretch in record.stretches()]
    while suspects.any():
        y = errors.repaired(np.where(suspects, y, raw), suspects)
        with_them, without = errors.of(raw) ** 2, errors.of(y) ** 2
        wild = suspects & errors.stands_out(raw - y, WILD) & _calms(with_them, without)
        wild &= ~ndimage.binary_opening(suspects, np.ones(LONGEST_RUN + 1))
        # A start from cold is badly predicted too, but there the first readings agree with each other.
        wild &= ~errors.early | (np.abs(raw - median) > np.abs(raw - y) / 2)
        # Nothing follows the end of a stretch to tell, so there it must dwarf every kick that is known.
        wild[ends] &= with_them[ends] > CALMER**2 * without.max()
        if (wild == suspects).all():
            return y, np.where(wild, np.abs(raw - y) * errors.precision, np.sqrt(without))
        suspects = wild
    return raw, np.abs(errors.of(raw))


def _calms(before: Array, after: Array) -> np.ndarray:
    """Whether the repair explains the squared errors around each row, and as well as a kick would."""
    around = np.arange(len(before))[:, None] + np.arange(2 * NEIGHBOURS + 1)
    raw, left = np.pad(before, NEIGHBOURS)[around], np.pad(after, NEIGHBOURS)[around]
    own = raw[:, NEIGHBOURS : NEIGHBOURS + 2].max(axis=1)  # on the way out, or on the way back
    after_a_kick = np.sort(raw)[:, :-1].sum(axis=1)
    return (own > CALMER**2 * left.max(axis=1)) & (left.sum(axis=1) < KICK_MARGIN * after_a_kick)


class _Errors:
    """The errors of the long regression in standard deviations, as a linear function of the readings."""

    def __init__(self, record: Record, suspects: np.ndarray) -> None:
        scaled, rows, m = record.scaled(), np.arange(len(record)), record.u.shape[1]
        self._y, self._spread = record.y[:, 0], record.scaling()[1][m]
        delays = find_delays(scaled)
        window = min(max(longest_window(record.delayed(delays), ROWS_PER_TERM), 1), LONGEST_WINDOW)
        terms = Terms.window([window + delay for delay in (*delays, 0)])
        depth = np.minimum(record.ages(), terms.lag.max())
        self.early = depth < terms.lag.max()
        # A model that is fitted to its own repairs comes to bear them out.
        trusted = ~self.early & (np.convolve(suspects, np.ones(window + 1))[rows] == 0)
        if trusted.sum() <= ROWS_PER_TERM * len(terms) + SPARE_ROWS:
            trusted = ~self.early
        weights = _ladder(regress(scaled, terms, trusted))[depth]
        past, channel = np.maximum(rows[:, None] - np.r_[terms.lag, 0], 0), np.r_[terms.channel, m]
        values = np.hstack([scaled.u, scaled.y])[past, channel]
        self._errors = (weights * (values - trusted @ values / trusted.sum())).sum(axis=1)
        own = channel == m
        self._slopes = sparse.csc_array(
            (weights[:, own].ravel(), (rows.repeat(own.sum()), past[:, own].ravel()))
        )
        self._norms = np.sqrt(self._slopes.power(2).sum(axis=0)) + 1e-150
        self.precision = self._norms / self._spread  # one over the standard error of each reading's repair
        steps = np.abs(np.diff(self._y))
        self._least = max(
            LEAST_SIZE * self._spread, LEAST_QUANTA * steps.min(where=steps > 0, initial=np.inf)
        )

    def of(self, y: Array) -> Array:
        return np.asarray(self._errors + self._slopes @ ((y - self._y) / self._spread))

    def scores(self, y: Array) -> Array:
        """How far each reading lies from what all the others imply, in standard errors."""
        return np.asarray(self._slopes.T @ self.of(y) / self._norms)

    def stands_out(self, change: Array, standard_errors: float) -> np.ndarray:
        return np.asarray(
            (np.abs(change) * self.precision > standard_errors) & (np.abs(change) > self._least)
        )

    def repaired(self, y: Array, unknown: np.ndarray) -> Array:
        """`y` with the values in the `unknown` places that make the errors least."""
        y, J = y.copy(), self._slopes[:, np.flatnonzero(unknown)]
        if unknown.any():
            normal = sparse.csc_matrix(J.T @ J + 1e-9 * sparse.identity(J.shape[1]))
            y[unknown] -= spsolve(normal, J.T @ self.of(y)) * self._spread
        return y


def _ladder(fit: Regression) -> Array:
    """The weights of (the terms, y) in the error of a row that has each number of rows before it."""
    lags, d = fit.terms.lag, len(fit.terms)
    weights, y = np.zeros((lags.max() + 1, d + 1)), fit.factor[:, d]
    for depth in range(1, len(weights)):
        used = int((lags <= depth).sum())
        weights[depth, :used] = -linalg.solve_triangular(fit.factor[:used, :used], y[:used])
        weights[depth, d] = 1
        weights[depth] *= np.sqrt(max(fit.rows - used, 0)) / np.linalg.norm(y[used:])
    return weights
