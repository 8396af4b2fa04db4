"""The symptoms of a loop gone wrong, each looked for in one output, a sample at a time.

`error` is y − y0 throughout. The arithmetic is on plain floats, which CPython recycles. An iterator, an int
above 256, or a call of min or max would allocate.
"""

from dataclasses import dataclass
from math import inf, log, sqrt

_LONGEST_BLOCK = 2.0**24  # ticks


@dataclass(frozen=True)
class OutputPlan:
    """What is normal for one output, in its own units."""

    y0: float
    low: float  # the limits, ±inf where there are none
    high: float
    innovation_limit: float  # an innovation beyond this is abnormal
    noise_band: float  # an error beyond this is abnormal
    error_limit: float  # an error beyond this matters
    coast: float  # ticks for which the output goes on after an input has stopped pushing it


class Envelope:
    """The size of the innovation, held over its passes through zero."""

    def __init__(self, plan: OutputPlan) -> None:
        self._abnormal = 0.75 * plan.innovation_limit
        self._a = self._b = self._c = self._d = self._size = 0.0  # oldest first
        self._jumped = False
        self.rising = 0.0  # ticks in a row in which it grew, from an abnormal size
        self.after_spike = False  # the innovation jumped at once, and has fallen since

    def add(self, miss: float) -> None:
        self._a, self._b = self._b, self._c
        self._c, self._d = self._d, self._size
        self.rising = self.rising + 1 if miss > 1.05 * self._size and miss > self._abnormal else 0.0
        self._size *= 0.97
        if miss > self._size:
            self._jumped, self._size = miss > 4 * self._size, miss
        self.after_spike = self._jumped and miss < self._size / 2

    def surge(self) -> float:
        """The growth in two ticks, if it has nearly doubled twice running from an abnormal size; else 0."""
        if self._a > self._abnormal and self._c > 1.7 * self._a and self._size > 1.7 * self._c:
            return sqrt(self._size / self._a)
        return 0.0


class Approach:
    """The last guard: the output is about to cross a limit."""

    _NEAR = 0.8  # of the way from y0 to the limit
    _RUNAWAY = 4  # ticks of growing surprise

    def __init__(self, plan: OutputPlan, limit: float) -> None:
        room = limit - plan.y0
        self._per_unit = 1 / room if room else 0.0
        self._noise = plan.innovation_limit * abs(self._per_unit)
        self._near, self._coast = self._NEAR, plan.coast

    def start(self, error: float) -> None:
        """An output that starts near its limit is given half of the way that is left."""
        share = error * self._per_unit
        if share > self._NEAR - 0.1:
            self._near = (1 + share) / 2

    def seen(self, error: float, last: float, before: float, envelope: Envelope) -> bool:
        """`last` and `before` are the two errors before this one."""
        share, last, before = error * self._per_unit, last * self._per_unit, before * self._per_unit
        if share < 0.5 and last < 0.5:
            self._near = self._NEAR
        if share > self._near and last > self._near:
            return True
        if share < 0.2 or envelope.after_spike:  # the loop's answer to a spike passes by itself
            return False
        if share * envelope.surge() > self._NEAR:
            return True
        step, last_step = share - last, last - before
        # A spike is one large step; a runaway is at least two.
        if last < 0 or last_step < self._noise or not 0 < step < 5 * last_step:
            return False
        growth = step / last_step if step < 1.5 * last_step else 1.5
        ahead = share + step * growth * (1 + growth)
        if envelope.rising >= self._RUNAWAY and growth > 1:
            # Still gathering speed, so what matters is where it would come to rest after a rollback.
            return ahead + step * growth * growth * self._coast > 1
        return share >= 0.45 and ahead > 1


class Growth:
    """An error that keeps growing, judged by its RMS in the last six blocks at each of many block lengths.

    The lengths double from scale to scale, and the scales take turns, so each tick closes one block.
    """

    def __init__(self, length: float, drift_block: float) -> None:
        self._length = length
        self._shows_drift = length >= drift_block  # only long blocks can show a drift
        self._longer = Growth(2 * length, drift_block) if length < _LONGEST_BLOCK else None
        self._my_turn = False
        # Each is a float of its own, to be recycled when it is replaced, however late that is.
        self.energy = float("0")  # the sum of squared errors in the open block
        self._a, self._b, self._c, self._d, self._e = (float("inf") for _ in range(5))  # oldest first

    def seen(self, far: float, halves: "Growth | None" = None) -> str | None:
        """Call once per tick on the shortest scale, after adding to its `energy`.

        The next shorter scale is handed up, not kept: the loop collects no cycle of references.
        """
        self._my_turn = not self._my_turn
        longer = self._longer
        if not self._my_turn:
            return None if longer is None else longer.seen(far, self)
        size = sqrt(self.energy / self._length)
        if longer is not None:
            longer.energy += self.energy
        rising = size > far and size > self._e > self._d > self._c
        symptom = self._judge(size, far, halves) if rising else None
        self.energy = 0.0
        self._a, self._b, self._c = self._b, self._c, self._d
        self._d, self._e = self._e, size
        return symptom

    def _rises_by(self, step: float) -> bool:
        return self._e - step > self._d > self._c + step and self._c - step > self._b > self._a + step

    def _judge(self, f: float, far: float, halves: "Growth | None") -> str | None:
        a, b, c, d, e = self._a, self._b, self._c, self._d, self._e
        if self._shows_drift and halves is not None and f > 1.2 * b:
            # A step's response levels off within blocks this long, and two steps show in their halves.
            mean = (f - b) / 4
            steady = c - b > mean / 4 and d - c > mean / 4 and e - d > mean / 4 and f - e > 0.6 * mean
            if steady and halves._rises_by(mean / 12):
                return "keeps drifting away from its setpoint"
        if f > 30 * far and f > 1.5 * d > 2.25 * b and c > b > a > far and self._length >= 8:
            return "runs away"
        if f > 8 * a > 0 and c > b > a:
            # Only an exponential doubles at even intervals. A disturbance grows like a power of time.
            mean = log(f / a) / 5
            even = log(b / a) > mean / 2 and log(c / b) > mean / 2 and log(d / c) > mean / 2
            if even and log(f / d) > 1.7 * mean and log(f / e) > 0.8 * mean and log(f / e) > 0.7 * log(e / d):
                return "grows exponentially, so the loop is unstable"
        return None


