"""A record that has passed the rank condition and the tests of exactness, and the checks of a gain on it."""

from dataclasses import replace
from typing import Any

import numpy as np

from controller.learning.paper.bellman import Dynamics, FactoredBellman, fit_dynamics
from controller.learning.paper.diagnosis import STABLE_BELOW, diagnose, require_stabilisable
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.rank import assess
from controller.learning.paper.subspace import column_norms, usable_rows
from controller.learning.record import Record
from controller.linalg import lyapunov
from protocol.arrays import Array, weight
from protocol.errors import NeedMoreData

_RESAMPLES = 4


class Problem:
    """Each gain K here is that of u = −K·s, and is judged by `dynamics`, the linear fit to `data`."""

    def __init__(self, record: Record, bank: FilterBank, Qy: Any, R: Any) -> None:
        """Raises NeedMoreData until the rank condition holds, and Refusal for data that break Theorem 1."""
        self.Qy = weight("Qy", Qy, bank.outputs, definite=False)
        self.R = weight("R", R, bank.inputs, definite=True)
        status, data = assess(record, bank)
        if data is None:
            raise NeedMoreData(status.message)
        self.bank, self.rank = bank, status.rank
        self.rows = rows = usable_rows(record)  # η = bank.eta0 at the first
        self.data = data.aligned(*fit_dynamics(data)[:2], bank.order)
        self.dynamics = fit_dynamics(self.data)
        # What to blame if the gain turns out inexact.
        self.flaw = diagnose(record.u[rows], record.y[rows], bank.order, self.data, self.dynamics)
        require_stabilisable(self.data, self.dynamics)

    def stabilises(self, K: Array) -> bool:
        """The sound stability test. Off the subspace η has the filter's poles, whatever the gain."""
        return self.dynamics.radius(K) < STABLE_BELOW

    def distance_to_optimum(self, K: Array, dynamics: Dynamics) -> float:
        """The relative error of K, to first order: the change that one Newton step makes.

        It is the larger of the error in the entries of K·W and the error in the feedback as the loop runs.
        The two differ when the entries nearly cancel, or when the loop goes where the record hardly did.
        """
        if dynamics.radius(K) >= STABLE_BELOW:
            return np.inf
        data, (A, B, _), bellman = self.data, dynamics, FactoredBellman(dynamics, self.Qy, self.R)
        u_size = column_norms(data.u)
        change, gain = (k / u_size[:, None] for k in (bellman.improve(bellman.evaluate(K))[0] - K, K))
        # Entries are compared by what they add to an input, so that units do not matter.
        entries = data.W * np.linalg.norm(data.V, axis=1)
        X = lyapunov(A - B @ K, B * u_size**2 @ B.T)  # the covariance of s under a white excitation
        return max(_ratio(change, gain, entries @ entries.T), _ratio(change, gain, X))

    def uncertainty(self, K: Array) -> float:
        """How far the optimum moves when the fit's residuals are drawn again (a wild bootstrap)."""
        data, (A, B, C), (rows, columns) = self.data, self.dynamics, self.data.z.shape
        of_state, of_output = data.s_next - data.s @ A.T - data.u @ B.T, data.y - data.s @ C.T
        draws = np.random.default_rng(0).normal(size=(_RESAMPLES, rows, 1)) * np.sqrt(rows / (rows - columns))
        redrawn = (replace(data, s_next=data.s_next + d * of_state, y=data.y + d * of_output) for d in draws)
        return max(self.distance_to_optimum(K, fit_dynamics(other)) for other in redrawn)


def _ratio(change: Array, gain: Array, covariance: Array) -> float:
    error, size = (np.sqrt(np.abs(np.trace(k @ covariance @ k.T))) for k in (change, gain))
    ratio = float(error / max(size, 1e-6))  # where doing nothing is optimal, K is all rounding error
    return np.inf if np.isnan(ratio) else ratio
