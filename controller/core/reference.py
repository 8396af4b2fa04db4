"""The reference r(k): the setpoint as a signal, with a value for each held output."""

from array import array
from dataclasses import dataclass
from math import inf
from typing import Any, cast

import numpy as np

from controller.core.linear_filter import doubles
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Route:
    """Straight lines from where the reference is, through each point in turn."""

    points: Array  # a row for each
    ticks: Array  # rising: when each is reached, where 0 is the next input
    lap: Array | None = None  # it repeats, and each round lies this much further on than the last
    step: Array | float = inf  # the most that the reference may move in a tick
    lead: Array | float = 0.0  # the ticks by which the loop trails a ramp

    @classmethod
    def to(cls, goal: Array, ticks: int = 0) -> "Route":
        """In `ticks` + 1 equal steps."""
        return cls(goal[None], np.array([float(ticks)]))


class _Track:
    """One output's way along a route, `lead` ticks early. It counts in floats: an int over 256 allocates."""

    def __init__(self, route: Route, j: int, start: float, step: float, lead: float) -> None:
        knots = np.column_stack([route.ticks, route.points[:, j]]).astype(float)
        self._knots = iter(array("d", knots.tobytes()))
        self._rewind, self._count = cast(Any, self._knots).__setstate__, float(len(knots))
        self._repeats, self._lap = route.lap is not None, 0.0 if route.lap is None else float(route.lap[j])
        self._left, self._began, self._offset = self._count, 0.0, 0.0
        self._from_tick = self._to_tick = -1.0
        self._from = self._to = self.value = self.before = start
        self._now, self._step = lead - 1, step * (1 + lead)
        self.moving = True
        self.advance()
        self._step = step

    def advance(self) -> None:
        now = self._now = self._now + 1
        while now >= self._to_tick and (self._left or self._repeats):
            if not self._left:
                self._rewind(0)
                self._left, self._began, self._offset = self._count, self._to_tick, self._offset + self._lap
            self._from_tick, self._from, self._left = self._to_tick, self._to, self._left - 1
            self._to_tick = self._began + next(self._knots)
            self._to = self._offset + next(self._knots)
        wanted = self._to
        if now < self._to_tick:
            wanted += (self._from - wanted) * (self._to_tick - now) / (self._to_tick - self._from_tick)
        self.before = self.value
        low, high = self.value - self._step, self.value + self._step
        self.value = low if wanted < low else high if wanted > high else wanted
        self.moving = now < self._to_tick or self.value != wanted or self.value != self.before


class Reference:
    """`value` is where the outputs should be. `aim` runs ahead of it by as much as the loop trails a ramp."""

    def __init__(self, start: Array) -> None:
        self.value, self.aim = doubles(np.array(start, dtype=float)), doubles(np.array(start, dtype=float))
        self._tracks: list[tuple[_Track, _Track]] = []
        self.moving = False

    @property
    def sent(self) -> list[float]:
        """`value` is for the next input, and this was for the last."""
        return [now.before for now, _ in self._tracks] or self.value.tolist()

    def follow(self, route: Route) -> None:
        """Take the first step, in place of any that was taken for the next input."""
        starts = self.sent
        steps, leads = (np.broadcast_to(part, len(starts)).tolist() for part in (route.step, route.lead))
        self._tracks = [
            (_Track(route, j, start, step, 0.0), _Track(route, j, start, step, lead))
            for j, (start, step, lead) in enumerate(zip(starts, steps, leads, strict=True))
        ]
        for j, (now, ahead) in enumerate(self._tracks):
            self.value[j], self.aim[j] = now.value, ahead.value
        self.moving = any(track.moving for pair in self._tracks for track in pair)

    def advance(self) -> None:
        j, self.moving = len(self._tracks), False
        while j:
            j -= 1
            now, ahead = self._tracks[j]
            now.advance()
            ahead.advance()
            self.value[j], self.aim[j] = now.value, ahead.value
            self.moving = self.moving or now.moving or ahead.moving
