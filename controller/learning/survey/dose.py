"""How much input a plant may be given while its sensor could be dead. Inputs are in their spans."""

import numpy as np
from scipy.signal import detrend

from controller.core.guard.dose import DOSE, DOSE_TIMES
from controller.learning.survey.brief import Brief
from protocol.arrays import Array

UNRECORDED = 2  # ticks of input that may go out before the record begins, or after it ends
_LEAST_WAY = 1 / 16
_OVERRULING = 1e3  # more than a start gain asks for
_STRAIGHT, _LEAST_WINDING = 3.0, 0.002  # of an input's rise: times its ripple, and beyond that


def allowed(brief: Brief) -> float:
    """In ticks of full input."""
    return max(DOSE, DOSE_TIMES * (brief.response_time or 0)) - min(brief.input_hold, DOSE / 2)


def ways(brief: Brief, i: int) -> list[float]:
    """How far input i can be pushed each way that is worth trying, the further first."""
    ends = brief.units.u_ends[::-1, i].tolist()
    return [end for end in sorted(ends, key=lambda end: -abs(end)) if abs(end) > _LEAST_WAY]


def full_input(brief: Brief, i: int) -> float:
    return abs(ways(brief, i)[0])


def within(dose: float, pushes: Array, brief: Brief, i: int) -> Array:
    """As many of the pushes as that dose allows. Under a rate limit the input also takes time to fall."""
    step = brief.limits.u_step[i] / brief.units.u_span[i]
    climb = min(step, 1.0) * np.arange(1, len(pushes) + 1)
    applied = climb + np.minimum.accumulate(np.minimum(np.abs(pushes) - climb, 0))
    spent = np.maximum.accumulate(np.cumsum(applied) + applied**2 / (2 * step))
    return pushes[: max(np.count_nonzero(spent <= dose * full_input(brief, i)), 1)]


def cut(brief: Brief) -> Array:
    """The ξ, in spans, that holds each input at its safe value against a start gain, if that is a limit."""
    return -_OVERRULING * brief.units.one_way * brief.held


def pushed_by_the_gain(u: Array, brief: Brief) -> list[int]:
    """The inputs that are at full, or wind up in a straight line, as they would over a dead sensor."""
    size = np.abs(u[UNRECORDED:])
    bend = np.ptp(detrend(size, axis=0), axis=0)
    winding = size[-1] - size[0] > _STRAIGHT * bend + _LEAST_WINDING
    return [
        i for i, most in enumerate(size.max(axis=0)) if winding[i] or np.isclose(most, full_input(brief, i))
    ]
