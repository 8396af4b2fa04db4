"""Working out what the Guard needs: from the rig file, and from a model where there is one."""

from dataclasses import replace
from itertools import accumulate, chain

import numpy as np

from controller.core.guard.drive import Drive
from controller.core.guard.plan import GuardModel, GuardPlan, OutputFacts
from controller.core.limits import Limits
from controller.design.closed_loop import has_feedback, plant_model
from controller.design.nominal import nominal_loop
from controller.linalg import frequency_response, spectral_radius
from controller.model.gain import Gain, at_level
from controller.model.tables import Tables
from protocol.arrays import Array

LONGEST_DISTURBANCE = 200.0  # ticks: one that lasts longer is no longer passing
_RANGES_IN_SPAN, _SPREADS_IN_SPAN = 4.0, 10.0  # stand in for the span of an output that lacks a limit
_ONE_WAY_ROOM = 3.0  # spreads: a heater's data include its warm-up, and so spread far
_LAG_SHARE, _LONGEST_LAG = 0.63, 1024  # of the pulse response's peak; ticks
_AT_ONCE = 0.2  # of the whole step response, in one tick: a lag of under five
_PAST_KEEP = 0.1  # of its span: stands in for the limit of a free output that is only kept
_MARGINAL = 1 + 1e-6  # a spectral radius that is 1 but for rounding
_SLOW = 1e-3  # radians per tick


def plan_guard(
    gain: Gain | None, limits: Limits, response_time: float | None, dose: float = 0.0
) -> GuardPlan | None:
    """`response_time` is in ticks. None if it is infinite, or if there is neither a time nor a model.

    The model is the gain's own observer, whose G1 must be stable.
    """
    time = response_time or 0.0
    if time == np.inf or not (time or (gain and gain.plant)):
        return None
    if gain is None or gain.plant is None:
        rows = np.column_stack([limits.y_min, limits.y_max, spans(limits)]).tolist()
        shared = zip(rows, teams(None, limits), strict=True)
        facts = tuple(OutputFacts(low, high, span, team=team) for (low, high, span), team in shared)
        return GuardPlan(facts, time, time, dose=dose)
    loop, (A, B, C, L) = nominal_loop(gain), plant_model(gain)
    growth, pulse = max(spectral_radius(A), 1.0), loop.pulse_response(_LONGEST_LAG)
    lag = (pulse >= _LAG_SHARE * pulse.max(axis=0)).argmax(axis=0)
    # The step response, once it has had time to tell.
    leaky = (1 + 1 / _LONGEST_LAG) * np.eye(len(A)) - (loop.G1 + loop.L @ loop.C) / growth
    pull = loop.C @ np.linalg.solve(leaky, loop.B) * (limits.u_max - limits.u_min) / loop.u_scale
    span, holds = spans(limits, _SPREADS_IN_SPAN * loop.y_scale), gain.plant.longest_hold
    lagless = tuple(np.flatnonzero(pulse.max(axis=0) > _AT_ONCE * pulse.sum(axis=0)).tolist())
    runs_away, is_free = growth > 1 + 1 / LONGEST_DISTURBANCE, np.equal(limits.roles.names, "free")
    acting = _acting(gain.plant.tables, gain.y0, limits)
    model = GuardModel(
        A, B, C, L, gain.u0, gain.y0, growth, gain.plant.breakaway, runs_away, acting, gain.u_step, lagless
    )
    faults, kept = np.array([limits.y_min, limits.y_max]), np.array([limits.keep_min, limits.keep_max])
    bounds = np.where(np.isinf(faults) & is_free, kept + np.outer([-1, 1], _PAST_KEEP * span), faults)
    checked = is_free & np.isfinite(bounds).any(axis=0) & C.any(axis=1)
    rise = np.ones(gain.outputs)
    for j in np.flatnonzero(checked).tolist():
        checked[j] = spectral_radius(step := A - model.without(j) @ C) <= _MARGINAL
        if checked[j]:
            pull[j], rise[j] = _step_peak(step, B * (limits.u_max - limits.u_min), C[j])
    drives = [Drive(*row) for row in zip(limits.u_min, limits.u_max, limits.u_safe, strict=True)]
    pushes = np.sign(pull * [drive.push for drive in drives])
    sides = np.where((pushes == pushes[:, :1]).all(axis=1), -pushes[:, 0], 0.0)
    room = _by_range(limits, 1.0, np.where(sides, _ONE_WAY_ROOM, _SPREADS_IN_SPAN) * loop.y_scale)
    columns = (*bounds, span, lag.astype(float), holds, sides, room, pull)
    of_shape = teams(gain, limits), checked.tolist(), rise.tolist()
    facts = tuple(map(OutputFacts, *(column.tolist() for column in columns), *of_shape))
    passing = LONGEST_DISTURBANCE + loop.settling()
    return GuardPlan(facts, time, time or passing, passing, model, in_turn=bool(gain.plant.tables.chains))


