"""Levenberg and Marquardt's descent, and the doubt that is left where it ends.

Near a point, a step s changes the deviance by sᵀ·information·s − 2·slopeᵀ·s.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from protocol.arrays import Array

Point = TypeVar("Point")
Trials = Callable[[float], Iterable[Point]]  # the points to try next, for a damping

LEAST_DAMPING, FIRST_DAMPING = 1e-12, 1e-6
UNTOLD = 1e-11  # less information than this, of a parameter's own, is only rounding


def _balanced(information: Array) -> tuple[Array, Array]:
    scale = np.sqrt(np.diag(information)) + 1e-150
    return information / scale / scale[:, None], scale


def damped_step(information: Array, slope: Array, damping: float = LEAST_DAMPING) -> Array:
    """It promises to lower the deviance by about its product with the slope."""
    balanced, scale = _balanced(information)
    return np.asarray(np.linalg.solve(balanced + damping * np.eye(len(scale)), slope / scale) / scale)


def posterior_axes(information: Array) -> Array:
    """Rows that are each one standard error long. A direction that changes nothing is left out."""
    balanced, scale = _balanced(information)
    values, vectors = np.linalg.eigh(balanced)
    return np.asarray(vectors.T[values > UNTOLD] / np.sqrt(values[values > UNTOLD, None]) / scale)


def descend(
    best: Point,
    deviance: Callable[[Point], float],
    around: Callable[[Point], Trials[Point]],
    steps: int,
    tolerance: float,
    goal: float = np.inf,
    most_damping: float = 1.0,
) -> Point:
    """Go on until the deviance falls by less than `tolerance`, or too slowly ever to get below `goal`."""
    damping = FIRST_DAMPING
    for remaining in range(steps, 0, -1):
        before, trials, gained = deviance(best), around(best), 0.0
        while not gained >= tolerance:
            if damping >= most_damping:
                return best
            for point in trials(damping):
                best = min(best, point, key=deviance)
                if (gained := before - deviance(best)) >= tolerance:
                    break
            damping = max(damping / 10, LEAST_DAMPING) if gained >= tolerance else 100 * damping
        if remaining < steps - 1 and deviance(best) - gained * remaining > goal:
            break
    return best
