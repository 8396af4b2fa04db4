"""The rule for limits: an output is about to cross one.

A *share* is how far the output has come on the way from its setpoint to the limit.
"""

from math import inf, sqrt

from controller.core.monitor.plan import OutputPlan

NEAR = 0.8  # a share that may not be passed twice running
TREND_FROM = 0.45  # a share from which a trend that ends past the limit counts
RUNAWAY_FROM = 0.2  # the same, for a trend that the innovation confirms
RUNAWAY_TICKS = 4  # in a row in which the innovation grows
MOST_ACCELERATION = 1.5  # the factor by which a step is expected to outgrow the one before, at most
SPIKE_RATIO = 5.0  # a step this many times the one before is a spike, not a trend

ABNORMAL = 0.75  # of the innovation limit: only from there does the innovation's growth count
GROWTH = 1.05  # per tick: the least that counts
SURGE = 1.7  # growth in two ticks which, twice running, is a fast runaway
FADING = 0.97  # per tick: holds the innovation's size over its passes through zero
JUMP = 4.0  # growth in one tick that marks a spike


class Envelope:
    """The size of the innovation."""

    def __init__(self, plan: OutputPlan) -> None:
        self._abnormal = ABNORMAL * plan.innovation_limit
        self._size = self._ago1 = self._ago2 = self._ago3 = self._ago4 = 0.0
        self._jumped = False
        self.rising = 0.0  # ticks in a row in which it grew, from an abnormal size
        self.after_spike = False  # it jumped at once, and has since fallen by half

    def add(self, miss: float) -> None:
        self._ago4, self._ago3 = self._ago3, self._ago2
        self._ago2, self._ago1 = self._ago1, self._size
        self.rising = self.rising + 1 if miss > GROWTH * self._size and miss > self._abnormal else 0.0
        self._size *= FADING
        if miss > self._size:
            self._jumped, self._size = miss > JUMP * self._size, miss
        self.after_spike = self._jumped and miss < self._size / 2

    def surge(self) -> float:
        """Its growth in two ticks, if it is in a fast runaway; else 0."""
        surging = self._ago2 > SURGE * self._ago4 and self._size > SURGE * self._ago2
        return sqrt(self._size / self._ago4) if surging and self._ago4 > self._abnormal else 0.0


class Approach:
    """For one limit. `side` is 1 for the upper and −1 for the lower."""

    def __init__(self, plan: OutputPlan, side: float) -> None:
        self._plan, self._side = plan, side
        self._limit = plan.high if side > 0 else -plan.low
        # Where the way begins: at the setpoint, or nearer the limit while the output is coming from there.
        self._origin = self._last = self._before = inf
        self.excursion = 0.0  # from there towards the limit

    def seen(self, y: float, setpoint: float, envelope: Envelope) -> bool:
        level, last, before, origin = self._side * y, self._last, self._before, self._origin
        self._last, self._before = level, last
        if level < origin:
            origin = level
        if origin < self._side * setpoint:
            origin = self._side * setpoint
        self._origin, self.excursion, room = origin, level - origin, self._limit - origin
        if self.excursion <= self._plan.noise_band or not 0 < room < inf or before == inf:
            return False
        share = self.excursion / room
        if share > NEAR and last - origin > NEAR * room:
            return True
        if share < RUNAWAY_FROM or envelope.after_spike:  # the loop's answer to a spike passes by itself
            return False
        if share * envelope.surge() > NEAR:
            return True
        step, last_step = level - last, last - before
        trend = (
            last >= origin and last_step >= self._plan.innovation_limit and 0 < step < SPIKE_RATIO * last_step
        )
        return trend and self._ends_past_limit(share, step / room, step / last_step, envelope)

    def _ends_past_limit(self, share: float, step: float, acceleration: float, envelope: Envelope) -> bool:
        if acceleration > MOST_ACCELERATION:
            acceleration = MOST_ACCELERATION
        in_two_ticks = share + step * acceleration * (1 + acceleration)
        if envelope.rising >= RUNAWAY_TICKS and acceleration > 1:
            # Still gathering speed, so what matters is where it would come to rest after a rollback.
            return in_two_ticks + step * acceleration**2 * self._plan.coast > 1
        return share >= TREND_FROM and in_two_ticks > 1
