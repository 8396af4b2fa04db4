"""The linear-quadratic optimum for a model, and what a controller costs on it."""

import numpy as np
from scipy import linalg

from controller.design.closed_loop import PlantModel
from controller.linalg import lyapunov, riccati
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


def mean_cost(
    plant: PlantModel, innovation: Array, feedback: tuple[Array, ...], Qy: Array, R: Array
) -> Array:
    """E[yᵀQy·y + uᵀRu] with the controller (A, B, C) from y to u; infinite if unstable. Takes stacks."""
    F, G, H = feedback
    stack, n = plant.A.shape[:-2], plant.A.shape[-1]
    F, G = np.broadcast_to(F, stack + F.shape[-2:]), np.broadcast_to(G, stack + G.shape[-2:])
    loop = np.block([[plant.A, plant.B @ H], [G @ plant.C, F]])
    drive = np.concatenate([plant.L, G], axis=-2)
    X = lyapunov(loop, drive @ innovation @ drive.mT)
    outputs = plant.C @ X[..., :n, :n] @ plant.C.mT + innovation
    cost = (Qy * outputs).sum(axis=(-1, -2)) + (R * (H @ X[..., n:, n:] @ H.mT)).sum(axis=(-1, -2))
    return np.where(np.isfinite(cost) & (cost >= 0), cost, np.inf)


def feedback_of(plant: PlantModel, K: Array) -> tuple[Array, Array, Array]:
    """(A, B, C) from y to u of the controller that runs u = −K·η on the plant's own predictor."""
    return plant.A - plant.L @ plant.C - plant.B @ K, plant.L, -K
