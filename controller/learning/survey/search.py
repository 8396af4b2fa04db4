"""Choosing the simplest range model that the data support: its order, its dead time and its curves."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from math import log

import numpy as np

from controller.learning.descent import damped_step
from controller.learning.survey.regression import (
    LEAK,
    Data,
    Fit,
    Places,
    bank,
    drives,
    first_cost,
    forces,
    refined,
    transients,
)
from controller.model.range_model import Curves, LoadTerm, Term
from protocol.arrays import Array

HIGHEST_ORDER = 4
DELAYS = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 34, 44, 56, 72, 90)
MOST_LATER = 100  # ticks by which all the paths together may trail the quickest: each is a state
OWN_DELAY_GAIN = 0.05  # of the error's variance, which a path's own delay must take off a first guess
LEAST_GAIN = 0.005  # of the error's variance, for each parameter: a long record shows flaws that do no harm
CANCELLED = 0.15  # of a pole's distance from 1: a zero this near cancels it
SLOW_ZERO, SLOW_ZERO_PRICE = 0.06, 0.1  # per tick; and the share of the error's variance that it must explain
TURNING_PRICE, UNSTABLE_PRICE = 0.2, 0.02  # likewise
RUNS_AWAY = 1.001  # a tick: a pole nearer to 1 may as well be an integrator's
_CURVE_POINTS = 12
_BANDWIDTHS = (0.9, 0.4, 0.18, 0.08, 0.035, 0.015)  # per tick, of the filters that give a first guess
_LOAD_SHARE = 0.3  # of such a bandwidth, for the load
_FIRST_TREND = 0.02  # per tick: how fast a load's trend is first taken to change
_FIRST_DEAD_BANDS = (0.05, 0.2)
_FLAWS = (Term.SATURATION, Term.TRAVEL, Term.PLAY)  # are tried on one input at a time
_FIRST_WIDTHS, _FIRST_PLAY = (0.12, 0.25, 0.5), 0.003  # of the band in which an input acts; in spans
_TRAVELS = np.geomspace(3, 700, 32)  # ticks
_PROMISING = 1.1  # times the error without a flaw: a start that does worse is not worth refining
_FITTED = (LoadTerm.GAIN, LoadTerm.TRAILING)
_LOAD_PACES = (0.4, 1.0, 0.12, 0.04, 0.012)  # the first is assumed while the rest of the model is sought
_OF_ANY_INPUT = (Term.STRENGTH_SLOPE, Term.STRENGTH_CURVATURE, Term.INPUT_CURVATURE, Term.DEAD_BAND)
_NEEDS = {Term.INFLECTION: Term.CURVATURE, Term.STRENGTH_CURVATURE: Term.STRENGTH_SLOPE}

Solver = Callable[[Array], tuple[float, Array]]  # `_least_squares`, for each input's chosen candidate


def best_fit(
    data: Data, straight: Curves, terms: tuple[Term, ...], highest_order: int, last: Fit | None, final: bool
) -> Fit:
    """`straight` has no terms yet, and `terms` are those that may be added.

    With `last`, a fit to other rows of the same plant, the search starts from its curves, and is far quicker.
    """
    leads, orders = straight.leads, range(1, highest_order + 1)
    free = tuple((i, k) for i in leads for k in (Term.OFFSET, *range(len(Term), len(Term) + len(leads))))
    for load in data.varied_loads:
        straight.terms[:, straight.load_column(load, LoadTerm.PACE)] = _LOAD_PACES[0]
        free += tuple((i, straight.load_column(load, term)) for i in leads for term in _FITTED)
    best = last and _improved(_resumed(last, data, straight, free, terms, orders), data, terms)
    if best is not None and _score(best, data) < np.inf:
        # An early mode may stand in for the curves, so in the end the order below is sought in full.
        orders = range(max(best.order - 1, 1), best.order if final else 0)
    for order in orders:
        # A curve that is missing passes for dynamics, and the other way round, so each order has its own.
        guesses = _first_guesses(data, straight, free, order)
        if best is not None and best.free != free:
            guesses += _first_guesses(data, best.curves, best.free, order)
        fit = _improved(_best_of([refined(guess, data) for guess in guesses], data), data, terms)
        best = _best_of([best or fit, fit], data)
        if best is not fit and order > 2:
            break
    assert best
    while (flawed := _better(best, data, _one_flaw_more(terms, best, data))) is not best:
        best = _improved(_with_best_order(flawed, data, range(1, highest_order + 1)), data, terms)
    for load in data.varied_loads:
        best = _best_of([*(refined(one, data) for one in _other_loads(best, load)), best], data)
    best = _climbed(best, data, _one_term_fewer)
    return _settling(best, data) if final else best


def _settling(fit: Fit, data: Data) -> Fit:
    """A static curve that drives an output away must earn that slope. Else the output merely integrates."""
    for i, j in enumerate(fit.curves.paired):
        if fit.curves.slopes[i, j] * fit.polynomials()[1][j, i, 0] < 0:
            fit = _better(fit, data, [_with_term(fit, len(Term) + j, None)])
    return fit


def _resumed(
    last: Fit, data: Data, straight: Curves, free: Places, terms: tuple[Term, ...], orders: range
) -> Fit:
    free += tuple(place for place in last.free if place[1] in terms)
    values = straight.terms.copy()
    for place in free:
        values[place] = last.curves.terms[place]
    fit = refined(replace(last, curves=replace(straight, terms=values), free=free), data)
    return _with_best_order(fit, data, orders)


def _with_best_order(fit: Fit, data: Data, orders: range) -> Fit:
    """It must beat a fresh guess of each order and delay, so that no early choice is locked in."""
    return _better(fit, data, (_first_guesses(data, fit.curves, fit.free, order)[0] for order in orders))


def _improved(fit: Fit, data: Data, terms: tuple[Term, ...]) -> Fit:
    """With the drift, the delay and the curves that suit its order best."""
    if fit.drift == 1:
        c = np.array([np.convolve(np.r_[c, 1.0], [_FIRST_TREND, 1.0])[:-1] for c in fit.polynomials()[2]])
        trending = replace(fit, rows=np.hstack([fit.rows[:, : fit.of_c.start], c, np.zeros_like(c)]), drift=2)
        fit = _best_of([fit, refined(trending, data)], data)
    fit = _with_best_delay(fit, data)
    bent = _climbed(fit, data, partial(_one_term_more, terms))
    return fit if bent is fit else _with_best_delay(bent, data)


def _with_best_delay(fit: Fit, data: Data) -> Fit:
    """Paths that share a delay are moved together."""
    for paths, direction in product([np.equal(fit.delay, one) for one in np.unique(fit.delay)], (-1, 1)):
        while _is_possible(delay := fit.delay + paths * direction * (1 + np.asarray(fit.delay) // 12)):
            moved = refined(replace(fit, delay=delay), data)
            # A longer delay must earn its states.
            if not _score(moved, data) + direction < _score(fit, data):
                break
            fit = moved
    return fit


def _is_possible(delay: Array) -> bool:
    return bool(delay.min() >= 0 and delay.max() <= DELAYS[-1] and (delay - delay.min()).sum() <= MOST_LATER)


def _climbed(fit: Fit, data: Data, changes: Callable[[Fit], Iterable[Fit]]) -> Fit:
    while (better := _better(fit, data, changes(fit))) is not fit:
        fit = better
    return fit


def _better(fit: Fit, data: Data, rivals: Iterable[Fit]) -> Fit:
    """Or else `fit` itself. Only the most promising rival is refined to the end."""
    if not (tried := [refined(rival, data, roughly=True) for rival in rivals]):
        return fit
    return _best_of([fit, best := _best_of(tried, data), refined(best, data)], data)


def _best_of(fits: list[Fit], data: Data) -> Fit:
    return min(fits, key=lambda fit: _score(fit, data))


def _score(fit: Fit, data: Data) -> float:
    """Schwarz's criterion, with a floor under the price of a parameter. Lower is better."""
    (h, m, n), own_delays = fit.polynomials()[1].shape, len(np.unique(fit.delay)) - 1
    parameters = h * ((m + 2) * n + fit.drift) + 2 * len(fit.free) + own_delays
    score = 2 * data.readings * fit.cost + parameters * max(log(data.readings), LEAST_GAIN * data.readings)
    usable = np.isfinite(score) and fit.information is not None
    return score + data.readings * _suspicion(fit) if usable else np.inf


