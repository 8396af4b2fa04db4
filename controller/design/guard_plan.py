"""Working out what the Guard needs: from the rig file, and from a model where there is one."""

from dataclasses import replace

import numpy as np

from controller.core.guard.drive import Drive
from controller.core.guard.plan import GuardModel, GuardPlan, OutputFacts
from controller.core.limits import Limits
from controller.design.closed_loop import has_feedback, plant_model
from controller.design.nominal import NominalLoop, nominal_loop
from controller.linalg import frequency_response, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

_LONGEST_DISTURBANCE = 200.0  # ticks: one that lasts longer is no longer passing
_RANGES_IN_SPAN, _SPREADS_IN_SPAN = 4.0, 10.0  # stand in for the span of an output that lacks a limit
_ONE_WAY_ROOM = 3.0  # spreads: a heater's data include its warm-up, and so spread far
_LAG_SHARE = 0.63  # of the pulse response's peak
_LONGEST_LAG = 1024  # ticks
_SLOW = 1e-3  # radians per tick


def plan_guard(model_source: Gain | None, limits: Limits, response_time: float | None) -> GuardPlan | None:
    """`response_time` is in ticks. None if it is infinite, or if there is neither a time nor a model.

    The model's G1 must be stable.
    """
    if response_time == np.inf:
        return None
    if model_source is None or model_source.plant is None:
        return GuardPlan(_bare_facts(limits), response_time, None) if response_time else None
    predictor = model_source.plant
    loop = nominal_loop(model_source)
    span = _span(limits, _SPREADS_IN_SPAN * loop.y_scale)
    holds = np.zeros(len(span)) if predictor.longest_hold is None else predictor.longest_hold
    pull = _pull(loop) * (limits.u_max - limits.u_min) / loop.u_scale
    sides = _safe_sides(pull, limits)
    room = _by_range(limits, 1.0, np.where(sides, _ONE_WAY_ROOM, _SPREADS_IN_SPAN) * loop.y_scale)
    rows = np.column_stack([limits.y_min, limits.y_max, span, _lag(loop), holds, sides, room]).tolist()
    model = GuardModel(
        replace(model_source, evidence={}, schedule=None),
        _blind_matrix(model_source),
        _LONGEST_DISTURBANCE + loop.settling(),
        pull,
        np.zeros(model_source.inputs) if predictor.breakaway is None else predictor.breakaway,
        spectral_radius(loop.G1 + loop.L @ loop.C) > 1 + 1 / _LONGEST_DISTURBANCE,
    )
    return GuardPlan(tuple(OutputFacts(*row) for row in rows), response_time, model)


def plan_first_guard(limits: Limits, dose: float) -> GuardPlan:
    """For a rig that has yet to be learned, and whose file gives no response time."""
    return GuardPlan(_bare_facts(limits), _LONGEST_DISTURBANCE, None, dose)


def _bare_facts(limits: Limits) -> tuple[OutputFacts, ...]:
    rows = np.column_stack([limits.y_min, limits.y_max, _span(limits, np.full(len(limits.y_min), np.inf))])
    return tuple(OutputFacts(*row) for row in rows.tolist())


def _span(limits: Limits, by_the_data: Array) -> Array:
    return np.where(
        np.isfinite(limits.y_span), limits.y_span, _by_range(limits, _RANGES_IN_SPAN, by_the_data)
    )


def _by_range(limits: Limits, widths: float, otherwise: Array) -> Array:
    values = otherwise.copy()
    if limits.working_range is not None:
        values[limits.roles.held] = widths * np.ptp(limits.working_range, axis=0)
    return values


def _blind_matrix(gain: Gain) -> Array:
    """δ⁺ = A·δ + B·(u − u0) + (A − I)·η + L·e and moved = C·δ⁺, for δ = x − η with η and e held.

    Unstable modes are made to integrate. Without the sensor they would run away whatever the input did.
    """
    assert gain.plant
    A, B, C, L = plant_model(gain)
    tamed = A / max(spectral_radius(A), 1.0)
    update = np.column_stack([tamed, B, A - np.eye(len(A)), L, -B @ gain.u0])
    return np.vstack([update, C @ update])


def _lag(loop: NominalLoop) -> Array:
    """For each output, the ticks that a pulse of input takes to have most of its effect."""
    size = loop.pulse_response(_LONGEST_LAG)
    return (size >= _LAG_SHARE * size.max(axis=0)).argmax(axis=0).astype(float)


def _pull(loop: NominalLoop) -> Array:
    """The step response, once it has had time to tell. No mode is let grow."""
    A = loop.G1 + loop.L @ loop.C
    A = A / max(spectral_radius(A), 1.0)
    return loop.C @ np.linalg.solve((1 + 1 / _LONGEST_LAG) * np.eye(len(A)) - A, loop.B)


def _safe_sides(pull: Array, limits: Limits) -> Array:
    """For each output, the side to which the safe input takes it; 0 if any input could push further."""
    drives = [Drive(*row, 0.0) for row in zip(limits.u_min, limits.u_max, limits.u_safe, strict=True)]
    pushes = np.sign(pull * [drive.push for drive in drives])
    return np.where((pushes == pushes[:, :1]).all(axis=1), -pushes[:, 0], 0.0)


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
