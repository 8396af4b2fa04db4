"""The two things that one output's error can show: it stands, or it cycles. Times are in ticks."""

from math import inf, sqrt

WINDOW = 0.25  # of a spell so far. Progress is measured over that, so it needs no time scale of the plant.
SLOW, FADED = 0.1, 0.25  # a stall gains less of the error in a window, at less of the spell's best pace
EVEN, DYING = 0.3, 0.5  # of a period, the most that the next differs; of the largest swing, the least
FULL = 0.27  # a cycle's RMS over its swing: 0.35 for a sine, and less if it rests between two loads
FOLLOWING = 2.0  # times the reference's travel in a cycle: a swing that this explains
LEAST_TURNS, LEAST_TICKS = 5, 60  # of even cycles in a row. Noise may manage a few short ones.


class Spell:
    """A time in which the error keeps to one side. It has `stalled` if the output is not closing in."""

    def __init__(self, side: int = 0) -> None:
        self.side, self.ticks, self._idle, self.stalled = side, 0, 0, False
        self.error = self._best = 0.0  # its mean in the last window; the best pace towards the reference
        self._window, self._before = (0, 0.0, 0.0), (0, inf)  # ticks, Σ error, Σ y; the last one's ticks, y

    def add(self, ticks: int, error: float, y: float, noise: float, hope: float, patience: float) -> None:
        """Take the means over that many ticks. It takes a gain of over `hope` to end a stall."""
        self.ticks, (n, errors, ys) = self.ticks + ticks, self._window
        n, errors, ys = self._window = n + ticks, errors + ticks * abs(error), ys + ticks * self.side * y
        if n >= WINDOW * (self.ticks - n):
            gained, self.error = ys / n - self._before[1], errors / n
            self._best = max(self._best, pace := gained / (n + self._before[0]))
            seen = gained > (hope if self.stalled else 4 * noise / sqrt(n))
            closing = seen and (pace > FADED * self._best or gained > SLOW * self.error)
            self._idle, self._window, self._before = 0 if closing else self._idle + n, (0, 0, 0), (n, ys / n)
            self.stalled = not closing and (self.stalled or min(self.ticks, 2 * self._idle) >= patience)


class Cycles:
    """Even swings that do not die away. Each turn of the error ends a cycle, which began two turns ago."""

    def __init__(self) -> None:
        self.period = self.swing = self.ticks = self._turns = self._largest = 0.0
        self._side, self._extreme, self._peak, self.persist = 1, -inf, 0.0, False
        self._half = self._last = (0, 0.0, 0.0, 0.0)  # ticks, Σ error, Σ error², the reference's travel

    def add(self, errors: list[float], travel: float, least: float, periods: tuple[float, float]) -> None:
        """The error turns once it has come back by `least`. The reference moves by `travel` each tick."""
        for error in errors:
            ticks, total, squares, moved = self._half
            self._half = ticks + 1, total + error, squares + error * error, moved + travel
            if (advance := self._side * error - self._extreme) > 0:
                self._extreme = self._side * error
            elif advance < -least:
                self._turn(*periods)
                self._side, self._peak, self._extreme = -self._side, self._extreme, -self._side * error
        goes_on = self._half[0] <= (1 + EVEN) * self.period
        self.persist = goes_on and self._turns >= LEAST_TURNS and self.ticks >= LEAST_TICKS

    def _turn(self, shortest: float, longest: float) -> None:
        period, total, squares, travel = (a + b for a, b in zip(self._half, self._last, strict=True))
        swing, variance = self._extreme + self._peak, squares / period - total / period * total / period
        even = abs(period - self.period) <= (1 + self.persist) * EVEN * period + 1
        full = self.persist or variance > FULL * swing * FULL * swing
        counts = even and full and shortest < period < longest
        counts &= swing > max(DYING * self._largest, FOLLOWING * travel)
        run = self._turns + 1, self.ticks + self._half[0], max(self._largest, swing)
        self._turns, self.ticks, self._largest = run if counts else (0, 0, 0)
        self.period, self.swing, self._last, self._half = period, swing, self._half, (0, 0, 0, 0)
