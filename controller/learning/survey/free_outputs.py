"""The model of each free output, which is fitted once the held outputs have theirs. See docs/learning.md.

    A(δ)·y = B(δ)·(effort, after its delays) + D(δ)·the held outputs + c

The held outputs carry what a load does to the rig, so this holds under loads that a survey never saw.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from math import log
from typing import NamedTuple

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared

from controller.learning.descent import Trials, damped_step, descend, posterior_axes
from controller.learning.survey.brief import Brief, SurveyRecord
from controller.learning.survey.estimate import Estimate, nearness
from controller.learning.survey.readings import Readings, cleaned
from controller.learning.survey.regression import (
    OUTLIER,
    bank,
    delayed,
    denominator,
    differences,
    huber_size,
    stabilised,
    stem,
    transients,
)
from controller.learning.survey.search import DELAYS, HIGHEST_ORDER, MOST_LATER
from controller.model.plant import Plant, Sensors, flattened, shaped_like
from controller.model.range_model import DOUBT, USUAL_SHARE
from protocol.arrays import Array
from protocol.errors import Unanswered

LEAST_GAIN = 0.05  # of the error's variance, for each parameter: more modes would only repeat the held ones
UNSTABLE_PRICE = 0.1  # likewise, for a model that does not come to rest
TELLING = 60.0  # of the deviance: far more than chance gives a dozen parameters
_BANDWIDTHS, _LOAD_SHARE = (0.9, 0.3, 0.1, 0.03), 0.1  # of the filters that give a first guess
_FADE = 0.2  # spans beyond the zone, at which a row counts a quarter
_STEPS, _SETTLED = 12, 1.0


class _Signals(NamedTuple):
    """In spans."""

    y: Array
    effort: Array
    held: Array
    weight: Array


class _Fit(NamedTuple):
    c: Array
    delay: Array  # m
    settles: bool  # whether A is made to
    values: Array  # the coefficients of A, and of B and D for each signal; c; and the predictor's first state
    rows: Array  # the errors' slopes by those
    errors: Array
    size: float

    @property
    def order(self) -> int:
        return len(self.c) - 1

    @property
    def falls(self) -> bool:
        a = self.values[: self.order]
        return not (self.settles or stabilised(a) is a)


def _solved(signals: _Signals, c: Array, delay: Array, settles: bool = False) -> _Fit:
    """By least squares on e = (δ + leak)/C·(A·y − B·effort − D·held − c)."""
    n, length, weight = len(c) - 1, len(signals.y), signals.weight
    known = np.column_stack([signals.y, -delayed(signals.effort, delay), -signals.held, -np.ones(length)])
    filtered = bank(known.T, c, n)
    lagged = filtered[:n, :-1].transpose(1, 0, 2).reshape(-1, length)
    rows = np.vstack([lagged, filtered[0, -1], transients(c, length)])
    gram, slope = (weighted := rows * weight) @ rows.T, weighted @ filtered[n, 0]
    values = -damped_step(gram, slope)
    if settles:
        values[:n] = stabilised(values[:n])
        values[n:] = -damped_step(gram[n:, n:], slope[n:] + gram[n:, :n] @ values[:n])
    errors = filtered[n, 0] + values @ rows
    return _Fit(c, delay, settles, values, rows, errors, float(np.sqrt(weight @ errors**2 / weight.sum())))


def _deviance(signals: _Signals, fit: _Fit) -> float:
    return float(2 * signals.weight.sum() * np.nan_to_num(np.log(fit.size), nan=np.inf))


def _refined(signals: _Signals, fit: _Fit) -> _Fit:
    def around(fit: _Fit) -> Trials[_Fit]:
        by_c = -differences(scipy.signal.lfilter([1.0], denominator(fit.c), fit.errors), len(fit.c))[:-1]
        weighted = (rows := np.vstack([by_c, fit.rows])) * signals.weight
        gram, slope = weighted @ rows.T, weighted @ fit.errors

        def trials(damping: float) -> Iterator[_Fit]:
            c = stabilised(fit.c - damped_step(gram, slope, damping)[: len(fit.c)])
            yield _solved(signals, c, fit.delay, fit.settles)

        return trials

    return descend(fit, partial(_deviance, signals), around, _STEPS, _SETTLED)


def _best_fit(signals: _Signals, delays: list[int]) -> _Fit:
    m, readings = signals.effort.shape[1], signals.weight.sum()
    fits: list[_Fit] = []

    def score(fit: _Fit) -> float:
        price = len(fit.values) * max(log(readings), LEAST_GAIN * readings) + fit.delay.sum()
        return float(_deviance(signals, fit) + price + UNSTABLE_PRICE * readings * fit.falls)

    for n in range(1, HIGHEST_ORDER + 1):
        filters = [np.poly([-one] * n + [-_LOAD_SHARE * one])[:0:-1].astype(float) for one in _BANDWIDTHS]
        start = fits[-1].delay if fits else np.full(m, delays[0])
        fit = min((_solved(signals, c, start) for c in filters), key=score)
        for _, i in product(range(2), range(m)):
            others = (np.where(np.arange(m) == i, delay, fit.delay) for delay in delays)
            fit = _refined(signals, min((_solved(signals, fit.c, delay) for delay in others), key=score))
        fits += [fit, _refined(signals, _solved(signals, fit.c, fit.delay, settles=True))]
        if min(fits, key=score).order < n - 1:
            break
    return min(fits, key=score)


def _answers(signals: _Signals, fit: _Fit) -> bool:
    """Whether the rig explains more of the reading than its own past does, as it would of a dead one."""
    alone = signals._replace(effort=signals.effort[:, :0], held=signals.held[:, :0])
    unaided = _refined(alone, _solved(alone, fit.c, fit.delay[:0]))
    return _deviance(alone, unaided) - _deviance(signals, fit) > TELLING


def whole_plant(found: Estimate, zone: Array, readings: Readings, brief: Brief) -> Plant:
    """With the free outputs. `found` is the held outputs' model of the same readings."""
    outputs = readings.outputs
    with np.errstate(all="ignore"):
        plant = found.model.plant(zone, found.fit.deviation, outputs.roles, outputs.centre, outputs.spread)
    if not plant.roles.free:
        return plant
    u = readings.u if plant.travel is None else np.array(list(map(stem, readings.u.T, plant.travel))).T
    y, u = readings.whole[:, plant.roles.free], brief.units.u_safe + brief.units.u_span * u
    # A free output has no working range. Its span is twice as far as it has gone, within its keep limits.
    low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    span = np.minimum((brief.limits.keep_max - brief.limits.keep_min)[plant.roles.free], 2 * (high - low))
    units = replace(brief.units, centre=(low + high) / 2, span=np.where(span > 0, span, 1.0))
    free, effort = cleaned(SurveyRecord(u, y), units), plant.tables.effort(u)
    # Each tick between the quickest path and the slowest is a state.
    least, most, reach = plant.delay.min(), plant.delay.max(), MOST_LATER // u.shape[1]
    delays = [d for d in DELAYS if most - reach <= d <= min(least + reach, len(u) / 8)] or [int(least)]
    # The held outputs as predicted. With their noise, a copy of their modes would fit better than they do.
    held = readings.y.copy()
    held[-len(found.fit.errors) :] -= found.fit.errors
    weight = (readings.trusted & free.trusted) * nearness(held, zone, _FADE)
    for k, j in enumerate(plant.roles.free):
        signals = _Signals(free.y[:, k], effort, held, weight)
        with np.errstate(all="ignore"):
            fit = _best_fit(signals, delays)
            if not (span[k] > 0 and _answers(signals, fit)):
                raise Unanswered(
                    f"{brief.limits.names.output(j)} is free, and its reading has not followed the inputs. "
                    'Check its sensor. If no input moves it, give it the role "monitor".'
                )
        plant = _with_equation(plant, j, fit, signals, (units.centre[k], units.span[k]), brief.units.span)
        deviation = units.span[k] * huber_size(fit.errors, signals.weight, OUTLIER)
        seen = np.isin(range(len(plant.C)), j)
        plant = replace(
            plant,
            sensors=Sensors(
                np.where(seen, deviation, plant.sensors.noise),
                np.where(seen, units.span[k] * free.resolution[k], plant.sensors.resolution),
                np.where(seen, free.interval[k], plant.sensors.interval),
            ),
            innovation=plant.innovation + np.diag(seen * deviation**2),
            y_spread=np.where(seen, USUAL_SHARE * units.span[k], plant.y_spread),
            longest_hold=np.where(seen, free.interval[k] - 1, plant.longest_hold),
        )
    return plant


