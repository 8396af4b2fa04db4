"""Steps and loads played on the range model, with its limits, friction and sensors, for many laws at once."""

from typing import NamedTuple

import numpy as np

from controller.design.levels.laws import Feedback, with_load
from controller.design.levels.model import Term
from controller.design.levels.plants import LEVELS, LevelPlants
from protocol.arrays import Array

LONGEST_CROSSING = 400  # ticks that are looked at; a slower plant is sampled needlessly fast
_LOAD = 0.1  # of the input's span
_SLEW = 0.5  # of the input's span: how far a rate-limited input must go in a crossing
_STAGGER = 0.7  # each further output moves by this share of the one before, so that they must be told apart


class Exercise(NamedTuple):
    start: float  # as a share of the zone
    goal: float
    loaded: bool
    strength: float  # of the plant, against the model's: no law may lean on the model being right


EXERCISES = (
    Exercise(0.15, 0.05, False, 1.15),
    Exercise(0.85, 0.95, False, 0.87),
    Exercise(0.45, 0.55, False, 1.0),
    Exercise(0.3, 0.85, False, 1.1),
    Exercise(0.75, 0.3, False, 0.9),
    Exercise(0.35, 0.35, True, 0.9),
    Exercise(0.65, 0.65, True, 1.1),
)


class Outcome(NamedTuple):
    """Each is laws x exercises, in the model's units."""

    error: Array  # the mean of its size
    travel: Array  # the input's, for each tick
    overshoot: Array  # beyond the goal, as a share of the step


def crossing_time(plants: LevelPlants, input_step: Array | float = np.inf) -> float:
    """Ticks in which full input takes the output from the middle of the zone to its edge, up and down."""
    model, middle = plants.model, LEVELS // 2
    A, B, C = plants.A[middle], plants.B[middle], plants.C
    push = (model.effort_limits - plants.holding[middle]) @ B.T
    x, times, half = np.zeros_like(push), np.full(2, np.nan), (plants.zone[1] - plants.zone[0]) / 2
    for tick in range(1, LONGEST_CROSSING + 1):
        x = x @ A.T + push
        times[np.isnan(times) & (np.abs(x @ C.T) > half).any(axis=1)] = tick
        if not np.isnan(times).any():
            break
    # An edge that is never reached says nothing of the plant's speed.
    times = times[~np.isnan(times)] if not np.isnan(times).all() else np.array([LONGEST_CROSSING])
    slewing = min(_SLEW / float(np.min(input_step)), LONGEST_CROSSING)
    return float(np.exp(np.log(times).mean())) + model.delay + slewing


def rehearse(
    plants: LevelPlants, feedback: Feedback, gains: Array, ticks: int, input_step: Array | float
) -> Outcome:
    """Law i is row i of `feedback` with observer `gains[i]`. All hear the same noise."""
    model, curves, m = plants.model, plants.model.curves, plants.model.channels
    start, goal, loaded, strength = np.array(EXERCISES, dtype=float).T[..., None]
    width = plants.zone[1] - plants.zone[0]
    start, goal = plants.zone[0] + width * start, plants.zone[0] + width * goal
    goal = start + (goal - start) * _STAGGER ** np.arange(m)
    (low, high), at_goal = model.effort_limits, curves.holding(goal)
    room = np.where(high - at_goal > at_goal - low, high - at_goal, low - at_goal)
    load = -loaded * np.sign(room) * np.minimum(_LOAD * plants.effort_slope[LEVELS // 2], np.abs(room) / 2)

    (A, B, C), (A_load, B_load, C_load) = model.system, with_load(plants)
    shape, n = (len(gains), len(EXERCISES)), len(A)
    x = np.broadcast_to(start @ model.rest.T, (*shape, n))
    estimate, x_goal = np.concatenate([x, np.zeros((*shape, m))], axis=2), goal @ model.rest.T
    taps = feedback.on_efforts.shape[-1] // m
    efforts = np.empty((*shape, ticks + taps + 1, m))  # the newest is first
    efforts[:, :, ticks:] = np.clip(curves.holding(start), low, high)[:, None]
    # Each exercise keeps the K of its goal, which is what decides its arrival.
    level = np.round((goal - plants.zone[0]) / width * (LEVELS - 1)).astype(int)[:, 0]
    on_state, on_efforts = feedback.on_state[:, level], feedback.on_efforts[:, level]
    on_steady = np.eye(m) + on_efforts.reshape(*shape, m, taps, m).sum(axis=3)
    to_estimate, friction = gains.transpose(0, 2, 1), curves.terms[:, Term.FRICTION_ON_MOTION].any()

    effort_step, rate_limited = input_step * plants.effort_slope[level], np.isfinite(input_step).any()

    noise, outputs = _noise(plants, ticks), np.empty((ticks, *shape, m))
    seen = y = np.broadcast_to(start, (*shape, m))
    resolution, interval = np.maximum(model.sensors.resolution, 1e-12), int(model.sensors.interval.max())
    for k in range(ticks):
        before, y, now = y, _times(x, C), ticks - k
        outputs[k] = y
        if k % interval == 0:
            seen = goal + np.round((y - goal + noise[k]) / resolution) * resolution
            holding, seen_strength = curves.holding(seen), curves.strength(seen)
        acting = efforts[:, :, now + model.delay]
        surplus = acting + load - curves.holding(y)
        if friction:
            surplus = surplus - _friction(curves.terms[:, Term.FRICTION_ON_MOTION], y - before, surplus)
        x = _times(x, A) + _times(strength * curves.strength(y) * surplus, B)
        innovation, force = seen - _times(estimate, C_load), seen_strength * (acting - holding)
        estimate = _times(estimate, A_load) + _times(force, B_load) + innovation @ to_estimate
        steady, past = at_goal - estimate[..., n:] / seen_strength, efforts[:, :, now : now + taps]
        effort = _each(on_steady, steady) - _each(on_state, estimate[..., :n] - x_goal)
        effort -= _each(on_efforts, past.reshape(*shape, -1))
        if rate_limited:
            effort = np.clip(effort, past[:, :, 0] - effort_step, past[:, :, 0] + effort_step)
        efforts[:, :, now - 1] = np.clip(effort, low, high)

    outputs -= goal
    step = np.where(goal == start, np.inf, goal - start)
    travel = np.abs(np.diff(plants.input_for(efforts), axis=2)).sum(axis=2).mean(axis=2) / ticks
    return Outcome(np.abs(outputs).mean(axis=(0, 3)), travel, (outputs / step).max(axis=(0, 3)).clip(0))


def _times(rows: Array, matrix: Array) -> Array:
    return (rows.reshape(-1, rows.shape[-1]) @ matrix.T).reshape(*rows.shape[:-1], -1)


def _each(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def _friction(size: Array, motion: Array, push: Array) -> Array:
    """It opposes motion, and at a standstill it opposes the push."""
    return np.where(np.abs(motion) > 1e-4, size * np.sign(motion), np.clip(push, -abs(size), abs(size)))


def _noise(plants: LevelPlants, ticks: int) -> Array:
    sensors = plants.model.sensors
    size = np.sqrt(np.maximum(sensors.noise**2 - sensors.resolution**2 / 12, sensors.noise**2 / 4))
    return size * np.random.default_rng(0).standard_normal((ticks, len(EXERCISES), len(size)))
