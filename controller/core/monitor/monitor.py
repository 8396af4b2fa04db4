"""The monitor: signs that a gain no longer suits the plant. Its rules are approach, growth and oscillation.

With a model they go by the *unexplained error*, which is the modelled loop's response to the innovation.
Setpoints, ramps and the test signal are no part of that, so they neither raise an alarm nor hide one. With no
model, only oscillation is judged. `update` allocates nothing until it has a finding.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from controller.core.guard.drive import AT_LIMIT, Drive, Team
from controller.core.guard.reading import ROUNDING, Reading
from controller.core.limits import Limits
from controller.core.linear_filter import FLUSH_EVERY, WHOLE, LinearFilter, doubles
from controller.core.monitor.approach import Approach, Envelope
from controller.core.monitor.growth import Growth
from controller.core.monitor.oscillation import FOLLOWING, LASTING, Cycle, Surge, Swing
from controller.core.monitor.plan import MonitorPlan, OutputPlan
from controller.core.tick import Tick

ERROR_ROOM = 1 / 3  # of the way to the nearer limit: the error limit, where that is less than the spread
ERROR_BANDS = 1.5  # noise bands: the least error limit
EXPLORING_MARGIN = 3.0  # times the error limit, since ξ makes every flaw of the model show
UNEXPLAINED_SHARE = 0.5  # of an excursion towards a limit; with less, the loop is making it on purpose
DRIFT_BLOCK = 50.0  # ticks: shorter blocks, or ones under half the settling time, cannot show a drift
TURN = 2.0  # noise bands by which the error must come back from an extreme
MOST_NOISE, MOST_RIPPLE = 0.05, 0.1  # of the span, with no model: the second is an on-off loop's
ON_OFF_SHARE = 0.1  # of the ticks, for which an on-off law leaves its input between the limits
LEAST_TRAVEL, WIDE_TRAVEL = 0.2, 0.5  # of the input's range: with no model; with one, if nothing saturates
FULL_TRAVEL = 1 - 2 * AT_LIMIT
LONGEST_CYCLE, CYCLE_SETTLINGS = 200.0, 4.0  # ticks, plus settling times: a slower one is taken for a load
RESTING_TICKS = 8.0  # with every input at its safe limit, after which an error is the world's doing
UNEASY_TICKS = 8.0  # after an abnormal innovation, which passes through zero as it oscillates


class Finding(NamedTuple):
    output: int
    symptom: str
    is_lively: bool  # the reading has just swung with its input, as no failed sensor does


class Monitor:
    """Judges one gain for as long as it runs, through any change of the setpoint."""

    def __init__(self, plan: MonitorPlan, limits: Limits, left_running: bool = False) -> None:
        """On a rig that is `left_running`, an error that the inputs cannot overcome is let be."""
        matrix, self._judged = plan.disturbance_response, limits.roles.fed_back
        self._response = None if matrix is None else LinearFilter(matrix, len(matrix) - len(plan.outputs))
        self._outputs = [(_Modelled if plan.settling else _Unmodelled)(o, plan, limits) for o in plan.outputs]
        self._u_min, self._u_max = limits.u_min.tolist(), limits.u_max.tolist()
        self._u_safe, self._left_running = limits.u_safe.tolist(), left_running
        self._drives = list(map(Drive, self._u_min, self._u_max, self._u_safe))
        shared = [
            output.inputs for output in plan.outputs if plan.in_turn and output.held and output.inputs[1:]
        ]
        self._teams = [Team([self._drives[i] for i in inputs], in_turn=True) for inputs in shared]
        self._shares = [any(i in inputs for inputs in shared) for i in range(len(self._drives))]
        self._is_free = [not output.held for output in plan.outputs]
        self._reference = doubles(np.zeros(len(limits.roles.held)))
        self._resting, self._pushing, self._since_flush = 0.0, 0.0, 0
        self.uneasy = False  # an innovation was abnormal, so a finding may be near

    def update(self, tick: Tick) -> Finding | None:
        """Take the tick's sample, before the tick itself does."""
        response, saturated = self._response, self._saturated(tick)
        finding, left, self.uneasy = None, len(self._judged), False
        led, self._reference[WHOLE] = self._reference != tick.reference.value, tick.reference.value
        while left:
            left -= 1
            j = self._judged[left]
            output = self._outputs[j]
            if led and self._is_free[j]:
                output.cycle.excuse()
            symptom = output.symptom(tick, j, response, saturated)
            overcome = self._left_running and self._pushing >= RESTING_TICKS and symptom is not LASTING
            if symptom is not None and not overcome and self._resting < RESTING_TICKS:
                finding = Finding(j, symptom, output.is_lively)
            self.uneasy = self.uneasy or output.uneasy > 0
        if response is not None:
            response.step()
            self._since_flush = (self._since_flush + 1) % FLUSH_EVERY
            if not self._since_flush:
                response.flush()
        return finding

    def _saturated(self, tick: Tick) -> bool:
        """Whether the gain asks for more than an input can give. A clipped ξ is not its doing."""
        saturated, resting, i = False, True, len(self._u_safe)
        while i:
            i -= 1
            demand, low, high = tick.demand[i], self._u_min[i], self._u_max[i]
            if self._shares[i]:  # it may well rest at a limit while another regulates
                self._drives[i].update(demand, low, high)
                demand = low if demand < low + ROUNDING * (high - low) else high if demand > high else demand
            slowed = abs(tick.u[i] - demand) > ROUNDING * (high - low) and not tick.xi[i]
            saturated = saturated or slowed or not low <= demand <= high
            resting = resting and (demand <= low == self._u_safe[i] or demand >= high == self._u_safe[i])
        while i < len(self._teams):
            self._teams[i].gather()
            saturated, i = saturated or resting or self._teams[i].pushing, i + 1
        self._resting = self._resting + 1 if resting else 0.0
        self._pushing = self._pushing + 1 if saturated else 0.0
        return saturated


