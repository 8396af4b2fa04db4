"""Tuning from the goal: of the laws with sound margins at every level, the one that rehearses best."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.levels import laws
from controller.design.levels.assembly import gain_of, schedule_of
from controller.design.levels.plants import LevelPlants
from controller.design.rehearsal import Rehearsal
from controller.design.simulator import own_limits, scheduled_law
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.schedule import Schedule
from protocol.arrays import Array

SOUND_PEAK = 2.5  # of the sensitivity: a gain margin of 1.7 and a phase margin of 23°
HIGHEST_PEAK = 3.5  # that any `speed` may bring: a gain margin of 1.4
NEAR_BEST_PEAK = 1.25  # times the least there is: sound enough, where a plant allows no better
FALLING_PEAK = 1.25  # times as high, for a free output that falls: catching it spends some of the margin
WORTH_A_CHANGE = 0.9  # of the cost of the shape in use: many shapes are all but equal
_FASTEST = 1.6  # radians per tick
_STEPS = 7  # bandwidths in the coarse grid
_LOAD_SHARES = (0.02, 4.0)  # the least and the most: a search that starts from the last would wander off
_MOST_REHEARSED = 250


class Shape(NamedTuple):
    """Bandwidths are in radians per tick. See `laws`."""

    bandwidth: float
    lead: float
    smoothing: float
    observer_bandwidth: float
    load_share: float


@dataclass(frozen=True, eq=False)
class Goal:
    speed: float = 1.0
    weights: tuple[Array, Array] | None = None  # (Qy of the fed-back outputs, R), which fix the feedback
    peak: float = SOUND_PEAK
    thorough: bool = True
    limits: Limits | None = None  # the rig's, if they are known


@dataclass(frozen=True, eq=False)
class Tuning:
    plant: Plant
    shape: Shape
    schedule: Schedule
    peaks: Array  # at each level
    speed: float = 1.0  # as far as the margins allowed
    plain: Shape | None = None  # at a speed of 1, unless weights fixed the feedback

    def gain(self, setpoint: Array | None = None) -> Gain:
        """By default at the middle of the plant's zone."""
        setpoint = self.plant.zone.mean(axis=0) if setpoint is None else setpoint
        gain = gain_of(self.plant, self.schedule, setpoint)
        return replace(gain, tuning=None if self.plain is None else np.array(self.plain))


def tuned(plant: Plant, goal: Goal, in_use: Array | None = None) -> Tuning:
    """Each held output must have an input, and A must integrate unless the plant is linear.

    `in_use` is a `Shape`, which stays unless another is clearly better. A search that is not thorough
    starts from it instead, while its margins are sound.
    """
    plants = LevelPlants(plant)
    free = np.isin(plant.owners, plant.roles.free)
    if spectral_radius(plant.A[free][:, free]) > 1:
        goal = replace(goal, peak=goal.peak * FALLING_PEAK)
    rehearsal = Rehearsal(plant, goal.limits or own_limits(plant), plant.zone, plants.span[plants.held])
    bandwidths = np.geomspace(0.5 / rehearsal.ticks + 0.1 / rehearsal.crossing, _FASTEST, _STEPS)
    leads, smoothings = ((0.0, 1.0, 2.5), (0.0, 1.0)) if goal.thorough else ((0.5,), (0.0,))
    shares = (0.1, 0.4, 1.5) if goal.thorough else (0.05, 0.3)
    if plant.play is not None:  # what hunts least is well damped, and slow to take an error for a load
        leads, shares = (1.0, 2.5, 6.0), (0.02, 0.1, 0.4)
    search = _Search(plants, goal, rehearsal)
    best = None if in_use is None or goal.thorough else Shape(*in_use.tolist())
    if best is None or not tuning_of(plants, goal, best).peaks.max() <= goal.peak:
        _, best = search.best(product(bandwidths, leads, smoothings), product(bandwidths, shares))
    step = bandwidths[1] / bandwidths[0]
    for reach in (1 / 2, 1 / 5) if goal.thorough else (1 / 2,):
        around, wide = step ** np.array([-reach, 0, reach]), 4 ** np.array([-reach, 0, reach])
        leads_now = np.unique(np.maximum(best.lead + 1.2 * np.array([-reach, 0, reach]), 0))
        feedbacks = product(best.bandwidth * around, leads_now if goal.thorough else leads, [best.smoothing])
        shares_now = np.unique(np.clip(best.load_share * wide, *_LOAD_SHARES))
        cost, best = search.best(feedbacks, product(best.observer_bandwidth * around, shares_now))
    if goal.weights:
        return tuning_of(plants, goal, best)
    if goal.thorough and in_use is not None and (kept := search.costs([in_use[:3]], [in_use[3:]])):
        best = Shape(*in_use.tolist()) if cost >= WORTH_A_CHANGE * min(kept.values()) else best
    return replace(_at_speed(plants, goal, best), plain=best)


