"""A sensor that slides out, or a load? Both make the input creep up, but only the sensor answers less.

The model is run on the input that nothing has vouched for. Once that takes it past a limit, a pulse asks.
"""

from dataclasses import dataclass, field
from math import ceil, log

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared

from controller.core.limits import Limits
from controller.design.closed_loop import plant_model
from controller.learning.adapt.balance import LEAST_SHARE, Balance
from controller.learning.adapt.channel import Channel, Stretch
from controller.linalg import replay
from controller.model.gain import Gain
from protocol.arrays import Array

SOUND, PASSING = 0.8, 0.72  # of the model's answer: a model may err by as much; what passes, near a limit
LEAST_PULSE, MOST_PULSE = 0.003, 0.014  # of the working range
PULSE_NOISES, PULSE_GROWTH = 5.5, 1.7  # a first pulse over the sensor's noise; each further one over the last
FEWEST_PULSES, MOST_PULSES = 2, 16  # for a fault: a load may spoil one; and after which the best guess counts
SIGMAS = 2.0
_LEAST_ERROR = 0.05  # of one pulse's answer
_BLUR = 0.45  # of the noise over the pulse's size: its least error, since a coarse sensor can flatter a fit
_SHORTEST_PULSE, _LONGEST_PULSE = 2.0, 4.0  # over the bandwidth: else the input jumps, or feedback undoes it
_DEEPEST = 0.7  # of the way to the safe input, near which an actuator may do less than its model
_WIDEST_MARGIN = 0.25  # for a fault
_RETEST = 0.75  # of the way to a limit: the most doubt that a passed test leaves
_NORMAL = 0.5  # of the way to a limit: an unexplained input that is less tells where the output really is


@dataclass
class Suspicion:
    """Of one held output's sensor. All is in the output's units."""

    unexplained: float = 0.0  # the shift that the unexplained input would cause in the end
    vouched: float = 0.0  # as much of that as a pulse has shown to be a load
    excess: float | None = None  # of the model over the reading; None while the past is not known
    answers: list[tuple[float, float]] = field(default_factory=list)  # (share, its error) in the present test
    pulsed: int | None = None  # the row at which a pulse was asked for
    # While the input stays raised: the best answer so far, over the model's, and the latest's share of that.
    yardstick: float | None = None
    share: float = 1.0

    def follow(self, at: Balance, paces: tuple[float, float], ticks: int, bounds: Array) -> None:
        """The plant's pace is between `paces`, times the model's. What that leaves open stays as it was."""
        ends, slack = [at.unexplained(pace) for pace in paces], abs(at.lagging) * log(paces[1] / paces[0])
        least, most = min(ends) - slack, max(ends) + slack
        self.unexplained = float(np.clip(self.unexplained, least, most))
        self.vouched = float(np.median([self.vouched, 0.0, self.unexplained]))
        final, room = self.unexplained - self.vouched, bounds - at.y
        if self.excess is not None:
            self.excess += (self.excess - final) * float(np.expm1(-at.rate * ticks))
        elif _NORMAL * room[0] < least - self.vouched and most - self.vouched < _NORMAL * room[1]:
            self.excess = final
        if at.share(self.unexplained) > SOUND:
            self.yardstick, self.share = None, 1.0

    def critical_share(self, at: Balance, bounds: Array) -> float | None:
        """With the model past a limit: a sensor that shows less than this would put the output there."""
        model = at.y + (self.unexplained - self.vouched if self.excess is None else self.excess)
        limit = np.clip(model, *bounds)
        share = float(at.way / (limit - at.cold))
        return share if limit != model and LEAST_SHARE < share <= 1 else None

    def pulse_share(self, channel: Channel) -> float:
        """The first is as small as the noise allows."""
        first = max(PULSE_NOISES * channel.plant.sensors.noise[channel.j] / channel.span, LEAST_PULSE)
        return float(min(first * PULSE_GROWTH ** len(self.answers), MOST_PULSE))

    def judge(self, at: Balance, critical: float) -> bool:
        """True for a fault. A test that is passed ends, and one that is still open keeps its `answers`."""
        shares, errors = np.transpose(self.answers) / (self.yardstick or 1.0)
        error, last = float((errors**-2.0).sum() ** -0.5), len(shares) >= MOST_PULSES
        share, margin = float(shares @ errors**-2.0) * error**2, 0.0 if last else SIGMAS * error
        is_clear = len(shares) >= FEWEST_PULSES and margin < _WIDEST_MARGIN
        if is_clear and share - margin < critical and share + margin < SOUND:
            self.share = share
            return True
        if share - margin >= min(critical, PASSING):
            # A first test vouches for little, since one pulse may mislead.
            unsure = 1 / min(share - margin, 1) - 1 if self.yardstick else np.inf
            self.answers, self.share = [], 1.0 if share + SIGMAS * error > SOUND else share
            self.yardstick = (self.yardstick or 1.0) * max(share - error, 1.0)
            self.excess = at.way * min(unsure, _RETEST * (1 / critical - 1))
            self.vouched = self.unexplained - self.excess
        return False


def measured_answer(channel: Channel, model: Gain, stretch: Stretch) -> tuple[float, float]:
    """(the reading's answer over the model's; its standard error)

    The instrument is what ξ does to the input of the model's own loop, so neither noise nor a load biases it.
    """
    states = _states(model, stretch.xi)
    levels, (pushes,), holding, asked = channel.signals(
        stretch._replace(xi=stretch.xi - states @ model.K.T), np.zeros(1)
    )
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
    return np.outer(np.ones(ticks), room * min(share / reach, 1))


def _states(law: Gain, xi: Array) -> Array:
    """What ξ does to η in the law's own loop."""
    A, B, _, _ = plant_model(law)
    return replay(A - B @ law.K, xi @ B.T, np.zeros(law.states))[:-1]
