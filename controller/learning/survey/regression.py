"""Fitting one structure of the range model, by the least error of its one-step predictor.

For each output, e = (δ + leak)^drift/C(δ)·(A(δ)·y − B(δ)·force). With a drift of 1 a load may wander, and
with 2 its trend may too. So weather and warm-up are taken as disturbances, and not as modes of the plant.
That error hardly feels the static curve, so the fit also keeps small the load that is left unexplained.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from itertools import cycle

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared
from numpy.polynomial.polynomial import polyroots
from scipy.special import comb

from controller.learning.descent import Trials, damped_step, descend
from controller.learning.left_out import varied_enough
from controller.model.range_model import Curves, LoadTerm, Term
from protocol.arrays import Array

LEAK = 0.005  # per tick
CORNER = 0.75  # of the errors' mean size: a larger one counts only in proportion, in the fit
OUTLIER = 3.75  # the same, in the deviation that is reported
LOAD_WEIGHT = 0.08  # of the logarithm of the load's size, against that of the one-step error
HARMLESS_LOAD = 0.1  # of the force's usual change in a tick
_SPELLS = 16  # of the record, over each of which the load is averaged
_SLOWEST_POLE = 1 - LEAK / 4  # of C
_MOST_STEPS = 25
_SETTLED = 0.3  # of the log-likelihood, in one step
_SETTLED_SHARE = 1e-4  # the same for each reading, if that is more
_ROUGHLY = 10  # times as much, which still tells whether a parameter earns its price
_NUDGE = 1e-6
_KEPT_STEMS = 16

Places = tuple[tuple[int, int], ...]  # in `Curves.terms`


@dataclass(frozen=True, eq=False)
class Data:
    """In the model's units."""

    u: Array
    y: Array
    course: Array  # how far y has come, but for its jumps across gaps
    weight: Array  # of each row's error, from 0 to 1
    readings: float  # how many independent samples that comes to
    loads: Array  # those that are measured

    @cached_property
    def varied_loads(self) -> list[int]:
        return [j for j, load in enumerate(self.loads.T) if varied_enough(load)]

    @cached_property
    def motion(self) -> Array:
        return np.sign(np.diff(self.course, axis=0, prepend=0.0).round(3))

    @cached_property
    def flank(self) -> Array:
        """Where a drive is within its play: ½ while it pushes the output up, and −½ down.

        While the output stands still the drive is on its way across, and gathers speed from rest.
        """
        rows, flank = np.arange(len(self.y)), np.empty(self.y.shape)
        for j, way in enumerate(self.motion.T):
            moves = rows[(way != 0) | (rows == 0)]
            share, move = np.modf(np.interp(rows, moves, rows[: len(moves)]))
            flank[:, j] = np.interp(move + share**2, rows[: len(moves)], way[moves] / 2)
        return flank

    @cached_property
    def stem_of(self) -> Callable[[int, float], Array]:
        """`stem` for input i. A fit asks for the same ones again and again."""
        u = self.u
        return lru_cache(_KEPT_STEMS)(lambda i, travel: stem(u[:, i], travel))

    @cached_property
    def spells(self) -> Array:
        """Rows that each take a smooth mean, times the root of that spell's share of the weight."""
        place = np.linspace(0, _SPELLS + 1, len(self.y)) - np.arange(_SPELLS)[:, None]
        windows = np.sin(np.pi / 2 * np.clip(place, 0, 2)) ** 4
        windows /= windows.sum(axis=1, keepdims=True)
        shares = windows @ self.weight
        return windows * np.sqrt(shares / shares.sum())[:, None]


