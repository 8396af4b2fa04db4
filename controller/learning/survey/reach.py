"""Whether full input could bring the outputs to the middle of the working range.

A sensor that has come loose looks just like a weak actuator, so the plant must not be pushed to find out.
"""

import numpy as np

from controller.learning.survey.brief import Brief, Shortfall
from controller.learning.survey.estimate import Estimate
from controller.learning.survey.readings import Readings
from controller.model.range_model import RangeModel
from protocol.arrays import Array
from protocol.errors import Unanswered

NEARLY_FULL, FULL_TICKS = 0.9, 15  # only what the input has been seen to do counts against it
SURE_SHARE = 0.9  # of the plausible models
FURTHER = 1.5  # times as far as the outputs had come at the look before
# Of the need, from one look to the next. It falls on a curve that flattens, like a tank's outflow.
AGREEMENT = (0.95, 1.4)
# It may yet flatten further on. So a need is multiplied by the share of the way that is done, to this power.
FLATTENING = 0.2
LEAST_WORTH = 0.005  # of its lead: a spare input that does less does nothing
_MODELS = 40


def require_spare_inputs(found: Estimate, brief: Brief) -> None:
    """A push of a dead one seems answered, since the rig is still settling from the push before."""
    if brief.inputs == len(found.model.a):
        return
    worth = np.quantile(np.abs([one.worth for one in found.model.draw(_MODELS)]), SURE_SHARE, axis=0)
    for i in np.flatnonzero(worth < LEAST_WORTH).tolist():
        sensor = brief.sensor_name([found.model.curves.paired[i]])
        raise Unanswered(
            f"{brief.limits.names.input(i)} has shown no effect on {sensor}. Check that its actuator has "
            "power, and is wired to that input."
        )


def shortfall(
    found: Estimate, readings: Readings, brief: Brief, before: Shortfall | None
) -> Shortfall | None:
    """By the model. None if the range may be in reach. Raises Unanswered if it bears out the one `before`."""
    y, paired = readings.y, found.model.curves.paired
    tried = (_at_full(readings, brief).sum(axis=1) >= FULL_TICKS) & np.isin(paired, _short(y))
    if not tried.any():
        return None
    middle = np.zeros(y.shape[1])
    with np.errstate(all="ignore"):
        needs = [_needs(one, middle, brief.units.u_ends) for one in found.model.draw(_MODELS)]
        least, need = np.where(tried, np.quantile(needs, [1 - SURE_SHARE, 0.5], axis=0), 0.0)
    side, i = divmod(int(least.argmax()), len(paired))
    return _weighed(need[side, i], least[side, i], i, paired[i], readings, brief, before)


def _needs(model: RangeModel, y: Array, ends: Array) -> Array:
    """2 x m: what holds y, over all that an input at that end gives with the others that push its way."""
    curves, per_effort = model.curves, model.worth * model.curves.strength(y)
    chained, given = np.equal.outer(curves.paired, curves.paired), per_effort * curves.effort(ends)
    up, down = (side(given, 0).sum(axis=0) @ chained for side in (np.maximum, np.minimum))
    return (per_effort * curves.holding(y)) @ chained / np.where(given > 0, up, down)


def shortfall_at_full_input(readings: Readings, brief: Brief, before: Shortfall | None) -> Shortfall | None:
    """The same with no model, by where the outputs level off while a start gain keeps all inputs at full."""
    all_full = np.asarray(_at_full(readings, brief).sum(axis=(0, 2)) == readings.u.shape[1])
    y, quarter = readings.y, int(np.cumprod(all_full[::-1]).sum()) // 4  # of the latest stretch
    if quarter < FULL_TICKS:
        return None
    first, second, last = y[-3 * quarter :].reshape(3, quarter, -1).mean(axis=1)
    with np.errstate(all="ignore"):
        slowing = np.clip((last - second) / (second - first), 0, 1)
        needs = np.nan_to_num(-y[0] / (last + (last - second) * slowing / (1 - slowing) - y[0]))
    j = int(needs.argmax())
    return _weighed(needs[j], needs[j], j, j, readings, brief, before) if j in _short(y) else None


def _at_full(readings: Readings, brief: Brief) -> np.ndarray:
    """2 x rows x m: whether an input was at its lower and its upper limit, unless that is its safe value."""
    ends = brief.units.u_ends[:, None]
    return (readings.u * ends >= NEARLY_FULL * ends**2) & (ends != 0)


def _short(y: Array) -> np.ndarray:
    """The outputs that have never come to the middle."""
    return np.flatnonzero((y.min(axis=0) > 0) | (y.max(axis=0) < 0))


def _weighed(
    need: float, least: float, i: int, j: int, readings: Readings, brief: Brief, before: Shortfall | None
) -> Shortfall | None:
    """Of input i for output j. An early estimate can be far out, so it takes two that agree."""
    if not least > 1:
        return None
    y = readings.y[:, j]
    now = Shortfall(float(need), float(np.ptp(y)), len(y))
    if before is None:
        return now
    at_full = np.asarray(_at_full(readings, brief).any(axis=0))[before.rows :, i]
    stalled = len(y) >= FURTHER * before.rows and at_full.mean() > NEARLY_FULL
    if now.way < FURTHER * before.way and not stalled:
        return before
    if not AGREEMENT[0] < now.need / before.need < AGREEMENT[1]:
        return now
    if least * (now.way / np.abs(y).max()) ** FLATTENING < 1:
        return before
    raise Unanswered(
        f"{brief.sensor_name([j])} may be loose, or else the actuator is too weak: by the readings, the "
        f"middle of the working range would take {need:.1f} times all that {brief.limits.names.input(i)} can "
        "give. The plant may be far beyond what it reads, so let it come to rest. Check that the sensor is "
        "in place, and then the actuator's power and the working range."
    )
