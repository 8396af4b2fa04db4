"""Choosing the simplest range model that the data support: its order, its dead time and its curves."""

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from controller.learning.survey.regression import (
    LEAK,
    Data,
    Fit,
    bank,
    forces,
    refined,
    transients,
)
from controller.model.range_model import Curves, LoadTerm, Term
from protocol.arrays import Array

HIGHEST_ORDER = 4
DELAYS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 44, 56, 72, 90)
LEAST_GAIN = 0.005  # of the error's variance, for each parameter: a long record shows flaws that do no harm
CANCELLED = 0.15  # of a pole's distance from 1: a zero this near cancels it
SLOW_ZERO, SLOW_ZERO_PRICE = 0.06, 0.1  # per tick; and the share of the error's variance that it must explain
TURNING_PRICE = 0.2  # likewise
_CURVE_POINTS = 12
_BANDWIDTHS = (0.9, 0.4, 0.18, 0.08, 0.035, 0.015)  # per tick, of the filters that give a first guess
_LOAD_SHARE = 0.3  # of such a bandwidth, for the load
_FIRST_TREND = 0.02  # per tick: how fast a load's trend is first taken to change
_SCREENING_STEPS = 6
_FIRST_DEAD_BANDS = (0.05, 0.2)
_FITTED = (LoadTerm.GAIN, LoadTerm.TRAILING)
_LOAD_PACES = (0.4, 1.0, 0.12, 0.04, 0.012)  # the first is assumed while the rest of the model is sought
_NEEDS = {Term.INFLECTION: Term.CURVATURE, Term.STRENGTH_CURVATURE: Term.STRENGTH_SLOPE}

Places = tuple[tuple[int, int], ...]  # in `Curves.terms`


def best_fit(
    data: Data, straight: Curves, terms: tuple[Term, ...], highest_order: int, last: Fit | None = None
) -> Fit:
    """`straight` has no terms yet, and `terms` are those that may be added.

    With `last`, a fit to other rows of the same plant, the search starts from its curves, and is far quicker.
    """
    m = len(straight.paired)
    free = tuple((i, k) for i in range(m) for k in (Term.OFFSET, *range(len(Term), len(Term) + m)))
    for load in data.varied_loads:
        straight.terms[:, straight.load_column(load, LoadTerm.PACE)] = _LOAD_PACES[0]
        free += tuple((i, straight.load_column(load, term)) for i in range(m) for term in _FITTED)
    best = last and _from_the_last(last, data, straight, free, terms, highest_order)
    if best is None or _score(best, data) == np.inf:
        best = _of_any_order(data, straight, free, terms, highest_order)
    for load in data.varied_loads:
        best = _with_best_load(best, data, load)
    return _without_idle_curves(best, data)


def _of_any_order(data: Data, straight: Curves, free: Places, terms: tuple[Term, ...], highest: int) -> Fit:
    best: Fit | None = None
    for order in range(1, highest + 1):
        # A curve that is missing passes for dynamics, and the other way round, so each order has its own.
        guesses = _first_guesses(data, straight, free, order)
        if best is not None and best.free != free:
            guesses += _first_guesses(data, best.curves, best.free, order)
        fit = _improved(_best_of([refined(guess, data) for guess in guesses], data), data, terms)
        best = _best_of([best or fit, fit], data)
        if best is not fit and order > 2:
            break
    assert best
    return best


def _from_the_last(
    last: Fit, data: Data, straight: Curves, free: Places, terms: tuple[Term, ...], highest: int
) -> Fit:
    """It must beat a fresh guess of each order and delay, so that no early choice is locked in."""
    free += tuple(place for place in last.free if place[1] in terms)
    values = straight.terms.copy()
    for place in free:
        values[place] = last.curves.terms[place]
    fits = [refined(replace(last, curves=replace(straight, terms=values), free=free, information=None), data)]
    for order in range(1, highest + 1):
        fits.append(refined(_first_guesses(data, fits[0].curves, free, order)[0], data))
    return _improved(_best_of(fits, data), data, terms)


def _improved(fit: Fit, data: Data, terms: tuple[Term, ...]) -> Fit:
    """With the drift, the delay and the curves that suit its order best."""
    fit = _with_best_delay(_with_best_drift(fit, data), data)
    bent = _with_curves(fit, data, terms)
    return fit if bent is fit else _with_best_delay(bent, data)


