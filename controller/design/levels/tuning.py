"""Tuning from the goal: of the laws with sound margins at every level, the one that rehearses best."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.design.levels import laws
from controller.design.levels.plants import LevelPlants
from controller.design.levels.rehearsal import crossing_time, rehearse
from protocol.arrays import Array

SOUND_PEAK = 2.5  # of the sensitivity: a gain margin of 1.7 and a phase margin of 23°
HIGHEST_PEAK = 3.5  # that any `speed` may bring: a gain margin of 1.4
NEAR_BEST_PEAK = 1.25  # times the least there is: sound enough, where a plant allows no better
WEAR = 0.25  # what moving the input across its span costs, against an error of the whole range for a tick
HARMLESS_ERROR = 0.001  # of the range
HARMLESS_OVERSHOOT = 0.03  # of the step
OVERSHOOT_PRICE = 2.0  # the share by which the cost rises, for each share of overshoot beyond that
CROSSINGS, LEAST_TICKS = 4, 100  # an exercise lasts that many crossing times, and these ticks
_FASTEST = 1.6  # radians per tick
_STEPS = 7  # bandwidths in the coarse grid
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
    weights: tuple[Array, Array] | None = None  # (Qy, R), which fix the feedback and leave the observer
    peak: float = SOUND_PEAK
    thorough: bool = True
    input_step: Array | float = np.inf  # the most that each input may move in a tick, of its span


@dataclass(frozen=True, eq=False)
class Tuning:
    shape: Shape
    feedback: laws.Feedback  # of one design
    observer: Array
    peaks: Array  # at each level
    speed: float = 1.0  # as far as the margins allowed


def tuned(plants: LevelPlants, goal: Goal) -> Tuning:
    crossing = crossing_time(plants, goal.input_step)
    ticks = int(LEAST_TICKS + CROSSINGS * crossing)
    bandwidths = np.geomspace(0.5 / ticks + 0.1 / crossing, _FASTEST, _STEPS)
    leads, smoothings = ((0.0, 1.0, 2.5), (0.0, 1.0)) if goal.thorough else ((0.5,), (0.0,))
    shares = (0.1, 0.4, 1.5) if goal.thorough else (0.05, 0.3)
    search = _Search(plants, goal, ticks)
    best = search.best(product(bandwidths, leads, smoothings), product(bandwidths, shares))
    step = bandwidths[1] / bandwidths[0]
    for reach in (1 / 2, 1 / 5) if goal.thorough else (1 / 2,):
        around, wide = step ** np.array([-reach, 0, reach]), 4 ** np.array([-reach, 0, reach])
        leads_now = np.unique(np.maximum(best.lead + 1.2 * np.array([-reach, 0, reach]), 0))
        feedbacks = product(best.bandwidth * around, leads_now if goal.thorough else leads, [best.smoothing])
        best = search.best(feedbacks, product(best.observer_bandwidth * around, best.load_share * wide))
    return _at_speed(plants, goal, best)


def _feedback(plants: LevelPlants, goal: Goal, shapes: Array) -> laws.Feedback:
    if goal.weights:
        return laws.feedback_by_weights(plants, *goal.weights)
    return laws.feedback_by_bandwidth(plants, shapes)


class _Search:
    def __init__(self, plants: LevelPlants, goal: Goal, ticks: int) -> None:
        self._plants, self._goal, self._ticks, self._least_peak = plants, goal, ticks, np.inf

    def best(self, feedbacks: Iterable[tuple[float, ...]], observers: Iterable[tuple[float, ...]]) -> Shape:
        """Of every feedback with every observer."""
        plants, goal = self._plants, self._goal
        by_feedback, by_observer = np.array(list(feedbacks)), np.array(list(observers))
        feedback, gains = _feedback(plants, goal, by_feedback), laws.observers(plants, by_observer)
        peaks = laws.sensitivity_peaks(plants, feedback, gains).max(axis=2)
        self._least_peak = min(self._least_peak, peaks.min())
        # An unstable plant, or the owner's weights, may allow no such margins. Then the best must do.
        which, observer = np.nonzero(peaks <= max(goal.peak, NEAR_BEST_PEAK * self._least_peak))
        # A law whose parts are far apart in speed is never the best.
        apart = np.abs(np.log(by_feedback[which, 0] / by_observer[observer, 0] / 2))
        which, observer = (
            index[np.argsort(apart, kind="stable")[:_MOST_REHEARSED]] for index in (which, observer)
        )
        outcome = rehearse(
            plants,
            laws.Feedback(*(part[which] for part in feedback)),
            gains[observer],
            self._ticks,
            goal.input_step,
        )
        cost = HARMLESS_ERROR + outcome.error + WEAR * outcome.travel
        cost *= 1 + OVERSHOOT_PRICE * np.maximum(outcome.overshoot - HARMLESS_OVERSHOOT, 0)
        best = int(np.nan_to_num(np.log(cost).mean(axis=1), nan=np.inf).argmin())
        return Shape(*by_feedback[which[best]].tolist(), *by_observer[observer[best]].tolist())


def _at_speed(plants: LevelPlants, goal: Goal, shape: Shape) -> Tuning:
    """Both bandwidths times `speed`, or as near to that as the margins allow."""
    plain = tuning_of(plants, goal, shape)
    if goal.weights or goal.speed == 1:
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
    gains = laws.observers(plants, np.array([shape[3:]]))
    return Tuning(shape, feedback, gains[0], laws.sensitivity_peaks(plants, feedback, gains)[0, 0])
