"""Exploring a model as the daemon would, to give the learners their record."""

from typing import NamedTuple

import numpy as np

from controller.analysis.compare.case import Case
from controller.analysis.compare.laws import Law
from controller.core.excitation import ExcitationPlan, Sinusoids
from controller.learning.paper import rank_status
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import Refusal


class Experiment(NamedTuple):
    record: Record
    x: Array  # the state at every row, and after the last


def explore(case: Case, samples: int, seed: int, start: Law | None = None) -> Experiment:
    """Apply u = −K·ζ + ξ, where ξ is 100 sinusoids per input with an RMS of 1."""
    A, B, C = case.plant
    xi = Sinusoids(ExcitationPlan("sinusoids", np.ones(case.bank.inputs), (seed,)))
    u, x = np.zeros((samples, case.bank.inputs)), np.tile(case.x0, (samples + 1, 1))
    state = start.start if start else np.zeros(0)
    for k in range(samples):
        xi.advance()
        u[k] = xi.value
        if start:
            u[k] -= start.dynamic.K @ state
            state = start.dynamic.G1 @ state + start.dynamic.G2 @ np.concatenate([u[k], C @ x[k]])
        x[k + 1] = A @ x[k] + B @ u[k]
    return Experiment(Record(u, x[:-1] @ C.T), x)


def least_samples(case: Case, seed: int, start: Law | None) -> int:
    """The first number of samples at which the rank condition holds."""
    samples = 0
    for _ in range(100):
        status = rank_status(explore(case, samples, seed, start).record, case.bank)
        if status.holds:
            return samples
        samples += status.more
    raise Refusal(f"the rank condition does not come to hold: {status.message}")
