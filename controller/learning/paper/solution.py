"""Algorithms 3, 4 and 5, run to the end and checked."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from controller.learning.paper import iteration
from controller.learning.paper.bellman import Bellman, FactoredBellman, MonomialBellman
from controller.learning.paper.problem import Problem
from controller.learning.paper.rank import unknowns
from controller.learning.paper.start import admissible_gain
from controller.model.gain import Gain
from protocol.errors import NeedMoreData, Refusal

# The largest relative error of a gain that is handed over.
MAX_ERROR = 1e-5
# The printed regression gives way to its factored form when it is less exact than this, or too costly.
_MAX_PRINTED_ERROR = 1e-7
_MAX_PRINTED_COLUMNS, _MAX_PRINTED_ROWS, _MAX_PRINTED_STEPS = 300, 10_000, 5_000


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
            steps = iteration.policy_iteration(bellman, admissible_gain(start, problem))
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
