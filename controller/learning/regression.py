"""The long regression of y(k) on a window of past (u, y). It needs no order, and holds in closed loop."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal, special

from controller.learning.record import BLOCK_ROWS, Record
from protocol.arrays import Array
from protocol.errors import NeedMoreData

RIDGE = 1e-10  # per sample, in scaled units: settles only what the data leave exactly open
EXACT = 1e-6  # a prediction error below this share of the output's steps means noise-free data
SPARE_ROWS = 6
LONGEST_WINDOW = 50
LONGEST_DELAY = 100
LONGEST_REACH = LONGEST_DELAY + 10  # lags of an input in which its dead time is looked for
MOST_DELAY_STATES = 200  # leaves room for the model within a gain's limit on states
MOST_COLUMNS = 160
UNLIKE_CHANCE = 1e-6  # that parts of one record are taken to differ


@dataclass(frozen=True, eq=False)
class Terms:
    """Regressors. Term i is channel[i] of col(u, y), lag[i] samples ago, low-passed with pole[i] (or 0)."""

    channel: np.ndarray
    lag: np.ndarray
    pole: Array

    @classmethod
    def window(cls, depths: list[int], poles: tuple[float, ...] = ()) -> "Terms":
        """Lags 1 to depths[c] of each channel c, newest first, then each channel through each low-pass."""
        channels = range(len(depths))
        terms = [(c, lag, 0.0) for lag in range(1, max(depths) + 1) for c in channels if lag <= depths[c]]
        terms += [(c, 1, pole) for pole in poles for c in channels]
        return cls(*(np.array(column) for column in zip(*terms, strict=True)))

    def __len__(self) -> int:
        return len(self.lag)

    def response(self, z: np.ndarray) -> np.ndarray:
        """Each term's transfer function from its channel, as terms x points."""
        lags = np.cumprod(np.broadcast_to(1 / z, (self.lag.max(), len(z))), axis=0)
        response = lags[self.lag - 1]
        slow = self.pole[self.pole > 0, None]
        response[self.pole > 0] *= (1 - slow) / (1 - slow / z)
        return response


class Columns(NamedTuple):
    past_u: np.ndarray
    past_y: np.ndarray
    past: np.ndarray
    y: np.ndarray
    u: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """The triangular factor of the columns (terms, y(k), u(k)), with any offset taken out."""

    terms: Terms
    factor: Array
    rows: int  # less one for each offset that was fitted
    outputs: int

    @property
    def freedom(self) -> int:
        return self.rows - len(self.terms)

    @property
    def inputs(self) -> int:
        return len(self.factor) - len(self.terms) - self.outputs

    def past_of(self, channels: ArrayLike) -> np.ndarray:
        """The columns that hold the past of these channels of col(u, y)."""
        return np.flatnonzero(np.isin(self.terms.channel, channels))

    @property
    def columns(self) -> Columns:
        m, p, d = self.inputs, self.outputs, len(self.terms)
        past_u, past_y = self.past_of(range(m)), self.past_of(range(m, m + p))
        return Columns(past_u, past_y, np.arange(d), d + np.arange(p), d + p + np.arange(m))

    def news(self, targets: np.ndarray, *given: np.ndarray) -> Array:
        """The spread of what is new in each target column, given those columns and the targets before it."""
        triangle = np.linalg.qr(self.factor[:, np.concatenate([*given, targets])], mode="r")
        return np.asarray(np.abs(np.diag(triangle))[-len(targets) :] / np.sqrt(max(self.rows, 1)))

    def information(self, targets: np.ndarray, added: np.ndarray, *given: np.ndarray) -> float:
        """The logarithm of the factor by which the `added` columns lower the variance of that news."""
        return float(2 * np.log(self.news(targets, *given) / self.news(targets, added, *given)).sum())

    def chance(self, targets: np.ndarray, added: np.ndarray, *given: np.ndarray) -> float:
        """Granger's test: how likely it is that columns of noise would have told as much."""
        statistic = max(self.freedom, 0) * max(self.information(targets, added, *given), 0)
        return float(special.chdtrc(len(targets) * len(added), statistic))

    def differs_from(self, *parts: "Regression") -> bool:
        """Chow's test that the same regression on each part of the rows fits better than on all at once."""
        freedom = sum(part.freedom for part in parts)
        apart = np.linalg.qr(
            np.vstack([part.noise_root() * np.sqrt(part.freedom) for part in parts]), mode="r"
        )
        ratio = np.abs(np.diag(self.noise_root()) / np.diag(apart)) * np.sqrt(self.freedom)
        statistic = 2 * freedom * np.log(ratio).sum()
        return bool(special.chdtrc(self.outputs * (self.freedom - freedom), statistic) < UNLIKE_CHANCE)

    def of_output(self, output: int) -> "Regression":
        """The same regression as if there were no other output."""
        terms, m, d = self.terms, self.inputs, len(self.terms)
        kept = self.past_of([*range(m), m + output])
        factor = np.asarray(np.linalg.qr(self.factor[:, np.r_[kept, d + output, -m:0]], mode="r"))
        own = Terms(np.minimum(terms.channel[kept], m), terms.lag[kept], terms.pole[kept])
        return Regression(own, factor, self.rows, 1)

    def polynomials(self) -> tuple[Array, Array]:
        """A and B in Σ A[i]·y(k − i) = Σ B[i]·u(k − i) + e(k), for terms with no low-pass."""
        m, p = self.inputs, self.outputs
        weights = np.zeros((self.terms.lag.max() + 1, p, m + p))
        weights[self.terms.lag, :, self.terms.channel] = self.coefficients()
        weights[0, :, m:] = -np.eye(p)
        return -weights[:, :, m:], weights[:, :, :m]

    def coefficients(self) -> Array:
        """θ in ŷ(k) = θᵀ·terms(k), as terms x p."""
        d = len(self.terms)
        return linalg.solve_triangular(self.factor[:d, :d], self.factor[:d, d : d + self.outputs])

    def noise_root(self) -> Array:
        """The upper triangle U such that UᵀU is the covariance of the prediction error."""
        outputs = slice(len(self.terms), len(self.terms) + self.outputs)
        return self.factor[outputs, outputs] / np.sqrt(max(self.freedom, 1))


