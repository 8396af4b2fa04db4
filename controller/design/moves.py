"""Trying a change of setpoint on a gain's own model, and slowing it until it arrives well."""

import numpy as np

from controller.core.limits import Limits
from controller.design.governor import governed_law
from controller.design.simulator import ramps, simulate
from controller.model.gain import Gain
from protocol.arrays import Array

OVERSHOOT = 0.05  # of the step: more is worth a slower move
LIMIT_ROOM = 0.3  # of the way from the setpoint to a limit: as far as an output may go past it
KEEP_ROOM = 0.15  # likewise, of the way from a keep limit to the fault limit
SMALL_STEP = 0.02  # of the learned range: not worth a trial, and setpoints may stream in
ARRIVED = 0.1  # of the step
LONGEST_TRIAL = 1500  # ticks
_RAMPS = (0.5, 1, 2, 4)  # times the time in which the plain step arrives
_LINGER = 100  # the most ticks of that time which count towards watching what follows


def known_span(gain: Gain) -> Array:
    """Of each held output: the learned range, or else what the data covered."""
    assert gain.plant
    return np.ptp(gain.plant.zone, axis=0)


@np.errstate(all="ignore")
def predicted_response(
    gain: Gain, limits: Limits, start: Array, goal: Array, ticks: int, ramp: int = 0, load: float = 0.0
) -> tuple[Array, Array]:
    """(u, the held y) as rows, from rest at `start`, for a gain that has a plant and holds a setpoint.

    `load` is a share of each input's span, and acts from the first tick.
    """
    assert gain.plant
    plant, references = gain.plant, ramps(start, goal, ramp, ticks)
    effort = load and load * (limits.u_max - limits.u_min) * plant.tables.slopes(plant.rest(start)[2]).effort
    run = simulate(plant, limits, governed_law(gain, limits), start[None], references, effort)
    u, y = zip(*run, strict=True)
    return np.vstack(u), np.vstack(y)[:, gain.roles.held]


@np.errstate(all="ignore")
def shaped_ramp(gain: Gain, start: Array, goal: Array, limits: Limits) -> int:
    """The ticks over which to move the reference: the fewest with which the model arrives well."""
    if (plant := gain.plant) is None or (plant.learned_range is None and not gain.roles.has_free):
        return 0
    held, judged, span = gain.roles.held, gain.roles.fed_back, np.ptp(plant.tables.levels, axis=0)
    if (step := float(np.abs((goal - start) / span[held]).max())) < SMALL_STEP:
        return 0
    first, last, law = plant.rest(start)[2], plant.rest(goal)[2], governed_law(gain, limits)
    faults, keep = np.array([limits.y_min, limits.y_max]), np.array([limits.keep_min, limits.keep_max])
    ends, outwards = np.sort([first, last], axis=0), np.array([[-1], [1]])
    is_held = np.isin(range(len(span)), held)
    # A free output must swing for the others to move. Its model is known only as far as the data went.
    # Nor is it an overshoot if an output first goes the wrong way, as a cart under a pole must.
    swings = ~is_held | (outwards * (first - last) > step * span / 2)
    allowed = np.minimum(
        np.where(swings, 1.0, OVERSHOOT * step) * span, LIMIT_ROOM * outwards * (faults - last)
    )
    # A free output's keep limit is left to the governor, unless that fails to hold it.
    kept = ~is_held & np.isfinite(keep)
    low, high = np.where(kept, keep + KEEP_ROOM * (faults - keep), ends + outwards * allowed)

    def trial(ticks: Array) -> tuple[Array, int]:
        """(how far an output strays with each ramp, in spans; when they have all arrived)"""
        starts, beyond, arrival = np.tile(start, (len(ticks), 1)), np.zeros(1), LONGEST_TRIAL
        run = simulate(plant, limits, law, starts, ramps(start, goal, ticks, LONGEST_TRIAL))
        for k, (_, y) in enumerate(run):
            beyond = np.maximum(beyond, np.maximum(low - y, y - high))
            if k < arrival and np.abs((y[:, held] - goal) / span[held]).max() < ARRIVED * step:
                arrival = k
            if k > max(arrival, ticks[-1]) + 2 * min(arrival, _LINGER) + 10:
                break
        return np.nan_to_num((beyond / span)[:, judged].max(axis=1), nan=np.inf), arrival

    ((least,), arrival), best = trial(np.zeros(1)), 0
    if least:
        slower = np.floor(np.multiply(_RAMPS, arrival)) + 1
        for ticks, strayed in zip(slower, trial(slower)[0], strict=True):
            if strayed < least / 2:
                least, best = strayed, int(ticks)
    return best