class Swings:
    """An oscillation that outlasts a burst of disturbance, or that is growing into a limit."""

    _WINDOW = 150.0  # ticks; three windows in a row must hold the oscillation

    def __init__(self, plan: OutputPlan, settling: float) -> None:
        self._plan, self._longest_gap = plan, 2 * settling + 50
        self._direction, self._extreme, self._turn = 1.0, 0.0, 0.0
        self._turned_at = self._opened_at = -inf
        self._last = self._before = inf  # the sizes of the latest swings
        self._count = self._largest = self._largest_before = self._windows = 0.0

    def turned(self, error: float) -> bool:
        """Whether the output has just come back from an extreme, by more than noise could bring it."""
        advance = (error - self._extreme) * self._direction
        if advance > 0:
            self._extreme = error
        return advance < -2 * self._plan.noise_band

    def seen(self, error: float, tick: float, least: float, unexplained: bool) -> str | None:
        """Call after a turn. Swings smaller than `least` do not count as lasting."""
        size = abs(self._extreme - self._turn)
        if tick - self._turned_at > self._longest_gap:
            self._last = self._before = inf
            self.forget(tick)
        self._turn, self._extreme, self._direction = self._extreme, error, -self._direction
        self._turned_at = tick
        if unexplained and self._outgrows_limit(size):
            return "swings wider and wider, and is about to cross its limit"
        self._last, self._before = size, self._last
        return "keeps oscillating" if size >= least and self._lasts(size, tick) else None

    def forget(self, tick: float) -> None:
        """The output has been calm, so what came before has passed."""
        self._opened_at = tick
        self._count = self._largest = self._largest_before = self._windows = 0.0

    def _outgrows_limit(self, size: float) -> bool:
        if not size > self._last > self._before > 0:
            return False
        growth = size / self._last
        if self._last / self._before < growth:
            growth = self._last / self._before
        next_turn = self._turn + self._direction * size * growth
        turn_after = next_turn - self._direction * size * growth * growth
        low, high = 0.9 * (self._plan.low - self._plan.y0), 0.9 * (self._plan.high - self._plan.y0)
        if 0.55 * low < self._turn < 0.55 * high:
            return False
        return not (low < next_turn < high and low < turn_after < high)

    def _lasts(self, size: float, tick: float) -> bool:
        self._count += 1
        if size > self._largest:
            self._largest = size
        if self._count < 4 or tick - self._opened_at < self._WINDOW:
            return False
        dying = self._largest < 0.7 * self._largest_before
        self._windows = 1.0 if dying else self._windows + 1
        self._opened_at, self._largest_before = tick, self._largest
        self._count = self._largest = 0.0
        return self._windows >= 3


class Latch:
    """An output that comes no nearer to its setpoint, though it is being pushed there."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self.ticks = self._distance = 0.0

    def seen(self, distance: float, held: bool) -> bool:
        if not held:
            self.ticks = self.ticks - 3 if self.ticks > 3 else 0.0
            return False
        if self.ticks == 0 or distance < 0.98 * self._distance:
            self.ticks, self._distance = 0.0, distance
        self.ticks += 1
        return self.ticks > self._patience


class Freeze:
    """A reading that has stopped changing, though it was noisy or though the model says that it must move."""

    _TICKS = 20.0

    def __init__(self, plan: OutputPlan) -> None:
        self._plan = plan
        self._still = self._predicted = self._innovation = self._change = 0.0
        self._finest = inf  # the sensor's resolution is no coarser than this
        self._jitter = 0.0  # the share of ticks in which the innovation turns round: 2/3 for white noise
        self._lately = 0.0  # the size of the last few steps

    def start(self, predicted: float) -> None:
        self._predicted = predicted

    def seen(self, step: float, predicted: float, innovation: float, quiet: bool) -> bool:
        """`step` is the change in the reading; `quiet` says that the innovation is only noise."""
        if step:
            size, change = abs(step), innovation - self._innovation
            if size < self._finest:
                self._finest = size
            turns = quiet and self._still == 0 and change * self._change < 0
            self._jitter += ((1.0 if turns else 0.0) - self._jitter) / 32
            self._lately += (size - self._lately) / 2
            self._innovation, self._change = innovation, change
            self._still, self._predicted = 0.0, predicted
            return False
        self._still += 1
        if self._still < self._TICKS:
            return False
        # A reading that comes to rest by itself ends on the smallest steps that the sensor can take.
        abrupt = self._lately > 4 * self._finest and self._lately > 1e-5 * self._plan.innovation_limit
        return (abrupt and self._jitter > 0.35) or abs(predicted - self._predicted) > self._plan.error_limit
