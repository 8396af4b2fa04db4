"""The host's clock: a fixed grid of deadlines, of which a missed one is skipped and counted."""

import math
from collections import deque
from collections.abc import Callable
from time import monotonic, sleep

WINDOW = 100  # ticks
_COARSE = 0.002  # waiting for a command counts in whole milliseconds, so it must stop this early


class Deadlines:
    """Pure arithmetic on times from the monotonic clock."""

    def __init__(self, period: float, start: float) -> None:
        self._period, self._start = period, start
        self._slot = 0
        self._ticks = 0
        self._overran: deque[int] = deque()  # the recent ticks that missed a deadline
        self.skipped = 0  # deadlines missed before the current tick
        self._skipped_after = 0

    @property
    def recent_overruns(self) -> int:
        return len(self._overran)

    def forgive(self) -> None:
        self._overran.clear()

    def next(self, now: float) -> float:
        """The deadline for an input that is ready now."""
        self._ticks += 1
        self.skipped = self._skipped_after + self._skip_to(now - self._period / 10)
        if self.skipped:
            self._overran.append(self._ticks)
        if self._overran and self._overran[0] <= self._ticks - WINDOW:
            self._overran.popleft()
        return self._start + self._slot * self._period

    def met(self, now: float) -> None:
        """The input went out. If that was late, the next one must not follow on its heels."""
        self._slot += 1
        self._skipped_after = self._skip_to(now + self._period / 2)

    def _skip_to(self, earliest: float) -> int:
        skipped = max(0, math.ceil((earliest - self._start) / self._period) - self._slot)
        self._slot += skipped
        return skipped


def wait_until(deadline: float, spin: float, attend: Callable[[float], None], slice_: float) -> float:
    """Sleep, then spin. Returns the time of waking. `attend(seconds)` fills all but the last moments."""
    wake = deadline - spin
    while (left := wake - monotonic()) > 1.5 * _COARSE:
        attend(min(left - _COARSE, slice_))
    if left > 0:
        sleep(left)
    while (now := monotonic()) < deadline:
        pass
    return now
