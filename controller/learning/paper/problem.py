"""A record that suits the paper's method, and the checks of a gain on it.

Any other is refused with its cause: noise, an offset, too low an order, a stuck mode.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.learning.paper.bellman import Dynamics, FactoredBellman, fit_dynamics
from controller.learning.paper.filter_bank import FilterBank
from controller.learning.paper.rank import assess
from controller.learning.paper.subspace import Transitions, column_norms, row_weights, usable_rows
from controller.learning.record import Record
from controller.linalg import lyapunov
from protocol.arrays import Array, weight
from protocol.errors import NeedMoreData, Refusal

_RESAMPLES = 4
# A fitted integrator lands on either side of 1.
STABLE_BELOW = 1 - 1e-7
# A misfit below this comes from double precision.
_EXACT = 1e-13
# A misfit above this is noise whatever it would do to the gain. Single precision stays below it.
_NOISY = 1e-6
# An offset or a higher order is the cause of a misfit when allowing for it removes all but this share.
_EXPLAINED = 1e-4

_USE_AUTO = 'Use method = "auto", which handles noise, offsets and an unknown order.'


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
        self.flaw = _diagnose(record.u[rows], record.y[rows], bank.order, self.data, self.dynamics)
        _require_stabilisable(self.data, self.dynamics)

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


def _diagnose(u: Array, y: Array, order: int, data: Transitions, dynamics: Dynamics) -> str | None:
    """Refuse, with the cause, unless y is a linear function of η as Theorem 1 has it.

    A faint flaw may still leave the gain exact. It is returned, as the cause to give if it does not.
    """
    if not (y**2).any():
        raise Refusal("the outputs never left zero. Check the sensors and the actuators.")
    share = _worst_share(data.y - data.s @ dynamics.C.T, data.y)
    at_order = _recursion_misfit(u, y, order, offset=False)
    if share > data.rounding:
        for higher, offset in product(range(order, order + 9), (False, True)):
            if _recursion_misfit(u, y, higher, offset) < min(_EXPLAINED * at_order, _NOISY):
                raise Refusal(_structural_cause(order, higher, offset))
    flaw = None
    if at_order < _EXACT and max(share, data.rounding) > 1000 * _EXACT:
        flaw = (
            f"the data fit order {order} exactly, but the filters magnify rounding error until it hides "
            "part of the plant. Choose poles further from 1 and -1, or give only the order."
        )
    elif share > 1000 * _EXACT:
        flaw = (
            f"the data are noisy: {share:.2g} of an output is unexplained at order {order}, and vi, pi and "
            "si need exact data. The cause may be sensor noise or rounding, a disturbance, an offset, a "
            f"plant that is not linear, or an order that is too low. {_USE_AUTO}"
        )
    if share > _NOISY:
        raise Refusal(flaw)
    return flaw


def _worst_share(residual: Array, outputs: Array) -> float:
    return float((np.linalg.norm(residual, axis=0) / column_norms(outputs)).max())


def _structural_cause(order: int, fitting_order: int, offset: bool) -> str:
    if fitting_order == order:
        return (
            f"a sensor or an input has a constant offset, which vi, pi and si do not allow for. {_USE_AUTO}"
        )
    besides = ", once a constant offset is taken off" if offset else ""
    return (
        f"order {order} is too low: the data fit order {fitting_order} exactly{besides}. Raise the order "
        f'(dead time counts towards it), or use method = "auto", which finds it.'
    )


def _recursion_misfit(u: Array, y: Array, lags: int, offset: bool) -> float:
    """The worst output's share that the last `lags` samples do not explain; infinite on too few rows."""
    signals = np.hstack([u, y])
    if len(u) - lags < lags * signals.shape[1] + offset + 2:
        return np.inf
    weights = row_weights(u, y, lags)[lags:, None]
    past = sliding_window_view(signals[:-1], lags, axis=0).reshape(len(weights), -1)
    past = np.hstack([past, np.ones((len(past), int(offset)))]) * weights
    past, target = past / column_norms(past), y[lags:] * weights
    residual = target - past @ np.linalg.lstsq(past, target, rcond=1e-14)[0]
    return _worst_share(residual, target)


def _require_stabilisable(data: Transitions, dynamics: Dynamics) -> None:
    """Refuse when the data hold a lasting mode that no input moves (the Hautus test)."""
    A, B, _ = dynamics
    for pole in np.linalg.eigvals(A):
        if abs(pole) < STABLE_BELOW:
            continue
        pencil = np.hstack([A - pole * np.eye(len(A)), B * column_norms(data.u)])
        if np.linalg.svd(pencil, compute_uv=False)[-1] > 1e-8:
            continue
        if abs(pole - 1) < 1e-6:
            raise Refusal(
                "the outputs hold a constant that no input can remove, such as a sensor offset or a steady "
                f"disturbance, so the cost has no finite optimum. {_USE_AUTO}"
            )
        raise Refusal(
            f"the outputs hold a mode that does not decay (its pole has magnitude {abs(pole):.4g}) and that "
            "no input can move, so no gain stabilises the plant. Check the actuators, or remove the "
            "disturbance."
        )