def _acting(tables: Tables, y: Array, limits: Limits) -> Array:
    """The inputs at which the linear model at y gives what the curves do at the input's limits."""
    ends = np.array([limits.u_min, limits.u_max])
    if tables.is_straight:
        return ends
    at = tables.slopes(y)
    chained = np.isin(range(len(at.u)), list(chain(*tables.chains)))  # those have their mean slope
    return np.where(chained, ends, at.u + (tables.effort(ends) - tables.effort(at.u)) / at.effort)


def _step_peak(A: Array, B: Array, row: Array) -> tuple[Array, float]:
    """For each input, with its sign; and the ticks in which the quickest gets most of the way there."""
    steps = np.cumsum(list(accumulate([A] * int(LONGEST_DISTURBANCE), np.matmul, initial=row)), axis=0) @ B
    peak = np.take_along_axis(steps, np.abs(steps).argmax(axis=0)[None], axis=0)[0]
    return peak, 1.0 + float((np.abs(steps) > _LAG_SHARE * np.abs(peak)).any(axis=1).argmax())


def teams(gain: Gain | None, limits: Limits) -> list[list[int]]:
    """For each output, the inputs that share it. Empty if none is spare, or nothing says whose it is."""
    inputs, roles = list(range(len(limits.u_min))), limits.roles
    if gain and gain.plant and gain.plant.tables.chains:
        paired = gain.plant.tables.paired
        return [[i for i in inputs if paired[i] == j] or inputs for j in range(gain.outputs)]
    return [inputs if len(inputs) > 1 == len(roles.held) else []] * len(roles.names)


def at_its_middle(gain: Gain) -> Gain:
    """The model to guard by. A scheduled gain may have been saved at one end of its range."""
    if gain.plant is None or gain.schedule is None or gain.learned_range is None:
        return gain
    tables, m = gain.schedule.tables, gain.inputs
    gain = at_level(gain, gain.plant.outputs_at(gain.learned_range.mean(axis=0)))
    # An input of a chain rests at one end of its curve, where a dead band would hide what it can do.
    mean_slope = np.ptp(tables.efforts, axis=0) / np.ptp(tables.inputs, axis=0)
    chained = list(chain(*tables.chains))
    scale = np.ones(gain.G2.shape[1])
    scale[chained] = (mean_slope / tables.slopes(gain.y0).effort)[chained]
    return replace(gain, G2=gain.G2 * scale, K=gain.K / scale[:m, None])


def spans(limits: Limits, by_the_data: Array | float = np.inf) -> Array:
    """Between each output's limits, or else a stand-in."""
    return np.where(np.isinf(limits.y_span), _by_range(limits, _RANGES_IN_SPAN, by_the_data), limits.y_span)


def _by_range(limits: Limits, widths: float, otherwise: Array | float) -> Array:
    values = np.full(len(limits.y_min), otherwise)
    if limits.working_range is not None:
        values[limits.roles.held] = widths * np.ptp(limits.working_range, axis=0)
    return values


def main_inputs(gain: Gain, limits: Limits) -> tuple[int, ...] | None:
    """For each output, the input with which the gain chiefly answers it. None for a gain without feedback."""
    if not has_feedback(gain):
        return None
    m = gain.inputs
    if m == 1:
        return (0,) * gain.outputs
    # Just off the unit circle, so that no integrator or oscillator of the gain is hit exactly.
    z = np.array([np.exp(_SLOW * (1 + 1j))])
    answer = frequency_response(gain.G1 - gain.G2[:, :m] @ gain.K, gain.G2[:, m:], gain.K, z)[0]
    return tuple((np.abs(answer) / (limits.u_max - limits.u_min)[:, None]).argmax(axis=0).tolist())
