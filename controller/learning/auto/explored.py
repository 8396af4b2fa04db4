"""Where the data lie: the operating point among them, and the cost of straying from them."""

import numpy as np

from controller.design.closed_loop import PlantModel
from controller.learning.auto.model import Model
from controller.learning.record import Record
from controller.linalg import propagate
from protocol.arrays import Array


def straying_cost(plant: PlantModel, record: Record, W: Array) -> Array:
    """Σ⁻¹ for the recorded covariance Σ of z, scaled so that the record costs as much by it as by W.

    Adding it to W keeps the loop where the data are.
    """
    x = propagate((plant.A - plant.L @ plant.C).T, record.u @ plant.B.T + record.y @ plant.L.T)
    covariance = np.cov(np.hstack([x, record.u])[len(record) // 20 :].T)
    covariance += np.diag(1e-9 * np.diag(covariance) + 1e-14)
    return np.linalg.inv(covariance) * np.trace(W @ covariance) / len(W)


def operating_point(model: Model, record: Record, preferred: Array | None) -> Array:
    """An equilibrium col(u, y) of the model: at the preferred input, or else the nearest to the data."""
    m, p = len(model.delays), len(model.C)
    # At rest the prediction error is zero, which is p equations: balance·col(u, y) = offset.
    settled = model.C @ np.linalg.solve(np.eye(model.order) - model.G1, np.hstack([model.B, model.L]))
    balance = np.eye(p, m + p, m) - settled
    target = np.r_[np.zeros(m) if preferred is None else preferred, np.zeros(p)]
    miss = model.offset - balance @ target
    # A mode slower than the record acts as an integrator: it fixes the input and leaves the output free.
    integrates = np.abs(1 - np.linalg.eigvals(model.A)).min() * len(record) < 1
    if preferred is not None and not integrates:
        y = np.linalg.lstsq(balance[:, m:], miss)[0]
        low, high = record.y.min(axis=0), record.y.max(axis=0)
        if (np.abs(y - (low + high) / 2) < 1.5 * (high - low)).all():
            return np.r_[preferred, y]
    freedom = np.r_[np.full(m, 0.2), np.ones(p)]
    return target + freedom * np.linalg.lstsq(balance * freedom, miss)[0]
