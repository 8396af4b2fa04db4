"""The steady part of the input that a plant's model does not explain, as a shift of the held outputs."""

from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.design.guard_plan import spans
from controller.learning.adapt.channel import Channel, Stretch, holding_of
from controller.learning.survey.regression import delayed, differences
from protocol.arrays import Array

LEAST_SHARE = 0.1  # of the truth: a sensor that shows less has not slid but fallen, which the guard sees
_LEAK = 1e-6  # of the bandwidth: the rate that an integrator is given, so that its shifts are finite
_FAR = 2.0  # spans of the limits: a plant that would rest further off than this all but integrates
_SLOWEST_DRIVE = 0.01  # of the bandwidth: so does a drive that pushes both ways and settles more slowly
_MASS, _NO_DRAG = 2.0, 50.0  # the bandwidth over an axis's second mode; and if it is driven one way only


class Balance(NamedTuple):
    """Of one held output, in its own units."""

    y: float  # the mean reading
    cold: float  # where the safe input would leave it; else the point of its limits that is nearest to zero
    surplus: float  # how much further than y the input would take it in the end
    moving: float  # the part of that which its speed accounts for
    lagging: float  # and the part that is still on its way through the lags
    rate: float  # at which it would get there, per tick
    integrates: bool  # so its rate is all but zero, and only a shift times that rate means something

    @property
    def way(self) -> float:
        return self.y - self.cold

    def unexplained(self, pace: float) -> float:
        return self.surplus - self.lagging - self.moving / pace

    def share(self, shift: float) -> float:
        """Of the truth, that a loose sensor would be showing if it were the whole cause. Else 1."""
        share = float(np.divide(self.way, self.way + shift))
        return share if LEAST_SHARE < share < 1 else 1.0


def _drives_both_ways(limits: Limits) -> bool:
    return bool(((limits.u_min < limits.u_safe) & (limits.u_safe < limits.u_max)).any())


def is_an_axis(channel: Channel, limits: Limits) -> bool:
    """Of an integrator: its input says nothing of how far it has gone, since it coasts or sticks."""
    if not _drives_both_ways(limits):
        return channel.coasts(_NO_DRAG)
    own = np.equal(channel.plant.tables.paired, channel.j)
    may_stick = (
        channel.plant.learned_range is None or channel.plant.friction[own].any()
    )  # a survey would know
    return channel.coasts(_MASS) or bool(may_stick)


def balances(channels: list[Channel], limits: Limits, stretch: Stretch, rows: int) -> list[Balance]:
    """From the mean of each output's equation over the last `rows`."""
    plant, (u, y), bandwidth = channels[0].plant, stretch[:2], channels[0].bandwidth
    tables, held, bell = plant.tables, plant.roles.held, np.sin(np.linspace(0, np.pi, rows)) ** 4
    effort, holding, strength = tables.effort(u), holding_of(plant, y), tables.strength_at(y)
    level = (weights := _at_the_end(bell, len(u))) @ y
    (a0, a1), slopes = np.array([channel.a[:2] for channel in channels]).T, tables.slopes(level)
    b0, own = np.array([channel.b[:, 0] for channel in channels]), a0 * (level - tables.centre)[held]
    pull = (b0 * slopes.strength) @ slopes.holding[:, held] + np.diag(a0)
    safe = b0 @ (weights @ (strength * (tables.effort(limits.u_safe) - holding)))
    back, rate = np.linalg.pinv(pull) @ (safe - own), np.diag(pull) / a1
    is_slow = ~(np.abs(rate) > _SLOWEST_DRIVE * bandwidth)
    is_near = np.abs(back) < _FAR * spans(limits, 10 * plant.y_spread)[held]
    rests = (rate > 0) & (a1 > 0) & is_near & ~(is_slow & _drives_both_ways(limits))
    if (integrates := is_slow & ~rests).any():
        rate = np.where(integrates, _LEAK * bandwidth, rate)
        pull = np.where(integrates | integrates[:, None], np.diag(rate * a1), pull)
        weights = _at_the_end(np.convolve(bell, np.ones(rows)), len(u))  # so that every tick counts alike
    terms = []
    for channel in channels:
        n, force = len(channel.a) - 1, strength * (delayed(effort, plant.delay[channel.j]) - holding)
        moves = channel.a[1:] * (differences(y[:, channel.j] - y[0, channel.j], n)[1:] @ weights)
        pushed = (channel.b.T * (differences((force - force[0]).T, n)[:n] @ weights)).sum()
        pushed += channel.b[:, 0] @ force[0]
        terms.append((moves[0], moves[1:].sum() - pushed))
    (moving, lagging), steady = np.transpose(terms), b0 @ (weights @ (strength * (effort - holding)))
    shifts = np.array([steady - own, moving, steady + lagging]) @ np.linalg.pinv(pull).T
    cold = np.where(rests, level[held] + back, np.clip(0, limits.y_min, limits.y_max)[held])
    return list(map(Balance, level[held], cold, *shifts, np.abs(rate), integrates))


def _at_the_end(weights: Array, rows: int) -> Array:
    weights = np.pad(weights, (rows, 0))[-rows:]
    return np.asarray(weights / weights.sum())