def _with_best_load(fit: Fit, data: Data, load: int) -> Fit:
    """At the best pace; or acting as an input does; or not at all."""
    gain, trailing, pace = (fit.curves.load_column(load, term) for term in LoadTerm)
    tried, prompt = [], _with_term(fit, trailing, None)
    for value in _LOAD_PACES[1:]:
        terms = fit.curves.terms.copy()
        terms[:, pace] = value
        tried.append(replace(fit, curves=replace(fit.curves, terms=terms)))
    return _best_of(
        [refined(one, data) for one in (_with_term(prompt, gain, None), prompt, *tried)] + [fit], data
    )


def _best_of(fits: list[Fit], data: Data) -> Fit:
    return min(fits, key=lambda fit: _score(fit, data))


def _score(fit: Fit, data: Data) -> float:
    """Schwarz's criterion, with a floor under the price of a parameter. Lower is better."""
    m = len(fit.rows)
    parameters = m * ((m + 1) * fit.order + fit.noise_order) + 2 * len(fit.free)
    score = fit.misfit(data) + parameters * max(log(data.readings), LEAST_GAIN * data.readings)
    usable = np.isfinite(score) and fit.information is not None
    return score + data.readings * _suspicion(fit) if usable else np.inf


def _suspicion(fit: Fit) -> float:
    """What a model must explain beyond its parameters, for features that are more often false than true."""
    (a, b, _), curves = fit.polynomials(), fit.curves
    # Weather that changes along the route passes for a static curve that turns back.
    rises = np.diff(curves.holding(np.linspace(curves.extent[0], curves.extent[1], _CURVE_POINTS)), axis=0)
    price = TURNING_PRICE * ((rises.min(axis=0) < 0) & (rises.max(axis=0) > 0)).sum()
    # A slow zero, and more so one on top of a pole, is mostly a disturbance that passes for a mode.
    for i, j in enumerate(fit.curves.paired):
        restoring = fit.curves.terms[i, len(Term) + j] * b[j, i]
        poles, zeros = np.roots(np.r_[1.0, (a[j] + restoring)[::-1]]), np.roots(b[j, i, ::-1])[:, None]
        cancelled = np.abs(zeros - poles) < CANCELLED * np.minimum(np.abs(poles), 1) + LEAK
        if cancelled.any() or (np.abs(zeros) < LEAK).any():
            return np.inf
        price += SLOW_ZERO_PRICE * (np.abs(zeros) < SLOW_ZERO).sum()
    return float(price)


def _with_best_drift(fit: Fit, data: Data) -> Fit:
    if fit.noise_order > fit.order + 1:
        return fit
    c = np.array([np.convolve(np.r_[c, 1.0], [_FIRST_TREND, 1.0])[:-1] for c in fit.polynomials()[2]])
    rows = np.hstack([fit.rows[:, : fit.of_c.start], c, np.zeros_like(c)])
    return _best_of([fit, refined(replace(fit, rows=rows), data)], data)