def _with_equation(
    plant: Plant, j: int, fit: _Fit, signals: _Signals, scale: tuple[float, float], held_span: Array
) -> Plant:
    """With the states of output j, whose centre and span in the fit were `scale`."""
    n, (before, m), tables = fit.order, plant.B.shape, plant.tables
    count, held = n * (1 + m + len(held_span)), plant.C[plant.roles.held] / held_span[:, None]

    def matrices(values: Array, A: Array, E: Array) -> tuple[Array, Array]:
        a, b, d = np.split(values[:count].reshape(-1, n).T[::-1], [1, 1 + m], axis=1)
        return np.block([[A, np.zeros((before, n))], [d @ held, -a * np.eye(n)[0]]]), np.vstack([E, b])

    A, E = matrices(fit.values, plant.A, plant.direct)
    A[before:, before:] += np.eye(n) + np.eye(n, k=1)
    C, delay, centre = np.pad(plant.C, ((0, 0), (0, n))), plant.delay.copy(), tables.centre.copy()
    # The centre is where it would rest with no effort, and the held outputs at their own.
    centre[j] = scale[0] + scale[1] * fit.values[count] / fit.values[0]
    C[j, before], delay[j] = scale[1], fit.delay
    levels = tables.levels.copy()
    levels[:, j] = scale[0] + scale[1] * np.linspace(-0.5, 0.5, len(levels))
    B, tables = np.pad(plant.B, ((0, n), (0, 0))), replace(tables, levels=levels, centre=centre)
    larger = replace(plant, A=A, B=B, C=C, E=E, delay=delay, tables=tables, doubt=None)
    if plant.doubt is None:
        return larger

    def row(parts: list[Array]) -> Array:
        """A change of the first parameters, or of some of each, as one of all."""
        whole = [np.zeros(part.shape) for part in larger.parameters]
        for place, part in zip(whole, parts, strict=False):
            place[tuple(map(slice, part.shape))] = part
        return flattened(whole)

    old = [row(shaped_like(plant.parameters, one)) for one in plant.doubt]
    # The law leans on this model only if the output falls over.
    information = (fit.rows * signals.weight) @ fit.rows.T / fit.size**2
    axes = np.linalg.qr(DOUBT * posterior_axes(information)[:, :count], mode="r")[: count * fit.falls]
    new = (matrices(one, 0 * plant.A, 0 * plant.B) for one in axes)
    unchanged = [0 * part for part in plant.parameters[1:5]]
    return replace(larger, doubt=np.array(old + [row([A, *unchanged, E]) for A, E in new]))