@dataclass(frozen=True, eq=False)
class Fit:
    curves: Curves
    free: Places  # the terms of the curves that are fitted
    delay: Array | int  # outputs x inputs, or one for all paths
    rows: Array  # for each output: A's coefficients from δ¹ on, B's for each input, C's, and its first state
    order: int
    drift: int = 1
    information: Array | None = None  # the inverse covariance of `parameters`
    cost: float = np.inf  # what the fit has made least, for each reading
    deviation: Array = field(default_factory=lambda: np.zeros(0))  # of each output's error
    errors: Array = field(default_factory=lambda: np.zeros(0))  # rows x outputs

    @property
    def of_c(self) -> slice:
        """C's degree is the order and the drift."""
        return slice(-2 * (self.order + self.drift), -(self.order + self.drift))

    @property
    def parameters(self) -> Array:
        return np.append(self.rows, [self.curves.terms[place] for place in self.free])

    def with_parameters(self, values: Array) -> "Fit":
        terms = self.curves.terms.copy()
        for place, value in zip(self.free, values[self.rows.size :], strict=True):
            terms[place] = value
        rows = values[: self.rows.size].reshape(self.rows.shape)
        return replace(self, rows=rows, curves=self.curves.with_terms(terms))

    def polynomials(self) -> tuple[Array, Array, Array]:
        """(a, b, c): the coefficients from δ⁰ on, without the leading 1 of A and C."""
        n, m = self.order, len(self.curves.paired)
        a = np.zeros((len(self.rows), n))
        a[:, 1:] = self.rows[:, : n - 1]
        return a, self.rows[:, n - 1 : n - 1 + m * n].reshape(-1, m, n), self.rows[:, self.of_c]


@cache
def _to_shift(degree: int) -> Array:
    """From the coefficients of δ⁰, δ¹, … to those of z^degree, …, z⁰."""
    powers = np.arange(degree + 1)
    return comb(powers, powers[::-1, None]) * (-1.0) ** (powers - powers[::-1, None])


def denominator(c: Array) -> Array:
    return _to_shift(len(c)) @ np.append(c, 1.0)


def differences(filtered: Array, degree: int) -> Array:
    """δⁱ/z^degree applied along the last axis, for i from 0 to `degree`, as a new first axis."""
    length = filtered.shape[-1]
    signal = np.concatenate([np.zeros((*filtered.shape[:-1], degree)), filtered], axis=-1)
    columns = np.empty((degree + 1, *filtered.shape))
    for i in range(degree + 1):
        columns[i] = signal[..., :length]
        signal = signal[..., 1:] - signal[..., :-1]
    return columns


@cache
def leak(drift: int) -> Array:
    return np.asarray(np.poly([1 - LEAK] * drift))


def bank(signals: Array, c: Array, order: int) -> Array:
    """δⁱ·(δ + leak)^drift/C on each row of `signals`, for i from 0 to the order."""
    return differences(scipy.signal.lfilter(leak(len(c) - order), denominator(c), signals), order)


def transients(c: Array, length: int) -> Array:
    """Rows that span the predictor's response to its unknown first state."""
    return differences(scipy.signal.lfilter([1.0], denominator(c), np.eye(1, length)[0]), len(c) - 1)


def delayed(u: Array, delay: Array | int) -> Array:
    """`delay` may have a value for each column."""
    rows = np.maximum(np.arange(len(u))[:, None] - np.asarray(delay, dtype=int), 0)
    return np.take_along_axis(u, rows, axis=0) if np.any(delay) else u


def stem(u: Array, travel: float) -> Array:
    """Where an actuator is, if it takes `travel` ticks across its input's span."""
    if not travel:
        return u
    path, step = u.tolist(), 1 / float(travel)
    at = path[0]
    for k, wanted in enumerate(path):
        path[k] = at = at + step if wanted > at + step else at - step if wanted < at - step else wanted
    return np.array(path)


def drives(curves: Curves, data: Data) -> Array:
    """The course of each output on the near side of its play, where the linear system ends."""
    return data.course + curves.play * data.flank if curves.play.any() else data.course


def forces(curves: Curves, delay: Array | int, data: Data) -> Array:
    travel = curves.terms[:, Term.TRAVEL]
    u = np.column_stack([data.stem_of(*one) for one in enumerate(travel)]) if travel.any() else data.u
    force = curves.force(curves.effort(delayed(u, delay)), data.y, data.motion)
    for i, j in np.argwhere(curves.load_terms[:, :, : LoadTerm.PACE].any(axis=2)) if data.loads.size else ():
        (gain, trailing, pace), d = curves.load_terms[i, j], data.loads[:, j]
        followed = d[0] + scipy.signal.lfilter([0.0, pace], [1.0, pace - 1], d - d[0])
        force[:, i] += gain * d + trailing * (followed - d)
    return force