def _suspicion(fit: Fit) -> float:
    """What a model must explain beyond its parameters, for features that are more often false than true."""
    (a, b, _), curves = fit.polynomials(), fit.curves
    # Weather that changes along the route passes for a static curve that turns back.
    rises = np.diff(curves.holding(np.linspace(curves.extent[0], curves.extent[1], _CURVE_POINTS)), axis=0)
    price = TURNING_PRICE * ((rises.min(axis=0) < 0) & (rises.max(axis=0) > 0)).sum()
    # A slow zero, and more so one on top of a pole, is mostly a disturbance that passes for a mode.
    for i in curves.leads:
        j = curves.paired[i]
        poles = np.roots(np.r_[1.0, (a[j] + curves.slopes[i, j] * b[j, i])[::-1]])
        # One input's zeros may well hide the lags of another.
        own = [np.roots(path[::-1])[:, None] for path in b[j, np.equal(curves.paired, j)]]
        near = CANCELLED * np.minimum(np.abs(poles), 1) + LEAK
        cancelled = np.all([(np.abs(zeros - poles) < near).any(axis=0) for zeros in own], axis=0)
        if cancelled.any() or any((np.abs(zeros) < LEAK).any() for zeros in own):
            return np.inf
        price += SLOW_ZERO_PRICE * min((np.abs(zeros) < SLOW_ZERO).sum() for zeros in own)
        price += UNSTABLE_PRICE * (np.abs(1 + poles) > RUNS_AWAY).any()
    return float(price)


