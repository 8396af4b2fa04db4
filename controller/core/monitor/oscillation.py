"""The rule *oscillation*: even cycles of the error that outlast any disturbance. It needs no model.

A load that repeats makes even cycles too. But an unstable loop grows until the input's limits hold it, so a
cycle must still be growing, or show in the input. A *surge* could fill the range before it has lasted.
"""

from collections.abc import Sequence
from math import inf

from controller.core.limits import Limits

LASTING_TICKS, LONGEST_COUNT = 320.0, 80.0  # of cycles that count; the most that one cycle adds
HASTE, MOST_HASTE = 5.0, 110.0  # times its ticks, and at most, for a hard one from limit to limit
EVEN = 0.25  # of its period: the most by which a cycle differs from the one before. Noise differs more.
DYING, GROWING = 0.5, 5e-4  # of the largest cycle so far; of the first, for each tick since
CALM_BAND, CALM_SHARE = 0.1, 0.5  # of its size, and of its ticks: a loop that rests between loads
FOLLOWING = 2.0  # times the setpoint's travel in this cycle and the last: an error that this explains
CLIPPED_SHARE = 1 / 3  # of its ticks: a *hard* cycle, in which an input is saturated that long
LEAST_RISE, WHOLE_RISE = 1.2, 6.0  # from stroke to stroke: each, and two or more together
ENDED_RISE = 2.0  # of the ended ones, and over the noise: else noise and one sudden load would do
KEPT_PACE = 0.6  # of the mean rise so far, in the logarithm: the least for the next. A load's rise fades.
CLIPPED_RISE, CLIPPED_PACE = 4.0, 0.3  # once the input's limit curbs the swing, and the plant may be lost
SWELL, SWELLS = 1.1, 3.0  # from cycle to cycle; and the rises in a row, each larger than the one before

LASTING = "keeps oscillating"


