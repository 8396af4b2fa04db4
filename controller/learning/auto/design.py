"""From a model to a gain: the optimal K, gentler ones, the operating point, and what a gain costs."""

import numpy as np
from scipy import linalg

from controller.learning.auto.linear import lyapunov, propagate, riccati, transposed
from controller.learning.auto.model import Model
from controller.learning.closed_loop import PlantModel
from controller.learning.record import Record
from protocol.arrays import Array


def stage_cost(plant: PlantModel, Qy: Array, R: Array) -> Array:
    """W such that a sample costs zᵀ·W·z, with z = col(η, u)."""
    return linalg.block_diag(plant.C.T @ Qy @ plant.C, R)


def optimal_gain(plant: PlantModel, W: Array) -> Array:
    """K such that u = −K·η minimises Σ zᵀ·W·z."""
    n = len(plant.A)
    direct = np.linalg.solve(W[n:, n:], W[n:, :n])
    Q = W[:n, :n] - W[:n, n:] @ direct
    Q = Q + 1e-14 * np.trace(Q) * np.eye(n)  # so that an unstable mode with no weight is still held
    return direct + riccati(plant.A - plant.B @ direct, plant.B, Q, W[n:, n:])[0]


def straying_cost(plant: PlantModel, record: Record, W: Array) -> Array:
    """Σ⁻¹ for the recorded covariance Σ of z, scaled so that the record costs as much by it as by W.

    Adding it to W keeps the loop where the data are.
    """
    x = propagate((plant.A - plant.L @ plant.C).T, record.u @ plant.B.T + record.y @ plant.L.T)
    covariance = np.cov(np.hstack([x, record.u])[len(record) // 20 :].T)
    covariance += np.diag(1e-9 * np.diag(covariance) + 1e-14)
    return np.linalg.inv(covariance) * np.trace(W @ covariance) / len(W)


def mean_cost(
    plant: PlantModel, innovation: Array, feedback: tuple[Array, ...], Qy: Array, R: Array
) -> Array:
    """E[yᵀQy·y + uᵀRu] with the controller (A, B, C) from y to u; infinite if unstable. Takes stacks."""
    F, G, H = feedback
    stack, n = plant.A.shape[:-2], plant.A.shape[-1]
    F, G = np.broadcast_to(F, stack + F.shape[-2:]), np.broadcast_to(G, stack + G.shape[-2:])
    loop = np.block([[plant.A, plant.B @ H], [G @ plant.C, F]])
    drive = np.concatenate([plant.L, G], axis=-2)
    X = lyapunov(loop, drive @ innovation @ transposed(drive))
    outputs = plant.C @ X[..., :n, :n] @ transposed(plant.C) + innovation
    cost = (Qy * outputs).sum(axis=(-1, -2)) + (R * (H @ X[..., n:, n:] @ transposed(H))).sum(axis=(-1, -2))
    return np.where(np.isfinite(cost) & (cost >= 0), cost, np.inf)


def feedback_of(plant: PlantModel, K: Array) -> tuple[Array, Array, Array]:
    """(A, B, C) from y to u of the controller that runs u = −K·η on the plant's own predictor."""
    return plant.A - plant.L @ plant.C - plant.B @ K, plant.L, -K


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
