"""A sensor that slides out, or a load? Both make the input creep up, but only the sensor answers less.

The model is run on the input that nothing has vouched for. Once that takes it past a limit, a pulse asks.
The answer is the plant's pace times the sensor's share. Tests along the creep tell the two apart.
"""

from dataclasses import dataclass, field, replace
from math import ceil, log

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared

from controller.core.limits import Limits
from controller.design.closed_loop import plant_model
from controller.learning.adapt.balance import Balance
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.evidence import AS_BEFORE
from controller.linalg import replay
from controller.model.gain import Gain
from protocol.arrays import Array

SOUND, PASSING = 0.8, 0.72  # of the model's answer: a model may err by as much; what passes, near a limit
LEAST_PULSE, FIRST_PULSE, MOST_PULSE = 0.003, 0.008, 0.014  # of the working range
PULSE_NOISES, PULSE_GROWTH = 5.5, 1.7  # a first pulse over the sensor's noise; each further one over the last
FEWEST_PULSES, MOST_PULSES = 2, 16  # for a fault: a load may spoil one; and after which the best guess counts
SIGMAS = 2.0
LEANS, WINS = 2.0, 7.0  # in χ², by which a sensor explains the answers better than a load
_COINCIDENCE = SIGMAS**2  # in χ², against an unseen pace that just makes up for the sensor
CREEP, _JUMP = 0.15, 0.04  # of the input: its creep from test to test, and the most that counts in one look
_KEPT = 32  # answers
_LEAST_ERROR = 0.05  # of one pulse's answer
_BLUR = 0.45  # of the noise over the pulse's size: its least error, since a coarse sensor can flatter a fit
_SHORTEST_PULSE, _LONGEST_PULSE = 2.0, 4.0  # over the bandwidth: else the input jumps, or feedback undoes it
_DEEPEST = 0.7  # of the way to the safe input, near which an actuator may do less than its model
_WIDEST_MARGIN = 0.25  # for a fault
_RETEST = 0.75  # of the way to a limit: the most doubt that a passed test leaves
_NORMAL = 0.5  # of the way to a limit: an unexplained input that is less tells where the output really is


