"""The reference r(k): the setpoint as a signal."""

import numpy as np

from controller.core.linear_filter import doubles
from protocol.arrays import Array


class Reference:
    """Stands still, or moves in a straight line to a goal."""

    def __init__(self, start: Array) -> None:
        self._value = np.array(start, dtype=float)
        self.value = doubles(self._value)
        self.goal: list[float] = self._value.tolist()
        self.ticks_left = 0.0  # an int over 256 would allocate

    def move(self, goal: Array, ticks: int) -> None:
        """Take the first of `ticks` + 1 equal steps to `goal`."""
        self.goal, self.ticks_left = goal.tolist(), ticks + 1.0
        self.advance()

    def advance(self) -> None:
        value, left = self.value, self.ticks_left
        self.ticks_left = left - 1
        j = len(value)
        while j:
            j -= 1
            value[j] = self.goal[j] + (value[j] - self.goal[j]) * (1 - 1 / left)