def _feedback(plants: LevelPlants, goal: Goal, shapes: Array) -> laws.Feedback:
    if goal.weights:
        return laws.feedback_by_weights(plants, *goal.weights)
    return laws.feedback_by_bandwidth(plants, shapes)


class _Search:
    def __init__(self, plants: LevelPlants, goal: Goal, rehearsal: Rehearsal) -> None:
        self._plants, self._goal, self._rehearsal, self._least_peak = plants, goal, rehearsal, np.inf

    def best(self, feedbacks: Iterable[Any], observers: Iterable[Any]) -> tuple[float, Shape]:
        """With its cost."""
        return min((cost, shape) for shape, cost in self.costs(feedbacks, observers).items())

    def costs(self, feedbacks: Iterable[Any], observers: Iterable[Any]) -> dict[Shape, float]:
        """Of every feedback with every observer, where the margins are sound."""
        plants, goal = self._plants, self._goal
        by_feedback, by_observer = np.array(list(feedbacks)), np.array(list(observers))
        feedback, gains = _feedback(plants, goal, by_feedback), laws.observers(plants, by_observer)
        peaks = laws.sensitivity_peaks(plants, feedback, gains).max(axis=2)
        self._least_peak = min(self._least_peak, peaks.min())
        # An unstable plant, or the owner's weights, may allow no such margins. Then the best must do.
        which, observer = np.nonzero(peaks <= max(goal.peak, NEAR_BEST_PEAK * self._least_peak))
        if not len(which):
            return {}
        # A law whose parts are far apart in speed is never the best.
        apart = np.abs(np.log(by_feedback[which, 0] / by_observer[observer, 0] / 2))
        rehearsed = np.argsort(apart, kind="stable")[:_MOST_REHEARSED]
        which, observer = which[rehearsed], observer[rehearsed]
        chosen, predictor = laws.Feedback(*(part[which] for part in feedback)), np.zeros(plants.C.T.shape)
        schedules = schedule_of(plants, chosen, predictor, gains[observer])
        law, rehearsal = scheduled_law(schedules, plants.plant.roles.held), self._rehearsal
        outcome = rehearsal.of(law)
        costs = np.exp(np.log(outcome.costs * np.prod(outcome.surcharges, axis=0)).mean(axis=1))
        costs *= rehearsal.hunting_surcharge(law)
        shapes = np.hstack([by_feedback[which], by_observer[observer]]).tolist()
        return dict(zip(map(Shape._make, shapes), np.nan_to_num(costs, nan=np.inf).tolist(), strict=True))


def _at_speed(plants: LevelPlants, goal: Goal, shape: Shape) -> Tuning:
    """Both bandwidths times `speed`, or as near to that as the margins allow."""
    plain = tuning_of(plants, goal, shape)
    if goal.speed == 1:
        return plain
    for speed in np.geomspace(goal.speed, 1, 8)[:-1]:
        bandwidths = {name: getattr(shape, name) * speed for name in ("bandwidth", "observer_bandwidth")}
        # A brisker law looks as many ticks ahead as before, since the actuator needs them to brake.
        tuning = tuning_of(plants, goal, shape._replace(lead=shape.lead * max(speed, 1), **bandwidths))
        if tuning.peaks.max() <= max(HIGHEST_PEAK, plain.peaks.max()):
            return replace(tuning, speed=float(speed))
    return plain


def tuning_of(plants: LevelPlants, goal: Goal, shape: Shape) -> Tuning:
    feedback = _feedback(plants, goal, np.array([shape[:3]]))
    observer, predictor = laws.observers(plants, np.array([shape[3:], (shape.observer_bandwidth, 0.0)]))
    one = laws.Feedback(*(part[0] for part in feedback))
    peaks = laws.sensitivity_peaks(plants, feedback, observer[None])
    by_level = peaks.reshape(-1, len(plants.plant.tables.levels)).max(axis=0)
    return Tuning(plants.plant, shape, schedule_of(plants, one, predictor, observer), by_level)
