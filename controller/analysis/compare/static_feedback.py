"""Optimal static output feedback, u = −K_y·y."""

import numpy as np

from controller.learning.paper.bellman import Dynamics
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array


def optimal_static_gain(plant: Dynamics, Qy: Array, R: Array) -> Array | None:
    """A K_y that minimises the cost averaged over initial states, or None if no stabilising one is found.

    The problem is not convex, so this is a local optimum. An unstable plant is first shrunk until K_y = 0
    holds it, and then let grow back, with K_y optimised at every stage.
    """
    A, B, C = plant
    K = np.zeros((B.shape[1], len(C)))
    shrink = 1.0 if spectral_radius(A) < 0.999 else 0.9 / spectral_radius(A)
    for _ in range(60):
        K = _descend(Dynamics(shrink * A, shrink * B, C), Qy, R, K, 500 if shrink == 1 else 15)
        if shrink == 1:
            return K
        radius = plant.radius(K @ C)
        shrink = 1.0 if radius < 1 - 1e-6 else min(shrink + 0.7 * (1 / radius - shrink), 1 - 1e-9)
    return None


def _value(plant: Dynamics, Qy: Array, R: Array, K: Array) -> Array | None:
    A, B, C = plant
    closed = A - B @ K @ C
    return lyapunov(closed.T, C.T @ (Qy + K.T @ R @ K) @ C) if spectral_radius(closed) < 1 - 1e-9 else None


def _descend(plant: Dynamics, Qy: Array, R: Array, K: Array, steps: int) -> Array:
    """The method of Anderson and Moore: step towards the solution of the optimality conditions."""
    A, B, C = plant
    P = _value(plant, Qy, R, K)
    for _ in range(steps):
        if P is None:
            break
        X = lyapunov(A - B @ K @ C, np.eye(len(A)))
        if not np.isfinite(X).all():  # on the very edge of stability
            break
        target = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A @ X @ C.T) @ np.linalg.pinv(C @ X @ C.T)
        for length in 0.5 ** np.arange(20):
            trial = K + length * (target - K)
            better = _value(plant, Qy, R, trial)
            if better is not None and 0 <= np.trace(better) < np.trace(P) * (1 - 1e-13):
                K, P = trial, better
                break
        else:
            break
    return K