@dataclass
class Suspicion:
    """Of one held output's sensor. Shifts are in the output's units, and `room` is the shift to its limit."""

    unexplained: float = 0.0  # the shift that the unexplained input would cause in the end
    ease: float = 0.0  # the same at its lowest rest, where a load may have helped the input
    risen: float = 0.0  # how far the rise from there has moved the model by now
    vouched: float = 0.0  # as much of that rise as a pulse has shown to be a load
    excess: float | None = None  # of the model over the reading; None while the past is not known
    peak: float = 0.0  # the size of the largest rise, in the present one or an earlier
    receded: float = 0.0  # and of the largest that has gone again, as a sensor's does not
    asked: int = 0  # pulses in the present test
    pulsed: int | None = None  # the row at which one was asked for
    # The rest lasts while the input stays raised. An answer has its error, and `Balance.share` at the time.
    answers: list[tuple[float, float, float]] = field(default_factory=list)
    lowest: float = 1.0  # such share so far
    crept: float = 0.0  # by how much that has fallen since the latest test, without its jumps
    best: float = 1.0  # the pace that some test has surely shown, over the model's
    pace: float = 1.0  # and the one that they all show, if the sensor is sliding
    share: float = 1.0

    @property
    def raised(self) -> float:
        return self.unexplained - self.ease

    def follow(self, at: Balance, paces: tuple[float, float], ticks: int, bounds: Array) -> None:
        """The plant's pace is between `paces`, times the model's. What that leaves open stays as it was."""
        ends, slack = [at.unexplained(pace) for pace in paces], abs(at.lagging) * log(paces[1] / paces[0])
        least, most = min(ends) - slack, max(ends) + slack
        self.unexplained = float(np.clip(self.unexplained, least, most))
        self.vouched, share = float(np.median([self.vouched, 0.0, self.raised])), at.share(self.raised)
        final, (low, high) = self.raised - self.vouched, self.ease + self.vouched + _NORMAL * (bounds - at.y)
        step = -float(np.expm1(-at.rate * self.pace * ticks))
        self.risen += (self.raised - self.risen) * step
        if self.excess is not None:
            self.excess += (final - self.excess) * step
        elif low < least and most < high:
            self.excess = final
        if share < self.lowest:
            self.crept, self.lowest = self.crept + min(log(self.lowest / share), _JUMP), share
        self.peak = max(self.peak, abs(self.raised) * (share < 1))
        self.receded = self.peak if abs(self.raised) < _NORMAL * self.peak else self.receded
        if share > AS_BEFORE and not self.asked:
            self.answers, self.lowest, self.crept = [], share, min(self.crept, 1 - share)
            self.best = self.pace = self.share = 1.0

    def is_past(self, room: float) -> bool:
        return (self.raised - self.vouched if self.excess is None else self.excess) / room > 1

    def is_due(self, room: float) -> bool:
        """A creep is also tested on its way to the limit, so that later answers have one to compare with."""
        is_new = self.raised / room > _NORMAL and abs(self.raised) > (1 + CREEP) * self.receded
        return self.is_past(room) or (is_new and (self.asked > 0 or self.crept > CREEP))

    def pulse_share(self, channel: Channel) -> float:
        """The first is as small as the noise allows. A quicker plant moves further, and its loop rings."""
        first = max(PULSE_NOISES * channel.plant.sensors.noise[channel.j] / channel.span, LEAST_PULSE)
        most = max(MOST_PULSE / self.best**2, LEAST_PULSE) if self.answers else FIRST_PULSE
        return float(min(first * PULSE_GROWTH**self.asked, most))

    def judge(
        self, at: Balance, room: float, answer: float, error: float, model: float, pinned: bool
    ) -> bool:
        """True for a fault. The answer is against the survey's, and `model` is the running model's.

        An input that is `pinned` at its limit creeps no further, so no clearer evidence will come.
        """
        self.answers = [*self.answers[1 - _KEPT :], (answer, error, at.share(self.risen))]
        self.asked, (answers, errors, shares) = self.asked + 1, np.transpose(self.answers)
        usual, _, by_load = _fitted(answers, errors)
        pace, _, by_sensor = _fitted(answers / shares, errors / shares)
        lean = (by_load - by_sensor) / max(by_sensor / len(answers), 1)  # scatter may belie the errors
        lean -= _COINCIDENCE * (abs(usual / model - 1) < 1 - AS_BEFORE)
        last, is_first = self.asked >= MOST_PULSES, len(answers) == self.asked
        since = shares[-1] / shares if lean > 0 else 1.0  # a sensor has slid on since each pulse
        answer, error, _ = _fitted((since * answers)[-self.asked :], (since * errors)[-self.asked :])
        self.best = max(1.0 if is_first else self.best, (answer - SIGMAS * error) / model)
        self.pace, whole = max(pace / model, 1.0) if lean > -WINS else 1.0, model * self.best
        if lean > WINS:  # so none of it was a load
            self.excess, self.vouched, whole = self.excess and self.risen, 0.0, max(whole, pace)
        share, margin = answer / whole, 0.0 if last else SIGMAS * error / whole
        critical, is_past = at.share(room), self.is_past(room)
        is_clear = self.asked >= FEWEST_PULSES and margin < _WIDEST_MARGIN
        is_weak = is_past and is_clear and share - margin < critical and share + margin < SOUND
        if is_weak or (pinned and lean > LEANS and self.risen / room > 1 and len(answers) > FEWEST_PULSES):
            self.share = share if is_weak else shares[-1]
            return True
        passes, creeps = share - margin >= min(critical, PASSING), self.crept > CREEP / 2 and lean > -WINS
        leans = lean > LEANS and self.raised / room > 1 and (is_past or lean < WINS)
        is_blurred = creeps and self.crept > CREEP and margin > _WIDEST_MARGIN
        falls_short = not passes if is_past or self.vouched else is_first and not is_clear
        if not last and (leans or is_blurred or falls_short):
            return False
        # Until a load wins the pace is not known, so a test vouches for little and the next comes sooner.
        self.asked, self.crept = 0, CREEP / 2 * ((is_first or creeps) and (is_past or self.best > 1))
        if passes and (is_past or lean < -WINS):
            unsure = np.inf if is_first or creeps else 1 / min(share - margin, 1) - 1
            self.excess = at.way * min(unsure, _RETEST * room / at.way)
            self.vouched, self.share = self.raised - self.excess, 1.0 if share + margin > SOUND else share
        return False