class _Unmodelled:
    """Loads are part of its error too. So the input must swing: quickly, or else from limit to limit."""

    is_lively = False

    def __init__(self, output: OutputPlan, plan: MonitorPlan, limits: Limits) -> None:
        self._span, self._driver, self._reading = output.span, output.inputs[0], Reading()
        self.cycle = Cycle(Swing(output.inputs, limits))
        self._drive = Drive(*(float(u[self._driver]) for u in (limits.u_min, limits.u_max, limits.u_safe)))
        self._on_off_share, self._between, self.uneasy = 0.0 if plan.integrates else ON_OFF_SHARE, 0.0, 0.0

    def symptom(self, tick: Tick, j: int, response: LinearFilter | None, saturated: bool) -> str | None:
        cycle, drive = self.cycle, self._drive
        self._reading.add(tick.y[j])
        drive.update(tick.sample[self._driver], -inf, inf)
        self._between += not (drive.pushing or drive.resting)
        noise = _median(0.0, self._reading.least_move, MOST_NOISE * self._span)  # a quick swing is rough too
        cycle.effort.add(tick.sample)
        if cycle.ended(tick.y[j], tick.active.target[j], noise, saturated):
            swings = cycle.effort.size > (LEAST_TRAVEL if cycle.ticks < LONGEST_CYCLE else FULL_TRAVEL)
            on_off, self._between = self._between <= self._on_off_share * cycle.ticks, 0.0
            ripple = on_off and cycle.size < MOST_RIPPLE * self._span
            cycle.counts(cycle.hard and swings and not ripple and tick.exploration is None)
        return LASTING if cycle.lasts else None


