"""The rules for an oscillation: one that is growing into a limit, and one that outlasts any disturbance."""

from math import inf

from controller.core.monitor.plan import OutputPlan

TURN = 2.0  # noise bands by which the error must come back from an extreme
WIDE = 0.5  # of the way to a limit: where the latest of three growing swings must have turned
TOO_WIDE = 0.9  # the same, for where one of the next two would turn

WINDOW = 150.0  # ticks, at least
WINDOW_SWINGS = 4  # at least
LASTING_WINDOWS = 3  # in a row
DYING = 0.7  # the largest swing of a window, as a share of that in the one before
CALM_TICKS = 100.0  # within the noise band, after which an oscillation is over
GAP_TICKS = 50.0  # the same for a pause between turns, on top of two settling times

LASTING = "keeps oscillating"


class Oscillation:
    def __init__(self, plan: OutputPlan, settling: float) -> None:
        self._plan, self._longest_gap = plan, 2 * settling + GAP_TICKS
        self._direction, self._extreme, self._turn = 1.0, 0.0, 0.0
        self._tick, self._turned_at, self._opened_at = 0.0, -inf, -inf
        self._last = self._before = inf  # the sizes of the latest swings
        self._swings = self._largest = self._largest_before = self._windows = self._unrest = 0.0

    def turned(self, error: float) -> bool:
        """Take an error. True if it has just come back from an extreme, by more than noise could bring it."""
        self._tick += 1
        if abs(error) > self._plan.noise_band:
            if self._unrest < CALM_TICKS:
                self._unrest += 2
        elif self._unrest > 0:
            self._unrest -= 1
            if not self._unrest:
                self._forget()
        advance = (error - self._extreme) * self._direction
        if advance > 0:
            self._extreme = error
        return advance < -TURN * self._plan.noise_band

    def seen(self, error: float, setpoint: float, least: float, after_spike: bool) -> str | None:
        """Call after a turn. Swings smaller than `least` do not count as lasting."""
        size = abs(self._extreme - self._turn)
        if self._tick - self._turned_at > self._longest_gap:
            self._last = self._before = inf
            self._forget()
        self._turn, self._extreme, self._direction = self._extreme, error, -self._direction
        self._turned_at = self._tick
        if not after_spike and self._outgrows_limit(size, setpoint):
            return "swings wider and wider, and is about to cross its limit"
        self._last, self._before = size, self._last
        return LASTING if size >= least and self._lasts(size) else None

    def _forget(self) -> None:
        self._opened_at = self._tick
        self._swings = self._largest = self._largest_before = self._windows = 0.0

    def _outgrows_limit(self, size: float, setpoint: float) -> bool:
        low, high = self._plan.low - setpoint, self._plan.high - setpoint
        if not size > self._last > self._before > 0 or WIDE * low < self._turn < WIDE * high:
            return False
        growth, earlier = size / self._last, self._last / self._before
        if earlier < growth:
            growth = earlier
        next_turn = self._turn + self._direction * size * growth
        turn_after = next_turn - self._direction * size * growth * growth
        low, high = TOO_WIDE * low, TOO_WIDE * high
        return not (low < next_turn < high and low < turn_after < high)

    def _lasts(self, size: float) -> bool:
        self._swings += 1
        if size > self._largest:
            self._largest = size
        if self._swings < WINDOW_SWINGS or self._tick - self._opened_at < WINDOW:
            # Say so at every turn: in a steady cycle each window may end on one that the monitor excuses.
            return self._windows >= LASTING_WINDOWS
        self._windows = 1.0 if self._largest < DYING * self._largest_before else self._windows + 1
        self._opened_at, self._largest_before = self._tick, self._largest
        self._swings = self._largest = 0.0
        return self._windows >= LASTING_WINDOWS
