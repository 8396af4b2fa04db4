"""Without feedback there is no setpoint to miss. What a steady input has reached stands in for one."""

from math import inf

LEAST_RISE = 0.1  # of the output's span
LOST_SHARE = 0.6  # of that rise
LEAST_EFFORT = 0.1  # of the input's range
KEPT_EFFORT = 0.55  # of the largest input so far, so that the test signal cannot explain the loss


class OpenLoopLevel:
    def __init__(self, span: float) -> None:
        self._span, self._start, self._effort = span, inf, 0.0
        self.reached = 0.0  # the reading furthest from the first

    def lost(self, y: float, effort: float) -> bool:
        """Whether the reading has fallen most of the way back, though the input has not."""
        if self._start == inf:
            self._start = self.reached = y
        if abs(y - self._start) > abs(self.reached - self._start):
            self.reached = y
        if abs(effort) > abs(self._effort):
            self._effort = effort
        rise = self.reached - self._start
        if abs(rise) <= LEAST_RISE * self._span or abs(self._effort) <= LEAST_EFFORT:
            return False
        return effort / self._effort > KEPT_EFFORT and (self.reached - y) / rise > LOST_SHARE
