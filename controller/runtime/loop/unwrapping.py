"""Angles as the controller sees them: carried on past their wrap, so that a wrap is no jump."""

from math import isfinite
from typing import Any

from controller.core.limits import Limits
from controller.runtime.ipc.messages import Angles


class Unwrapping:
    def __init__(self, limits: Limits, angles: Angles) -> None:
        self.last: list[float] = angles.near.tolist()  # set it to each y that is believed
        self._angles = [(j, wrap) for j, wrap in enumerate(limits.roles.wrap) if wrap]
        # An angle that has limits cannot go round, so it is taken in the turn that lies between them.
        self._middles = {
            j: float(limits.y_min[j] + limits.y_max[j]) / 2
            for j, _ in self._angles
            if isfinite(limits.y_min[j])
        }
        self._low, self._high = angles.low.tolist(), angles.high.tolist()
        self.readings: Any = None  # as they came
        self.strays: dict[int, tuple[float, float, float]] = {}  # by output: (the reading, its two limits)

    def unwrapped(self, readings: Any) -> Any:
        """What is not a list of numbers is left for the sample check to refuse."""
        self.readings, self.strays = readings, {}
        if type(readings) is not list or len(readings) != len(self.last):
            return readings
        y = readings.copy()
        for j, wrap in self._angles:
            if type(y[j]) in (int, float) and isfinite(y[j]):
                if j not in self._middles and not self._low[j] <= y[j] <= self._high[j]:
                    self.strays[j] = y[j], self._low[j], self._high[j]
                y[j] += wrap * (((self._middles.get(j, self.last[j]) - y[j]) / wrap + 0.5) // 1.0)
        return y
