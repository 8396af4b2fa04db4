"""A gain as the controller (A, B, C, D) of other tools, and back.

There, a controller takes the error y0 − y and gives u − u0, so it closes the loop by negative feedback.
"""

import math
from typing import Any

import numpy as np

from controller.core.limits import Limits
from controller.design.warm_start import conditioned
from controller.model.gain import MAX_STATES, Gain
from protocol.arrays import Array, matrix, same_period, vector
from protocol.errors import BadInput, Refusal

StateSpace = tuple[Array, Array, Array, Array]


def left_out(gain: Gain, limits: Limits | None = None) -> str | None:
    """What to tell whoever takes the gain as a linear controller, if it is more than that."""
    notes = []
    if gain.schedule:
        level, tables = ", ".join(f"{value:.6g}" for value in gain.y0), gain.schedule.tables
        notes = [
            f"the gain's schedule is left out: this is the linear controller that holds near y0 = {level}"
        ]
        resting = sorted(set(range(gain.inputs)) - set(tables.acting(gain.y0)))
        notes += [f"input {i + 1} stays at its u0, and never takes over" for i in resting]
    return "; ".join([*notes, *unkept(gain, limits)]) or None


def unkept(gain: Gain, limits: Limits | None) -> list[str]:
    """The same, of the keep limits. A held output's defaults are not worth a warning."""
    matters = np.isin(range(gain.outputs), gain.roles.free)
    if limits:
        kept = np.isfinite([limits.keep_min, limits.keep_max])
        matters = (kept & (matters | np.array(limits.keep_written)[:, None])).any(axis=0)
    outputs = " and ".join(f"output {j + 1}" for j in np.flatnonzero(matters & gain.C.any(axis=1)))
    return [f"this form has no governor, so nothing keeps {outputs} inside its limits"] * bool(outputs)


def controller_matrices(gain: Gain) -> StateSpace:
    """The gain within its input limits. The state is η."""
    m = gain.inputs
    return gain.G1 - gain.G2[:, :m] @ gain.K, -gain.G2[:, m:], -gain.K, np.zeros((m, gain.outputs))


def named_arrays(gain: Gain) -> dict[str, Array]:
    """The gain's own, and those of its plant near y0, from u − u0 to y − y0."""
    arrays = {name: getattr(gain, name) for name in ("G1", "G2", "K", "u0", "y0")}
    if gain.plant:
        model = (*gain.plant.at(gain.y0), np.zeros((gain.outputs, gain.inputs)))
        arrays |= {f"model_{name}": part for name, part in zip("ABCD", model, strict=True)}
    return arrays


def gain_from_matrices(
    system: tuple[Any, Any, Any, Any],
    sample_time: float | None,
    *,
    period: float | None = None,
    u0: Any = None,
    y0: Any = None,
    positive_feedback: bool = False,
    add_delay: bool = False,
) -> Gain:
    """`sample_time` is the controller's own: 0 if it is continuous, and None if discrete but not stated."""
    A, B, C, D = _checked(*system)
    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"the period must be a number of seconds above 0; found {period}")
    if D.any() and not add_delay:
        raise Refusal(
            "the controller has direct feedthrough (D is not zero), and etaloop computes each input one "
            "sample ahead. Give --add-delay (add_delay=True in Python) to run it one sample late, once you "
            "have checked that your loop tolerates that; or design a strictly proper controller."
        )
    if sample_time == 0 and len(A):
        if period is None:
            raise BadInput(
                "the controller is continuous. Give --period (period= in Python) to discretise it."
            )
        from scipy.signal import cont2discrete  # slow to import

        # A hold keeps a controller strictly proper. Tustin's rule adds no lag, and copes with a fast filter.
        try:
            with np.errstate(all="ignore"):
                A, B, C, D, _ = cont2discrete((A, B, C, D), period, "bilinear" if add_delay else "zoh")
        except ValueError:
            raise BadInput("the controller has a pole at 2/period. Choose a shorter period.") from None
    elif sample_time and period and not same_period(sample_time, period):
        raise BadInput(
            f"the controller is for a period of {sample_time:g} s, not {period:g} s. Discretise it again."
        )
    (m, p), n = D.shape, len(A)
    if add_delay:
        A = np.block([[A, np.zeros((n, m))], [C, np.zeros((m, m))]])
        B, C = np.vstack([B, D]), np.eye(m, n + m, n)
    if not 0 < len(A) <= MAX_STATES:
        raise BadInput(f"the controller has {len(A)} states, and a gain has from 1 to {MAX_STATES}.")
    if not all(np.isfinite(part).all() for part in (A, B, C)):
        raise BadInput("the controller overflows when it is discretised. Check its poles and the period.")
    G2 = np.hstack([np.zeros((len(A), m)), B if positive_feedback else -B])
    u0 = np.zeros(m) if u0 is None else vector("u0", u0, m)
    y0 = np.zeros(p) if y0 is None else vector("y0", y0, p)
    gain = conditioned(Gain(A, G2, -C, u0, y0, sample_time or period))
    if gain is None:
        raise Refusal(
            "the controller has an unstable state that does not show in its output, so nothing could keep "
            "it bounded. Remove it with minreal."
        )
    return gain


def _checked(A: Any, B: Any, C: Any, D: Any) -> StateSpace:
    if np.size(A) == 0:
        D = matrix("D", D)
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    n = len(matrix("A", A))
    if n > MAX_STATES:
        raise BadInput(f"the controller has {n} states, and the limit is {MAX_STATES}. Reduce its order.")
    A, B, C = matrix("A", A, n, n), matrix("B", B, n), matrix("C", C, None, n)
    if np.size(D) == 0 or (np.size(D) == 1 and not matrix("D", D).any()):  # MATLAB's shorthand for no D
        D = np.zeros((len(C), B.shape[1]))
    return A, B, C, matrix("D", D, len(C), B.shape[1])
