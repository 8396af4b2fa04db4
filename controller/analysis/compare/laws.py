"""The control laws that the paper compares, and how each runs a plant."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.design.closed_loop import loop_matrix
from controller.learning.paper.bellman import Dynamics
from controller.learning.paper.model_based import path
from controller.learning.record import Record
from controller.linalg import lyapunov, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

_STEPS = 3000


@dataclass(frozen=True, eq=False)
class Law:
    """u = −F·x − K·ζ and ζ⁺ = G1·ζ + G2·col(u, y), from ζ = start. A law has F or K, never both."""

    F: Array
    dynamic: Gain
    start: Array

    def after(self, record: Record) -> Array:
        """ζ once it has followed the record, whoever ran the plant."""
        state = self.start
        for signals in np.hstack([record.u, record.y]):
            state = self.dynamic.G1 @ state + self.dynamic.G2 @ signals
        return state


class Transient(NamedTuple):
    u: Array
    y: Array
    x: Array
    cost: float


def dynamic_law(G1: Array, G2: Array, K: Array, start: Array, plant: Dynamics) -> Law:
    gain = Gain(G1, G2, K, np.zeros(len(K)), np.zeros(len(plant.C)))
    return Law(np.zeros(plant.B.T.shape), gain, start)


def state_feedback(plant: Dynamics, F: Array) -> Law:
    """u = −F·x. With F = K_y·C this is static output feedback."""
    m, p = len(F), len(plant.C)
    stateless = Gain(np.zeros((0, 0)), np.zeros((0, m + p)), np.zeros((m, 0)), np.zeros(m), np.zeros(p))
    return Law(F, stateless, np.zeros(0))


def luenberger(plant: Dynamics, K: Array, L: Array) -> Law:
    """u = −K·x̂ from x̂ = 0, which is what the earlier parameterisation x̂ = W̄·ϖ amounts to."""
    A, B, C = plant
    return dynamic_law(A - L @ C, np.hstack([B, L]), K, np.zeros(len(A)), plant)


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
    return dynamic_law(np.eye(size, k=-channels), np.eye(size, channels), K @ window, np.zeros(size), plant)


def run(law: Law, plant: Dynamics, Qy: Array, R: Array, x: Array, state: Array) -> Transient:
    """The loop's first steps from (x, ζ), and its cost Σ yᵀ·Qy·y + uᵀ·R·u over all time."""
    A, B, C = plant
    transition = loop_matrix(A - B @ law.F, B, C, law.dynamic)
    to_u, to_y = -np.hstack([law.F, law.dynamic.K]), C @ np.eye(len(A), len(transition))
    with np.errstate(all="ignore"):
        states = path(transition, np.concatenate([x, state]), _STEPS + 1)
        u, y, last = states[:-1] @ to_u.T, states[:-1] @ to_y.T, states[-1]
        cost = np.sum(y @ Qy * y) + np.sum(u @ R * u)
        # A Lyapunov equation loses digits on the filters' repeated poles, so it is left only the tail.
        if not np.linalg.norm(last) <= 1e-12 * np.linalg.norm(states[0]):
            value = lyapunov(transition.T, to_y.T @ Qy @ to_y + to_u.T @ R @ to_u)
            cost += last @ value @ last if spectral_radius(transition) < 1 else np.inf
    return Transient(u, y, states[:-1, : len(A)], float(cost) if np.isfinite(cost) else np.inf)
