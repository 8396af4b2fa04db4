"""The tests that a gain K of u = −K·s must pass before it is handed over."""

from dataclasses import replace

import numpy as np

from controller.learning.paper.bellman import FactoredBellman, fit_dynamics
from controller.learning.paper.diagnosis import STABLE_BELOW
from controller.learning.paper.problem import Problem
from controller.learning.paper.subspace import column_norms
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array

_RESAMPLES = 4


def closed_loop_radius(problem: Problem, K: Array) -> float:
    """The fitted loop's spectral radius. Off the subspace η has the filter's poles, whatever the gain."""
    return spectral_radius(problem.dynamics.A - problem.dynamics.B @ K)


def stabilises(problem: Problem, K: Array) -> bool:
    """The sound stability test."""
    return closed_loop_radius(problem, K) < STABLE_BELOW


def distance_to_optimum(problem: Problem, K: Array) -> float:
    """The relative error of K, to first order: the change that one Newton step makes.

    It is the larger of the error in the entries of K·W and the error in the feedback as the loop runs.
    The two differ when the entries nearly cancel, or when the loop goes where the record hardly did.
    """
    if not stabilises(problem, K):
        return np.inf
    data, (A, B, _) = problem.data, problem.dynamics
    bellman = FactoredBellman(problem.dynamics, problem.Qy, problem.R)
    u_size = column_norms(data.u)
    change, gain = (k / u_size[:, None] for k in (bellman.improve(bellman.evaluate(K))[0] - K, K))
    # Entries are compared by what they add to an input, so that units do not matter.
    entries = data.W * np.linalg.norm(data.V, axis=1)
    X = lyapunov(A - B @ K, B * u_size**2 @ B.T)  # the covariance of s under a white excitation
    return max(_ratio(change, gain, entries @ entries.T), _ratio(change, gain, X))


def _ratio(change: Array, gain: Array, covariance: Array) -> float:
    error, size = (np.sqrt(np.abs(np.trace(k @ covariance @ k.T))) for k in (change, gain))
    ratio = float(error / max(size, 1e-6))  # where doing nothing is optimal, K is all rounding error
    return np.inf if np.isnan(ratio) else ratio


def uncertainty(problem: Problem, K: Array) -> float:
    """How far the optimum moves when the fit's residuals are drawn again (a wild bootstrap)."""
    data, (A, B, C) = problem.data, problem.dynamics
    state_residual = data.s_next - data.s @ A.T - data.u @ B.T
    output_residual = data.y - data.s @ C.T
    rows, columns = data.z.shape
    draws = np.random.default_rng(0).normal(size=(_RESAMPLES, rows, 1)) * np.sqrt(rows / (rows - columns))
    redrawn = (
        replace(data, s_next=data.s_next + draw * state_residual, y=data.y + draw * output_residual)
        for draw in draws
    )
    return max(distance_to_optimum(replace(problem, dynamics=fit_dynamics(other)), K) for other in redrawn)