def _first_guesses(data: Data, curves: Curves, free: Places, n: int) -> list[Fit]:
    """Least squares of order n behind fixed filters: the two best delays, each behind its best filter.

    Before them comes a guess with a delay for each path, if that is clearly better.
    """
    length, m = data.u.shape
    delays = np.array([delay for delay in DELAYS if delay <= length / 4])
    pushes = np.hstack([forces(curves, delay, data) for delay in delays]).T
    found: dict[int | None, tuple[float, Array | int, Array, Array]] = {}

    def note(key: int | None, chosen: np.ndarray | int, solved: list[tuple[float, Array]], c: Array) -> None:
        sizes, values = zip(*solved, strict=True)
        if key not in found or np.prod(sizes) < found[key][0]:
            found[key] = np.prod(sizes), delays[chosen], np.array(values), c

    for c, solvers in _regressions(data, curves, pushes, n, _BANDWIDTHS):
        for k in range(len(delays)):
            note(k, k, [solve(np.full(m, k)) for solve in solvers], c)
        if m > 1:
            best = min(range(len(delays)), key=lambda k: found[k][0])
            chosen = np.array([own_delays(solve, np.full(m, best), len(delays)) for solve in solvers])
            if np.ptp(chosen) and _is_possible(delays[chosen]):
                note(None, chosen, [solve(row) for solve, row in zip(solvers, chosen, strict=True)], c)
    ranked = sorted(found.values(), key=lambda one: one[0])[: 2 + (None in found)]
    return [_as_fit(data, Fit(curves, free, one[1], np.zeros(0), n), *one[2:]) for one in ranked]


