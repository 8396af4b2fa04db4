"""How a plant may have changed since it was learned, in four numbers for each held output.

    δ·r(δ)·y + pace·holding·a₀·y = pace·b(δ)·force

δ is the forward difference. `lag` stretches the slowest mode of r, and leaves the gain at rest as it is.
`holding` also multiplies the table of that name. A surveyed plant has a₀ = 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyfromroots, polyroots, polyval

from controller.model.plant import Plant, flattened, reaches, shaped_like
from protocol.arrays import Array, matrix
from protocol.errors import BadInput

QUICKEST, SLOWEST = 6.0, 3.6  # times the surveyed pace: what is promised, and room for the survey's error
_WILD = 300.0  # more than any number of a change can come to


class Change(NamedTuple):
    pace: float = 1.0  # how quickly an input moves the output, once the lags have passed
    lag: float = 1.0
    holding: float = 1.0  # the input that holds a level
    delay: float = 0.0  # ticks that are added to the lead's dead time


class Transfer(NamedTuple):
    """a(δ)·y = b(δ)·force for one output, from δ⁰ on. `a` is monic, and `b` has a row for each input."""

    a: Array
    b: Array


def transfer(plant: Plant, j: int, all_states: bool = False) -> Transfer:
    own = reaches(plant.A, plant.C[[j]]) | all_states
    D, B, C = (plant.A - np.eye(len(own)))[np.ix_(own, own)], plant.B[own], plant.C[j, own]
    a = np.poly(D).astype(float)
    markov = np.array([C @ np.linalg.matrix_power(D, k) @ B for k in range(len(D))])
    return Transfer(a[::-1], np.array([np.convolve(a, one)[: len(D)][::-1] for one in markov.T]))


def stretched(a: Array, lag: float) -> tuple[Array, float]:
    """(δ·r(δ) with its slowest mode `lag` times as long; the factor on b that keeps the gain)"""
    roots = polyroots(a[1:]).astype(complex)
    roots[roots == 0] = -1e-12
    rates = np.log(1 + roots + 1e-300)
    slowest = (np.abs(rates) <= np.abs(rates).min(initial=np.inf) * (1 + 1e-9)) & (roots.real > -1)
    moved = np.where(slowest, np.expm1(rates / lag), roots)
    return np.r_[0.0, polyfromroots(moved).real], float(np.prod(moved / roots).real)


def delays(plant: Plant, j: int, added: float) -> Array:
    """Of output j's paths, which all grow in proportion."""
    own = plant.delay[j]
    return np.maximum(own + np.rint(added * (own + 1) / (own[plant.tables.paired.index(j)] + 1)), 0)


def changed(plant: Plant, changes: Array, doubt: Array | None = None) -> Plant:
    """A plant in observer form, with a row of `Change` for each held output.

    Each row of `doubt` is a standard error of the logarithms of `changes`, flattened.
    """
    A, B, delay, tables = plant.A.copy(), plant.B.copy(), plant.delay.copy(), plant.tables
    holding = np.ones(len(tables.paired))
    for j, change in zip(plant.roles.held, map(Change._make, changes), strict=True):
        own = np.flatnonzero(plant.owners == j)
        before = np.r_[(np.eye(len(own))[0] - A[own, own[0]])[::-1], 1.0]  # the first column has −a
        a, factor = stretched(before, change.lag)
        a[0] = before[0] * change.pace * factor * change.holding
        A[own, own[0]], B[own] = np.eye(len(own))[0] - a[-2::-1], B[own] * change.pace * factor
        delay[j], holding[np.equal(tables.paired, j)] = delays(plant, j, change.delay), change.holding
    tables = replace(tables, holding=tables.holding * holding, coupling=tables.coupling * holding[:, None])
    new = replace(plant, A=A, B=B, delay=delay, tables=tables, doubt=None)
    if doubt is None or plant.doubt is None:
        return new

    def parameters(by: Array, error: Array) -> Array:
        dA, dB = shaped_like([A, B], by[: A.size + B.size])
        moved = replace(plant, A=plant.A + dA, B=plant.B + dB)
        return flattened(changed(moved, changes * np.exp(error.reshape(changes.shape))).parameters)

    rows = [(by, 0 * doubt[0]) for by in plant.doubt] + [(0 * plant.doubt[0], error) for error in doubt]
    doubts = np.array([(parameters(by, error) - parameters(-by, -error)) / 2 for by, error in rows])
    doubts[: len(plant.doubt), A.size + B.size :] = plant.doubt[:, A.size + B.size :]
    return replace(new, doubt=doubts)


def answer(a: Array, change: Change, frequency: float) -> float:
    """The size of the changed plant's answer at that frequency, over the unchanged one's."""
    (slower, factor), delta = stretched(a, change.lag), np.expm1(1j * frequency)
    return float(change.pace * factor * abs(polyval(delta, a[1:]) / polyval(delta, slower[1:])))


def checked_change(surveyed: Plant, content: object) -> Array:
    held = surveyed.roles.held
    changes = matrix("change", content, len(held), len(Change._fields))
    is_whole = surveyed.doubt is not None and {*held} <= {*surveyed.owners} & {*surveyed.tables.paired}
    if not (is_whole and (changes[:, :3] > 0).all() and (np.abs(changes) < _WILD).all()):
        raise BadInput(
            "`change` and `surveyed` are not as etaloop wrote them. Undo the edit, or take both out."
        )
    return changes