class _Modelled:
    def __init__(self, output: OutputPlan, plan: MonitorPlan, limits: Limits) -> None:
        self._plan, self._settling, self._envelope = output, plan.settling, Envelope(output)
        self._upper, self._lower = Approach(output, 1.0), Approach(output, -1.0)
        # A free output is meant to drift with the load.
        self._growth = Growth(max(plan.settling / 2, DRIFT_BLOCK) if output.held else inf)
        self.cycle = Cycle(Swing(output.inputs, limits))
        self._surge = Surge(output.innovation_limit, plan.settling)
        self._longest_cycle = LONGEST_CYCLE + CYCLE_SETTLINGS * plan.settling
        self._was_wide = self.is_lively = False
        # Integral action has already answered the innovation that stands when the gain goes in.
        self._standing, self._innovation_mean = inf if plan.integrates else 0.0, 0.0
        self._young = UNEASY_TICKS  # to go, in which that may still fall away
        self._last = self._before = 0.0  # the sizes of the two errors before this one
        self._setpoint = self._settled_setpoint = inf
        self._move = self._error_limit = self.uneasy = 0.0  # the last in ticks to go

    def symptom(self, tick: Tick, j: int, response: LinearFilter | None, saturated: bool) -> str | None:
        y, setpoint, exploring = tick.y[j], tick.active.target[j], tick.exploration is not None
        if setpoint != self._setpoint or self._move:
            self._follow(y, setpoint, saturated)
        innovation, error = self._note(y - tick.active.predicted[j]), y - setpoint
        if response is not None:
            response.inputs[j], error = innovation, response.outputs[j] + innovation
        size, limit = abs(error), self._error_limit
        typical = _median(size, self._last, self._before)  # blind to a spike
        self._last, self._before = size, self._last
        if self._young and self._surge.size == inf:
            typical = inf  # the gain went in amid a swing, so its error only seems to grow from nothing
        grows = self._growth.symptom(typical, (EXPLORING_MARGIN if exploring else 1) * limit + self._move)
        cycle, noise = self.cycle, TURN * self._plan.noise_band
        cycle.effort.add(tick.sample)
        cycle.unexplained.add(error)
        travel = 0.0 if exploring else cycle.effort.size
        urgent = saturated and travel > WIDE_TRAVEL and tick.fallback is not None  # else haste saves nothing
        surges = self._surge.exceeds(innovation, urgent, FOLLOWING * self._move) and travel > LEAST_TRAVEL
        if cycle.ended(y, setpoint, noise, saturated):
            self._was_wide = cycle.effort.size > WIDE_TRAVEL
            marked = cycle.growing or cycle.clipped > 0 or self._was_wide
            counts = marked and cycle.unexplained.size > (noise if cycle.hard else limit)
            bang_bang = cycle.hard and cycle.effort.size > FULL_TRAVEL
            counts = counts and cycle.ticks < self._longest_cycle and not exploring
            cycle.counts(counts, bang_bang, urgent=self._was_wide and tick.fallback is not None)
        up = self._upper.excursion(y, setpoint, self._envelope, tick.governor is not None)
        down = self._lower.excursion(y, setpoint, self._envelope, tick.governor is not None)
        way = up if up < down else down
        # A fallback would finish the push under way, so it waits while that is up to a nearer limit.
        lasts = cycle.lasts and not (cycle.rising and self._plan.high - setpoint < setpoint - self._plan.low)
        self.is_lively = surges or (lasts and self._was_wide)
        if way < inf and (saturated or size > UNEXPLAINED_SHARE * way):
            return "is about to cross its limit, which the model did not predict"
        return LASTING if surges or lasts else grows

    def _note(self, innovation: float) -> float:
        """A steady load leaves a steady innovation, which is no news."""
        if self._young:
            self._young -= 1
            self._standing = innovation if self._standing == inf else self._standing
            if abs(innovation - self._standing) > self._plan.innovation_limit:
                self._surge.size = inf  # this stroke began unseen
                if (innovation - self._standing / 2) * self._standing < 0:  # that was the crest of a swing
                    self._envelope.add(abs(self._standing))
                    self._standing = 0.0
        innovation -= self._standing
        miss = abs(innovation - self._innovation_mean)
        self._innovation_mean += (innovation - self._innovation_mean) / (self._settling + DRIFT_BLOCK)
        self._envelope.add(miss)
        self.uneasy = UNEASY_TICKS if miss > self._plan.innovation_limit else self.uneasy - 1
        return innovation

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
        if self._move < plan.innovation_limit * 1e-3:
            self._move = 0.0
        room = plan.high - setpoint if plan.high - setpoint < setpoint - plan.low else setpoint - plan.low
        limit = ERROR_ROOM * room if ERROR_ROOM * room < plan.spread else plan.spread
        self._error_limit = limit if limit > ERROR_BANDS * plan.noise_band else ERROR_BANDS * plan.noise_band


def _median(a: float, b: float, c: float) -> float:
    if a > b:
        a, b = b, a
    return a if c < a else b if c > b else c
