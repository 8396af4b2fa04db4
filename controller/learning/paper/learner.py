"""From a record of u and y to a checked optimal gain, with its evidence."""

from typing import Any

import numpy as np

from controller.learning.paper.bellman import MonomialBellman
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.iteration import stability_criterion
from controller.learning.paper.problem import Problem
from controller.learning.paper.solution import Solution, solve
from controller.learning.paper.subspace import column_norms
from controller.learning.record import Record
from controller.model.gain import Gain, observing
from protocol.arrays import plain

_MAX_STEPS_KEPT = 200


def learn(
    record: Record,
    bank: FilterBank,
    Qy: Any,
    R: Any,
    method: str,
    *,
    start: Gain | None = None,
    period: float | None = None,
) -> Gain:
    """The gain 𝒦* = K*·M of u = −𝒦·η that minimises Σ yᵀ·Qy·y + uᵀ·R·u.

    The record may come from any controller. Only "pi" uses `start`, which must stabilise the plant.
    Raises NeedMoreData when more samples may help, and Refusal when they will not.
    """
    problem = Problem(record, bank, Qy, R)
    solution = solve(problem, method, start)
    gain = Gain(
        bank.G1,
        bank.G2,
        solution.outcome.last.K @ problem.data.W,
        u0=np.zeros(bank.inputs),
        y0=np.zeros(bank.outputs),
        period=period,
        grade="firm",
        evidence=plain({"method": method, **_evidence(problem, solution)}),
    )
    return _with_plant(gain, record, problem)


def _evidence(problem: Problem, solution: Solution) -> dict[str, Any]:
    outcome, order = solution.outcome, problem.bank.order
    switch_iteration, judged = outcome.switch or (None, outcome.last)
    criterion = stability_criterion(solution.bellman, judged, problem.data.W[:, -order:])
    stride = len(outcome.sizes) // _MAX_STEPS_KEPT + 1
    return {
        "samples": len(problem.data.s),
        "eta_row": problem.rows.start,
        "order": order,
        "rank": problem.rank,
        "regression": "monomial" if isinstance(solution.bellman, MonomialBellman) else "factored",
        "iterations": len(outcome.gains),
        "convergence": outcome.sizes[::stride],
        "convergence_stride": stride,
        "switch_iteration": switch_iteration,
        # An eigenvalue that is 0 in exact arithmetic must not pass by rounding.
        "paper_criterion": {"holds": criterion < -1e-7, "largest_eigenvalue": criterion},
        "spectral_radius": problem.dynamics.radius(outcome.last.K),
        "gain_error": solution.error,
        "Qy": problem.Qy,
        "R": problem.R,
    }


def _with_plant(gain: Gain, record: Record, problem: Problem) -> Gain:
    u, y, data, C = record.u[problem.rows], record.y[problem.rows], problem.data, problem.dynamics.C
    residual = (data.y - data.s @ C.T) / data.weights[:, None]
    floor = np.finfo(float).eps * column_norms(y)  # keeps the covariance invertible
    innovation = (residual.T @ residual + np.diag(floor**2)) / len(y)
    return observing(gain, C @ data.W, innovation, u.std(axis=0), y.std(axis=0), record.longest_holds())
