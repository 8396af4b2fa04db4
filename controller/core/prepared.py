"""The next input, worked out as far as it can be before its sample has come."""

from typing import Any

from controller.core.script import Script
from controller.core.tick import Tick


class PreparedInput:
    """All that lies between a usual sample and the input that answers it.

    A sample outside `low` and `high`, which bound col(u, y), gets no answer here: it needs the whole tick.
    The caller still steps the tick afterwards, which comes to the same input.
    """

    def __init__(self, tick: Tick) -> None:
        self._tick, self._inputs, self._size = tick, len(tick.u), len(tick.sample)
        self._low, self._high, self._sample = ([0.0] * self._size for _ in range(3))
        self._xi = self._silence = [0.0] * self._inputs
        self._u = tick.u.copy()

    def prepare(self, low: list[float], high: list[float]) -> bool:
        """Call after `Tick.prepare`. False if the sample may change more than the law's demand."""
        tick, exploration = self._tick, self._tick.exploration
        if tick.blending or isinstance(exploration, Script) or (exploration and exploration.scale < 1.0):
            return False
        tick.active.anticipate()
        i = self._size
        while i:
            i -= 1
            self._low[i], self._high[i] = low[i], high[i]
        self._xi = self._silence if exploration is None else exploration.value
        if exploration is not None:
            exploration.narrow(self._low, self._high, self._inputs)
        return True

    def answer(self, u: Any, y: Any) -> list[float] | None:
        """The input for a sample as it came off the wire, or None if the sample is in any way unusual."""
        tick, m, i = self._tick, self._inputs, self._size
        if type(u) is not list or type(y) is not list or len(u) != m or len(y) != i - m:
            return None
        while i:
            i -= 1
            value = self._sample[i] = u[i] if i < m else y[i - m]
            if type(value) is not float or not self._low[i] <= value <= self._high[i]:
                return None
        demand = tick.active.foresee(self._sample)
        while i < m:
            total = demand[i] + self._xi[i]
            if not tick.low[i] <= total <= tick.high[i]:
                if total - total != 0.0:  # not finite
                    return None
                total = tick.low[i] if total < tick.low[i] else tick.high[i]
            self._u[i] = total
            i += 1
        return self._u
