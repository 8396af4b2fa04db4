"""The steady part of the input that a plant's model does not explain, as a shift of the held outputs.

Well below the frequencies of its lags, each output obeys a₁·δy = Σ b₀·force − a₀·y.
"""

from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.guard_plan import spans
from controller.learning.adapt.channel import Channel, Stretch, holding_of
from protocol.arrays import Array

LEAST_SHARE = 0.1  # of the truth: a sensor that shows less has not slid but fallen, which the guard sees
_FAR = 2.0  # spans of the limits: a plant that would rest further off than this all but integrates


class Balance(NamedTuple):
    """For each held output, in its own units. `cold` is NaN for one whose input does not say where it is."""

    y: Array  # the mean reading
    cold: Array  # where the safe input would leave it
    surplus: Array  # how much further than y the input would take it in the end
    moving: Array  # the part of that which its present speed accounts for
    rate: Array  # at which it would get there, per tick

    def share(self, unexplained: Array) -> Array:
        """Of the truth, that a loose sensor would be showing if it were the whole cause. Else 1."""
        share = (self.y - self.cold) / (self.y - self.cold + unexplained)
        return np.where((share > LEAST_SHARE) & (share < 1), share, 1.0)


def balance(channels: list[Channel], limits: Limits, stretch: Stretch) -> Balance:
    plant, (u, y) = channels[0].plant, stretch[:2]
    tables, held, weights = plant.tables, plant.roles.held, np.hanning(len(u) + 2)[1:-1] / ((len(u) + 1) / 2)
    (a0, a1), level = np.array([channel.a[:2] for channel in channels]).T, weights @ y
    slopes = tables.slopes(level)
    b0 = np.array([channel.b[:, 0] for channel in channels]) * slopes.strength
    pull, holding = b0 @ slopes.holding[:, held] + np.diag(a0), weights @ holding_of(plant, y)
    own, speed = a0 * (level - tables.centre)[held], weights @ np.gradient(y[:, held], axis=0)
    pushes = [
        b0 @ (effort - holding) - own for effort in (tables.effort(limits.u_safe), weights @ tables.effort(u))
    ]
    back, surplus, moving = np.array([*pushes, a1 * speed]) @ np.linalg.pinv(pull).T
    rate, span = np.diag(pull) / a1, spans(limits, 10 * plant.y_spread)[held]
    rests = (rate > 0) & (a1 > 0) & (np.abs(back) < _FAR * span)
    return Balance(level[held], np.where(rests, level[held] + back, np.nan), surplus, moving, rate)
