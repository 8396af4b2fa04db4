"""A profile that the loop is following: how far it has come, and what the operator should know of it."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from controller.design.ramps import Trouble, troubles
from controller.runtime.supervisor.modes.gains import refusing_wild_numbers
from controller.runtime.supervisor.modes.value import Modes
from protocol.arrays import Array
from protocol.errors import Refusal

_STRETCHES_NAMED = 3  # for each cause


class RunningProfile:
    def __init__(self, modes: Modes, start: Array | None, began: int, period: float) -> None:
        """`start` is where the reference set out from, at the input numbered `began`."""
        assert modes.profile
        self.route, self._began, self._period = modes.profile, began, period
        self._length, limits = float(self.route.ticks[-1]), modes.rig.limits
        self._held, first = limits.of_held, self.route.points[0]
        start = first if start is None else start + limits.of_held.turns(start, first)
        by_cause: dict[str, list[Trouble]] = defaultdict(list)
        with suppress(Refusal), refusing_wild_numbers():
            for trouble in troubles(modes.current.gain, self.route, start, limits):
                by_cause[trouble.cause].append(trouble)
        self.warnings = [self._warning(cause, found) for cause, found in by_cause.items()]

    def _warning(self, cause: str, found: list[Trouble]) -> str:
        spans = [(first * self._period, last * self._period) for first, last, _ in found]
        where = [
            f"at {a:.4g} s" if b - a <= self._period else f"from {a:.4g} s to {b:.4g} s" for a, b in spans
        ]
        more = f" and {len(where) - _STRETCHES_NAMED} more times" if len(where) > _STRETCHES_NAMED else ""
        return f"the rig may stray from the profile {', '.join(where[:_STRETCHES_NAMED])}{more}: {cause}."

    def has_ended(self, k: int, reference: Array | None) -> bool:
        """Under a rate limit, the reference may still be on its way when the time is up."""
        if self.route.lap is not None or k < self._began + self._length or reference is None:
            return False
        last = self.route.points[-1]
        left = np.abs(last + self._held.turns(last, reference) - reference)
        return bool((left <= self.route.step).all())

    def status(self, k: int) -> dict[str, Any]:
        repeats, ticks = self.route.lap is not None, max(k - self._began, 0.0)
        rounds, ticks = divmod(ticks, self._length) if repeats else (0.0, min(ticks, self._length))
        return {
            "elapsed": ticks * self._period,
            "duration": self._length * self._period,
            "progress": ticks / self._length if self._length else 1.0,
            "repeat": repeats,
            "round": int(rounds) + 1,
            "warnings": self.warnings,
        }


def cut_short_text(modes: Modes) -> str:
    assert modes.setpoint is not None and modes.cut_short is not None
    here, goal = (", ".join(f"{value:.5g}" for value in y) for y in (modes.setpoint, modes.cut_short))
    return f"a ramp or profile to {goal} was cut short, so the setpoint is where it had come to: {here}."
