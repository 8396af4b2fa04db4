"""The rule *approach*: an output is about to cross a limit.

A *share* is how far the output has come on the way from its setpoint to the limit. For a free output that
a governor keeps, the way begins at the keep limit.
"""

from math import inf, sqrt

from controller.core.monitor.plan import OutputPlan

NEAR = 0.8  # a share that may not be passed twice running
TREND_FROM, GROWTH_FROM = 0.45, 0.2  # the shares from which each forecast counts
AHEAD = 3.0  # ticks: how far the trend is followed, as the growth is
TOO_NEAR = 0.9  # a share that the innovation's growth may not lead to
ABNORMAL = 0.75  # of the innovation limit: only from there does its growth count
FADING = 0.97  # per tick: holds the innovation's size over its passes through zero
JUMP = 4.0  # growth in one tick that marks a spike


class Envelope:
    """The size of the innovation."""

    def __init__(self, plan: OutputPlan) -> None:
        self._abnormal, self._jumped = ABNORMAL * plan.innovation_limit, False
        self._size = self._ago1 = self._ago2 = self._ago3 = self._ago4 = 0.0
        self.after_spike = False  # it jumped at once, and has since fallen by half

    def add(self, miss: float) -> None:
        self._ago4, self._ago3 = self._ago3, self._ago2
        self._ago2, self._ago1, self._size = self._ago1, self._size, FADING * self._size
        if miss > self._size:
            self._jumped, self._size = miss > JUMP * self._size, miss
        self.after_spike = self._jumped and miss < self._size / 2

    def growth(self) -> float:
        """The factor per tick that it has kept up for four ticks; else 0."""
        if not self._size > self._ago2 > self._ago4 > self._abnormal:
            return 0.0
        late, early = self._size / self._ago2, self._ago2 / self._ago4
        return sqrt(late if late < early else early)


class Approach:
    """For one limit. `side` is 1 for the upper and −1 for the lower."""

    def __init__(self, plan: OutputPlan, side: float) -> None:
        self._plan, self._side, self._limit = plan, side, plan.high if side > 0 else -plan.low
        self._keep = plan.keep_high if side > 0 else -plan.keep_low
        # Where the way begins: at the setpoint, or nearer the limit while the output is coming from there.
        self._origin = self._last = self._before = inf

    def excursion(self, y: float, setpoint: float, envelope: Envelope, governed: bool) -> float:
        """How far the output has come, if it is about to cross; else inf."""
        level, last, before = self._side * y, self._last, self._before
        origin = level if level < self._origin else self._origin
        origin = origin if origin > self._side * setpoint else self._side * setpoint
        origin = self._keep if governed and self._keep > origin else origin
        self._last, self._before, self._origin = level, last, origin
        way, room = level - origin, self._limit - origin
        if way <= self._plan.noise_band or not 0 < GROWTH_FROM * room < way or before == inf:
            return inf
        step = level - last if level - last < last - before else last - before  # one alone may be a spike
        trend = way > TREND_FROM * room and step > self._plan.innovation_limit and way + AHEAD * step > room
        growth = envelope.growth()
        coming = trend or way * growth * growth * growth > TOO_NEAR * room
        near = way > NEAR * room and last - origin > NEAR * room
        return way if near or (coming and not envelope.after_spike) else inf