def _regressions(
    data: Data, curves: Curves, pushes: Array, n: int, bandwidths: Iterable[float]
) -> Iterator[tuple[Array, list[Solver]]]:
    """(a filter's C, a solver for each output). `pushes` has each candidate's forces, as rows."""
    length, m = data.u.shape
    levels = np.column_stack([data.y - data.y[0], np.ones(length), data.loads - data.loads[0]]).T
    for bandwidth in bandwidths:
        c = np.poly([-bandwidth] * n + [-_LOAD_SHARE * bandwidth])[:0:-1].astype(float)
        by_force = -bank(pushes, c, n)[:n].transpose(1, 0, 2).reshape(-1, length)
        shared, solvers = np.vstack([transients(c, length), bank(levels, c, n)[0]]), list[Solver]()
        columns = n - 1 + len(shared) + np.arange(len(by_force)).reshape(-1, m, n)
        for own in bank(drives(curves, data).T, c, n).transpose(1, 0, 2):
            rows = np.vstack([own[1:n], shared, by_force, own[n]])
            solvers.append(partial(_least_squares, (rows * data.weight) @ rows.T, columns))
        yield c, solvers


def own_delays(solve: Solver, chosen: np.ndarray, count: int) -> np.ndarray:
    """For each input, which of `count` delays suits one output best. They are moved one at a time."""
    for i in (*range(len(chosen)), *range(len(chosen) - 1)):
        trials = np.where(np.arange(len(chosen)) == i, np.arange(count)[:, None], chosen)
        sizes = [solve(trial)[0] for trial in trials]
        chosen = trials[np.argmin(sizes)] if min(sizes) < (1 - OWN_DELAY_GAIN) * sizes[chosen[i]] else chosen
    return chosen


def _least_squares(gram: Array, columns: np.ndarray, chosen: np.ndarray) -> tuple[float, Array]:
    """(the square of what is left, the factors) when rows are added to the last.

    They are those before `columns`, which is delays x inputs x n, and those of each input's `chosen` delay.
    """
    used = np.r_[: columns.min(), columns[chosen, np.arange(len(chosen))].ravel()]
    factors = -damped_step(gram[used][:, used], gram[used, -1])
    return max(gram[-1, -1] + factors @ gram[used, -1], 1e-150), factors


def _as_fit(data: Data, blank: Fit, values: Array, c: Array) -> Fit:
    """The regression let the outputs, a constant and the loads act directly, and not through B."""
    h, n, leads, curves = len(values), blank.order, blank.curves.leads, blank.curves
    a, start, direct, b = np.split(values, np.cumsum([n - 1, n + 1, h + 1 + data.loads.shape[1]]), axis=1)
    b, through_b = b.reshape(h, -1, n), np.zeros((len(curves.paired), direct.shape[1]))
    through_b[leads] = np.linalg.lstsq(b[:, leads, 0], direct, rcond=None)[0]
    slopes, terms = through_b[:, :h], curves.terms.copy()
    terms[:, len(Term) : len(Term) + h] += slopes
    for load in data.varied_loads:
        terms[:, curves.load_column(load, LoadTerm.GAIN)] -= through_b[:, h + 1 + load]
        terms[:, Term.OFFSET] -= through_b[:, h + 1 + load] * data.loads[0, load]
    terms[:, Term.OFFSET] += through_b[:, h] - slopes @ data.y[0]
    a = a - np.einsum("jik,ij->jk", b[:, :, 1:], slopes)
    rows = np.hstack([a, b.reshape(h, -1), np.tile(c, (h, 1)), start])
    return replace(blank, curves=replace(curves, terms=terms), rows=rows)


def _with_term(fit: Fit, term: int, value: float | None, fitted: bool = True) -> Fit:
    """With the term at `value` on every input that can have it, or with None taken out."""
    inputs = range(len(fit.curves.terms)) if term in _OF_ANY_INPUT else fit.curves.leads
    for i in inputs:
        fit = _with_place(fit, (i, term), value, fitted)
    return fit


