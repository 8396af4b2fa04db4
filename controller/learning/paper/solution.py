"""Algorithms 3, 4 and 5: started, run to the end and checked."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from controller.design.closed_loop import loop_matrix
from controller.learning.paper import iteration
from controller.learning.paper.bellman import Bellman, Dynamics, FactoredBellman, MonomialBellman
from controller.learning.paper.problem import STABLE_BELOW, Problem
from controller.learning.paper.rank import unknowns
from controller.linalg import lyapunov, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import NeedMoreData, Refusal

# The largest relative error of a gain that is handed over.
MAX_ERROR = 1e-5
# The printed regression gives way to its factored form when it is less exact than this, or too costly.
_MAX_PRINTED_ERROR = 1e-7
_MAX_PRINTED_COLUMNS, _MAX_PRINTED_ROWS, _MAX_PRINTED_STEPS = 300, 10_000, 5_000


class UnstableStart(Refusal):
    """The controller in force does not hold the plant, so it must not be left running."""


class Solution(NamedTuple):
    bellman: Bellman
    outcome: iteration.Outcome
    error: float  # an estimate of the gain's relative error


@np.errstate(all="ignore")
def solve(problem: Problem, method: str, start: Gain | None = None) -> Solution:
    """Iterate on the paper's regression as printed, or failing that on its factored form."""
    data, weights, solution = problem.data, (problem.Qy, problem.R), None
    rows, dimensions = data.z.shape
    if unknowns(dimensions) <= _MAX_PRINTED_COLUMNS and rows <= _MAX_PRINTED_ROWS:
        printed = MonomialBellman(data.z, data.s_next, data.y, *weights)
        if printed.has_full_rank:
            solution = _attempt(problem, printed, method, start, _MAX_PRINTED_STEPS)
    if not (solution and solution.error <= _MAX_PRINTED_ERROR):
        solution = _attempt(problem, FactoredBellman(problem.dynamics, *weights), method, start, None)
    if not (solution and solution.error <= MAX_ERROR):
        raise Refusal(problem.flaw) if problem.flaw else _no_optimum(problem, method)
    error = max(problem.uncertainty(solution.outcome.last.K), solution.error)
    if not error <= MAX_ERROR:
        raise Refusal(problem.flaw) if problem.flaw else _imprecise(problem, error)
    return solution._replace(error=error)


def _attempt(
    problem: Problem, bellman: Bellman, method: str, start: Gain | None, most_steps: int | None
) -> Solution | None:
    # A little of the record's cost on every direction, so that modes that Qy leaves out are stabilised too.
    y, u = problem.data.y, problem.data.u
    P0 = 1e-4 * (np.sum(y @ problem.Qy * y) + np.sum(u @ problem.R * u)) * np.eye(len(problem.data.W))
    try:
        if method == "pi":
            steps = iteration.policy_iteration(bellman, _admissible_gain(start, problem))
        elif method == "vi":
            steps = iteration.value_iteration(bellman, P0)
        else:
            steps = iteration.switched_iteration(bellman, P0, P0, lambda step: problem.stabilises(step.K))
        outcome = iteration.converge(islice(steps, most_steps))
        return Solution(bellman, outcome, problem.distance_to_optimum(outcome.last.K, problem.dynamics))
    except np.linalg.LinAlgError:
        return None


def _no_optimum(problem: Problem, method: str) -> Refusal:
    remedy = "Check that Qy weighs every mode that does not decay by itself, and that the inputs can move it."
    if problem.data.ran_away:
        remedy += " The signals ran away: explore under a start gain that holds the plant."
    if method == "vi":
        remedy += ' If the plant is very slow for its period, use method = "si".'
    return Refusal(f"{method.upper()} did not reach a stabilising optimum. {remedy}")


def _imprecise(problem: Problem, error: float) -> Refusal:
    doubt = f"uncertain by {error:.1g} of its size" if error < 1 else "undetermined"
    if problem.data.ran_away:
        return Refusal(
            f"the signals ran away, and rounding error leaves the gain {doubt}. "
            "Explore under a start gain that holds the plant."
        )
    # Averaging gains only the square root of the samples added.
    may_help = len(problem.data.s) * (error / MAX_ERROR) ** 2 < 100 * problem.rank
    return (NeedMoreData if may_help else Refusal)(
        f"rounding error leaves the gain {doubt}: some mode barely shows in the data. Use a longer period, "
        'a larger excitation, a lower order, filter poles nearer the plant\'s, or method = "auto".'
    )


def _admissible_gain(start: Gain | None, problem: Problem) -> Array:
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
