"""What an edit of a scheduled gain's file means. Its G1, G2, K and u0 follow from its schedule and y0."""

from dataclasses import replace

import numpy as np

from controller.model.gain import Gain, at_level
from controller.model.schedule import Schedule
from protocol.arrays import Array
from protocol.errors import BadInput

_EXACT, _ROUNDED = 1e-6, 5e-4  # by how much a law may depart from its schedule; slopes magnify rounding
_SMALL = 0.1  # of a matrix's largest entry: the error of a smaller one is taken relative to this
_SEARCHES = 3


def with_schedule(written: Gain, schedule: Schedule) -> Gain:
    """An edit of y0 or rounding keeps the schedule, an edit of K drops it, and any other is refused."""
    scheduled = replace(written, schedule=schedule)
    if np.abs(np.concatenate(_errors(written, schedule, written.y0))).max() <= _EXACT:
        return scheduled
    G1, G2, K, u0 = (np.abs(part).max() for part in _errors(written, schedule, _level_of(written, schedule)))
    if max(G1, G2, K, u0) <= _ROUNDED:
        return at_level(scheduled, written.y0)
    if max(G1, G2, u0) <= _EXACT:
        return written
    raise BadInput(
        "the gain's G1, G2 or u0 no longer follows from its schedule. Undo the edit, or keep more digits: y0 "
        "alone sets the setpoint. To run only the linear controller, take the key `schedule` out."
    )


def _level_of(written: Gain, schedule: Schedule) -> Array:
    """Where the internal model and u0 are most nearly those that are written."""
    from scipy.optimize import least_squares

    def errors(y: Array) -> Array:
        G1, G2, _, u0 = _errors(written, schedule, y)
        return np.concatenate([G1, G2, u0])

    levels = schedule.tables.levels
    starts = sorted([written.y0, *levels], key=lambda y: np.abs(errors(y)).max())[:_SEARCHES]
    found = (least_squares(errors, y, x_scale=np.ptp(levels, axis=0), max_nfev=30) for y in starts)
    return np.asarray(min(found, key=lambda one: one.cost).x)


def _errors(written: Gain, schedule: Schedule, y: Array) -> list[Array]:
    """Of G1, G2, K and u0, relative to those of the linear law at y."""
    own, given = schedule.linear_law(y), (written.G1, written.G2, written.K, written.u0)
    sizes = [*(np.abs(part).max() for part in own[:3]), np.ptp(schedule.tables.inputs, axis=0)]
    errors = ((a - b) / (np.abs(a) + _SMALL * size) for a, b, size in zip(own, given, sizes, strict=True))
    return [np.nan_to_num(error, nan=1.0).clip(-1e3, 1e3).ravel() for error in errors]
