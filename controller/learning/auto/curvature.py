"""Keeping the order low on a plant that is not quite linear.

Friction or a curved response leaves errors that each extra state fits a little better, so the likeliest order
grows with the record. Such states are not the plant's, and a gain that counts on them does worse.
"""

from contextlib import suppress

import numpy as np
from scipy import special

from controller.learning.auto.model import prediction_errors, whitener
from controller.learning.auto.refine import Fit
from controller.learning.auto.regression import Memory
from controller.learning.auto.samples import ages, delayed
from controller.learning.auto.search import Search
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import NeedMoreData

LAGS = 3
ROWS_PER_TERM = 5
CHANCE = 1e-6  # that a linear plant is taken for a curved one
SHARPNESS = 3.0  # of the step that stands for dry friction, in scaled units


def simpler_fit(best: Fit, record: Record, memory: Memory) -> Fit | None:
    """The lowest order that would predict as well as `best` if it could bend; None on a linear plant."""
    if not _explained_by_curves(best, record, memory):
        return None
    for order in range(1, best.model.order):
        with suppress(NeedMoreData, np.linalg.LinAlgError):
            fit = Search(record, memory, order).run(lambda _: None)
            if fit.deviance - _explained_by_curves(fit, record, memory) < best.deviance:
                return fit
    return None


def _explained_by_curves(fit: Fit, record: Record, memory: Memory) -> float:
    """The deviance that curves of the last few samples take off a fit; 0 if that may be chance."""
    record = delayed(record, fit.model.delays, max(memory.delays))
    rows = np.flatnonzero(ages(record) >= LAGS)
    channels = np.hstack([record.u, record.y])
    past = np.hstack([channels[rows - lag] for lag in range(1, LAGS + 1)])
    straight = np.c_[past, np.ones(len(rows))]
    curved = np.c_[straight, past**2, past**3, np.tanh(SHARPNESS * past)]
    if len(rows) < ROWS_PER_TERM * curved.shape[1]:
        return 0.0
    errors = prediction_errors(fit.model, record, whitener(fit.innovation))[0][rows]

    def misfit(terms: Array) -> float:
        left = errors - terms @ np.linalg.lstsq(terms, errors)[0]
        return float(np.linalg.slogdet(left.T @ left)[1])

    explained = (len(rows) - curved.shape[1]) * (misfit(straight) - misfit(curved))
    added = (curved.shape[1] - straight.shape[1]) * errors.shape[1]
    return explained - added if special.chdtrc(added, explained) < CHANCE else 0.0
