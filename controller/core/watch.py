"""Watching a running gain for signs that the plant is no longer the one it was learned on.

The loop process owns a Watch. Its arithmetic is on Python floats, which the interpreter recycles, and it
walks linked lists, because an iterator or an int above 256 would be an allocation.
"""

from dataclasses import dataclass

from protocol.arrays import Array


@dataclass(frozen=True)
class OutputPlan:
    """What is normal for one output, in its own units."""

    y0: float
    low: float  # the limits, infinite where there are none
    high: float
    surprise: float  # an innovation beyond this is abnormal
    calm: float  # a distance from y0 beyond this is abnormal
    far: float  # a distance from y0 beyond this matters


@dataclass(frozen=True)
class WatchPlan:
    """The thresholds of a Watch, worked out from the gain's model."""

    outputs: tuple[OutputPlan, ...]
    settling: float  # ticks in which the loop absorbs a step disturbance


class Watch:
    """Judges one gain at one setpoint."""

    def __init__(self, plan: WatchPlan) -> None:
        self._plan = plan
        self._strikes = 0.0

    def update(self, y: Array, predicted: Array, saturated: bool, exploring: bool) -> str | None:
        """Take one sample and its prediction y0 + C·η. Returns the reason to roll back, if there is one."""
        i, outputs, abnormal = 0, self._plan.outputs, False
        while i < len(outputs):
            value = y.item(i)
            if abs(value - predicted.item(i)) > outputs[i].surprise:
                abnormal = abnormal or abs(value - outputs[i].y0) > 3 * outputs[i].far
            i += 1
        self._strikes = self._strikes + 1.0 if abnormal else max(self._strikes - 0.25, 0.0)
        return "the outputs stay far from their prediction" if self._strikes > self._plan.settling else None
