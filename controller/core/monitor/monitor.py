"""The monitor: signs that a gain no longer suits the plant.

Its rules judge the *unexplained error*, which is the modelled loop's response to the innovation. Setpoints,
ramps and the test signal are no part of that, so they neither raise an alarm nor hide one.
`update` allocates nothing until it has a finding.
"""

from math import inf
from typing import NamedTuple

from controller.core.limits import Limits
from controller.core.linear_filter import FLUSH_EVERY, LinearFilter
from controller.core.monitor.approach import Approach, Envelope
from controller.core.monitor.growth import Growth
from controller.core.monitor.oscillation import LASTING, Oscillation
from controller.core.monitor.plan import MonitorPlan, OutputPlan
from controller.core.tick import Tick

ERROR_ROOM = 1 / 3  # of the way to the nearer limit: the error limit, where that is less than the spread
ERROR_BANDS = 1.5  # noise bands: the least error limit
EXPLORING_MARGIN = 3.0  # times the error limit, since ξ makes every flaw of the model show
UNEXPLAINED_SHARE = 0.5  # of an excursion towards a limit; with less, the loop is making it on purpose
DRIFT_BLOCK = 50.0  # ticks: shorter blocks, or ones under half the settling time, cannot show a drift
RESTING_TICKS = 8.0  # with every input at its safe limit, after which an error is the world's doing
UNEASY_TICKS = 8.0  # after an abnormal innovation, which passes through zero as it oscillates


class Finding(NamedTuple):
    output: int
    symptom: str


class Monitor:
    """Judges one gain for as long as it runs, through any change of the setpoint."""

    def __init__(self, plan: MonitorPlan, limits: Limits, left_running: bool = False) -> None:
        """On a rig that is `left_running`, an error that the inputs cannot overcome is let be."""
        p, matrix = len(plan.outputs), plan.disturbance_response
        self._outputs = [_OutputMonitor(output, plan.settling) for output in plan.outputs]
        self._judged = limits.roles.fed_back
        self._response = None if matrix is None else LinearFilter(matrix, len(matrix) - p)
        # Integral action has already answered the innovation that stands when the gain goes in.
        self._standing, self._first = [0.0] * p, plan.integrates
        self._u_min, self._u_max = limits.u_min.tolist(), limits.u_max.tolist()
        self._u_safe, self._left_running = limits.u_safe.tolist(), left_running
        self._resting, self._pushing, self._since_flush = 0.0, 0.0, 0
        self.uneasy = False  # an innovation was abnormal, so a finding may be near

    def update(self, tick: Tick) -> Finding | None:
        """Take the tick's sample, before the tick itself does."""
        active, response, saturated = tick.active, self._response, self._saturated(tick)
        finding, left, self.uneasy = None, len(self._judged), False
        while left:
            left -= 1
            j = self._judged[left]
            output, y, setpoint = self._outputs[j], tick.y[j], active.target[j]
            if self._first:
                self._standing[j] = y - active.predicted[j]
            innovation, error = y - active.predicted[j] - self._standing[j], y - setpoint
            if response is not None:
                response.inputs[j], error = innovation, response.outputs[j] + innovation
            symptom = output.update(y, setpoint, innovation, error, saturated, tick.exploration is not None)
            if symptom is not None and not self._is_excused(symptom):
                finding = Finding(j, symptom)
            self.uneasy = self.uneasy or output.uneasy > 0
        self._first = False
        if response is not None:
            response.step()
            self._since_flush = (self._since_flush + 1) % FLUSH_EVERY
            if not self._since_flush:
                response.flush()
        return finding

    def _is_excused(self, symptom: str) -> bool:
        overcome = self._left_running and self._pushing >= RESTING_TICKS and symptom is not LASTING
        return overcome or self._resting >= RESTING_TICKS

    def _saturated(self, tick: Tick) -> bool:
        """Whether the gain asks for more than an input can give. A clipped ξ is not its doing."""
        saturated, resting, i = False, True, len(self._u_safe)
        while i:
            i -= 1
            demand, low, high = tick.demand[i], self._u_min[i], self._u_max[i]
            saturated = saturated or not low <= demand <= high or (tick.u[i] != demand and not tick.xi[i])
            resting = resting and (demand <= low == self._u_safe[i] or demand >= high == self._u_safe[i])
        self._resting = self._resting + 1 if resting else 0.0
        self._pushing = self._pushing + 1 if saturated else 0.0
        return saturated


