"""Wild readings: those that both the samples before and the samples after contradict.

A disturbance moves the plant, so later readings bear it out. A spike leaves no trace in them.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import spsolve

from controller.learning.auto.regression import SPARE_ROWS, Regression, Terms, find_memory, regress
from controller.learning.auto.samples import Units, ages, liveliest
from controller.learning.record import Record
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
MOST_ROWS = 20_000  # a sample of a longer record fits the model well enough
MOST_ROUNDS = 12


def without_spikes(record: Record) -> tuple[Record, int]:
    """The record with each spike replaced by its likeliest value, and how many there were.

    A record with none is returned itself. Raises NeedMoreData if it is too short for any model.
    """
    median = ndimage.median_filter(record.y, (2 * LONGEST_RUN + 1, 1), mode="mirror")
    y, suspects = record.y, np.zeros(record.y.shape, dtype=bool)
    for _ in range(MOST_ROUNDS):
        errors = _Errors(replace(record, y=y), suspects)
        least = np.maximum(LEAST_SIZE * errors.spread, _flicker(y))
        before = y
        if suspects.any():
            y = errors.repaired(y, suspects)
            size = np.abs(record.y - y)
            suspects &= (size * errors.precision > SUSPECT) & (size > least)
            y = np.where(suspects, y, record.y)
        scores = np.abs(errors.scores(y)) * ~suspects
        # Many spikes swell the standard error and so hide each other, but hardly move the median score.
        usual = np.clip(1.5 * np.median(scores, axis=0), 0.5, 1)
        peaks = scores == ndimage.maximum_filter(scores, (2 * NEIGHBOURS + 1, 2 * y.shape[1]))
        new = peaks & (scores > SUSPECT * usual) & (scores > least * errors.precision)
        if not new.any() and (np.abs(y - before) * errors.precision).max() < 1:
            break
        # A model that was fitted with a spike in the data cannot say what belongs in its place.
        y, suspects = np.where(new, median, y), suspects | new
    ends = [stretch.stop - 1 for stretch in record.stretches()]
    while suspects.any():
        y = errors.repaired(np.where(suspects, y, record.y), suspects)
        size = np.abs(record.y - y)
        wild = suspects & (size * errors.precision > WILD) & (size > least)
        wild &= ~ndimage.binary_opening(suspects, np.ones((LONGEST_RUN + 1, 1)))
        # A start from cold is badly predicted too, but there the first readings agree with each other.
        wild[errors.early] &= (np.abs(record.y - median) > size / 2)[errors.early]
        raw, left = ((errors.of(readings) ** 2).mean(axis=1) for readings in (record.y, y))
        rows = np.flatnonzero(wild.any(axis=1))
        wild[rows] &= _calms(raw, left, rows)[:, None]
        # Nothing follows the end of a stretch to tell, so there it must dwarf every kick that is known.
        wild[ends] &= (raw[ends] > CALMER**2 * left.max())[:, None]
        if (wild == suspects).all():
            return replace(record, y=y), int(wild.sum())
        suspects = wild
    return record, 0


def _calms(before: Array, after: Array, rows: np.ndarray) -> np.ndarray:
    """Whether the repair explains the squared errors around each row, and as well as a kick would."""
    around = rows[:, None] + np.arange(2 * NEIGHBOURS + 1)
    raw, left = np.pad(before, NEIGHBOURS)[around], np.pad(after, NEIGHBOURS)[around]
    own = raw[:, NEIGHBOURS : NEIGHBOURS + 2].max(axis=1)  # on the way out, or on the way back
    after_a_kick = np.sort(raw)[:, :-1].sum(axis=1)
    return (own > CALMER**2 * left.max(axis=1)) & (left.sum(axis=1) < KICK_MARGIN * after_a_kick)


def _flicker(y: Array) -> Array:
    """For each output, the change that its resolution alone can explain."""
    steps = np.abs(np.diff(y.astype(float), axis=0))
    return LEAST_QUANTA * steps.min(axis=0, where=steps > 0, initial=np.inf)


class _Errors:
    """The whitened errors of the long regression, as a linear function of the readings.

    A row near the start of a stretch is predicted from as many lags as it has.
    """

    def __init__(self, record: Record, suspects: np.ndarray) -> None:
        self._record, self._units = record, Units.of(record)
        m, p = record.u.shape[1], record.y.shape[1]
        self.spread = self._units.spread[m:]
        scaled = self._units.scale(record)
        memory = find_memory(liveliest(scaled))
        self._reach = min(memory.window, LONGEST_WINDOW)
        terms = Terms.window([self._reach + delay for delay in memory.delays + (0,) * p])
        self._deepest = int(terms.lag.max())
        self._depth = np.minimum(ages(record), self._deepest)
        self.early = np.flatnonzero(self._depth < self._deepest)
        # A model that is fitted to its own repairs comes to bear them out.
        trusted = np.convolve(suspects.sum(axis=1), np.ones(self._reach + 1))[: len(record)] == 0
        enough = (trusted & (self._depth == self._deepest)).sum() > ROWS_PER_TERM * len(terms) + SPARE_ROWS
        trusted |= not enough
        trusted &= np.arange(len(record)) % (1 + len(record) // MOST_ROWS) == 0
        self._weights = _ladder(regress(scaled, terms, trusted))
        whole = np.flatnonzero((self._depth == self._deepest) & trusted)
        channels = self._channels(record.y)
        means = np.array([channels[whole - lag].mean(axis=0) for lag in range(self._deepest + 1)])
        self._centres = np.einsum("lc,dlcp->dp", means, self._weights)
        squares = (self._weights[:, :, m:] ** 2).sum(axis=3)
        information = np.zeros_like(record.y, dtype=float)
        for lag in range(self._reach + 1):
            information[: len(record) - lag] += squares[self._depth[lag:], lag]
        self._root = np.sqrt(information)
        self.precision = self._root / self.spread  # one over the standard error of each reading's repair

    def _channels(self, y: Array) -> Array:
        scaled = self._units.scale(replace(self._record, y=y))
        return np.hstack([scaled.u, scaled.y])

    def of(self, y: Array) -> Array:
        channels, errors = self._channels(y), -self._centres[self._depth]
        early, first = self.early, errors[self.early]
        for lag in range(self._deepest + 1):
            errors[lag:] += channels[: len(y) - lag] @ self._weights[-1, lag]
            first += np.einsum("kc,kcp->kp", channels[early - lag], self._weights[self._depth[early], lag])
        errors[early] = first
        return errors

    def scores(self, y: Array) -> Array:
        """How far each reading lies from what all the others imply, in standard errors."""
        errors, pull = self.of(y), np.zeros_like(y, dtype=float)
        for lag in range(self._reach + 1):
            weights = self._weights[self._depth[lag:], lag, -y.shape[1] :]
            pull[: len(y) - lag] += np.einsum("kcp,kp->kc", weights, errors[lag:])
        return pull / np.maximum(self._root, 1e-300)

    def repaired(self, y: Array, unknown: np.ndarray) -> Array:
        """`y` with the values in the `unknown` places that make the errors least."""
        (rows, outputs), (samples, p) = np.nonzero(unknown), y.shape
        lags = np.arange(self._reach + 1)
        later = np.minimum(rows[:, None] + lags, samples - 1)
        effects = self._weights[self._depth[later], lags, outputs[:, None] - p]
        effects[rows[:, None] + lags >= samples] = 0
        places = (p * later[..., None] + np.arange(p)).ravel()
        columns = np.arange(len(rows)).repeat(len(lags) * p)
        J = sparse.csc_array((effects.ravel(), (places, columns)), (samples * p, len(rows)))
        normal = J.T @ J + 1e-9 * sparse.identity(len(rows))
        y = y.astype(float)
        y[unknown] -= spsolve(normal.tocsc(), J.T @ self.of(y).ravel()) * self.spread[outputs]
        return y


def _ladder(fit: Regression) -> Array:
    """The weights of col(u, y) in the whitened error, as depth x lag x channel x p. Depth 0 has none."""
    terms, p, deepest = fit.terms, fit.outputs, fit.terms.lag.max()
    m = len(fit.factor) - len(terms) - p
    targets = fit.factor[:, len(terms) : len(terms) + p]
    weights = np.zeros((deepest + 1, deepest + 1, m + p, p))
    for depth in range(1, deepest + 1):
        d = int((terms.lag <= depth).sum())
        weights[depth, 0, m:] = np.eye(p)
        weights[depth, terms.lag[:d], terms.channel[:d]] = -linalg.solve_triangular(
            fit.factor[:d, :d], targets[:d]
        )
        noise = np.linalg.qr(targets[d:], mode="r") / np.sqrt(max(fit.rows - d, 1))
        weights[depth] = weights[depth] @ np.linalg.inv(noise)
    return weights
