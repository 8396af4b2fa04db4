"""A sensor that slides out, or a load? Both make the input creep up, but only the sensor answers less.

The model is run on the input that nothing has vouched for. Once that takes it past a limit, a pulse asks.
"""

from dataclasses import dataclass, field
from math import ceil

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared

from controller.core.limits import Limits
from controller.learning.adapt.balance import LEAST_SHARE, Balance
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.survey.regression import denominator
from protocol.arrays import Array

SOUND = 0.8  # of the model's answer: any more is within what a model errs by
LEAST_PULSE, MOST_PULSE = 0.004, 0.015  # of the working range, by the model and with no feedback
PULSE_NOISES = 8.0  # times the sensor's noise: a first pulse's size, between those
FEWEST_PULSES, MOST_PULSES = 2, 6  # for a fault: a load may spoil one; and after which the best guess counts
SIGMAS = 2.0
_LEAST_ERROR = 0.03  # of one pulse's answer
_LONGEST_PULSE = 4.0  # over the bandwidth: feedback would undo a longer one
_NORMAL = 0.5  # of the way to a limit: an unexplained input that is less tells where the output really is


@dataclass
class Suspicion:
    """Of one held output's sensor. All is in the output's units."""

    unexplained: float = 0.0  # the shift that the unexplained input would cause in the end
    vouched: float = 0.0  # as much of that as a pulse has shown to be a load
    excess: float | None = None  # of the model over the reading; None while the past is not known
    answers: list[tuple[float, float]] = field(default_factory=list)  # (share, its error) in the present test
    pulsed: int | None = None  # the row at which a pulse was asked for
    share: float = 1.0  # of the model's answer, that the latest test found, while the input stays raised

    def follow(self, at: Balance, i: int, paces: tuple[float, float], ticks: int, bounds: Array) -> None:
        """The plant's pace is between `paces`, times the model's. What that leaves open stays as it was."""
        least, most = sorted(at.surplus[i] - at.moving[i] / pace for pace in paces)
        self.unexplained = float(np.clip(self.unexplained, least, most))
        self.vouched = float(np.clip(self.vouched, *sorted((0.0, self.unexplained))))
        final, room = self.unexplained - self.vouched, bounds - at.y[i]
        if self.excess is not None:
            self.excess += (self.excess - final) * float(np.expm1(-at.rate[i] * ticks))
        elif _NORMAL * room[0] < least - self.vouched and most - self.vouched < _NORMAL * room[1]:
            self.excess = final
        if at.share(np.array(self.unexplained))[i] > SOUND:
            self.share = 1.0

    def critical_share(self, at: Balance, i: int, bounds: Array) -> float | None:
        """With the model past a limit: a sensor that shows less than this would put the output there."""
        model = at.y[i] + (self.unexplained - self.vouched if self.excess is None else self.excess)
        limit = np.clip(model, *bounds)
        share = float((at.y[i] - at.cold[i]) / (limit - at.cold[i]))
        return min(share, SOUND) if limit != model and LEAST_SHARE < share <= 1 else None

    def judge(self, at: Balance, i: int, critical: float) -> bool:
        """True for a fault. A test that is passed ends, and one that is still open keeps its `answers`."""
        shares, errors = np.transpose(self.answers)
        error, last = float((errors**-2.0).sum() ** -0.5), len(shares) >= MOST_PULSES
        share, margin = float(shares @ errors**-2.0) * error**2, 0.0 if last else SIGMAS * error
        if share + margin < critical and len(shares) >= FEWEST_PULSES:
            self.share = share
            return True
        if share - margin >= critical:
            self.answers, self.share = [], 1.0 if share + SIGMAS * error > SOUND else share
            self.excess = float(at.y[i] - at.cold[i]) * (1 / self.share - 1)
            self.vouched = self.unexplained - self.excess
        return False


def measured_answer(channel: Channel, stretch: Stretch) -> tuple[float, float]:
    """(the reading's answer over the model's; its standard error)

    ξ is the instrument, so neither the feedback nor a load biases it.
    """
    levels, (pushes,), holding, asked = channel.signals(stretch, np.zeros(1))
    moves, pushes = np.r_[0.0, channel.a[1:]] @ levels, pushes - holding
    if not abs(felt := asked @ pushes) > 0:
        return 1.0, 1.0
    share = float(asked @ moves / felt)
    # The error is what the same instrument finds in the rest, at other times.
    chance = scipy.signal.correlate(moves - share * pushes, asked, "same")
    return share, float(np.hypot(_LEAST_ERROR, np.sqrt(np.mean(chance**2)) / abs(felt)))


def pulse(channel: Channel, limits: Limits, stretch: Stretch, again: bool) -> Array:
    """ξ as ticks x m, towards the safe value of the input that does most for the output."""
    plant, j, u, y = channel.plant, channel.j, stretch.u.mean(axis=0), stretch.y.mean(axis=0)
    tables, span = plant.tables, limits.working_range
    width = (
        channel.span if span is None else min(channel.span, np.ptp(span, axis=0)[plant.roles.held.index(j)])
    )
    size = np.clip(
        np.inf if again else PULSE_NOISES * plant.sensors.noise[j] / width, LEAST_PULSE, MOST_PULSE
    )
    room = (tables.effort(limits.u_safe) - tables.effort(u)) * tables.strength_at(y)
    i = int(np.abs(room * channel.b[:, 0]).argmax())
    a = channel.a[:-1] + tables.strength_at(y) * tables.slopes(y).holding[:, j] @ channel.b
    b, longest = denominator(channel.b[i]) - denominator(0 * a), ceil(_LONGEST_PULSE / channel.bandwidth)
    step = room[i] * scipy.signal.lfilter(b, denominator(a), np.ones(4 * longest + 10))
    for ticks in range(ceil(longest / 4), longest + 1):
        if (reach := np.abs(step - np.pad(step, (ticks, 0))[:-ticks]).max()) > size * width:
            break
    effort = tables.effort(u) + min(size * width / reach, 1) * room / tables.strength_at(y)
    return np.outer([1.0] * ticks + [0.0], (tables.input_for(effort) - u) * np.eye(len(u))[i])
