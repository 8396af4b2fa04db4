"""PID numbers as a gain."""

import numpy as np
from scipy.linalg import block_diag

from protocol.arrays import Array, vector
from protocol.errors import BadInput
from protocol.gain import Gain


def pid_gain(
    kp: Array,
    ki: Array,
    kd: Array,
    *,
    period: float,
    u0: Array,
    y0: Array,
    derivative_filter: float | None = None,
) -> Gain:
    """One PID per channel, from output i to input i, in parallel form with ki in 1/s and kd in s.

    u − u0 = z⁻¹·(kp + ki/s + kd·s/(Tf·s + 1))·(y0 − y), with s = (1 − z⁻¹)/period.
    Tf is `derivative_filter` in seconds, by default a tenth of the derivative time kd/kp.
    """
    m = len(u0)
    if len(y0) != m:
        raise BadInput(
            f"a PID pairs each output with one input, and the plant has {m} input(s) and {len(y0)} "
            "output(s). Give the start gain as a gain file."
        )
    if not 0 < period < np.inf:
        raise BadInput(f"a PID needs a period above 0; found {period}")
    if derivative_filter is not None and not 0 <= derivative_filter < np.inf:
        raise BadInput(f"derivative_filter must be a time of 0 s or more; found {derivative_filter}")
    terms = zip(vector("kp", kp, m), vector("ki", ki, m), vector("kd", kd, m), strict=True)
    with np.errstate(all="ignore"):
        channels = [_channel(*numbers, period, derivative_filter) for numbers in terms]
    G1, from_u, from_y, K = (block_diag(*blocks) for blocks in zip(*channels, strict=True))
    G2 = np.hstack([from_u, from_y])
    if not (np.isfinite(G1).all() and np.isfinite(G2).all()):
        raise BadInput("the PID numbers overflow at this period. Check kp, ki and kd.")
    return Gain(G1, G2, K, np.array(u0, dtype=float), np.array(y0, dtype=float), period)


def _channel(kp: float, ki: float, kd: float, period: float, lag: float | None) -> tuple[Array, ...]:
    """The states are the proportional and derivative action, the integral, and the filtered error."""
    if lag is None:
        lag = abs(kd / kp) / 10 if kp else period
    slope, smoothing = kd / (lag + period), period / (lag + period)
    # The integral follows the applied input with the integral time kp/ki. So it cannot wind up, and a
    # replay of history around a new y0 leaves it where it was.
    follow = abs(ki * period) / (abs(kp) + abs(ki * period)) if ki else 0.0
    G1 = np.array([[0, 0, -slope], [-follow, 1 - follow, 0], [0, 0, 1 - smoothing]])
    from_u = np.array([[0], [follow], [0]])
    from_y = -np.array([[kp + slope], [ki * period], [smoothing]])
    K = -np.array([[1.0, 1.0, 0.0]])
    used = np.array([True, ki != 0, kd != 0])
    return G1[np.ix_(used, used)], from_u[used], from_y[used], K[:, used]
