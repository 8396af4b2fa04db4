"""The rule *stalled*: an input strains, and the output gets no nearer to its target."""

from math import inf

from controller.core.guard.channel import Channel
from controller.core.guard.drive import AT_LIMIT
from controller.core.guard.reading import MEMORY

STRAINING = 0.4  # of the input's range: a rise by this much with no progress counts as being at a limit
LEAST_PROGRESS = 0.001  # of the distance to the target
LEAST_PACE = 0.25  # of the pace that the rig has shown there before, where no model says what to expect
FORGETTING = 3.0  # ticks taken off the clock for each one without strain
LEAST_RISE = 0.1  # of the output's span, for a `Peak`
NEAR_SHARE, LOST_SHARE = 0.1, 0.6  # of that rise: where a fall begins, and where it is a loss
FALL_TIMES, FALL_TICKS = 2.0, 50.0  # the longer of these is the most that it takes; weather takes longer
KEPT_EFFORT = 0.55  # of the usual: a test signal that dips no further cannot explain the loss

TOO_LITTLE = "has been pushed towards {:.4g} with too little effect"


class Stalled:
    """A *level* is the reading times `side`, so that progress is always upwards."""

    def __init__(self, channel: Channel) -> None:
        self._peak, self.pace = Peak(channel.plan.response_time), Pace(channel.plan.patience)
        self.side = 0.0  # 1 while the output must rise, −1 while it must fall, and 0 on its target
        self.straining, self.progress = False, True
        self._clock = self._trough = self._effort = 0.0  # since the last progress; the effort then
        self._braking = False  # the output came nearer at the safe input, so more input need not speed it

    def cause(self, c: Channel) -> str | None:
        y, least, effort = c.reading.value, c.reading.least_move, abs(c.drive.effort)
        lost = (c.blind is None or not (c.feedback or c.manual)) and self._peak.is_lost(c)
        target, pushing = (
            (c.target, c.drive.pushing) if c.feedback else (self._peak.reached if lost else y, lost)
        )
        side = 1.0 if target - y > least else -1.0 if y - target > least else 0.0
        level, distance = side * y, abs(target - y)
        if side != self.side or not side:
            self.side, self.straining, self.progress, self._braking = side, False, True, False
            self._clock, self._trough, self._effort = 0.0, level, effort
            return None
        least += LEAST_PROGRESS * distance
        if c.blind is None:
            least += LEAST_PACE * self.pace.shown(side, level, pushing)
        self._braking = self._braking and level > self._trough - least
        self.straining = pushing or (effort - self._effort > STRAINING and not self._braking)
        self.progress = level - self._trough > least
        self._clock += 1 if pushing or (self.straining and not c.held_back) else -FORGETTING
        if self.progress:
            self._effort, self._braking = effort, self._braking or c.drive.resting
        if self.progress or self._clock < 0:
            self._clock = 0.0
        if self.progress or level < self._trough:
            self._trough = level
        return TOO_LITTLE.format(target) if self._clock > c.plan.patience else None


class Pace:
    """The progress in one response time that the rig made when it last pushed at a limit."""

    def __init__(self, window: float) -> None:
        self._window = window
        self._ticks = self._from = self._last = self._pace = self._side = self._level = 0.0

    def shown(self, side: float, level: float, pushing: bool) -> float:
        """What to expect at `level`: nothing, beyond the point where that pace was seen."""
        self._ticks = self._ticks + 1 if pushing else 0.0
        if self._ticks <= 1:
            self._from, self._last = level, 0.0
        elif self._ticks > self._window:
            made = level - self._from
            if made > 0 < self._last:  # the lesser of two windows, since a disturbance may have helped one
                self._pace, self._side, self._level = made if made < self._last else self._last, side, level
            self._ticks, self._from, self._last = 1.0, level, made
        return self._pace if side == self._side and level <= self._level else 0.0


class Peak:
    """With no feedback there is no setpoint to miss. What a steady input has reached stands in for one."""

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