def huber_size(errors: Array, weight: Array, corner: float = CORNER) -> float:
    """An RMS in which a large error counts in proportion, so a jolt or a stuck moment cannot decide it."""
    sizes, total = np.abs(errors), weight.sum()
    limit = corner * (weight @ sizes) / total
    return float(np.sqrt(weight @ np.where(sizes < limit, sizes**2, limit * (2 * sizes - limit)) / total))


def _huber_weight(errors: Array, weight: Array) -> Array:
    limit = CORNER * (weight @ np.abs(errors)) / weight.sum()
    return weight * limit / np.maximum(np.abs(errors), limit)


class _Errors:
    """A fit's errors on the data, and their slopes. What acts on them linearly is solved for at once."""

    def __init__(self, fit: Fit, data: Data) -> None:
        # Each output feels the forces after its own delays, but mostly all share one.
        self._data, self._delays = data, np.atleast_1d(fit.delay)
        self._forces = np.array([forces(fit.curves, delay, data) for delay in self._delays])
        n, rows, self._c = fit.order, fit.rows.copy(), fit.polynomials()[2]
        self._regressors, self._errors = [], []
        linear = np.delete(np.arange(rows.shape[1]), fit.of_c)
        course = drives(fit.curves, data)
        for row, c, y, force in zip(rows, self._c, course.T, cycle(self._forces), strict=False):
            filtered = bank(np.vstack([y, force.T]), c, n)
            by_force = -filtered[:n, 1:].transpose(1, 0, 2).reshape(-1, len(y))
            slopes = np.vstack([filtered[1:n, 0], by_force, transients(c, len(y))])
            errors = filtered[n, 0] + row[linear] @ slopes
            weighted = slopes * _huber_weight(errors, data.weight)
            step = damped_step(weighted @ slopes.T, weighted @ errors)
            row[linear] -= step
            self._errors.append(errors - step @ slopes)
            self._regressors.append((slopes[: -len(c)], slopes[-len(c) :]))
        self._sizes = np.array([huber_size(errors, data.weight) for errors in self._errors])
        self.fit = replace(fit, rows=rows)
        self._loads = self._loads_under(self._forces[:, None])[0]
        self._load_size = np.sqrt(HARMLESS_LOAD**2 + (self._loads**2).sum(axis=0))
        self.cost = float(np.log(self._sizes).sum() + LOAD_WEIGHT * np.log(self._load_size).sum())

    def result(self) -> Fit:
        deviation = np.array([huber_size(errors, self._data.weight, OUTLIER) for errors in self._errors])
        return replace(self.fit, deviation=deviation, cost=self.cost, errors=np.transpose(self._errors))

    def _loads_under(self, forces: Array) -> Array:
        """cases x spells x leads: what must be added to each force to explain the outputs, on average.

        `forces` is delays x cases x rows x inputs.
        """
        (a, b, _), n, spells = self.fit.polynomials(), self.fit.order, self._data.spells.T
        moved, leads = differences(self._data.course.T, n) @ spells, self.fit.curves.leads
        pushed = differences(forces.transpose(0, 1, 3, 2), n)[:n] @ spells
        unexplained = (
            moved[n] + np.einsum("jk,kjs->js", a, moved[:n]) - np.einsum("jik,kjfis->fjs", b, pushed)
        )
        usual_change = np.diff(forces[0][..., leads], axis=1).std(axis=1, keepdims=True)
        return (np.linalg.inv(b[:, leads, 0]) @ unexplained).transpose(0, 2, 1) / usual_change

    def normal_equations(self) -> tuple[Array, Array]:
        fit, data, n = self.fit, self._data, self.fit.order
        moved = np.array([[self._nudged(place, delay) for place in fit.free] for delay in self._delays])
        nudged = (moved - self._forces[:, None]).sum(axis=3) / _NUDGE  # a term moves only its own input's
        size, width = len(fit.parameters), fit.rows.shape[1]
        curvature, gradient, (a, b, _) = np.zeros((size, size)), np.zeros(size), fit.polynomials()
        for j, (e, c, (known, start)) in enumerate(zip(self._errors, self._c, self._regressors, strict=True)):
            by_c = -differences(scipy.signal.lfilter([1.0], denominator(c), e), len(c))[:-1]
            numerators = b[j, [i for i, _ in fit.free]]
            by_terms = -np.einsum("ti,itk->tk", numerators, bank(nudged[j % len(nudged)], c, n)[:n])
            if (play := (fit.curves.paired.index(j), Term.PLAY)) in fit.free:
                by_terms[fit.free.index(play)] = np.append(a[j], 1.0) @ bank(data.flank[:, j], c, n)
            slopes = np.vstack([known, by_c, start, by_terms])
            weighted = slopes * (_huber_weight(e, data.weight) / self._sizes[j] ** 2)
            places = np.r_[j * width : (j + 1) * width, fit.rows.size : size]
            curvature[np.ix_(places, places)] += weighted @ slopes.T
            gradient[places] += weighted @ e
        by_terms = (self._loads_under(moved) - self._loads) / self._load_size / _NUDGE
        weighted, terms = LOAD_WEIGHT * data.weight.sum() * by_terms, slice(fit.rows.size, size)
        curvature[terms, terms] += np.einsum("asi,bsi->ab", weighted, by_terms)
        gradient[terms] += np.einsum("asi,si->a", weighted, self._loads / self._load_size)
        share = data.readings / data.weight.sum()
        return share * curvature, share * gradient

    def _nudged(self, place: tuple[int, int], delay: Array | int) -> Array:
        """The forces, with one term of the curves a little larger."""
        terms = self.fit.curves.terms.copy()
        terms[place] += _NUDGE
        return forces(replace(self.fit.curves, terms=terms), delay, self._data)


