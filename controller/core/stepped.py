"""An actuator that has levels, such as a relay: which one to send, so that their mean is the input."""

from dataclasses import dataclass
from math import inf

from controller.core.limits import Limits
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Levels:
    step: Array  # between two of an input's levels, which begin at u_min; 0 if it takes any value
    top: Array  # the number of the highest
    hold: Array  # ticks for which each must be kept; at least 1


class _Modulator:
    """Sigma-delta: what one level leaves owing, the next makes up. Levels are numbered in floats."""

    def __init__(self, low: float, high: float, safe: float, step: float, top: float, hold: float) -> None:
        self._low, self._high, self._step, self._top, self._hold = low, high, step, top, hold
        self._safe, self._safe_level = safe, float(round((safe - low) / step))
        self._level, self._kept, self._owed = self._safe_level, inf, 0.0

    def level_for(self, u: float) -> float:
        wanted, hold = (u - self._low) / self._step, self._hold
        if wanted > self._top:
            wanted = self._top
        if self._kept >= hold:
            below, share = wanted // 1.0, wanted % 1.0
            self._go_to(below + 1 if share and share + self._owed / hold > 0.5 else below)
        owed = self._owed + wanted - self._level
        self._owed, self._kept = -hold if owed < -hold else hold if owed > hold else owed, self._kept + 1
        value = self._low + self._level * self._step
        return self._safe if self._level == self._safe_level else value if value < self._high else self._high

    def rest(self, ticks: float) -> None:
        self._go_to(self._safe_level)
        self._owed, self._kept = 0.0, self._kept + ticks

    def _go_to(self, level: float) -> None:
        if level != self._level:
            self._level, self._kept = level, 0.0


class SteppedInputs:
    """Call `levels_for` or `rest` for each input that is sent. Neither allocates."""

    def __init__(self, limits: Limits, levels: Levels) -> None:
        columns = (limits.u_min, limits.u_max, limits.u_safe, levels.step, levels.top, levels.hold)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        self._modulators = [
            _Modulator(*row) if step else None for row, step in zip(rows, levels.step, strict=True)
        ]
        self._u: list[float] = limits.u_safe.tolist()

    def levels_for(self, u: list[float]) -> list[float]:
        i = len(u)
        while i:
            i -= 1
            modulator = self._modulators[i]
            self._u[i] = u[i] if modulator is None else modulator.level_for(u[i])
        return self._u

    def rest(self, ticks: float = 1.0) -> None:
        """The safe input goes out, for that many ticks. It waits for no hold, but the level after it does."""
        i = len(self._u)
        while i:
            i -= 1
            if (modulator := self._modulators[i]) is not None:
                modulator.rest(ticks)
