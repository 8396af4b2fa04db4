"""Two moves that no failed sensor makes. After either, the monitor's fallback may rely on the reading."""

from controller.core.guard.channel import Channel

LIVE_SWING = 0.1  # of its error: it was this far off on the other side of its target just before
GATHERING, GATHERING_TICKS = 1.2, 3.0  # it leaves its target this much faster than of late, for so long


class Liveliness:
    def __init__(self) -> None:
        self._side = self._worst = self._worst_before = self._gathering = self._recent_step = 0.0
        self.shown = False

    def note(self, c: Channel, side: float) -> None:
        """`side` is 1 while the output is below its target, −1 while above, and 0 on it."""
        reading, error = c.reading, abs(c.target - c.reading.value)
        if side != self._side or not side:
            self._worst_before = self._worst if self._side else self._worst_before / 2
            self._side, self._worst = side, 0.0
        elif error > self._worst:
            self._worst = error
        away, before = -side * reading.step, -side * self._recent_step
        self._recent_step += (reading.step - self._recent_step) / 2
        self._gathering = self._gathering + 1 if away > GATHERING * before > 0 else 0.0
        gathers = self._gathering >= GATHERING_TICKS and away > reading.least_move
        self.shown = gathers or self._worst_before > LIVE_SWING * error
