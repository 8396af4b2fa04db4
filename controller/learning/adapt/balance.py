"""The steady part of the input that a plant's model does not explain, as a shift of the held outputs."""

from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.guard_plan import spans
from controller.learning.adapt.channel import Channel, Stretch, holding_of
from controller.learning.survey.regression import delayed, differences

LEAST_SHARE = 0.1  # of the truth: a sensor that shows less has not slid but fallen, which the guard sees
_FAR = 2.0  # spans of the limits: a plant that would rest further off than this all but integrates
_SLOWEST_DRIVE = 0.01  # of the bandwidth: so does a drive that pushes both ways and settles more slowly


class Balance(NamedTuple):
    """Of one held output, in its own units."""

    y: float  # the mean reading
    cold: float  # where the safe input would leave it; NaN if the input does not say where it is
    surplus: float  # how much further than y the input would take it in the end
    moving: float  # the part of that which its speed accounts for
    lagging: float  # and the part that is still on its way through the lags
    rate: float  # at which it would get there, per tick

    @property
    def way(self) -> float:
        return self.y - self.cold

    def unexplained(self, pace: float) -> float:
        return self.surplus - self.lagging - self.moving / pace

    def share(self, unexplained: float) -> float:
        """Of the truth, that a loose sensor would be showing if it were the whole cause. Else 1."""
        share = float(np.divide(self.way, self.way + unexplained))
        return share if LEAST_SHARE < share < 1 else 1.0


def drives_both_ways(limits: Limits) -> bool:
    return bool(((limits.u_min < limits.u_safe) & (limits.u_safe < limits.u_max)).any())


def balances(channels: list[Channel], limits: Limits, stretch: Stretch, rows: int) -> list[Balance]:
    """From the mean of each output's equation over the last `rows`."""
    plant, (u, y) = channels[0].plant, stretch[:2]
    tables, held = plant.tables, plant.roles.held
    weights = np.pad(np.sin(np.linspace(0, np.pi, rows)) ** 4, (len(u), 0))[-len(u) :]
    weights /= weights.sum()
    effort, holding, strength = tables.effort(u), holding_of(plant, y), tables.strength_at(y)
    level = weights @ y
    (a0, a1), slopes = np.array([channel.a[:2] for channel in channels]).T, tables.slopes(level)
    b0, own = np.array([channel.b[:, 0] for channel in channels]), a0 * (level - tables.centre)[held]
    terms = []
    for channel in channels:
        n, force = len(channel.a) - 1, strength * (delayed(effort, plant.delay[channel.j]) - holding)
        moves = channel.a[1:] * (differences(y[:, channel.j] - y[0, channel.j], n)[1:] @ weights)
        pushed = (channel.b.T * (differences((force - force[0]).T, n)[:n] @ weights)).sum()
        pushed += channel.b[:, 0] @ force[0]
        terms.append((moves[0], moves[1:].sum() - pushed))
    moving, lagging = np.transpose(terms)
    efforts = tables.effort(limits.u_safe), effort
    safe, steady = (b0 @ (weights @ (strength * (one - holding))) for one in efforts)
    pull = (b0 * slopes.strength) @ slopes.holding[:, held] + np.diag(a0)
    back, *shifts = np.array([safe - own, steady - own, moving, steady + lagging]) @ np.linalg.pinv(pull).T
    rate, span = np.diag(pull) / a1, spans(limits, 10 * plant.y_spread)[held]
    slowest = drives_both_ways(limits) * _SLOWEST_DRIVE * channels[0].bandwidth
    rests = (rate > slowest) & (a1 > 0) & (np.abs(back) < _FAR * span)
    columns = level[held], np.where(rests, level[held] + back, np.nan), *shifts, rate
    return [Balance(*row) for row in np.transpose(columns).tolist()]
