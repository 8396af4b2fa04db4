"""A profile that the loop is following: how far it has come, and what the operator should know of it."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from controller.core.reference import Route
from controller.design.ramps import UNLEARNED, troubles
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.routes import as_modelled
from controller.runtime.supervisor.modes.value import Modes
from protocol.arrays import Array
from protocol.errors import Refusal

_STRETCHES_NAMED = 3  # for each cause


class RunningProfile:
    def __init__(self, modes: Modes, k: int, period: float) -> None:
        """`k` is the first input that it affects."""
        assert modes.profile
        self.route, self.began, self._period = modes.profile, k - modes.profile.elapsed, period
        self._length, self._held = float(self.route.ticks[-1]), modes.rig.limits.of_held

    def has_ended(self, k: int, reference: Array | None) -> bool:
        """Under a rate limit, the reference may still be on its way when the time is up."""
        if self.route.lap is not None or k < self.began + self._length or reference is None:
            return False
        last = self.route.points[-1]
        left = np.abs(last + self._held.turns(last, reference) - reference)
        return bool((left <= self.route.step).all())

    def status(self, k: int) -> dict[str, Any]:
        repeats, ticks = self.route.lap is not None, max(k - self.began, 0.0)
        rounds, ticks = divmod(ticks, self._length) if repeats else (0.0, min(ticks, self._length))
        return {
            "elapsed": ticks * self._period,
            "duration": self._length * self._period,
            "progress": ticks / self._length if self._length else 1.0,
            "repeat": repeats,
            "round": int(rounds) + 1,
        }


def warnings_about(modes: Modes, route: Route, start: Array | None, period: float) -> list[str]:
    """Where the rig may not keep to a route from `start`, and why."""
    by_cause: dict[str, list[str]] = defaultdict(list)
    route, start = as_modelled(modes, route, start)
    with suppress(Refusal), refusing_wild_numbers():
        lines = route if modes.profile else _as_profile(route, start)
        for first, last, cause in troubles(modes.current.form, lines, start, modes.rig.limits):
            a, b = first * period, last * period
            if modes.profile or cause != UNLEARNED:  # a ramp may well set out from a cold rig
                by_cause[cause].append(f"at {a:g} s" if b - a <= period else f"from {a:g} s to {b:g} s")
    what = "profile" if modes.profile else "ramp"
    return [
        f"the rig may stray from the {what} {_some(where)}: {cause}." for cause, where in by_cause.items()
    ]


def _as_profile(ramp: Route, start: Array) -> Route:
    """With a corner where each output arrives."""
    move = ramp.points[0] - start
    steps = np.maximum(np.abs(move) / ramp.step, ramp.ticks[0] + 1)
    corners = np.unique(steps)
    return Route(start + move * np.minimum(corners[:, None] / steps, 1), corners - 1)


def _some(times: list[str]) -> str:
    more = len(times) - _STRETCHES_NAMED
    return ", ".join(times[:_STRETCHES_NAMED]) + f" and {more} more times" * (more > 0)


def cut_short_text(modes: Modes) -> str:
    assert modes.setpoint is not None and modes.cut_short is not None
    here, goal = (", ".join(f"{value:.5g}" for value in y) for y in (modes.setpoint, modes.cut_short))
    return f"a ramp or profile to {goal} was cut short, so the setpoint is where it had come to: {here}."