class Travel:
    """How far a signal has ranged since `clear`."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._least, self._most, self.size = inf, -inf, 0.0

    def add(self, value: float) -> None:
        self._least = value if value < self._least else self._least
        self._most = value if value > self._most else self._most
        self.size = self._most - self._least


class Swing:
    """The furthest that any of some inputs has ranged since `clear`, as a share of its range."""

    def __init__(self, inputs: Sequence[int], limits: Limits) -> None:
        self._inputs, self._ranges = list(inputs), (limits.u_max - limits.u_min).tolist()
        self._travels, self.size = [Travel() for _ in inputs], 0.0

    def clear(self) -> None:
        k, self.size = len(self._travels), 0.0
        while k:
            k -= 1
            self._travels[k].clear()

    def add(self, u: memoryview) -> None:
        k = len(self._travels)
        while k:
            k -= 1
            travel, i = self._travels[k], self._inputs[k]
            travel.add(u[i] / self._ranges[i])
            self.size = travel.size if travel.size > self.size else self.size


class Surge:
    """Even strokes that grow exponentially. Each ends once the innovation has come back by `noise`.

    A gust moves the error for long and the innovation only briefly, so three strokes of that are enough.
    """

    def __init__(self, noise: float, settling: float) -> None:
        self._noise, self._settling = noise, settling
        self._side, self._first, self._last, self._clipped = 1.0, inf, inf, False
        self._extreme = self.size = self._ticks = self._since = self._period = self._rises = 0.0

    def exceeds(self, innovation: float, clipped: bool, least: float) -> bool:
        """As soon as the stroke under way is long enough, since its end may be too late."""
        if self._since > self._settling:  # the loop has rested, so what comes now is a new event
            self._extreme, self._last = innovation, inf
            self.size = self._ticks = self._since = self._rises = 0.0
        advance, self._since = self._side * (innovation - self._extreme), self._since + 1
        if advance < -self._noise:
            even = abs(self._ticks - self._period) <= EVEN * self._ticks + 1
            if self._rises and even and self._keeps(KEPT_PACE):
                self._rises += 1
            else:  # a first stroke may set out from rest, so its ticks say nothing
                self._first, self._rises = self._last, 1.0 * (self.size > LEAST_RISE * self._last > 0)
            self._last, self._period, self._side, advance = self.size, self._ticks, -self._side, -advance
            self.size, self._ticks, self._clipped = 0.0, 0.0, False
        self._clipped = self._clipped or clipped
        if not advance > 0:
            return False
        self._extreme, self.size = innovation, self.size + advance
        self._ticks, self._since = self._ticks + self._since, 0.0
        whole, pace = (CLIPPED_RISE, CLIPPED_PACE) if self._clipped else (WHOLE_RISE, KEPT_PACE)
        has_grown = self._rises > 0 and self._first < self._last / ENDED_RISE > self._noise
        is_due = has_grown and self._ticks <= (1 + EVEN) * self._period + 1
        return is_due and least < self.size > whole * self._first and self._keeps(pace)

    def _keeps(self, pace: float) -> bool:
        rise: float = (self._last / self._first) ** (pace / self._rises)
        return self.size > self._last * (rise if rise > LEAST_RISE else LEAST_RISE)


class Cycle:
    """It runs from one trough to the next. When one has `ended`, say whether it `counts`."""

    def __init__(self, effort: Swing) -> None:
        self.rising, self._peak, self._extreme, self._setpoint = True, -inf, -inf, inf
        self._clock = self._period = self.size = self._first = self._largest = self._moved = 0.0
        self._last = self._rise = self._rises = 0.0
        self.effort, self.unexplained = effort, Travel()  # for the caller to add to
        self._begin()

    def _begin(self) -> None:
        self.ticks = self.clipped = self._calm = 0.0
        self._moved_before, self._moved = self._moved, 0.0
        self.effort.clear()
        self.unexplained.clear()

    @property
    def hard(self) -> bool:
        return self.clipped >= CLIPPED_SHARE * self.ticks

    @property
    def growing(self) -> bool:
        return not self._clock or self.size > self._first * (1 + GROWING * self._clock)

    @property
    def lasts(self) -> bool:
        return self._clock >= LASTING_TICKS and self.ticks <= self._period

    def excuse(self) -> None:
        """Another output's setpoint has moved, which explains this cycle and the next."""
        self._moved = inf

    def ended(self, y: float, setpoint: float, noise: float, clipped: bool) -> bool:
        """The error turns once it has come back by `noise`."""
        error = y - setpoint
        self._moved += abs(setpoint - self._setpoint) if self._setpoint != inf else 0.0
        self._setpoint, self.ticks, self.clipped = setpoint, self.ticks + 1, self.clipped + clipped
        self._calm += abs(error) < CALM_BAND * self.size
        advance = error - self._extreme if self.rising else self._extreme - error
        if advance > 0:
            self._extreme = error
        if advance >= -noise:
            return False
        self.size = self.size if self.rising else self._peak - self._extreme
        self.rising, self._peak, self._extreme = not self.rising, self._extreme, error
        return self.rising

    def counts(self, counts: bool, bang_bang: bool = False, urgent: bool = False) -> None:
        """An `urgent` one need not last if it swells ever faster, as no load that builds up or beats does."""
        ticks, size, rise = self.ticks, self.size, self.size - self._last
        steady = abs(ticks - self._period) <= EVEN * ticks + 1 and size > DYING * self._largest
        swells = steady and size > SWELL * self._last
        self._rises = (self._rises + 1 if rise > self._rise else 1.0) if swells else 0.0
        self._last, self._rise = size, rise
        if size <= FOLLOWING * (self._moved + self._moved_before):
            self._clock -= self._calm
        elif counts and steady and self._calm <= CALM_SHARE * ticks:
            self._first = self._first if self._clock else size
            count, most = (HASTE * ticks, MOST_HASTE) if bang_bang else (ticks, LONGEST_COUNT)
            self._clock += count if count < most else most
            if urgent and self._rises >= SWELLS:
                self._clock += LASTING_TICKS
            self._period, self._largest = ticks, size if size > self._largest else self._largest
        else:
            self._period, self._clock = ticks, self._clock - ticks
        if self._clock <= 0:
            self._clock = self._largest = 0.0
        self._begin()
