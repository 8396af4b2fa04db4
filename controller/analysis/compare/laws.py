"""The control laws that the paper compares, and how each explores or regulates a plant."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller.core.excitation import ExcitationPlan, Sinusoids
from controller.learning.paper.bellman import Dynamics
from controller.learning.paper.model_based import path
from controller.learning.record import Record
from controller.linalg import lyapunov, replay, spectral_radius
from protocol.arrays import Array

_STEPS = 3000


class Law(NamedTuple):
    """u = −F·x − K·ζ and ζ⁺ = G1·ζ + G2·col(u, y), from ζ = start. A law has F or K, never both."""

    G1: Array
    G2: Array
    K: Array
    start: Array
    F: Array | float = 0.0

    def after(self, record: Record) -> Array:
        """ζ once it has followed the record, whoever ran the plant."""
        return replay(self.G1, np.hstack([record.u, record.y]) @ self.G2.T, self.start)[-1]


class Experiment(NamedTuple):
    record: Record
    x: Array  # the state at every row, and after the last


class Transient(NamedTuple):
    u: Array
    y: Array
    x: Array
    cost: float


def state_feedback(plant: Dynamics, F: Array) -> Law:
    """u = −F·x. With F = K_y·C this is static output feedback."""
    return Law(np.zeros((1, 1)), np.zeros((1, len(F) + len(plant.C))), np.zeros((len(F), 1)), np.zeros(1), F)


def luenberger(plant: Dynamics, K: Array, L: Array) -> Law:
    """u = −K·x̂ from x̂ = 0, which is what the earlier parameterisation x̂ = W̄·ϖ amounts to."""
    A, B, C = plant
    return Law(A - L @ C, np.hstack([B, L]), K, np.zeros(len(A)))


def reconstruction_matrix(plant: Dynamics) -> Array:
    """M̄ of x(k) = M̄·col(u(k−1), y(k−1), ..., u(k−n), y(k−n))."""
    A, B, C = plant
    (n, m), p = B.shape, len(C)
    # Step through the window, keeping x and each y as a function of its first state and of the inputs.
    from_first, from_window = np.eye(n), np.zeros((n, n * (m + p)))
    observability, free_response = [], []
    for column in range((n - 1) * (m + p), -1, -(m + p)):
        observability.append(C @ from_first)
        free_response.append(np.eye(p, n * (m + p), column + m) - C @ from_window)
        from_first, from_window = A @ from_first, A @ from_window + B @ np.eye(m, n * (m + p), column)
    return from_window + from_first @ np.linalg.pinv(np.vstack(observability)) @ np.vstack(free_response)


def reconstruction(plant: Dynamics, K: Array) -> Law:
    """u = −K·M̄·(the last n inputs and outputs), from an empty window."""
    window = reconstruction_matrix(plant)
    size, channels = window.shape[1], len(K) + len(plant.C)
    return Law(np.eye(size, k=-channels), np.eye(size, channels), K @ window, np.zeros(size))


def explore(law: Law, plant: Dynamics, x0: Array, samples: int) -> Experiment:
    """Apply u = −K·ζ + ξ, where ξ is 100 sinusoids per input with an RMS of 1, as the daemon would."""
    (A, B, C), state = plant, law.start
    xi = Sinusoids(ExcitationPlan("sinusoids", np.ones(len(law.K)), (0,)))
    u, x = np.zeros((samples, len(law.K))), np.tile(x0, (samples + 1, 1))
    for k in range(samples):
        xi.advance()
        u[k] = xi.value - law.K @ state
        state, x[k + 1] = law.G1 @ state + law.G2 @ np.concatenate([u[k], C @ x[k]]), A @ x[k] + B @ u[k]
    return Experiment(Record(u, x[:-1] @ C.T), x)


def run(law: Law, plant: Dynamics, Qy: Array, R: Array, x: Array, state: Array) -> Transient:
    """The loop's first steps from (x, ζ), and its cost Σ yᵀ·Qy·y + uᵀ·R·u over all time."""
    A, B, C = plant
    to_u = -np.hstack([law.F + np.zeros(B.T.shape), law.K])
    to_y = C @ np.eye(len(A), to_u.shape[1])
    transition = block_diag(A, law.G1) + np.vstack([B @ to_u, law.G2 @ np.vstack([to_u, to_y])])
    with np.errstate(all="ignore"):
        states = path(transition, np.concatenate([x, state]), _STEPS + 1)
        u, y, last = states[:-1] @ to_u.T, states[:-1] @ to_y.T, states[-1]
        cost = np.sum(y @ Qy * y) + np.sum(u @ R * u)
        # A Lyapunov equation loses digits on the filters' repeated poles, so it is left only the tail.
        if not np.linalg.norm(last) <= 1e-12 * np.linalg.norm(states[0]):
            value = lyapunov(transition.T, to_y.T @ Qy @ to_y + to_u.T @ R @ to_u)
            cost += last @ value @ last if spectral_radius(transition) < 1 else np.inf
    return Transient(u, y, states[:-1, : len(A)], float(cost) if np.isfinite(cost) else np.inf)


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
