"""With no feedback there is no setpoint to miss. What a steady input has reached stands in for one."""

from math import inf

from controller.core.guard.channel import Channel
from controller.core.guard.drive import AT_LIMIT
from controller.core.guard.reading import MEMORY

LEAST_RISE = 0.1  # of the output's span
NEAR_SHARE, LOST_SHARE = 0.1, 0.6  # of that rise: where a fall begins, and where it is a loss
FALL_TIMES, FALL_TICKS = 2.0, 50.0  # the longer of these is the most that it takes; weather takes longer
KEPT_EFFORT = 0.55  # of the usual: a test signal that dips no further cannot explain the loss


class Peak:
    def __init__(self, response_time: float) -> None:
        self._longest_fall = max(FALL_TIMES * response_time, FALL_TICKS)
        self._start, self.reached = inf, 0.0  # the first reading, and the one furthest from it
        self._usual = 0.0  # effort
        self._direction = 0.0  # its sign is the side of its start on which input has kept the output
        self._falling = self._excused = 0.0  # ticks of the fall; ticks for which less input may explain one

    def is_lost(self, c: Channel) -> bool:
        """Whether the reading has quickly fallen most of the way back, though the input has not."""
        y, effort = c.reading.value, c.drive.effort if self._usual >= 0 else -c.drive.effort
        eased = effort <= AT_LIMIT or effort < (1 if c.manual else KEPT_EFFORT) * abs(self._usual) - AT_LIMIT
        eased = eased or c.drive.mixed  # another input may be pulling the other way
        self._usual += (c.drive.effort - self._usual) / MEMORY
        self._excused = self._longest_fall if eased and not c.feedback else self._excused - 1
        if self._start == inf or (c.two_way and (c.feedback or eased)):
            self._start = self.reached = y
        self._direction += abs(effort) * (y - self._start)
        drifted = not c.two_way and (self.reached - self._start) * self._direction < 0
        further = abs(y - self._start) > abs(self.reached - self._start)
        if further or drifted or c.feedback or self._excused > 0 or self._falling >= self._longest_fall:
            self.reached, self._falling = y, 0.0
        rise = self.reached - self._start
        fallen = (self.reached - y) / rise if abs(rise) > LEAST_RISE * c.facts.span else 0.0
        if fallen <= LOST_SHARE:
            self._falling = self._falling + 1 if fallen > NEAR_SHARE else 0.0
        return fallen > LOST_SHARE
