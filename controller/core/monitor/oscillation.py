"""The rule *oscillation*: even cycles of the error that outlast any disturbance. It needs no model."""

from math import inf

LASTING_TICKS, LONGEST_COUNT = 320.0, 80.0  # of cycles that count; the most that one cycle adds
EVEN = 0.25  # of its period: the most by which a cycle differs from the one before. Noise differs more.
DYING = 0.5  # of the largest cycle so far
CALM_BAND, CALM_SHARE = 0.1, 0.5  # of its size, and of its ticks: a loop that rests between loads
FOLLOWING = 2.0  # times the setpoint's travel in this cycle and the last: an error that this explains
CLIPPED_SHARE = 1 / 3  # of its ticks: an unstable loop grows until an input's limits hold it

LASTING = "keeps oscillating"


class Cycle:
    """It runs from one trough to the next. When one has `ended`, say whether it `counts`."""

    def __init__(self) -> None:
        self._rising, self._peak, self._extreme, self._setpoint = True, -inf, -inf, inf
        self._clock = self._period = self.size = self._largest = self._moved = 0.0
        self._begin()

    def _begin(self) -> None:
        self.ticks = self._calm = self._clipped = 0.0
        self._moved_before, self._moved, self._least, self._most = self._moved, 0.0, inf, -inf

    @property
    def hard(self) -> bool:
        return self._clipped >= CLIPPED_SHARE * self.ticks

    @property
    def travel(self) -> float:
        """Of the witness, in this cycle."""
        return self._most - self._least

    @property
    def lasts(self) -> bool:
        return self._clock >= LASTING_TICKS and self.ticks <= self._period

    def ended(self, y: float, setpoint: float, noise: float, clipped: bool, witness: float) -> bool:
        """The error turns once it has come back by `noise`. The `witness` is any signal to be measured."""
        error = y - setpoint
        self._moved += abs(setpoint - self._setpoint) if self._setpoint != inf else 0.0
        self._setpoint, self.ticks, self._clipped = setpoint, self.ticks + 1, self._clipped + clipped
        self._calm += abs(error) < CALM_BAND * self.size
        self._least = witness if witness < self._least else self._least
        self._most = witness if witness > self._most else self._most
        advance = error - self._extreme if self._rising else self._extreme - error
        if advance > 0:
            self._extreme = error
        if advance >= -noise:
            return False
        self.size = self.size if self._rising else self._peak - self._extreme
        self._rising, self._peak, self._extreme = not self._rising, self._extreme, error
        return self._rising

    def counts(self, counts: bool) -> None:
        ticks, size = self.ticks, self.size
        steady = abs(ticks - self._period) <= EVEN * ticks + 1 and size > DYING * self._largest
        if size <= FOLLOWING * (self._moved + self._moved_before):
            self._clock -= self._calm
        elif counts and steady and self._calm <= CALM_SHARE * ticks:
            self._clock += ticks if ticks < LONGEST_COUNT else LONGEST_COUNT
            self._period, self._largest = ticks, size if size > self._largest else self._largest
        else:
            self._period, self._clock = ticks, self._clock - ticks
        if self._clock <= 0:
            self._clock = self._largest = 0.0
        self._begin()
