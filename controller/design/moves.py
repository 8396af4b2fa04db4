"""Trying a change of setpoint on a gain's own model, and slowing it until it arrives well."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from controller.core.limits import Limits
from controller.core.reference import Route
from controller.core.scheduled import AnyController, controller_for
from controller.core.tick import Tick
from controller.design.setpoint import outputs_at, state_at_rest, steady_shift, tracking
from controller.model.gain import Gain
from protocol.arrays import Array

OVERSHOOT = 0.05  # of the step: more is worth a slower move
LIMIT_ROOM = 0.3  # of the way from the setpoint to a limit: as far as an output may go past it
SMALL_STEP = 0.02  # of the learned range: not worth a trial, and setpoints may stream in
ARRIVED = 0.1  # of the step
LONGEST_TRIAL = 1500  # ticks
_SPREADS_IN_SPAN = 4.0
_RAMPS = (0.5, 1, 2, 4)  # times the time in which the plain step arrives


def known_span(gain: Gain) -> Array:
    """Of each held output: the learned range, or else what the data covered."""
    assert gain.predictor
    learned = gain.predictor.learned_range
    return (
        _SPREADS_IN_SPAN * gain.predictor.y_spread[gain.roles.held]
        if learned is None
        else learned[1] - learned[0]
    )


def _resting(gain: Gain, y: Array) -> AnyController:
    if gain.schedule:
        return controller_for(gain, gain.schedule.state_at_rest(y))
    return controller_for(gain, state_at_rest(gain) @ (y - gain.y0), tracking(gain))


def _ticks(
    gain: Gain, limits: Limits, start: Array, goal: Array, ramp: int, load: Array | None
) -> Iterator[Array]:
    """col(u, y) at each tick. A predictor that is fed its own predictions is the model of the plant."""
    y, m = outputs_at(gain, start), gain.inputs
    tick = Tick(limits, _resting(gain, y))
    plant = tick.active if load is None else _resting(gain, y)
    steady = gain.u0 + steady_shift(gain)[:m] @ (y - gain.y0)
    tick.u[:] = (gain.schedule.holding_input(y) if gain.schedule else steady).tolist()
    tick.prepare()
    tick.move(Route.to(goal, ramp), start)
    sample = np.asarray(tick.sample)
    while tick.command():
        sample[:m], sample[m:] = tick.u, plant.predicted
        yield sample.copy()
        tick.prepare()
        tick.active.observe(tick.sample)
        if load is not None:
            sample[:m] += load
            plant.observe(tick.sample)


def predicted_response(
    gain: Gain,
    limits: Limits,
    start: Array,
    goal: Array,
    ticks: int,
    ramp: int = 0,
    load: Array | None = None,
) -> tuple[Array, Array]:
    """(u, the held y) as rows, from rest at `start`, for a gain that has a predictor and holds a setpoint.

    `load` is added to the plant's input from the first tick.
    """
    rows = np.array(list(islice(_ticks(gain, limits, start, goal, ramp, load), ticks)))
    return rows[:, : gain.inputs], rows[:, gain.inputs :][:, gain.roles.held]


def shaped_ramp(gain: Gain, start: Array, goal: Array, limits: Limits) -> int:
    """The ticks over which to move the reference: the fewest with which the model arrives well."""
    if gain.predictor is None or (gain.predictor.learned_range is None and not gain.roles.has_free):
        return 0
    held, judged, span = gain.roles.held, gain.roles.fed_back, _SPREADS_IN_SPAN * gain.predictor.y_spread
    span[held] = known_span(gain)
    if (step := float(np.abs((goal - start) / span[held]).max())) < SMALL_STEP:
        return 0
    first, last = outputs_at(gain, start), outputs_at(gain, goal)
    allowed = LIMIT_ROOM * np.array([last - limits.y_min, limits.y_max - last])
    # A free output must swing for the others to move. Its model is known only as far as the data went.
    allowed = np.minimum(np.where(np.isin(range(gain.outputs), held), OVERSHOOT * step, 1.0) * span, allowed)
    low, high = np.minimum(first, last) - allowed[0], np.maximum(first, last) + allowed[1]

    def trial(ramp: int) -> tuple[float, int]:
        """(how far an output strays, in spans; when they all first arrive)"""
        strayed, arrival = 0.0, LONGEST_TRIAL
        for k, row in enumerate(islice(_ticks(gain, limits, start, goal, ramp, None), LONGEST_TRIAL)):
            y = row[gain.inputs :]
            strayed = max(strayed, (np.maximum(low - y, y - high)[judged] / span[judged]).max())
            if k < arrival and np.abs((y[held] - goal) / span[held]).max() < ARRIVED * step:
                arrival = k
            if k > max(arrival, ramp) + 2 * min(arrival, 100) + 10:
                break
        return strayed, arrival

    (least, arrival), best = trial(0), 0
    for times in _RAMPS:
        if not least:
            break
        if (strayed := trial(ramp := int(times * arrival) + 1)[0]) < least / 2:
            least, best = strayed, ramp
    return best