def regress(record: Record, terms: Terms, trusted: np.ndarray | bool = True) -> Regression:
    """Factor the regression block by block, over each `trusted` row whose window crosses no break."""
    m, p = record.u.shape[1], record.y.shape[1]
    channels = np.hstack([record.u, record.y])
    poles = np.unique(terms.pole)
    # The low-passes run on through a break, since a restart would upset them more than a lost sample does.
    bank = np.hstack([signal.lfilter([1 - a], [1, -a], channels, axis=0) if a else channels for a in poles])
    column = np.r_[np.searchsorted(poles, terms.pole) * (m + p) + terms.channel, m : m + p, :m]
    back = column - np.r_[terms.lag, np.zeros(m + p, dtype=int)] * bank.shape[1]
    offsets = np.r_[1.0, poles[poles > 0]]  # a constant, and each low-pass's unknown start
    rows = np.flatnonzero((record.ages() >= terms.lag.max()) & trusted)
    factor = RIDGE * np.sqrt(max(len(rows), 1)) * np.eye(len(offsets) + len(column))
    for start in range(0, len(rows), BLOCK_ROWS):
        part = rows[start : start + BLOCK_ROWS, None]
        block = np.hstack([offsets ** np.minimum(part, 4000), bank.take(part * bank.shape[1] + back)])
        factor = np.linalg.qr(np.vstack([factor, block]), mode="r")
    return Regression(terms, factor[len(offsets) :, len(offsets) :], len(rows) - len(offsets), p)


def rows_by_depth(record: Record, deepest: int) -> np.ndarray:
    """How many rows have a whole window behind them, for each depth from 0 to `deepest`."""
    counts = np.bincount(np.minimum(record.ages(), deepest), minlength=deepest + 1)
    return np.cumsum(counts[::-1])[::-1]


