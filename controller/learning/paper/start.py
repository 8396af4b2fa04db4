"""The stabilising gain from which policy iteration starts."""

import numpy as np

from controller.design.closed_loop import loop_matrix
from controller.learning.paper.bellman import Dynamics, FactoredBellman
from controller.learning.paper.diagnosis import STABLE_BELOW
from controller.learning.paper.problem import Problem
from controller.linalg import lyapunov, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import Refusal


class UnstableStart(Refusal):
    """The controller in force does not hold the plant, so it must not be left running."""


def admissible_gain(start: Gain | None, problem: Problem) -> Array:
    """`start` as a gain on s, or a stabilising gain derived from it when its internal model is another."""
    bank, (A, B, C) = problem.bank, problem.dynamics
    if start is None or not start.K.any():
        _require_stable(A, "the plant is not stable by itself, and there is no start gain to stabilise it")
        return np.zeros(B.T.shape)
    unstable = "the start gain does not stabilise the plant"
    if np.array_equal(start.G1, bank.G1) and np.array_equal(start.G2, bank.G2):
        K = start.K @ problem.data.V
    else:
        _require_stable(loop_matrix(A, B, C, start), unstable)
        K = _improved(start, problem.dynamics, problem.Qy, problem.R)
    _require_stable(A - B @ K, unstable)
    return K


def _improved(start: Gain, dynamics: Dynamics, Qy: Array, R: Array) -> Array:
    """One step of policy iteration from a controller with a state of its own.

    Its value, least over that state, satisfies the Riccati inequality, so the greedy gain stabilises.
    A little cost on every s makes the inequality strict.
    """
    A, B, C = dynamics
    r = len(A)
    stage = np.zeros((r + start.states, r + start.states))
    stage[:r, :r], stage[r:, r:] = C.T @ Qy @ C, start.K.T @ R @ start.K
    stage[:r, :r] += 1e-3 * np.trace(stage[:r, :r]) * np.eye(r)
    joint = lyapunov(loop_matrix(A, B, C, start).T, stage)
    size = np.sqrt(np.abs(np.diag(joint)[r:]))
    size[size == 0] = 1.0
    own, cross = joint[r:, r:] / size / size[:, None], joint[:r, r:] / size
    P = joint[:r, :r] - cross @ np.linalg.pinv(own, rcond=1e-13, hermitian=True) @ cross.T
    return FactoredBellman(dynamics, Qy, R).improve(P)[0]


def _require_stable(transition: Array, cause: str) -> None:
    radius = spectral_radius(transition)
    if radius >= STABLE_BELOW:
        raise UnstableStart(
            f"PI cannot start: {cause} (spectral radius {radius:.4g}). "
            'Use SI (method = "si"), which needs no stabilising start.'
        )
