"""An actuator that has levels, such as a relay: which one to send, so that their mean is the input."""

from dataclasses import dataclass
from math import inf

from controller.core.limits import Limits
from protocol.arrays import Array

TRIM_SHARE = 0.5  # of a cycle's mean shortfall, which the trim takes up
LARGEST_SHORTFALL = 10.0  # steps: the most that one tick counts for


@dataclass(frozen=True, eq=False)
class Levels:
    step: Array  # between two of an input's levels, which begin at u_min; 0 if it takes any value
    top: Array  # the number of the highest
    hold: Array  # ticks for which each must be kept; at least 1


def _within(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def _common(a: float, b: float) -> float:
    """The one nearer to 0, or 0 if their signs differ."""
    return _within(a, 0.0, b) if b > 0 else _within(a, b, 0.0)


class _Trim:
    """Keeps a wide ripple centred on the setpoint. It counts in steps, and shifts by one at most.

    Ripple drives the gain's demand past a limit for part of each cycle. What is cut off there would be
    missing from the mean input, and integral action does not see it, since η is fed the input as applied.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.shift = self._shortfall = self._ticks = self._last_mean = self._agreed = 0.0

    def note(self, shortfall: float) -> None:
        self._shortfall += _within(shortfall, -LARGEST_SHORTFALL, LARGEST_SHORTFALL)
        self._ticks += 1

    def end_cycle(self) -> None:
        """Only what three cycles in a row have in common counts. A large move lies in two at most."""
        mean = self._shortfall / self._ticks if self._ticks else 0.0
        self.shift = _within(self.shift + TRIM_SHARE * _common(mean, self._agreed), -1.0, 1.0)
        self._agreed = _common(mean, self._last_mean)
        self._last_mean, self._shortfall, self._ticks = mean, 0.0, 0.0


class _Modulator:
    """Sigma-delta: what one level leaves owing, the next makes up. Levels are numbered in floats."""

    def __init__(self, low: float, high: float, safe: float, step: float, top: float, hold: float) -> None:
        self._low, self._high, self._step, self._top, self._hold = low, high, step, top, hold
        self._safe, self._safe_level = safe, float(round((safe - low) / step))
        self._level, self._kept, self._owed = self._safe_level, inf, 0.0
        self._trim = _Trim()

    def level_for(self, u: float, demand: float | None) -> float:
        wanted, hold = (u - self._low) / self._step, self._hold
        if wanted > self._top:
            wanted = self._top
        if demand is not None:
            if 0 < wanted < self._top:  # an input at a limit stays there, as the guard takes it to
                wanted = _within(wanted + self._trim.shift, 0.0, self._top)
            self._trim.note((demand - self._low) / self._step - wanted)
        if self._kept >= hold:
            below, share = wanted // 1.0, wanted % 1.0
            level = below + 1 if share and share + self._owed / hold > 0.5 else below
            if level > self._level:
                self._trim.end_cycle()
            self._go_to(level)
        self._owed, self._kept = _within(self._owed + wanted - self._level, -hold, hold), self._kept + 1
        value = self._low + self._level * self._step
        return self._safe if self._level == self._safe_level else value if value < self._high else self._high

    def rest(self, ticks: float) -> None:
        self._go_to(self._safe_level)
        self._trim.clear()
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

    def levels_for(self, u: list[float], demand: list[float] | None = None) -> list[float]:
        """`demand` is what a gain with feedback asked for, before the limits. Without it there is no trim."""
        i = len(u)
        while i:
            i -= 1
            modulator = self._modulators[i]
            asked = None if demand is None else demand[i]
            self._u[i] = u[i] if modulator is None else modulator.level_for(u[i], asked)
        return self._u

    def rest(self, ticks: float = 1.0) -> None:
        """The safe input goes out, for that many ticks. It waits for no hold, but the level after it does."""
        i = len(self._u)
        while i:
            i -= 1
            if (modulator := self._modulators[i]) is not None:
                modulator.rest(ticks)
