"""Why a record does not suit the paper's method: noise, an offset, too low an order, a stuck mode."""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.learning.paper.bellman import Dynamics
from controller.learning.paper.subspace import Transitions, column_norms, row_weights
from protocol.arrays import Array
from protocol.errors import Refusal

# A fitted integrator lands on either side of 1.
STABLE_BELOW = 1 - 1e-7
# A misfit below this comes from double precision.
_EXACT = 1e-13
# A misfit above this is noise whatever it would do to the gain. Single precision stays below it.
_NOISY = 1e-6
# An offset or a higher order is the cause of a misfit when allowing for it removes all but this share.
_EXPLAINED = 1e-4

_USE_AUTO = 'Use method = "auto", which handles noise, offsets and an unknown order.'


def diagnose(u: Array, y: Array, order: int, data: Transitions, dynamics: Dynamics) -> str | None:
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


def require_stabilisable(data: Transitions, dynamics: Dynamics) -> None:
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
