"""How far the true output may be from its reading, by the input that the model does not explain.

Shifts are in the output's units, and `room` is the shift to its limit.
"""

from dataclasses import dataclass, field
from math import log

import numpy as np

from controller.learning.adapt.balance import LEAST_SHARE, Balance
from controller.learning.adapt.evidence import AS_BEFORE
from controller.learning.adapt.sliding import PACES
from controller.model.change import SLOWEST
from protocol.arrays import Array

HALFWAY = 0.5  # to a limit: an unexplained input that is less tells where the output really is
CREEP, _JUMP = 0.15, 0.04  # of the input: the least creep, and the most that counts in one look
_KEPT = 1 - 1 / 450  # of `ease` and `crept` in each look: a load may fade while the sensor slides
_IN_DOUBT = 0.03  # of an integrator's load, for the same reason


@dataclass
class Excess:
    unexplained: float = 0.0  # the shift that the unexplained input would cause in the end
    ease: float = 0.0  # as much of that as is put down to a load
    risen: Array = field(default_factory=lambda: 0 * PACES)  # by the rest so far, for each pace of the plant
    is_known: bool = False  # else the past is not, and the output may have risen all the way
    peak: float = 0.0  # the size of the largest rise, in the present one or an earlier
    receded: float = 0.0  # and of the largest that has gone again, as a sensor's does not
    lowest: float = 1.0  # `Balance.share` of the present rise
    crept: float = 0.0  # by how much that has fallen, without its jumps
    taken_in: float | None = None  # by an integrator, beyond its reading, if its pace is the model's

    @property
    def raised(self) -> float:
        return self.unexplained - self.ease

    def shares(self, at: Balance) -> Array:
        """For each pace, the least share of the truth that the sensor may be showing."""
        return np.clip(1 / (1 + np.fmax(self.risen / at.way, 0)), LEAST_SHARE, 1)

    def note_rest(self, at: Balance, unexplained: float) -> None:
        """The rise counts from the lowest rest, where a load may have helped the input."""
        doubt = SLOWEST * (abs(at.moving) + abs(at.lagging)) / abs(at.way)
        self.ease = at.way * min(0, self.ease / at.way, unexplained / at.way + doubt)

    def follow(self, at: Balance, paces: tuple[float, float], ticks: Array, bounds: Array) -> None:
        """The plant's pace is between `paces`, times the model's. What that leaves open stays as it was.

        `ticks` are those that have passed, times each of `PACES` over the model's.
        """
        ends, slack = [at.unexplained(pace) for pace in paces], abs(at.lagging) * log(paces[1] / paces[0])
        least, most = min(ends) - slack, max(ends) + slack
        self.unexplained = float(np.clip(self.unexplained, least, most))
        self.ease, self.crept = self.ease * (1 if at.integrates else _KEPT), _KEPT * self.crept
        step = -np.expm1(-at.rate * ticks) if self.is_known or at.integrates else 1.0
        self.risen = self.risen + (self.raised - self.risen) * step
        low, high = self.ease + HALFWAY * (bounds - at.y)
        self.is_known |= bool(low < least and most < high)
        if (share := at.share(self.raised)) < self.lowest:
            self.crept, self.lowest = self.crept + min(log(self.lowest / share), _JUMP), share
        if share > AS_BEFORE:
            self.lowest, self.crept = share, min(self.crept, 1 - share)
        self.peak = max(self.peak, abs(self.raised) * (share < 1))
        self.receded = self.peak if abs(self.raised) < HALFWAY * self.peak else self.receded

    def creeps(self, room: float) -> bool:
        """Whether it is on its way to the limit, and further than a load has been before."""
        is_new = abs(self.raised) > (1 + CREEP) * self.receded
        return self.raised / room > HALFWAY and is_new and self.crept > CREEP

    def put_down_to_a_load(self, at: Balance, left: float) -> None:
        """An integrator's model would go on rising for ever. It starts anew from the shift that is `left`."""
        self.ease = self.unexplained - _IN_DOUBT * np.copysign(self.unexplained, at.way)
        self.risen, self.taken_in = left + 0 * PACES, left