def stabilised(c: Array) -> Array:
    """With each root mirrored into the unit circle, and none too slow."""
    poles = 1 + polyroots(np.append(c, 1.0))
    if (size := np.abs(poles)).max() <= _SLOWEST_POLE:
        return c
    poles *= np.minimum(np.minimum(size, 1 / np.maximum(size, 1e-9)), _SLOWEST_POLE) / (size + 1e-300)
    return np.asarray(np.poly(poles - 1).real[:0:-1])


def _with_stable_predictor(fit: Fit) -> Fit:
    rows = fit.rows.copy()
    rows[:, fit.of_c] = [stabilised(c) for c in fit.polynomials()[2]]
    return replace(fit, rows=rows)


def _steps(fit: Fit, curvature: Array, gradient: Array, damping: float, settled: float) -> Iterator[Fit]:
    """The whole step, and then one that leaves C alone, since C may be resting on its bound."""
    of_c = np.zeros(fit.rows.shape, dtype=bool)
    of_c[:, fit.of_c] = True
    for moving in (np.ones(len(gradient), dtype=bool), np.append(~of_c, [True] * len(fit.free))):
        values, step = fit.parameters, damped_step(curvature[moving][:, moving], gradient[moving], damping)
        values[moving] -= step
        # About twice what the step promises. Most of the time would go on steps that promise nothing.
        if settled / 2 < step @ gradient[moving] < np.inf:
            yield _with_stable_predictor(fit.with_parameters(values))


def first_cost(fit: Fit, data: Data) -> float:
    """With only what acts linearly solved for, which is quick."""
    return _Errors(fit, data).cost


def refined(fit: Fit, data: Data, roughly: bool = False) -> Fit:
    settled = max(_SETTLED, _SETTLED_SHARE * data.readings) * (_ROUGHLY if roughly else 1)

    def around(errors: _Errors) -> Trials[_Errors]:
        curvature, gradient = errors.normal_equations()
        if not np.isfinite(curvature).all():
            return lambda _: ()
        errors.fit = origin = replace(errors.fit, information=curvature)
        return lambda damping: (
            _Errors(one, data) for one in _steps(origin, curvature, gradient, damping, settled)
        )

    start = _Errors(replace(fit, information=None), data)
    return descend(start, lambda errors: errors.cost * data.readings, around, _MOST_STEPS, settled).result()
