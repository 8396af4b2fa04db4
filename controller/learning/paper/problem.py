"""A record that has passed the rank condition and the tests of exactness, with the weights to learn for."""

from dataclasses import dataclass
from typing import Any

from controller.learning.paper.bellman import Dynamics, fit_dynamics
from controller.learning.paper.diagnosis import diagnose, require_stabilisable
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.rank import assess
from controller.learning.paper.subspace import Transitions, usable_rows
from controller.learning.record import Record
from protocol.arrays import Array, weight
from protocol.errors import NeedMoreData


@dataclass(frozen=True, eq=False)
class Problem:
    bank: FilterBank
    rows: slice  # the rows of the record that are used; η = bank.eta0 at the first
    rank: int
    data: Transitions
    dynamics: Dynamics  # the linear fit to `data`, by which every gain is judged
    Qy: Array
    R: Array
    flaw: str | None  # what to blame if the gain turns out inexact


def pose(record: Record, bank: FilterBank, Qy: Any, R: Any) -> Problem:
    """Raises NeedMoreData until the rank condition holds, and Refusal for data that break Theorem 1."""
    Qy, R = weight("Qy", Qy, bank.outputs, definite=False), weight("R", R, bank.inputs, definite=True)
    status, data = assess(record, bank)
    if data is None:
        raise NeedMoreData(status.message)
    A, B, _ = fit_dynamics(data)
    data = data.aligned(A, B, bank.order)
    dynamics = fit_dynamics(data)
    rows = usable_rows(record, bank)
    flaw = diagnose(record.u[rows], record.y[rows], bank.order, data, dynamics)
    require_stabilisable(data, dynamics)
    return Problem(bank, rows, status.rank, data, dynamics, Qy, R, flaw)
