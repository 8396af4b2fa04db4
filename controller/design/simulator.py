"""The closed loop on a plant's model, for many laws and many cases at once.

Signals are laws x cases x channels, or broadcast to that.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from controller.core.limits import Limits
from controller.design.setpoint import state_at_rest, tracking
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.schedule import Schedule
from controller.model.tables import Tables
from protocol.arrays import Array

_STANDSTILL = 7e-4  # spreads in a tick
_LEAST_NOISE = 7e-4  # spreads: no sensor is exact, though a simulated one may be

Step = Callable[[Array, Array, Array], Array]  # from u as applied, the reading and the reference, to a demand
Law = Callable[[Array, Array], Step]  # starts at rest at u and y


def own_limits(plant: Plant) -> Limits:
    """The inputs that the model speaks for, and nothing else."""
    return Limits.of_inputs(plant.tables.inputs[0], plant.tables.inputs[-1], plant.roles)


def simulate(
    plant: Plant,
    limits: Limits,
    law: Law,
    start: Array,
    references: Iterable[Array],
    load: Array | float = 0.0,
    strength: Array | float = 1.0,
    grid: Array | None = None,
    jolt: Array | float = 0.0,
) -> Iterator[tuple[Array, Array]]:
    """(u, the true y) for each reference, from rest at the setpoints `start`, which are cases x held.

    `load` adds to the effort, and `strength` multiplies what a change of force does. Measured loads stay.
    `jolt` adds to the first state. The sensors are exact without `grid`, which has a reading that they can
    give for each case.
    """
    (effort, holding_at, strength_at), (x, u, y) = _curves(plant.tables), plant.rest(start)
    resting = strength_at(y) * (effort(u) - holding_at(y))
    offset, paths = (1 - strength) * resting, [(delay, plant.B * part) for delay, part in plant.paths]
    u, before = np.clip(u, limits.u_min, limits.u_max), y
    read = None if grid is None else _sensor(plant, grid)
    u_step = np.minimum(limits.u_step, plant.u_step)
    step, seen, slews, rubs = law(u, y), y, np.isfinite(u_step).any(), plant.friction.any()
    efforts = deque([effort(u)] * (paths[-1][0] + 1), maxlen=paths[-1][0] + 1)
    direct = [] if plant.E is None else [(delay, plant.E * part) for delay, part in plant.paths]
    first, x = efforts[0], x + jolt
    for tick, reference in enumerate(references):
        demand = step(u, seen, reference)
        demand = np.clip(demand, u - u_step, u + u_step) if slews else demand
        u = np.minimum(np.maximum(demand, limits.u_min), limits.u_max)
        yield u, y
        seen = read(tick, y, seen) if read else y
        efforts.appendleft(effort(u))
        x, pull, scale = times(plant.A, x), load - holding_at(y), strength * strength_at(y)
        for delay, B in paths:
            push = efforts[delay] + pull
            push = push - _friction(plant, y - before, push) if rubs else push
            x = x + times(B, scale * push + offset)
        for delay, E in direct:
            x = x + times(E, first + strength * (efforts[delay] + load - first))
        before, y = y, plant.tables.centre + times(plant.C, x)
        if plant.play is not None:
            y = np.clip(before, y - plant.play / 2, y + plant.play / 2)


def _curves(tables: Tables) -> tuple[Callable[[Array], Array], ...]:
    """(effort, holding, strength). Straight tables are read by their slopes, which is much quicker."""
    if not tables.is_straight:
        return tables.effort, tables.holding_at, tables.strength_at
    at, centre = tables.slopes(tables.centre), tables.centre
    effort, holding = tables.effort(at.u), tables.holding_at(centre)
    return (
        lambda u: effort + at.effort * (u - at.u),
        lambda y: holding + times(at.holding, y - centre),
        lambda y: at.strength,
    )


def times(matrix: Array, signals: Array) -> Array:
    """One product, which is many times quicker than one for each law."""
    return np.dot(signals.reshape(-1, signals.shape[-1]), matrix.T).reshape(*signals.shape[:-1], -1)


def _friction(plant: Plant, change: Array, push: Array) -> Array:
    """It opposes motion, and at a standstill it opposes the push."""
    paired, most = list(plant.tables.paired), np.abs(plant.friction)
    moves = np.abs(change[..., paired]) > _STANDSTILL * plant.y_spread[paired]
    return np.where(moves, plant.friction * np.sign(change[..., paired]), np.clip(push, -most, most))


def _sensor(plant: Plant, grid: Array) -> Callable[[int, Array, Array], Array]:
    """From the tick, the true y and the reading before, to the reading. All laws hear the same noise."""
    sensors, random, moves = plant.sensors, np.random.default_rng(0), plant.C.any(axis=1)
    noise, step = np.maximum(sensors.noise, _LEAST_NOISE * plant.y_spread) * moves, sensors.resolution
    noise = np.sqrt(np.maximum(noise**2 - step**2 / 12, noise**2 / 4))  # rounding brings the rest
    beat, rounds = int(sensors.interval.max()), step.any()
    step = np.where(step > 0, step, 1e-9 * noise + 1e-300)
    draws = np.zeros_like(grid)

    def read(tick: int, true: Array, before: Array) -> Array:
        draws[:, moves] = random.standard_normal((len(grid), moves.sum()))
        if tick % beat:
            return before
        reading = true + noise * draws
        return grid + np.rint((reading - grid) / step) * step if rounds else reading

    return read


def law_of(gain: Gain) -> Law:
    """For a gain that holds a setpoint."""
    if gain.schedule:
        return scheduled_law(gain.schedule, gain.roles.held)
    follows, at_rest = tracking(gain), state_at_rest(gain)
    assert follows

    def start(u: Array, y: Array) -> Step:
        eta = times(at_rest, y - gain.y0)

        def step(u: Array, y: Array, r: Array) -> Array:
            nonlocal eta
            signals, offset = np.concatenate([u - gain.u0, y - gain.y0], axis=-1), r - gain.setpoint
            eta = times(gain.G1, eta) + times(gain.G2, signals) + times(follows.to_state, offset)
            return gain.u0 - times(gain.K, eta) + times(follows.to_input, offset)

        return step

    return start


def scheduled_law(schedule: Schedule, held: list[int]) -> Law:
    """K, G1 and G2 may each be a stack, with one for each law."""
    tables, (m, n), p = schedule.tables, schedule.load.shape, len(schedule.tables.centre)
    kept, stack = n - schedule.delay * m, schedule.K.shape[:-3]  # past efforts only move along
    parts = schedule.G1[..., :kept], schedule.G1[..., -m:] * (schedule.delay > 0), schedule.G2
    update = np.swapaxes(np.concatenate(parts, axis=-1)[..., :kept, :], -1, -2).copy()
    levels = 1 if np.allclose(schedule.K, schedule.K[..., :1, :, :], atol=0) else len(tables.levels)
    K = np.swapaxes(schedule.K[..., :levels, :, :], -3, -1).reshape(*stack, n, -1)

    def start(u: Array, y: Array) -> Step:
        eta, shape = schedule.state_at_rest(y) + np.zeros((*stack, 1, 1)), (*stack, len(y))
        signals, aim = np.empty((*shape, kept + 3 * m + p)), [y, y, y]

        def step(u: Array, y: Array, r: Array) -> Array:
            if r is not aim[0]:  # the reference, and the effort and the state that go with it
                target = (r - tables.centre[held]) @ np.eye(p)[held]
                aim[:] = r, tables.holding_at(tables.centre + target), times(schedule.rest[:, :p], target)
            effort, strength = tables.effort(u), tables.strength_at(y)
            force = strength * ((eta[..., -m:] if schedule.delay else effort) - tables.holding_at(y))
            signals[..., :kept], signals[..., kept : kept + m] = eta[..., :kept], eta[..., -m:]
            signals[..., kept + m : kept + 2 * m], signals[..., kept + 2 * m : -p] = effort, force
            signals[..., -p:] = y - tables.centre
            if schedule.delay:
                eta[..., kept + m :], eta[..., kept : kept + m] = eta[..., kept:-m].copy(), effort
            eta[..., :kept] = signals @ update
            steady = tables.shared_out(aim[1] - times(schedule.load, eta) / strength, strength)
            feedback = (eta - aim[2] - times(schedule.rest[:, p:], schedule.resting(steady, strength))) @ K
            if levels > 1:
                feedback = np.einsum("...l,...l->...", feedback.reshape(*shape, m, -1), tables.shares(y))
            return tables.input_for(tables.moved_by(steady, strength, -feedback))

        return step

    return start


def ramps(start: Array, goal: Array, ticks: Array | int, length: int) -> Iterator[Array]:
    """The references of `Route.to`, for `length` ticks. `ticks` may differ from case to case."""
    steps, longest = np.reshape(ticks, (-1, 1)) + 1, np.max(ticks)
    goal = goal + 0.0 * steps
    return (
        start + (goal - start) * np.minimum((k + 1) / steps, 1) if k < longest else goal
        for k in range(length)
    )
