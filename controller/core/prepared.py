"""The next input, worked out before its sample has come: a known part plus a multiple of that sample."""

from typing import Any

from controller.core.scheduled import ScheduledController
from controller.core.script import Script
from controller.core.tick import Tick


class PreparedInput:
    """All that lies between a usual sample and the input that answers it.

    A sample outside `low` and `high`, which bound col(u, y), gets no answer here: it needs the whole tick.
    The caller still steps the tick afterwards, which comes to the same input.
    """

    def __init__(self, tick: Tick) -> None:
        self._tick, self._inputs, self._size = tick, len(tick.u), len(tick.sample)
        self._low, self._high = [0.0] * self._size, [0.0] * self._size
        self._known, self._slopes = tick.u.copy(), [[0.0]]
        self._u = tick.u.copy()

    def prepare(self, low: list[float], high: list[float]) -> bool:
        """Call after `Tick.prepare`. False if the next input cannot be foreseen."""
        tick, active, exploration = self._tick, self._tick.active, self._tick.exploration
        if isinstance(active, ScheduledController) or isinstance(exploration, Script):
            return False  # the input is not linear in the sample
        if tick.blending or (exploration is not None and exploration.scale < 1.0):
            return False
        active.anticipate()
        self._slopes = active.slopes
        i = self._size
        while i:
            i -= 1
            self._low[i], self._high[i] = low[i], high[i]
            if i < self._inputs:
                xi = 0.0 if exploration is None else exploration.value[i]
                self._known[i] = active.known[i] + active.feedforward[i] + xi
        if exploration is not None:
            exploration.narrow(self._low, self._high, self._inputs)
        return True

    def answer(self, u: Any, y: Any) -> list[float] | None:
        """The input for a sample as it came off the wire, or None if the sample is in any way unusual."""
        m, low, high = self._inputs, self._low, self._high
        if type(u) is not list or type(y) is not list or len(u) != m or len(y) != self._size - m:
            return None
        i = m
        while i:
            i -= 1
            total, slopes, j = self._known[i], self._slopes[i], self._size
            while j:
                j -= 1
                value = u[j] if j < m else y[j - m]
                if type(value) is not float or not low[j] <= value <= high[j]:
                    return None
                total += slopes[j] * value
            least, most = self._tick.low[i], self._tick.high[i]
            if not least <= total <= most:
                if total - total != 0.0:  # not finite
                    return None
                total = least if total < least else most
            self._u[i] = total
        return self._u
