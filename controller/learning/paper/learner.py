"""Algorithms 3, 4 and 5: from a record of u and y to a checked optimal gain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.learning.paper import checks
from controller.learning.paper.bellman import (
    Bellman,
    Dynamics,
    FactoredBellman,
    MonomialBellman,
    fit_dynamics,
)
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.iteration import (
    Outcome,
    converge,
    policy_iteration,
    stability_criterion,
    switched_iteration,
    value_iteration,
)
from controller.learning.paper.rank import assess, unknowns
from controller.learning.paper.start import admissible_gain
from controller.learning.paper.subspace import Transitions, column_norms, usable_rows
from controller.learning.record import Record
from protocol.arrays import Array, brief, weight
from protocol.errors import BadInput, NeedMoreData, Refusal
from protocol.gain import Gain, Predictor, plain

METHODS = ("vi", "pi", "si")
# The relative error that a gain may have from the iteration, and from the precision of the data.
_ITERATION_ERROR = 1e-7
_DATA_ERROR = 1e-5
# Π is formed only up to this many entries, and this many columns.
_MAX_ENTRIES, _MAX_COLUMNS = 4_000_000, 300
_MAX_STEPS_KEPT = 200


@dataclass(frozen=True, eq=False)
class _Solution:
    bellman: Bellman
    outcome: Outcome
    error: float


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
    if method not in METHODS:
        raise BadInput(f'method must be "vi", "pi" or "si"; found {brief(method)}')
    Qy, R = weight("Qy", Qy, bank.outputs, definite=False), weight("R", R, bank.inputs, definite=True)
    if start is not None and (start.inputs, start.outputs) != (bank.inputs, bank.outputs):
        raise BadInput(
            f"the start gain is for {start.inputs} input(s) and {start.outputs} output(s), but the plant "
            f"has {bank.inputs} and {bank.outputs}"
        )
    status, data = assess(record, bank)
    if data is None:
        raise NeedMoreData(status.message)
    rows = usable_rows(record, bank)
    u, y = record.u[rows], record.y[rows]
    dynamics = fit_dynamics(data)
    checks.require_exact_data(u, y, bank.order, data, dynamics)
    checks.require_stabilisable(data, dynamics)

    K0 = admissible_gain(start, bank, data, dynamics, Qy, R) if method == "pi" else None
    solution = _solve(method, K0, data, dynamics, Qy, R)
    K = solution.outcome.last.K
    error = max(solution.error, checks.uncertainty(K, data, dynamics, Qy, R))
    if not error <= _DATA_ERROR:
        raise _imprecise(error, data, dynamics)

    evidence = {
        "method": method,
        "samples": len(u),
        "eta_row": rows.start,
        "order": bank.order,
        "rank": status.rank,
        **_iteration_evidence(solution, data.W[:, -bank.order :]),
        "spectral_radius": checks.closed_loop_radius(dynamics, K),
        "gain_error": error,
        "Qy": Qy,
        "R": R,
    }
    predictor = _predictor(u, y, data, dynamics)
    u0, y0 = np.zeros(bank.inputs), np.zeros(bank.outputs)
    return Gain(bank.G1, bank.G2, K @ data.W, u0, y0, period, "firm", predictor, plain(evidence))


def _bellman_forms(data: Transitions, dynamics: Dynamics, Qy: Array, R: Array) -> Iterator[Bellman]:
    """The paper's regression as printed where Π has full rank, and then its factored form."""
    columns = unknowns(data.z.shape[1])
    if columns <= _MAX_COLUMNS and columns * len(data.s) <= _MAX_ENTRIES:
        printed = MonomialBellman(data, Qy, R)
        if printed.rank == printed.columns:
            yield printed
    yield FactoredBellman(dynamics, Qy, R)


def _solve(
    method: str, K0: Array | None, data: Transitions, dynamics: Dynamics, Qy: Array, R: Array
) -> _Solution:
    """Iterate on each form of the Bellman equation until one gives a stabilising, exact gain."""
    # The record's whole cost, on every direction: P0 > 0 also stabilises the modes that Qy leaves out.
    P0 = (np.sum(data.y @ Qy * data.y) + np.sum(data.u @ R * data.u)) * np.eye(len(data.W))
    for bellman in _bellman_forms(data, dynamics, Qy, R):
        if K0 is not None:
            steps = policy_iteration(bellman, K0)
        elif method == "vi":
            steps = value_iteration(bellman, P0)
        else:
            steps = switched_iteration(
                bellman,
                P0,
                P0,
                lambda step: checks.closed_loop_radius(dynamics, step.K) < checks.STABLE_BELOW,
            )
        try:
            with np.errstate(all="ignore"):
                outcome = converge(steps)
                error = checks.distance_to_optimum(outcome.last.K, data, dynamics, Qy, R)
        except np.linalg.LinAlgError:
            continue
        if error <= (_DATA_ERROR if isinstance(bellman, FactoredBellman) else _ITERATION_ERROR):
            return _Solution(bellman, outcome, error)
    if checks.misfit(data, dynamics) > data.rounding:
        raise _imprecise(np.inf, data, dynamics)
    faster = 'If the plant is very slow for its period, use method = "si". Otherwise check' * (method == "vi")
    raise Refusal(
        f"{method.upper()} did not reach a stabilising optimum. {faster or 'Check'} that Qy weighs every "
        "mode that does not decay by itself, and that the inputs can move it."
    )


def _imprecise(error: float, data: Transitions, dynamics: Dynamics) -> Refusal:
    doubt = f"uncertain by {error:.1g} of its size" if error < 1 else "undetermined"
    share = checks.misfit(data, dynamics)
    if share > data.rounding:
        return Refusal(
            f"the data are noisy or rounded ({share:.2g} of an output is unexplained), which leaves the gain "
            f"{doubt}; vi, pi and si need exact data. {checks.USE_AUTO}"
        )
    # Averaging gains little after ten times the samples, and nothing once the signals have run away.
    may_help = len(data.s) < 10 * unknowns(data.z.shape[1]) and data.weights[-1] > 1e-6
    return (NeedMoreData if may_help else Refusal)(
        f"rounding error leaves the gain {doubt}: some mode barely shows in the data. Use a longer period, "
        'a larger excitation, a lower order or filter poles nearer the plant\'s, or method = "auto".'
    )


def _iteration_evidence(solution: _Solution, W_eps: Array) -> dict[str, Any]:
    outcome = solution.outcome
    switch_iteration, judged = outcome.switch or (None, outcome.last)
    criterion = stability_criterion(solution.bellman, judged, W_eps)
    stride = -(-len(outcome.sizes) // _MAX_STEPS_KEPT)
    return {
        "regression": "monomial" if isinstance(solution.bellman, MonomialBellman) else "factored",
        "iterations": len(outcome.sizes) + 1,
        "convergence": outcome.sizes[::stride],
        "convergence_stride": stride,
        "switch_iteration": switch_iteration,
        "paper_criterion": {"holds": criterion < -1e-9, "largest_eigenvalue": criterion},
    }


def _predictor(u: Array, y: Array, data: Transitions, dynamics: Dynamics) -> Predictor:
    # Never quite zero, so that whoever divides by it can.
    residual = (data.y - data.s @ dynamics.C.T) / data.weights[:, None]
    floor = np.finfo(float).eps * column_norms(y)
    innovation = (residual.T @ residual + np.diag(floor**2)) / len(y)
    return Predictor(dynamics.C @ data.W, innovation, u.std(axis=0), y.std(axis=0))