def _fitted(values: Array, errors: Array) -> tuple[float, float, float]:
    """(their weighted mean; its error; χ²)"""
    mean = float(np.average(values, weights=errors**-2))
    return mean, float(np.sum(errors**-2) ** -0.5), float(np.sum(((values - mean) / errors) ** 2))


def measured_answer(channel: Channel, model: Gain, stretch: Stretch) -> tuple[float, float]:
    """(the reading's answer over the model's; its standard error)

    The instrument is what ξ does to the input of the model's own loop, so neither noise nor a load biases it.
    """
    states = _states(model, stretch.xi)
    instrumented = stretch._replace(xi=stretch.xi - states @ model.K.T)
    levels, (pushes,), holding, asked = channel.signals(instrumented, np.zeros(1))
    moves, pushes = np.r_[0.0, channel.a[1:]] @ levels, pushes - holding
    if not (felt := abs(asked @ pushes)) > 0:
        return 1.0, 1.0
    share = float(asked @ moves / (asked @ pushes))
    # The error is what the same instrument finds in the rest, at other times.
    chance = scipy.signal.correlate(moves - share * pushes, asked, "same")
    blur = _BLUR * channel.plant.sensors.noise[channel.j] / np.abs(states @ model.C[channel.j]).max()
    return share, float(max(np.hypot(_LEAST_ERROR, np.sqrt(np.mean(chance**2)) / felt), blur))


def pulse(channel: Channel, law: Gain, limits: Limits, stretch: Stretch, share: float) -> Array:
    """ξ as ticks x m, towards the safe value of the input that does most for the output.

    In the law's own loop, it moves no held output by more than `share` of its range.
    """
    u, held = stretch.u.mean(axis=0), law.roles.held
    room, longest = _DEEPEST * (limits.u_safe - u), ceil(_LONGEST_PULSE / channel.bandwidth)
    room *= np.arange(len(u)) == np.abs(room / (limits.u_max - limits.u_min) * channel.b[:, 0]).argmax()
    span = np.ptp(channel.plant.zone, axis=0)
    span = span if limits.working_range is None else np.minimum(span, np.ptp(limits.working_range, axis=0))
    step = _states(law, np.tile(room, (4 * longest, 1))) @ law.C[held].T / span
    for ticks in range(ceil(_SHORTEST_PULSE / channel.bandwidth), longest + 1):
        if (reach := np.abs(step - np.pad(step, ((ticks, 0), (0, 0)))[:-ticks]).max()) > share:
            break
    xi = np.outer(np.ones(ticks), room * min(share / reach, 1))
    # Feedback undoes it only as far as the input has room. A pulse that needs no feedback may be the larger.
    undoing = -_states(law, np.pad(xi, ((0, longest), (0, 0)))) @ law.K.T
    free = np.where(undoing > 0, limits.u_max - stretch.u.max(axis=0), stretch.u.min(axis=0) - limits.u_min)
    if not (short := np.abs(undoing) > free.clip(0)).any():
        return xi
    alone = pulse(channel, replace(law, K=0 * law.K), limits, stretch, share)
    xi *= (free.clip(0)[short] / np.abs(undoing[short])).min()
    return xi if np.abs(xi).sum() > np.abs(alone).sum() else alone


def _states(law: Gain, xi: Array) -> Array:
    """What ξ does to η in the law's own loop."""
    A, B, _, _ = plant_model(law)
    return replay(A - B @ law.K, xi @ B.T, np.zeros(law.states))[:-1]
