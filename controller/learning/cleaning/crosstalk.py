"""Crosstalk: an input moves a reading in its own row, as a heater's current does through a shared ground.

A model's output feels an input a row later at the soonest, so that is where the effect is put.
"""

import numpy as np

from controller.learning.record import Record
from controller.learning.regression import Terms, longest_window, regress
from controller.learning.samples import Scaling
from protocol.arrays import Array

SHORTEST_WINDOW, LONGEST_WINDOW, ROWS_PER_TERM = 4, 8, 3
LEAST_SHARE = 0.5  # of the variance that the past leaves open. Less passes for noise, and does no harm
CHANCE = 1e-9


def crosstalk(record: Record) -> Array:
    """D, as m x p, in y(k) = u(k)·D + what the past explains. No u(k) may have been an answer to y(k)."""
    m, p, scaling = record.u.shape[1], record.y.shape[1], Scaling.of(record)
    D = np.zeros((m, p))
    if (window := min(longest_window(record, ROWS_PER_TERM), LONGEST_WINDOW)) < SHORTEST_WINDOW:
        return D
    fit = regress(scaling.scale(record), Terms.window([window] * (m + p)))
    of = fit.columns
    for j, y in enumerate(of.y[:, None]):
        share = -np.expm1(-fit.information(y, of.u, of.past))
        if share > LEAST_SHARE and fit.chance(y, of.u, of.past) < CHANCE:
            D[:, j] = np.linalg.lstsq(fit.factor[:, np.r_[of.u, of.past]], fit.factor[:, y[0]], rcond=None)[
                0
            ][:m]
    return np.asarray(D * scaling.spread[m:] / scaling.spread[:m, None])
