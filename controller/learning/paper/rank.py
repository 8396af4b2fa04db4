"""The rank condition, on the subspace that the data can reach.

The paper asks that Π, the quadratic monomials of z = (η, u), have full column rank: one independent
equation for each unknown of the Bellman equation. Here z has the d dimensions that η can reach, plus
the inputs, so there are d(d + 1)/2 unknowns, and as many samples are needed.

Independence is judged on z itself and not on Π. Π squares the condition number, and loses rank for
reasons that do no harm: products of poles that coincide, a binary input, an η_ε that has died away.
When z has full rank the Bellman equation has one solution all the same; see `bellman`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.subspace import Transitions, column_norms, transitions, usable_rows
from controller.learning.record import Record
from protocol.arrays import Array

# The share of a signal that must be its own for it to count as independent of the others.
_INDEPENDENT = 1e-9
# Rows beyond the unknowns of a linear fit, so that noise cannot pass for an exact fit.
_SPARE_ROWS = 3


@dataclass(frozen=True)
class RankStatus:
    rank: int  # unknowns of the Bellman equation that the data settle
    needed: int  # unknowns in all; an upper bound until the data show which subspace they reach
    holds: bool
    message: str = ""
    more: int = 1  # the fewest further samples after which it could hold; at least 1


def unknowns(dimensions: int) -> int:
    """The number of quadratic monomials in that many variables."""
    return dimensions * (dimensions + 1) // 2


def rank_status(record: Record, bank: FilterBank) -> RankStatus:
    """Whether the record's longest unbroken stretch settles the Bellman equation, and if not, why."""
    return assess(record, bank)[0]


def assess(record: Record, bank: FilterBank) -> tuple[RankStatus, Transitions | None]:
    """The status, and the data to learn from once it holds."""
    rows = usable_rows(record)
    samples, m = rows.stop - rows.start, bank.inputs
    growing = len(record) - max(record.breaks, default=0)  # only the last stretch can get longer
    least_dimensions, most_dimensions = bank.order * (m + 1) + m, len(bank.G1) + m
    least_samples = max(unknowns(least_dimensions), most_dimensions + _SPARE_ROWS)
    if samples < least_samples:
        needed = unknowns(most_dimensions)
        message = f"collecting data: {samples} samples, of at most {needed}"
        return RankStatus(samples, needed, False, message, max(1, least_samples - growing)), None

    data = transitions(record.u[rows], record.y[rows], bank)
    dimensions = max(len(data.W) + m, least_dimensions)
    missing = max(dimensions - _rank(data.z), _missing_excitation(record.u[rows], data.weights, bank.order))
    rank, needed = min(samples, unknowns(dimensions - min(missing, dimensions))), unknowns(dimensions)
    if rank == needed:
        return RankStatus(rank, needed, True, f"the rank condition holds: {rank} of {needed}", 1), data
    message = f"collecting data: rank {rank} of {needed}"
    if missing:
        remedy = _remedy(record.u[rows], bank, data.ran_away)
        message = f"the excitation is too poor (rank {rank} of {needed}): {remedy}"
    return RankStatus(rank, needed, False, message, max(1, needed - growing)), None


def _rank(columns: Array) -> int:
    return int(np.linalg.matrix_rank(columns / column_norms(columns), tol=_INDEPENDENT))


def _missing_excitation(u: Array, weights: Array, order: int) -> int:
    """How many orders the inputs fall short of being persistently exciting of order 2n + 1.

    That is Willems' condition: with it, the inputs move the plant every way that it can be moved.
    """
    depth = 2 * order + 1
    windows = sliding_window_view(u, depth, axis=0).reshape(len(u) - depth + 1, -1)
    return -((_rank(windows * weights[depth - 1 :, None]) - windows.shape[1]) // u.shape[1])


def _remedy(u: Array, bank: FilterBank, ran_away: bool) -> str:
    still = np.flatnonzero(np.ptp(u, axis=0) == 0)
    if len(still):
        return f"input {still[0] + 1} never moves. Raise its amplitude, and keep it off its limits."
    if ran_away:
        return "the signals have run away and drown it. Explore under a start gain that holds the plant."
    if _rank(np.diff(u, axis=0)) < bank.inputs:
        return "the inputs move together. Give each its own excitation."
    return (
        f"the inputs hold too few frequencies of their own for order {bank.order}. Use a richer or larger "
        "excitation, and keep the inputs off their limits."
    )