class _OutputMonitor:
    def __init__(self, plan: OutputPlan, settling: float) -> None:
        self._plan, self._settling = plan, settling
        self._upper, self._lower = Approach(plan, 1.0), Approach(plan, -1.0)
        self._envelope = Envelope(plan)
        self._growth = Growth(2.0, max(settling / 2, DRIFT_BLOCK))
        self._oscillation = Oscillation(plan, settling)
        self._last = self._before = 0.0  # the sizes of the two errors before this one
        self._setpoint, self._settled_setpoint = inf, inf
        self._move = self._error_limit = self._innovation_mean = 0.0
        self._saturated_in_swing = False
        self.uneasy = 0.0  # ticks to go

    def update(
        self, y: float, setpoint: float, innovation: float, error: float, saturated: bool, exploring: bool
    ) -> str | None:
        if setpoint != self._setpoint or self._move:
            self._follow(y, setpoint, saturated)
        self._note(innovation)
        envelope, size = self._envelope, abs(error)
        typical = _median(size, self._last, self._before)  # blind to a spike
        self._growth.energy += typical * typical
        self._last, self._before = size, self._last
        symptom = self._growth.seen((EXPLORING_MARGIN if exploring else 1.0) * self._error_limit + self._move)

        self._saturated_in_swing = self._saturated_in_swing or saturated
        if self._oscillation.turned(error):
            # Against an input limit, an unstable loop may show as a small oscillation.
            least = (
                inf if exploring else self._move + (0.0 if self._saturated_in_swing else self._error_limit)
            )
            self._saturated_in_swing = False
            symptom = self._oscillation.seen(error, setpoint, least, envelope.after_spike) or symptom

        upwards, downwards = self._upper.seen(y, setpoint, envelope), self._lower.seen(y, setpoint, envelope)
        if upwards or downwards:
            excursion = self._upper.excursion if upwards else self._lower.excursion
            if saturated or size > UNEXPLAINED_SHARE * excursion:
                return "is about to cross its limit, which the model did not predict"
        return symptom

    def _note(self, innovation: float) -> None:
        """A steady load leaves a steady innovation, which is no news."""
        miss = abs(innovation - self._innovation_mean)
        self._innovation_mean += (innovation - self._innovation_mean) / (self._settling + DRIFT_BLOCK)
        self._envelope.add(miss)
        if miss > self._plan.innovation_limit:
            self.uneasy = UNEASY_TICKS
        elif self.uneasy:
            self.uneasy -= 1

    def _follow(self, y: float, setpoint: float, saturated: bool) -> None:
        """A model may be wrong by as much as the move that it is making, so errors may be larger by that."""
        plan = self._plan
        if self._setpoint == inf:  # the way from where the plant is found is a move too
            self._settled_setpoint = y if abs(y - setpoint) > plan.spread else setpoint
        self._setpoint, to_go = setpoint, setpoint - self._settled_setpoint
        if not saturated:
            self._settled_setpoint += to_go / (self._settling + 1)
            self._move *= 1 - 1 / (2 * self._settling + 1)
        if abs(to_go) > self._move:
            self._move = abs(to_go)
        if self._move < plan.innovation_limit * 1e-3 and abs(to_go) < plan.innovation_limit * 1e-3:
            self._move = 0.0
        above, below = plan.high - setpoint, setpoint - plan.low
        limit = ERROR_ROOM * (above if above < below else below)
        self._error_limit = _median(limit, plan.spread, 0.0)
        if self._error_limit < ERROR_BANDS * plan.noise_band:
            self._error_limit = ERROR_BANDS * plan.noise_band


def _median(a: float, b: float, c: float) -> float:
    if a > b:
        a, b = b, a
    return a if c < a else b if c > b else c