def _with_place(fit: Fit, place: tuple[int, int], value: float | None, fitted: bool = True) -> Fit:
    terms = fit.curves.terms.copy()
    terms[place] = value or 0.0
    free = tuple(one for one in fit.free if one != place) + (place,) * (fitted and value is not None)
    return replace(fit, curves=replace(fit.curves, terms=terms), free=free)


def _one_term_more(terms: tuple[Term, ...], fit: Fit) -> Iterator[Fit]:
    for term in (term for term in terms if term not in _FLAWS):
        if (0, term) not in fit.free and (0, _NEEDS.get(term, Term.OFFSET)) in fit.free:
            for value in _FIRST_DEAD_BANDS if term is Term.DEAD_BAND else (0.0,):
                yield _with_term(fit, term, value)


def _one_flaw_more(terms: tuple[Term, ...], fit: Fit, data: Data) -> Iterator[Fit]:
    """Most rigs have none, so only a start that shows promise is given."""
    for place in product(range(data.u.shape[1]), (term for term in terms if term in _FLAWS)):
        if place in fit.free:
            continue
        (i, term), starts = place, []
        if term is Term.TRAVEL:
            yield from _with_travel(fit, data, i)
        elif term is Term.SATURATION:
            straight = _with_term(fit, Term.INPUT_CURVATURE, None)  # a bend may have stood in for it
            corners = fit.curves.terms[i, Term.DEAD_BAND] + np.array(_FIRST_WIDTHS)
            starts = [_with_place(straight, place, 1 / corner) for corner in corners]
        elif i in fit.curves.leads:
            starts = [_with_place(fit, place, _FIRST_PLAY)]
        costs = [first_cost(start, data) for start in starts]
        if starts and min(costs) < fit.cost + log(_PROMISING):
            yield starts[np.argmin(costs)]


def _with_travel(fit: Fit, data: Data, i: int) -> list[Fit]:
    """A fresh guess with the time that input i's actuator takes to travel, if any stands out.

    A lag passes for a slow actuator, and only a time near the right one does better. So many are tried.
    """
    slow = [_with_place(fit, (i, Term.TRAVEL), ticks) for ticks in _TRAVELS]
    m, j = data.u.shape[1], fit.curves.paired[i]
    delay = np.broadcast_to(fit.delay, (len(fit.rows), m))[j]
    pushes = np.hstack([forces(one.curves, delay, data) for one in slow]).T
    filters = _regressions(data, fit.curves, pushes, fit.order, _BANDWIDTHS[1:4])
    sizes = np.min([[solve[j](np.full(m, k))[0] for k in range(len(slow))] for _, solve in filters], axis=0)
    dips = [k for k in range(1, len(slow) - 1) if sizes[k] < min(sizes[k - 1], sizes[k + 1])]
    if not dips or sizes[k := min(dips, key=sizes.__getitem__)] > _PROMISING**2 * sizes[0]:
        return []
    return _first_guesses(data, slow[k].curves, slow[k].free, fit.order)[:1]


def _one_term_fewer(fit: Fit) -> list[Fit]:
    present = {term for term in list(Term)[1:] if (0, term) in fit.free and term not in _FLAWS}
    fewer = [_with_term(fit, term, None) for term in sorted(present - {_NEEDS.get(term) for term in present})]
    return fewer + [_with_place(fit, place, None) for place in fit.free if place[1] in _FLAWS]


def _other_loads(fit: Fit, load: int) -> list[Fit]:
    """With no effect; acting as an input does; and at each other pace."""
    gain, trailing, pace = (fit.curves.load_column(load, term) for term in LoadTerm)
    prompt = _with_term(fit, trailing, None)
    paced = [_with_term(fit, pace, other, fitted=False) for other in _LOAD_PACES[1:]]
    return [_with_term(prompt, gain, None), prompt, *paced]
