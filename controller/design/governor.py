"""Working out a reference governor's rows from a gain's own model, and running it in the simulator."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from controller.core.controller import Controller, Tracking, equations
from controller.core.governor import Governor, GovernorPlan
from controller.core.limits import Limits
from controller.design.closed_loop import plant_model
from controller.design.setpoint import resting_state, tracking
from controller.design.simulator import Law, Step, law_of
from controller.linalg import free_response, spectral_radius
from controller.model.gain import Gain, at_level
from controller.model.plant import Plant
from protocol.arrays import Array

FUTURE_TICKS = 24
WEAK, PEAK = 0.1, 0.5  # of the most that a reference moves an output: a firm row's least; a first peak's
SETTLED = 0.03  # likewise: the prediction ends once a step has come this near to rest
NOISE = 0.1  # of an output's room: what noise may add, through ē or through the gain
SIGMAS, REACTION = 4.0, 2  # the second in ticks, besides any dead time
OVERDRIVE = 0.3  # of an input's range: how far past its limits a move may take the demand
SLOWEST_RATE, FASTEST_RATE = 0.01, 0.5
_OCTAVES, _PER_OCTAVE = 13, 16  # of the ticks that are looked at


def keep_limits(gain: Gain, limits: Limits) -> Array:
    """2 x p, and infinite for an output that the gain does not move."""
    keep = np.array([limits.keep_min, limits.keep_max]) if gain.keep is None else gain.keep
    return np.where(gain.C.any(axis=1), keep, [[-np.inf], [np.inf]])


@lru_cache(maxsize=4)
@np.errstate(invalid="ignore")  # of inf − inf, where there is no limit
def plan_governor(gain: Gain, limits: Limits) -> GovernorPlan | None:
    """For a gain that holds a setpoint. None if nothing is kept, or it has no stable model of its loop."""
    keep = keep_limits(gain, limits)
    outputs = np.flatnonzero(np.isfinite(keep).any(axis=0)).tolist()
    if not outputs or (plant := gain.plant) is None:
        return None
    n, m, p, held, tables = gain.states, gain.inputs, gain.outputs, gain.roles.held, plant.tables
    levels = tables.levels[:, held] if gain.schedule else gain.setpoint[None]
    if not (loops := [loop for level in levels if (loop := _closed_loop(gain, level))]):
        return None
    levels, step, start, read = (np.array(part) for part in zip(*loops, strict=True))
    innovation, v = slice(n + m, n + m + p), slice(n + m + p, -1)
    rows = _future(step, read[:, outputs], v) @ start[:, None]
    firm, faults = _firm(rows[..., v] * plant.y_spread[held]), np.array([limits.y_min, limits.y_max])
    sizes = np.array([*np.abs(faults - keep), np.ptp(keep, axis=0) / 4, plant.y_spread])
    room = np.where(sizes > 0, sizes, np.inf).min(axis=0)[outputs]
    heard = np.abs(rows[..., innovation] / room[:, None, None]).max(axis=(0, 1, 2))
    noise = heard**2 * np.abs(np.diag(plant.innovation))  # a mean at the rate a has a/2 of this variance
    rates = np.clip(2 * NOISE**2 / (noise + 1e-12), SLOWEST_RATE, FASTEST_RATE)
    margin = np.clip(_swing(gain, plant) - NOISE * np.nan_to_num(sizes[:2], nan=np.inf), 0, None)[:, outputs]
    keep = keep[:, outputs] + np.minimum(margin, room) * [[1], [-1]]
    by_default = ~np.array(limits.keep_written)[:, None] & np.isfinite(faults) & (gain.keep is None)
    yields_to = np.where(by_default, faults, np.nan)[:, outputs]
    if set(outputs) - set(held) and not tables.chains:
        # Far into saturation the rows say nothing of a free output's swing, and a rig may even fall over.
        inputs, span = np.tile(np.eye(m, step.shape[1], n), (len(step), 1, 1)), limits.u_max - limits.u_min
        rows = np.hstack([rows, _future(step, inputs, v) @ start[:, None]])
        firm = np.hstack([firm, np.tile([1, 0], (len(step), m, len(held), 1))])
        keep = np.hstack([keep, [limits.u_min - OVERDRIVE * span, limits.u_max + OVERDRIVE * span]])
        outputs, room = [*outputs, *range(p, p + m)], np.r_[room, span]
        yields_to = np.hstack([yields_to, np.full((2, m), np.nan)])
    if len(levels) == 1:
        levels, rows, firm = np.vstack([levels, levels + 1 + abs(levels)]), rows[[0, 0]], firm[[0, 0]]
    straight = np.tile([[0.0], [1.0]], m)
    curves = (tables.inputs, tables.efforts) if gain.schedule else (straight, straight)
    return GovernorPlan(outputs, held, keep, yields_to, room, levels, rows, firm, rates, curves)


def _swing(gain: Gain, plant: Plant) -> Array:
    """How far noise moves each free output through the gain, before the governor can answer it."""
    A, B, C, L = plant_model(gain)
    answers = free_response(A - B @ gain.K, C, REACTION + int(plant.delay.max())) @ L
    variance = (answers @ plant.innovation * answers).sum(axis=(0, 2))
    return np.asarray(SIGMAS * np.sqrt(np.abs(variance)) * np.isin(range(gain.outputs), gain.roles.free))


def _closed_loop(gain: Gain, level: Array) -> tuple[Array, Array, Array, Array] | None:
    """(level, step, start, read), or None if it is unstable near that level.

    The loop's state is w = col(η, u, ē, v, 1) of the linear law there: w = start·z, w⁺ = step·w, y = read·w.
    """
    assert gain.plant
    (n, m, p), held, schedule = (gain.states, gain.inputs, gain.outputs), gain.roles.held, gain.schedule
    eta, u, e, v, one = np.split(np.eye(n + m + p + len(held) + 1), np.cumsum([n, m, p, len(held)]))
    y0 = gain.plant.rest(level)[2] if schedule else gain.y0
    law, start = replace(at_level(gain, y0), schedule=None), np.vstack([eta, u, e, v, one])
    A, B, C, _ = plant_model(law)
    if not spectral_radius(closed := A - B @ law.K) < 1:
        return None
    if schedule:
        tables, resting = schedule.tables, schedule.state_at_rest(y0)
        start[:n] -= resting[:, None] * one
        start[n : n + m] -= tables.effort(law.u0)[:, None] * one
        start[n : n + m] = start[n : n + m] / tables.slopes(y0).effort[:, None] + law.u0[:, None] * one
        # The acting inputs hold the outputs at v, and that settles N.
        acting = np.eye(m)[:, tables.acting(y0)]
        at_rest = C @ np.linalg.solve(np.eye(n) - closed, B @ acting)
        to_v = np.linalg.pinv(at_rest[held])
        follows: Tracking | None = Tracking(np.zeros((n, len(held))), acting @ to_v, at_rest @ to_v)
    else:
        follows = tracking(gain)
    update, readout = equations(law, follows)
    y = y0[:, None] * one + law.C @ eta + e
    eta_next = update @ np.vstack([eta, u, y, v, one])
    u_next = readout[2 * p :] @ np.vstack([eta_next, u, y, v, one])
    return level, np.vstack([eta_next, u_next, e, v, one]), start, y


def _future(step: Array, read: Array, v: slice) -> Array:
    """read·stepᵏ as levels x outputs x ticks x states, from when v acts until it has settled."""
    ticks, rows, stride = [0], [read], 1
    for octave in range(_OCTAVES):
        for _ in range(_PER_OCTAVE * (1 if octave else 2)):
            ticks.append(ticks[-1] + stride)
            rows.append(rows[-1] @ step)
        response = np.array([row[..., v] for row in rows])
        size = np.abs(response).max(axis=(0, 3), keepdims=True)
        moving = (np.abs(response - response[-1]) > SETTLED * size).any(axis=(1, 2, 3))
        if size.all() and not moving[-2 * _PER_OCTAVE :].any():
            break
        step, stride = step @ step, 2 * stride
    first = ticks[(np.abs(response) > SETTLED * size).any(axis=(1, 2, 3)).argmax()]
    last = ticks[np.flatnonzero(moving).max(initial=0) + 1]
    wanted = first - 1 + np.geomspace(1, max(last - first + 1, FUTURE_TICKS), FUTURE_TICKS - 1)
    chosen = np.searchsorted(ticks, np.maximum(wanted, first + np.arange(FUTURE_TICKS - 1)) - 1e-9)
    return np.stack([*(rows[min(k, len(rows) - 1)] for k in chosen), rows[-1]], axis=2)


def _firm(slopes: Array) -> Array:
    """`GovernorPlan.firm`, from slopes whose references are of comparable size. It may be no row at all."""
    size, ticks = np.abs(slopes), np.arange(slopes.shape[2])[:, None]
    falls = np.diff(size, axis=2, append=0.0) < 0
    peak = (falls & (size >= PEAK * size.max(axis=2, keepdims=True))).argmax(axis=2, keepdims=True)
    rising = slopes * np.sign(np.take_along_axis(slopes, peak, axis=2))
    weak = (rising <= WEAK * size.max(axis=(2, 3), keepdims=True)) & (ticks <= peak)
    return np.stack([np.where(weak, ticks + 1, 0).max(axis=2), peak[:, :, 0]], axis=-1)


def governed_law(gain: Gain, limits: Limits) -> Law:
    """`law_of(gain)` behind its governor. It runs the tick's own code, once for each case."""
    if (plan := plan_governor(gain, limits)) is None:
        return law_of(gain)
    follows = tracking(gain)

    def start(u: Array, y: Array) -> Step:
        laws = [Controller(gain, resting_state(gain, one), follows) for one in y]
        governors = [Governor(plan, law) for law in laws]
        for governor, applied in zip(governors, u.tolist(), strict=True):
            governor.start(applied)

        def step(u: Array, y: Array, r: Array) -> Array:
            aims = np.broadcast_to(r, (len(laws), len(plan.held))).copy()
            for law, governor, sample, aim in zip(laws, governors, np.hstack([u, y]), aims, strict=True):
                governor.look(sample[: gain.inputs].tolist())
                governor.govern(aim.data, aim.data)
                law.follow(governor.v)
                governor.note(sample[gain.inputs :].data)
                law.observe(sample.data)
            return np.array([law.demand for law in laws])

        return step

    return start