def _with_best_delay(fit: Fit, data: Data) -> Fit:
    for direction in (-1, 1):
        while 0 <= (delay := fit.delay + direction * (1 + fit.delay // 12)) <= DELAYS[-1]:
            moved = refined(replace(fit, delay=delay), data)
            # A longer delay must earn its states.
            if not _score(moved, data) + direction < _score(fit, data):
                break
            fit = moved
    return fit


def _first_guesses(data: Data, curves: Curves, free: Places, order: int) -> list[Fit]:
    """Least squares behind fixed filters: the best filter for each delay, and the best delays first."""
    (length, m), n = data.y.shape, order
    delays = [delay for delay in DELAYS if delay <= length / 4]
    pushes = np.hstack([forces(curves, delay, data) for delay in delays]).T
    root_weight = np.sqrt(data.weight)
    found: dict[int, tuple[Array, Array, Array]] = {}
    for bandwidth in _BANDWIDTHS:
        c = np.poly([-bandwidth] * n + [-_LOAD_SHARE * bandwidth])[:0:-1].astype(float)
        own = (
            bank(np.vstack([(data.y - data.y[0]).T, np.ones(length), (data.loads - data.loads[0]).T]), c, n)
            * root_weight
        )
        by_force, start = -bank(pushes, c, n)[:n] * root_weight, transients(c, length) * root_weight
        solved = [_least_squares(own[n, j], [own[1:n, j], start, own[0]], by_force, m) for j in range(m)]
        for index, delay in enumerate(delays):
            deviation = np.array([sizes[index] for _, sizes in solved])
            if delay not in found or deviation.prod() < found[delay][0].prod():
                found[delay] = deviation, np.array([values[index] for values, _ in solved]), c
    ranked = sorted(found, key=lambda delay: found[delay][0].prod())[:2]
    return [_as_fit(data, Fit(curves, free, d, np.zeros(0), n, found[d][0]), *found[d][1:]) for d in ranked]


def _least_squares(target: Array, shared: list[Array], by_force: Array, m: int) -> tuple[Array, Array]:
    """For each delay: the factors of the shared rows and then of its forces, and the size of what is left."""
    common = np.vstack(shared)
    scale = np.linalg.norm(common, axis=1) + 1e-150
    n, _, length = by_force.shape
    rows = np.vstack([target, by_force.transpose(1, 0, 2).reshape(-1, length)])
    explained = np.linalg.lstsq(common.T / scale, rows.T, rcond=1e-12)[0].T / scale
    rows = rows - explained @ common
    pushes = rows[1:].reshape(-1, m * n, length)
    size = np.linalg.norm(pushes, axis=2, keepdims=True) + 1e-150
    unit = pushes / size
    gram = unit @ unit.transpose(0, 2, 1) + 1e-10 * np.eye(m * n)
    b = -(np.linalg.solve(gram, unit @ rows[0][:, None]) / size)[..., 0]
    left = rows[0] + np.einsum("di,dik->dk", b, pushes)
    others = -explained[0] - np.einsum("di,dic->dc", b, explained[1:].reshape(len(b), m * n, -1))
    return np.hstack([others, b]), np.linalg.norm(left, axis=1) + 1e-150


def _as_fit(data: Data, blank: Fit, values: Array, c: Array) -> Fit:
    """The regression let the outputs, a constant and the loads act directly, and not through B."""
    m, n = len(values), blank.order
    a, start, direct, b = np.split(values, np.cumsum([n - 1, n + 1, m + 1 + data.loads.shape[1]]), axis=1)
    b = b.reshape(m, m, n)
    through_b = np.linalg.lstsq(b[:, :, 0], direct, rcond=None)[0]
    slopes, terms = through_b[:, :m], blank.curves.terms.copy()
    terms[:, len(Term) : len(Term) + m] += slopes
    for load in data.varied_loads:
        terms[:, blank.curves.load_column(load, LoadTerm.GAIN)] -= through_b[:, m + 1 + load]
        terms[:, Term.OFFSET] -= through_b[:, m + 1 + load] * data.loads[0, load]
    terms[:, Term.OFFSET] += through_b[:, m] - slopes @ data.y[0]
    a = a - np.einsum("jik,ij->jk", b[:, :, 1:], slopes)
    rows = np.hstack([a, b.reshape(m, -1), np.tile(c, (m, 1)), start])
    return replace(blank, curves=replace(blank.curves, terms=terms), rows=rows)


def _has(fit: Fit, term: Term) -> bool:
    return (0, term) in fit.free


def _with_term(fit: Fit, term: int, value: float | None) -> Fit:
    """With the term free to move from `value` on every input, or with None taken out."""
    terms = fit.curves.terms.copy()
    terms[:, term] = value or 0.0
    free = tuple(place for place in fit.free if place[1] != term)
    free += () if value is None else tuple((i, term) for i in range(len(terms)))
    return replace(fit, curves=replace(fit.curves, terms=terms), free=free, information=None)


def _one_term_more(fit: Fit, terms: tuple[Term, ...]) -> Iterator[Fit]:
    for term in terms:
        if not _has(fit, term) and _has(fit, _NEEDS.get(term, Term.OFFSET)):
            for value in _FIRST_DEAD_BANDS if term is Term.DEAD_BAND else (0.0,):
                yield _with_term(fit, term, value)


def _with_curves(fit: Fit, data: Data, terms: tuple[Term, ...]) -> Fit:
    while tried := [refined(more, data, _SCREENING_STEPS) for more in _one_term_more(fit, terms)]:
        best = _best_of(tried, data)
        best = _best_of([best, refined(best, data)], data)
        if not _score(best, data) < _score(fit, data):
            break
        fit = best
    return fit


def _without_idle_curves(fit: Fit, data: Data) -> Fit:
    for term in reversed(list(Term)[1:]):
        needed = any(_has(fit, other) for other, base in _NEEDS.items() if base is term)
        if _has(fit, term) and not needed:
            fit = _best_of([refined(_with_term(fit, term, None), data), fit], data)
    return fit