def longest_window(record: Record, rows_per_term: float) -> int:
    """The deepest window that the record can fit; 0 if there is none."""
    m, p = record.u.shape[1], record.y.shape[1]
    depth = np.arange(max(4, min(LONGEST_WINDOW, MOST_COLUMNS // (m + p))) + 1)
    rows = rows_by_depth(record, depth[-1])
    fits = (rows >= rows_per_term * depth * (m + p) + p + SPARE_ROWS) & (rows >= len(record) / 4)
    return int(depth[fits].max(initial=0))


def choose_window(record: Record, most: int = LONGEST_WINDOW) -> tuple[int, bool]:
    """(depth, whether the data are noise-free): the shortest exact window, or else the best by AICc."""
    m, p = record.u.shape[1], record.y.shape[1]
    deepest = min(longest_window(record, 1), most)
    if not deepest:
        raise NeedMoreData(
            f"too few rows: {len(record)} samples in {len(record.stretches())} unbroken stretch(es) cannot "
            f"fit even a first-order model. Record a few hundred samples without gaps."
        )
    covariances, rows = _errors_by_depth(record, deepest)
    steps = np.diff(record.y, axis=0).var(axis=0)
    errors = np.diagonal(covariances, axis1=1, axis2=2)
    exact = (errors < EXACT**2 * steps + (30 * RIDGE) ** 2).all(axis=1)
    if exact.any():
        # A slightly deeper window may still be far better, where a mode is faint but real.
        sharp = (errors < 100 * errors[-1] + (30 * RIDGE) ** 2).all(axis=1)
        return int((exact & sharp).argmax() if (exact & sharp).any() else exact.argmax()) + 1, True
    roomy = max(1, min(longest_window(record, 3), most))
    if roomy < deepest:
        covariances, rows = _errors_by_depth(record, roomy)
    terms = np.arange(1, roomy + 1) * (m + p)
    misfit = np.linalg.slogdet(covariances + 1e-16 * np.eye(p))[1] + p * np.log(1 - terms / rows)
    return int(np.argmin(misfit + p * (rows + terms) / (rows - terms - p - 1))) + 1, False


def _errors_by_depth(record: Record, deepest: int) -> tuple[Array, int]:
    """The unbiased covariance of the prediction error at each depth from 1, and the rows behind it."""
    width, p = record.u.shape[1] + record.y.shape[1], record.y.shape[1]
    fit = regress(record, Terms.window([deepest] * width))
    parts = fit.factor[:, len(fit.terms) : len(fit.terms) + p]
    unexplained = np.cumsum((parts[:, :, None] * parts[:, None])[::-1], axis=0)[::-1]
    terms = np.arange(1, deepest + 1) * width
    return unexplained[terms] / (fit.rows - terms)[:, None, None], fit.rows


def find_delays(record: Record, most: int = LONGEST_REACH) -> tuple[int, ...]:
    """For each input, the leading lags that show no effect on any output: its dead time, or a little more."""
    m, p = record.u.shape[1], record.y.shape[1]
    depth = np.arange(min(most, 2 * MOST_COLUMNS // (m + 1)) + 1)
    own = np.minimum(depth, max(4, 24 // p))
    rows = rows_by_depth(record, depth[-1])
    fits = (rows >= 2.5 * (m * depth + p * own) + SPARE_ROWS) & (rows >= len(record) / 6)
    deepest = int(depth[fits].max(initial=0))
    if deepest < 2:
        return (0,) * m
    # A short window is sharper, so a long one is only for what the short one cannot see.
    for reach in sorted({min(deepest, 16), min(deepest, 48), deepest}):
        silent = _silent_lags(regress(record, Terms.window([reach] * m + [own[reach]] * p)), m)
        if max(silent) < reach - 4:
            break
    return tuple(lags if lags < min(reach, MOST_DELAY_STATES // m) else 0 for lags in silent)


def _silent_lags(fit: Regression, m: int) -> list[int]:
    d, p = len(fit.terms), fit.outputs
    spread = linalg.solve_triangular(fit.factor[:d, :d], np.eye(d))
    theta = fit.coefficients() @ np.linalg.inv(fit.noise_root())
    silent = []
    for channel in range(m):
        own = fit.terms.channel == channel
        # Each lag's own χ² statistic, given that the lags before it are zero.
        scores = linalg.solve_triangular(np.linalg.qr(spread[own].T, mode="r"), theta[own], trans="T")
        surplus = np.cumsum((scores**2).sum(axis=1) - (2 * p + 2))
        silent.append(int(np.argmin(np.r_[0, surplus])))
    return silent


@dataclass(frozen=True)
class Memory:
    """How far back the plant remembers."""

    delays: tuple[int, ...]  # of each input, in samples
    window: int  # lags that matter after the delay
    exact: bool  # whether that window predicts the outputs without error


class Bounds(NamedTuple):
    """The lags that a regression may spend on dead time, and on the window after it."""

    delay: int = LONGEST_REACH
    window: int = LONGEST_WINDOW


def find_memory(record: Record, bounds: Bounds | None = None) -> Memory:
    """The dead times and the window of a scaled record."""
    reach, most = bounds or Bounds()
    delays = find_delays(record, reach)
    if any(delays) and longest_window(shifted := record.delayed(delays), 2) > 1:
        memory = Memory(delays, *choose_window(shifted, most))
        if memory.exact or len(record) > 600:
            return memory
        # A short noise-free record can show a dead time that is not there.
        direct = Memory((0,) * len(delays), *choose_window(record, most))
        return direct if direct.exact else memory
    return Memory((0,) * len(delays), *choose_window(record, most))
