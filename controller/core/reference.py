"""The reference r(k): the setpoint as a signal, with a value for each held output."""

from array import array
from dataclasses import dataclass
from math import ceil, inf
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
    lead: Array | float = 0.0  # taps x held: the ticks by which each tap of the aim runs ahead
    weights: tuple[float, ...] = (1.0,)  # of the taps; they add up to 1
    elapsed: int = 0  # ticks of it that lie before the next input

    @classmethod
    def to(cls, goal: Array, ticks: int = 0) -> "Route":
        """In `ticks` + 1 equal steps."""
        return cls(goal[None], np.array([float(ticks)]))

    def corners(self, start: Array, until: float) -> tuple[Array, Array]:
        """(ticks, points) from `start` on, with as many rounds as reach `until`."""
        rounds = np.arange(1 if self.lap is None else ceil(until / self.ticks[-1]))[:, None]
        points = self.points + rounds[..., None] * (0.0 if self.lap is None else self.lap)
        return np.r_[-1.0, (self.ticks + rounds * self.ticks[-1]).ravel()], np.vstack([start, *points])


class _Track:
    """One output's way along a route, `lead` ticks early. It counts in floats: an int over 256 allocates."""

    def __init__(self, route: Route, j: int, knots: "array[float]", start: float, lead: float) -> None:
        self._knots, step = iter(knots), float(np.broadcast_to(route.step, route.points.shape[1])[j])
        self._rewind, self._count = cast(Any, self._knots).__setstate__, float(len(route.ticks))
        self._repeats, self._lap = route.lap is not None, 0.0 if route.lap is None else float(route.lap[j])
        self._left, self._began, self._offset = self._count, 0.0, 0.0
        self._from_tick, self._to_tick = -inf, -1.0
        self._from = self._to = self.value = self.before = start
        self._now, self._step, self._reach = route.elapsed + lead - 1, step, step * (1 + max(lead, 0.0))

    def advance(self) -> bool:
        """False once it has come to rest."""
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
        low, high, self._reach = self.value - self._reach, self.value + self._reach, self._step
        self.value = low if wanted < low else high if wanted > high else wanted
        return now < self._to_tick or self.value != wanted or self.value != self.before


class Reference:
    """`value` is where the outputs should be. `aim` is a weighted sum of what it is at other ticks."""

    def __init__(self, start: Array) -> None:
        self.value, self.aim = doubles(np.array(start, dtype=float)), doubles(np.array(start, dtype=float))
        self._tracks: list[list[_Track]] = []  # for each output: the value's, then each tap's
        self._weights: tuple[float, ...] = ()
        self.moving = False

    @property
    def sent(self) -> list[float]:
        """`value` is for the next input, and this was for the last."""
        return [tracks[0].before for tracks in self._tracks] or self.value.tolist()

    def follow(self, route: Route) -> None:
        """Take the first step, in place of any that was taken for the next input."""
        starts, self._tracks, self._weights = self.sent, [], (0.0, *route.weights)
        for j, leads in enumerate(np.broadcast_to(route.lead, (len(route.weights), len(starts))).T.tolist()):
            knots = array("d", np.column_stack([route.ticks, route.points[:, j]]).astype(float).tobytes())
            self._tracks.append([_Track(route, j, knots, starts[j], lead) for lead in (0.0, *leads)])
        self.advance()

    def advance(self) -> None:
        j, self.moving = len(self._tracks), False
        while j:
            j -= 1
            tracks, i = self._tracks[j], len(self._weights)
            self.moving = tracks[0].advance() or self.moving
            aim = self.value[j] = tracks[0].value
            while i > 1:
                i -= 1
                self.moving = tracks[i].advance() or self.moving
                aim += self._weights[i] * (tracks[i].value - tracks[0].value)
            self.aim[j] = aim
