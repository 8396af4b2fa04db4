"""What the paper computes from a known model. It serves to check the learners, which never use it."""

import warnings
from contextlib import suppress

import numpy as np
import scipy

from controller.learning.paper.bellman import Dynamics
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.subspace import column_norms
from controller.linalg import replay
from protocol.arrays import Array
from protocol.errors import Refusal

_PLACED = 1e-5  # of the largest coefficient of the characteristic polynomial


def path(transition: Array, start: Array, steps: int) -> Array:
    """The first `steps` states of x⁺ = transition·x, as rows."""
    return replay(transition, np.zeros((steps - 1, len(start))), start)


def observer_gain(plant: Dynamics, bank: FilterBank) -> Array:
    """An L that gives A − L·C the filter's poles, for a plant of the bank's order.

    With one output it is unique. With several, Ackermann's formula is applied to a mix of the outputs,
    after a random output injection has made that mix observe the whole state (Heymann's lemma).
    """
    A, _, C = plant
    n, p = len(A), len(C)
    unit = 1 / column_norms(C.T)
    random = np.random.default_rng(0)
    candidates = []
    for attempt in range(1 if p == 1 else 16):
        mix = unit * (random.normal(size=p) if p > 1 else 1.0)
        injection = (attempt % 2) * random.normal(size=(n, p)) * unit / n
        injected = A - injection @ C
        # Taking off the mean pole leaves the formula as it is, and saves it when all poles are near 1.
        centred = injected - np.trace(injected) / n * np.eye(n)
        observability = np.array([mix @ C @ np.linalg.matrix_power(centred, k) for k in range(n)])
        if np.linalg.matrix_rank(observability / column_norms(observability.T)[:, None]) == n:
            powers = np.array([np.linalg.matrix_power(injected, k) for k in range(n + 1)])
            Lambda = powers[n] - np.tensordot(bank.G1[n - 1, :n], powers[:n], 1)
            column = Lambda @ np.linalg.solve(observability, np.eye(n)[-1])
            candidates.append(injection + np.outer(column, mix))
    # On a fast-sampled model, or one that is all but unobservable, the formula is defeated by rounding.
    wanted = np.r_[1.0, -bank.G1[n - 1, n - 1 :: -1]]
    if not any(_places(A - L @ C, wanted) for L in candidates):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            candidates = [scipy.signal.place_poles(A.T, C.T, np.roots(wanted)).gain_matrix.T]
    candidates = [L for L in candidates if _places(A - L @ C, wanted)]
    if not candidates:
        raise Refusal("the model is not observable from its outputs. Remove the states that they do not see.")
    return min(candidates, key=lambda L: float(np.linalg.norm(L / unit)))


def _places(transition: Array, polynomial: Array) -> bool:
    return bool(np.abs(np.poly(transition) - polynomial).max() < _PLACED * np.abs(polynomial).max())


def parameterisation(plant: Dynamics, x0: Array, bank: FilterBank) -> Array:
    """The M of Theorem 1: x(k) = M·η(k) for all k, when the plant starts at x0 and η at bank.eta0."""
    n = bank.order
    L = observer_gain(plant, bank)
    A_L = plant.A - L @ plant.C
    alpha = -bank.G1[n - 1, :n]

    def numerator(column: Array) -> Array:
        """The coefficients of adj(zI − A_L)·column by rising power of z (Faddeev's recursion)."""
        falling = [column]
        for coefficient in alpha[:0:-1]:
            falling.append(A_L @ falling[-1] + coefficient * column)
        return np.column_stack(falling[::-1])

    M_eps = np.linalg.solve(path(bank.G1[-n:, -n:], bank.eta0[-n:], n), path(A_L, x0, n)).T
    return np.hstack([*(numerator(column) for column in np.hstack([plant.B, L]).T), M_eps])
