"""Watching a running gain for signs that the plant is no longer the one it was learned on.

The loop process owns a Monitor. `update` allocates nothing until it has a reason to give.
"""

from dataclasses import dataclass

from controller.core.monitor.symptoms import Approach, Envelope, Freeze, Growth, Latch, OutputPlan, Swings
from protocol.arrays import Array

_LONGEST_BURST = 200.0  # ticks: a disturbance that lasts longer is no longer passing
_SURPRISE_MEMORY = 8.0  # ticks: an oscillating innovation passes through zero


@dataclass(frozen=True)
class MonitorPlan:
    """The thresholds of a Monitor, worked out from the gain's model."""

    outputs: tuple[OutputPlan, ...]
    settling: float  # ticks in which the loop absorbs a step disturbance
    integrates: bool  # integral action should bring every output to its setpoint


class Monitor:
    """Judges one gain at one setpoint, from the swap on."""

    def __init__(self, plan: MonitorPlan) -> None:
        self._outputs = [_OutputMonitor(output, plan.settling, plan.integrates) for output in plan.outputs]
        self._tick = 0.0
        self.uneasy = False  # the last sample was a surprise, so a verdict may be near
        self._transient = self._transient_ends = 2 * plan.settling + 20

    def update(self, y: Array, predicted: Array, saturated: bool, exploring: bool) -> str | None:
        """Take one sample and its prediction y0 + C·η. Returns the reason to roll back, if there is one."""
        self._tick = tick = self._tick + 1
        if exploring or (saturated and tick < self._transient_ends):
            self._transient_ends = tick + self._transient
        moving = tick < self._transient_ends
        i, self.uneasy = len(self._outputs), False
        while i:
            i -= 1
            symptom = self._outputs[i].update(
                y.item(i), predicted.item(i), tick, saturated, exploring, moving
            )
            if symptom is not None:
                return f"output {i + 1} {symptom}"
            self.uneasy = self.uneasy or tick < self._outputs[i].surprised_until
        return None


class _OutputMonitor:
    def __init__(self, plan: OutputPlan, settling: float, integrates: bool) -> None:
        self._plan = plan
        self._upper, self._lower = Approach(plan, plan.high), Approach(plan, plan.low)
        self._envelope = Envelope(plan)
        self._growth = Growth(2.0, max(settling / 2, _LONGEST_BURST / 4))
        self._swings = Swings(plan, settling)
        self._latch = Latch(_LONGEST_BURST + settling)
        self._standoff = Latch(_LONGEST_BURST + 4 * settling) if integrates else None
        self._freeze = Freeze(plan)
        self._last = self._before = 0.0  # the two errors before this one
        self.surprised_until = 0.0
        self._unrest = 0.0  # abnormal samples less normal ones
        self._saturated_in_swing = False

    def update(
        self, y: float, predicted: float, tick: float, saturated: bool, exploring: bool, moving: bool
    ) -> str | None:
        """`moving` says that the loop is itself moving the output, so that only a surprise is suspect."""
        plan, error = self._plan, y - self._plan.y0
        if tick == 1:
            self._start(error, predicted)
        last, before = self._last, self._before
        self._last, self._before = error, last
        miss = abs(y - predicted)
        self._envelope.add(miss)
        # ξ makes every flaw of the model show in the innovation.
        if miss > (plan.innovation_limit + plan.error_limit / 2 if exploring else plan.innovation_limit):
            self.surprised_until = tick + _SURPRISE_MEMORY
        surprised = tick < self.surprised_until
        unexplained = surprised or not moving
        distance = _median(abs(error), abs(last), abs(before))  # blind to a spike

        if self._freeze.seen(error - last, predicted, y - predicted, not (surprised or exploring)):
            return "has stopped changing: its sensor is frozen, or the input no longer acts"
        if abs(error) > plan.noise_band:
            approach = self._upper if error > 0 else self._lower
            if approach.seen(error, last, before, self._envelope) and unexplained:
                return "is about to cross its limit, which the model did not predict"
            if self._unrest < 50:
                self._unrest += 1
        elif self._unrest:
            self._unrest -= 0.5
            if not self._unrest:
                self._swings.forget(tick)
        if (saturated or self._latch.ticks) and self._latch.seen(
            distance, saturated and unexplained and distance > plan.noise_band
        ):
            return "does not come back, though an input stays at its limit"
        if self._standoff is not None and self._standoff.seen(
            distance, distance > plan.error_limit and unexplained and not exploring
        ):
            return "stays away from its setpoint despite integral action"
        if saturated:
            self._saturated_in_swing = True
        if self._swings.turned(error):
            symptom = self._swing(error, tick, exploring, unexplained)
            if symptom is not None:
                return symptom
        self._growth.energy += distance * distance
        symptom = self._growth.seen(3 * plan.error_limit if exploring else plan.error_limit)
        return symptom if unexplained else None

    def _start(self, error: float, predicted: float) -> None:
        self._last = self._before = error
        self._upper.start(error)
        self._lower.start(error)
        self._freeze.start(predicted)

    def _swing(self, error: float, tick: float, exploring: bool, unexplained: bool) -> str | None:
        # Against an input limit, an unstable loop may show as a small oscillation.
        least = 0.0 if self._saturated_in_swing else self._plan.error_limit
        if exploring and not (self._saturated_in_swing and unexplained):
            least = 12 * self._plan.error_limit
        self._saturated_in_swing = False
        return self._swings.seen(error, tick, least, unexplained and not self._envelope.after_spike)


def _median(a: float, b: float, c: float) -> float:
    if a > b:
        a, b = b, a
    return a if c < a else b if c > b else c
