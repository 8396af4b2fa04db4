"""The steps and loads by which a law is tuned, and what each costs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.crossing import input_span, under_full_input
from controller.design.governor import OVERDRIVE
from controller.design.simulator import Law, ramps, simulate
from controller.model.plant import Plant
from protocol.arrays import Array

WEAR = 0.25  # what moving the input across its span costs, against an error of the whole range for a tick
HARMLESS_ERROR = 0.001  # of the range
HARMLESS_OVERSHOOT = 0.03  # of the step
HARMLESS_PLAY, HARMLESS_HUNTING = 0.15, 0.0005  # of the backlash; of the range, if that is more
OVERSHOOT_PRICE = 2.0  # the share by which the cost rises, for each share of overshoot beyond that
STRAYING_PRICE = 10.0  # multiplies the cost of an exercise in which an output runs away or passes a limit
LOST = 5.0  # ranges from the setpoint: an output that gets this far has run away
CROSSINGS, LEAST_TICKS = 4, 100  # an exercise lasts that many crossing times, and these ticks
_LOAD = 0.1  # of the input's span
_KEPT_LOAD = 0.2  # likewise, if full input just takes a free output to its keep limit
_LEEWAY = 1.4  # times the way to a keep limit
_RINGING = 0.2  # a damping ratio
_SWING = 0.02  # of the range: by how much a load sets such a mode going
_SMALL = 1e-5  # of a step: this much meets no limit of the input
_HORIZONS = (40, 150)  # ticks that a governor looks ahead; between them it is the crossing time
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
    """Each is laws x exercises. Outputs are in ranges and inputs in spans."""

    error: Array  # the mean of its size
    left: Array  # the error at the end, over the number of ticks
    travel: Array  # for each tick: the input's, or a kept output's if that is more
    overshoot: Array  # beyond the goal, as a share of the step
    swing: Array  # the furthest from the goal
    strayed: np.ndarray  # whether an output ran away or passed a limit

    @property
    def costs(self) -> Array:
        return HARMLESS_ERROR + self.error + WEAR * self.travel

    @property
    def surcharges(self) -> tuple[Array, Array]:
        """Factors on the costs: for overshoot, and for straying."""
        overshoot = OVERSHOOT_PRICE * np.maximum(self.overshoot - HARMLESS_OVERSHOOT, 0)
        return 1 + overshoot, np.where(self.strayed, STRAYING_PRICE, 1.0)


def _ringing(plant: Plant, y: Array, y_span: Array) -> Array:
    """The state at the crest of the least damped mode, of one range. Zero if none rings.

    A load at the input hardly stirs such a mode, but one elsewhere does, such as wind on a crane's hook.
    """
    slopes = plant.tables.slopes(y)
    poles, modes = np.linalg.eig(plant.A - (plant.B * slopes.strength) @ slopes.holding @ plant.C)
    shown, rates = plant.C[plant.roles.held] / y_span[:, None] @ modes, np.log(poles + 0j + 1e-300)
    shown = shown[np.abs(shown).argmax(axis=0), np.arange(len(poles))]
    rings = (poles.imag > 0) & (np.abs(shown) > 1e-9)
    damping = np.where(rings, -rates.real / (np.abs(rates) + 1e-300), np.inf)
    k = damping.argmin()
    return np.asarray((modes[:, k] / shown[k]).real if damping[k] < _RINGING else np.zeros(len(poles)))


class Rehearsal:
    """The exercises across `zone`, which is 2 x held. An error of `y_span` counts as a whole range."""

    def __init__(self, plant: Plant, limits: Limits, zone: Array, y_span: Array) -> None:
        self.plant, self.limits, self._y_span, tables = plant, limits, y_span, plant.tables
        self.crossing, swing = under_full_input(plant, limits, zone)
        self.ticks, self._u_span = int(LEAST_TICKS + CROSSINGS * self.crossing), input_span(plant, limits)
        start, goal, loaded, self._strength = np.array(EXERCISES, dtype=float).T[..., None]
        width, self.loaded = zone[1] - zone[0], loaded[:, 0] > 0
        self.starts = zone[0] + width * start
        self.goals = self.starts + width * (goal - start) * _STAGGER ** np.arange(len(width))
        _, u, self._y_goal = plant.rest(self.goals)
        self.grid, keep = self._y_goal, np.array([limits.keep_min, limits.keep_max])
        self._kept = [j for j in plant.roles.free if np.isfinite(keep[:, j]).any()]
        low, high, steady = (tables.effort(inputs) for inputs in (limits.u_min, limits.u_max, u))
        room = np.where(high - steady > steady - low, high - steady, low - steady)
        slope = tables.slopes(tables.levels.mean(axis=0)).effort
        usual = min(_LOAD, _KEPT_LOAD / swing) * self._u_span * slope
        self.load = -loaded * np.sign(room) * np.minimum(usual, np.abs(room) / 2)
        self.load *= np.isin(range(len(usual)), tables.leads)
        self._swing = loaded * _SWING * _ringing(plant, plant.rest(zone.mean(axis=0))[2], y_span)

    @np.errstate(all="ignore")  # an unstable plant may run away from a limited input
    def of(self, law: Law, ramp: Array | int = 0) -> Outcome:
        plant, limits, held, goal = self.plant, self.limits, self.plant.roles.held, self._y_goal
        _, last, start = plant.rest(self.starts)
        error, travel, least, most = np.zeros(()), np.zeros(()), start, start
        last = np.clip(last, limits.u_min, limits.u_max)
        kept, stress, before, ticks = self._kept, np.zeros(1), start, self.ticks - 1
        keep_span = (limits.keep_max - limits.keep_min)[kept]
        references = self._governed_steps(law) if kept else ramps(self.starts, self.goals, ramp, ticks)
        upsets = self.load, self._strength, self.grid, self._swing
        for u, y in simulate(plant, limits, law, self.starts, chain([self.starts], references), *upsets):
            error, travel, last = error + np.abs(y - goal), travel + np.abs(u - last), u
            least, most = np.minimum(least, y), np.maximum(most, y)
            if kept:
                stress, before = stress + np.abs(y - before)[..., kept] / keep_span, y
        # An exercise that itself begins or ends past a limit is no fault of the law's.
        excused = (np.minimum(start, goal) <= limits.y_min) | (np.maximum(start, goal) >= limits.y_max)
        low, high = np.array([limits.y_min, limits.y_max])[:, None] + 0 * start
        # The real governor corrects for a plant that is stronger than its model, and this one does not.
        for bound, keep in (low, limits.keep_min), (high, limits.keep_max):
            bound[:, kept] = (start + _LEEWAY * (keep - start))[:, kept]
        passed = (((least < low) | (most > high)) & ~excused).any(axis=-1)
        below, above, error, left = (
            part[..., held] / self._y_span for part in (goal - least, most - goal, error, np.abs(y - goal))
        )
        step = np.where(self.loaded[:, None], np.inf, (self.goals - self.starts) / self._y_span)
        swing = np.nan_to_num(np.maximum(below, above).max(axis=-1), nan=LOST, posinf=LOST)
        lost, overshoot = swing >= LOST, np.where(step > 0, above, below) / np.abs(step)
        travel = np.maximum((travel / self._u_span).mean(axis=-1), stress.max(axis=-1))
        parts = (
            np.where(lost, LOST, error.mean(axis=-1) / self.ticks),
            np.where(lost, 0.0, left.mean(axis=-1) / self.ticks),
            np.where(lost, 0.0, travel / self.ticks),
            np.where(lost, 1.0, overshoot.max(axis=-1).clip(0)),
        )
        return Outcome._make(np.atleast_2d(*parts, swing, passed | lost))

    def _governed_steps(self, law: Law) -> Iterator[Array]:
        """The references as a governor would let them through, as laws x cases x held.

        Each law's answer to a small step is added up, so loads and the model's errors play no part.
        """
        plant, limits, kept, starts, goals = self.plant, self.limits, self._kept, self.starts, self.goals
        unlimited = Limits.of_inputs(limits.u_min - np.inf, limits.u_max + np.inf, plant.roles)
        nudged = np.vstack([starts, starts + _SMALL * (goals - starts)])
        smooth, horizon = replace(plant, friction=0 * plant.friction), int(np.clip(self.crossing, *_HORIZONS))
        run = simulate(smooth, unlimited, law, np.vstack([starts, starts]), [nudged] * horizon)
        signals = np.array([np.concatenate([u, y[..., kept] + 0 * u[..., :1]], axis=-1) for u, y in run])
        still, moving = np.split(signals, 2, axis=-2)  # each is ticks x laws x cases x col(u, the kept y)
        answer, first = ((moving - still) / _SMALL).astype(np.float32), still[0]
        beyond = np.inf if plant.tables.chains else OVERDRIVE * (limits.u_max - limits.u_min)
        up = np.maximum(np.r_[limits.u_max + beyond, limits.keep_max[kept]] - first, 0).astype(np.float32)
        down = np.maximum(first - np.r_[limits.u_min - beyond, limits.keep_min[kept]], 0).astype(np.float32)
        rises, size, moved = answer > 0, np.abs(answer) + 1e-30, np.zeros_like(answer)
        done = np.zeros((*first.shape[:-1], 1))
        for _ in range(self.ticks - 1):
            if (done < 1).any():
                allowed = (np.where(rises, up - moved, down + moved) / size).min(axis=(0, -1))[..., None]
                share = np.clip(np.nan_to_num(allowed), 0, 1 - done)
                moved += answer * share.astype(np.float32)
                moved[:-1], done = moved[1:], done + share
                reference = starts + done * (goals - starts)
            yield reference

    @np.errstate(all="ignore")
    def hunting_surcharge(self, law: Law) -> Array | float:
        """A factor on each law's cost: its largest error after an exercise's time, over what is harmless.

        A law hunts through backlash, since its load estimate winds up while the drive crosses the play. The
        step is of half the play. A larger one may creep up on its goal, and so never set the hunting off.
        """
        plant = self.plant
        if plant.play is None:
            return 1.0
        held, start = plant.roles.held, plant.zone.mean(axis=0, keepdims=True)
        play = plant.play[held]
        goal, harmless = start + play / 2, np.maximum(HARMLESS_PLAY * play, HARMLESS_HUNTING * self._y_span)
        references = chain([start], repeat(goal, 2 * self.ticks))
        run = simulate(plant, self.limits, law, start, references, grid=plant.rest(goal)[2])
        errors = [np.abs(y[..., 0, held] - goal) / harmless for _, y in islice(run, self.ticks + 1, None)]
        return np.asarray(np.max(errors, axis=0)[..., play > 0].max(axis=-1, initial=1.0))
