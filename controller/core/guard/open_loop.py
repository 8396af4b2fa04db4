"""Without feedback there is no setpoint to miss. What a steady input has reached stands in for one."""

from math import inf

from controller.core.guard.reading import Reading

LEAST_RISE = 0.1  # of the output's span
LOST_SHARE = 0.6  # of that rise
NEAR_SHARE = 0.1  # of that rise: the fall begins here
FALL_TIMES = 2.0  # response times that the fall may take; weather takes longer
FALL_TICKS = 50.0  # it may always take this long
LEAST_EFFORT = 0.1  # of the input's range
KEPT_EFFORT = 0.55  # of the largest input so far, so that the test signal cannot explain the loss
INERT_TIMES = 2.0  # response times at full input in which the reading must leave its start


class OpenLoopLevel:
    def __init__(self, span: float, response_time: float | None) -> None:
        self._span, self._start, self._effort = span, inf, 0.0
        self._longest_fall = max(FALL_TIMES * (response_time or 0.0), FALL_TICKS)
        self._most_unanswered = INERT_TIMES * (response_time or inf)
        self._falling = self._unanswered = 0.0
        self.reached = 0.0  # the reading furthest from the first

    def start_anew(self, reading: Reading) -> None:
        """For an input that was set by hand. An output that has moved before may now rest."""
        if reading.resolution and (self._start == inf or not self._unanswered):
            self._most_unanswered = inf
        self._start, self._effort, self._falling = inf, 0.0, 0.0

    def is_inert(self, reading: Reading, effort: float) -> bool:
        """Whether the reading is still at its first value, after more input than any response takes."""
        if self._start == inf:
            self._start = self.reached = reading.value
        unmoved = abs(reading.value - self._start) <= reading.least_move
        self._unanswered = self._unanswered + effort if unmoved else 0.0
        return abs(self._unanswered) > self._most_unanswered

    def lost(self, y: float, effort: float) -> bool:
        """Whether the reading has quickly fallen most of the way back, though the input has not."""
        if abs(y - self._start) > abs(self.reached - self._start):
            self.reached = y
        if abs(effort) > abs(self._effort):
            self._effort = effort
        rise = self.reached - self._start
        if abs(rise) <= LEAST_RISE * self._span or abs(self._effort) <= LEAST_EFFORT:
            return False
        fallen = (self.reached - y) / rise
        if fallen <= LOST_SHARE:
            self._falling = self._falling + 1 if fallen > NEAR_SHARE else 0.0
            return False
        return effort / self._effort > KEPT_EFFORT and self._falling < self._longest_fall
