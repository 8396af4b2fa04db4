"""A sensor that slides out, or a load? Both make the input creep up, but only the sensor answers less.

An answer to a pulse is the plant's pace times the sensor's share of the truth. Bayes' rule weighs a grid of
stories by them. Each has a pace, and an onset: up to there a load raised the input, and then the sensor.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from controller.learning.adapt.balance import LEAST_SHARE
from controller.learning.adapt.evidence import AS_BEFORE
from protocol.arrays import Array

PACES = np.geomspace(0.2, 8.0, 75)  # against the survey's
_ONSETS = np.geomspace(1.0, LEAST_SHARE, 24)[:, None]  # as the share that would explain the rise so far
# The chances before any answer. A slower plant has none, since it would excuse a sensor.
_CREEPING, _SUDDEN = 0.4, 0.1  # of the first onset, after a new creep of the input, and after any other rise
_LATER = 0.005  # of each other onset. The last has the rest: it never comes.
_FADED = 0.1  # of a load that has faded since a stale answer, while the sensor took its place
_QUICKER, _QUICKER_BY = 0.35, 0.7  # of a plant that has become quicker unseen; and the logarithm's spread
_MODEL_ERROR, _WOBBLE = 0.15, 0.03  # of an answer: what all have in common, and what each has of its own
_TAILS = 4.0  # degrees of freedom of an answer's error, since a load may spoil one
SOUND = 0.8  # of the truth: a sensor that shows more cannot be told from an error of the model
_SURE, _POSSIBLE, _UNLIKELY = 0.9, 0.25, 0.015
_FEWEST_ANSWERS = 3
# A pulse tells nothing new if its answer is foreseen to that share of its size, or of its error.
_FORESEEN, _FORESEEN_ERROR, _FORESEEN_IN_ALARM = 0.05, 0.35, 0.18
_SPREADS = 1.7  # over the foreseen answer: the largest that a pulse is sized for
_STALE = 90  # looks
_KEPT = 48  # answers


@dataclass
class Answer:
    size: float  # against the survey's
    error: float
    shares: Array  # for each pace: the sensor's, had it caused the whole rise
    age: int = 0  # in looks

    def likelihood(self, foreseen: Array) -> Array:
        squares = (self.size - foreseen) ** 2 / (self.error**2 + (_WOBBLE * max(self.size, PACES[0])) ** 2)
        return np.asarray((1 + squares / _TAILS) ** (-(_TAILS + 1) / 2))


class Belief(NamedTuple):
    past: float  # the chance that the true output is past its limit
    is_in_doubt: bool  # it possibly is; or that is not unlikely, and the next answer would show it
    is_failing: bool  # surely: the sensor shows too little, or the answer is too weak for a sound one
    share: float  # that the sensor is expected to show
    most: float  # that the next answer may be, against the model's
    is_settled: bool  # it can be foreseen

    @property
    def is_damning(self) -> bool:
        return self.is_failing and self.past > _POSSIBLE


@dataclass
class Inquiry:
    """The answers since the input was last as the model says."""

    answers: list[Answer] = field(default_factory=list)
    asked: int = 0  # pulses in a row
    pulsed: int | None = None  # the row at which the latest was asked for, until its answer is in
    has_crept: bool = False
    share: float = 1.0  # of a sensor that is failing

    def pass_time(self, shares: Array) -> None:
        """What has receded since an answer was a load, and may come back as a sensor."""
        for one in self.answers:
            one.shares, one.age = np.maximum(one.shares, shares), one.age + 1

    def hear(self, answer: Answer) -> None:
        self.answers, self.asked = [*self.answers[1 - _KEPT :], answer], self.asked + 1

    def belief(self, shares: Array, critical: float, model: float) -> Belief:
        """Below a `critical` share the true output is past its limit. `model` is the running model's pace."""
        lasting, faded = np.multiply.outer([1 - _FADED, _FADED], _prior(model, self.has_crept))
        for one in self.answers:
            lasting *= (likelihood := one.likelihood(PACES * np.minimum(one.shares / _ONSETS, 1)))
            faded *= one.likelihood(PACES) if one.age > _STALE else likelihood
        chances, now = (lasting + faded) / (lasting + faded).sum(), np.minimum(shares / _ONSETS, 1)
        sizes, is_past = PACES * now, now < min(critical, SOUND)
        past = float(chances[is_past].sum())
        foreseen = (chances * sizes).sum()
        spread = np.sqrt((chances * (sizes - foreseen) ** 2).sum())
        error = np.median([one.error for one in self.answers]) if len(self.answers) >= _FEWEST_ANSWERS else 0
        error *= _FORESEEN_IN_ALARM if past > _POSSIBLE else _FORESEEN_ERROR
        return Belief(
            past,
            bool(past > _POSSIBLE or chances[is_past & (sizes < SOUND * foreseen)].sum() > _UNLIKELY),
            bool(chances[(now < AS_BEFORE) | (sizes < SOUND * model)].sum() > _SURE),
            float((chances * now).sum()),
            float((foreseen + _SPREADS * spread) / model),
            bool(spread < max(_FORESEEN * foreseen, error)),
        )

    def condemns(self, shares: Array, critical: float, model: float) -> bool:
        """One answer must be new, since the sensor may have been mended. The worst may be a load's."""
        if not self.asked or len(self.answers) < _FEWEST_ANSWERS:
            return False
        _, *others = sorted(self.answers, key=lambda one: (one.size - model) / one.error)
        return replace(self, answers=others).belief(shares, critical, model).is_damning


def _prior(model: float, has_crept: bool) -> Array:
    usual, quicker = np.exp(-((np.log(PACES / model) / [[_MODEL_ERROR], [_QUICKER_BY]]) ** 2) / 2)
    quicker *= model < PACES
    onsets = [_CREEPING if has_crept else _SUDDEN] + [_LATER] * (len(_ONSETS) - 2)
    paces = (1 - _QUICKER) * usual / usual.sum() + _QUICKER * quicker / quicker.sum()
    return np.outer([*onsets, 1 - sum(onsets)], paces)
