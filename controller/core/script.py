"""A ξ that was written out beforehand, cut short if an output leaves its band."""

from dataclasses import dataclass
from itertools import chain, cycle, repeat
from math import inf
from typing import Any

import numpy as np

from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class ScriptPlan:
    xi: Array  # ticks x m
    low: Array  # p
    high: Array
    rise: Array  # p, the most that each output may gain on its lowest reading of the stage
    fall: Array
    repeats: bool = False  # until the next stage comes. Otherwise ξ is 0 after its last row.
    gives_way: bool = True  # on a trip the stage's gain does, to the start gain. Otherwise only ξ stops.
    passing: int = 0  # while regulating: the rounds after which it ends by itself
    after_limits: bool = False  # it is added to the law's input as limited, so it acts on a saturated one too


def silence(ticks: int, inputs: int, outputs: int | None = None) -> ScriptPlan:
    free = np.full(outputs or inputs, np.inf)
    return ScriptPlan(np.zeros((ticks, inputs)), -free, free, free, free)


class Script:
    """Stands in for an Exploration. It needs nothing from the supervisor to end safe."""

    def __init__(self, plan: ScriptPlan) -> None:
        rows, self._silence = plan.xi.tolist() * (plan.passing or 1), [0.0] * plan.xi.shape[1]
        self._rows = cycle(rows) if plan.repeats else chain(rows, repeat(self._silence))
        for _ in rows if plan.repeats else ():  # a cycle allocates on its first round
            next(self._rows)
        self.scale, self.value, self._left = 1.0, next(self._rows), float(len(rows) + (plan.passing > 0))
        self.persistent = plan.repeats  # whether any working sensor must show it
        self.passes, self.after_limits = plan.passing > 0, plan.after_limits
        self.finished = self.tripped = False
        self.escaped = False  # it tripped on its band, and not on the answer that it was waiting for
        self._bands = np.column_stack([plan.low, plan.high, plan.rise, plan.fall]).tolist()
        self._lowest, self._highest = [inf] * len(plan.low), [-inf] * len(plan.low)

    def advance(self) -> None:
        if not self.tripped:
            self.value = next(self._rows)

    def observe(self, y: Any) -> None:
        self._left -= 1
        self.finished = self.finished or self._left <= 0
        j = len(self._bands)
        while j and not self.tripped:
            j -= 1
            now, (low, high, rise, fall) = y[j], self._bands[j]
            if now < self._lowest[j]:
                self._lowest[j] = now
            if now > self._highest[j]:
                self._highest[j] = now
            if not low <= now <= high or now - self._lowest[j] > rise or self._highest[j] - now > fall:
                self.finished = self.tripped = True
                self.value, self.persistent, self.escaped = self._silence, False, not low <= now <= high
