"""PID numbers as a gain."""

import numpy as np
from scipy.linalg import block_diag

from controller.model.gain import Gain
from protocol.arrays import Array, matrix, vector
from protocol.errors import BadInput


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
    """A PID in parallel form, with ki in 1/s and kd in s.

    Each term has a number for each input, which pairs output i with input i, or a row for each, which sums
    the outputs.

    u − u0 = z⁻¹·(kp + ki/s + kd·s/(Tf·s + 1))·(y0 − y), with s = (1 − z⁻¹)/period.
    Tf is `derivative_filter` in seconds, by default a tenth of the derivative time kd/kp.
    """
    m = len(u0)
    if not 0 < period < np.inf:
        raise BadInput(f"a PID needs a period above 0; found {period}")
    if derivative_filter is not None and not 0 <= derivative_filter < np.inf:
        raise BadInput(f"derivative_filter must be a time of 0 s or more; found {derivative_filter}")
    terms = zip(*(_rows(*term, m, len(y0)) for term in (("kp", kp), ("ki", ki), ("kd", kd))), strict=True)
    with np.errstate(all="ignore"):
        channels = [_channel(p, i, d, period, derivative_filter) for p, i, d in terms]
    updates, from_u, from_y, readouts = zip(*channels, strict=True)
    G1, K = block_diag(*updates), block_diag(*readouts)
    G2 = np.hstack([block_diag(*from_u), np.vstack(from_y)])
    if not (np.isfinite(G1).all() and np.isfinite(G2).all()):
        raise BadInput("the PID numbers overflow at this period. Check kp, ki and kd.")
    return Gain(G1, G2, K, np.array(u0, dtype=float), np.array(y0, dtype=float), period)


def _rows(name: str, term: Array, inputs: int, outputs: int) -> Array:
    if np.ndim(term) == 2:
        return matrix(name, term, inputs, outputs)
    if inputs != outputs:
        raise BadInput(
            f"a PID pairs each output with one input, and the plant has {inputs} input(s) and {outputs} "
            f"output(s). To sum the outputs, give {name} a row for each input, with a number for each output."
        )
    return np.diag(vector(name, term, inputs))


def _channel(kp: Array, ki: Array, kd: Array, period: float, filter_time: float | None) -> tuple[Array, ...]:
    """One input. The states are the proportional and derivative action, the integral, and filtered errors."""
    usual = np.where(kp != 0, np.abs(kd / kp) / 10, period)
    lag = usual if filter_time is None else np.full(len(kp), filter_time)
    slope, smoothing = kd / (lag + period), period / (lag + period)
    # The integral follows the applied input with the integral time kp/ki. So it cannot wind up, and a
    # replay of history around a new y0 leaves it where it was.
    follow = np.where(ki != 0, np.abs(ki * period) / (np.abs(kp) + np.abs(ki * period)), 0.0).max()
    G1 = block_diag([[0, 0], [-follow, 1 - follow]], np.diag(1 - smoothing))
    G1[0, 2:] = -slope
    from_u = follow * np.eye(len(G1), 1, -1)
    from_y = -np.vstack([kp + slope, ki * period, np.diag(smoothing)])
    K = -np.r_[1.0, 1.0, np.zeros(len(kp))][None]
    used = np.r_[True, ki.any(), kd != 0]
    return G1[np.ix_(used, used)], from_u[used], from_y[used], K[:, used]
