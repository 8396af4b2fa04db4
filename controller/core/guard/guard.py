"""The guard: a frozen or detached sensor, or an input with no effect, is a fault in every mode.

Its rules have a module each: frozen, dose, stalled, unconfirmed and contradicted. It outlives swaps and
setpoints. `update` allocates nothing until it has a cause to give.
"""

from copy import copy
from math import nan

import numpy as np

from controller.core.controller import Controller
from controller.core.guard.channel import Channel
from controller.core.guard.contradicted import Contradicted
from controller.core.guard.dose import Dose
from controller.core.guard.drive import Drive
from controller.core.guard.frozen import Frozen
from controller.core.guard.liveliness import Liveliness
from controller.core.guard.plan import GuardPlan
from controller.core.guard.stalled import Stalled
from controller.core.guard.unconfirmed import NEARING, Unconfirmed
from controller.core.limits import Limits
from controller.core.linear_filter import WHOLE, doubles
from controller.core.tick import Tick

LOAD_MEMORY = 64.0  # ticks over which the innovation is averaged


class Guard:
    """`predictor` runs the plan's model."""

    def __init__(self, plan: GuardPlan, limits: Limits, predictor: Controller | None) -> None:
        breakaway = plan.model.breakaway if plan.model else 0 * limits.u_min
        facts, roles = np.column_stack([limits.u_min, limits.u_max, limits.u_safe, breakaway]), limits.roles
        self._drives = [Drive(*row) for row in facts.tolist()]
        channels = (Channel(plan, j, roles.held, self._drives) for j in roles.fed_back)
        self._watches = [_Watch(channel, limits.names.output(channel.index)) for channel in channels]
        self.predictor, self._measured_loads = predictor, roles.loads
        self._load, self._samples, self._content = doubles(np.zeros(len(roles.names))), 0.0, False
        self._before: Guard | None = None
        self._actuators = list(map(_Actuator, *plan.model.acting, plan.model.u_step)) if plan.model else []
        self._sample = doubles(np.zeros(len(self._drives) + len(roles.names)))  # as the models are given it
        self.lagless = plan.model.lagless if plan.model else ()

    def take_over_from(self, before: "Guard") -> None:
        """For a new model. The old guard knows where the plant was, so it stays until it is content."""
        for watch, old in zip(self._watches, before._watches, strict=True):
            watch.channel.reading = copy(old.channel.reading)
        self._before = before._before or before

    def put_on_probation(self, failed: "Guard | None") -> None:
        """For an arming: a sensor may have come off a heater that is still hot. `failed` ended the last."""
        for watch, old in zip(self._watches, (failed or self)._watches, strict=True):
            watch.unconfirmed.on_probation = bool(failed) or watch.channel.may_be_far
            watch.stalled.pace = old.stalled.pace

    def require_proof(self) -> None:
        """For a new exploration: a model that is fitted to a loose sensor would call it sound."""
        for watch in self._watches:
            watch.channel.require_proof()

    def doubts(self, output: int) -> bool:
        """Whether this output may have stopped answering, though it is too soon to say."""
        doubted = any(watch.is_doubted() for watch in self._watches if watch.channel.index == output)
        return doubted or bool(self._before and self._before.doubts(output))

    def update(self, tick: Tick, drivers: tuple[int, ...] | None, manual: bool, measured: bool) -> str | None:
        """Take the tick's sample. `drivers` has each output's main input, or is None without feedback."""
        if self._before is not None:
            if cause := self._before.update(tick, drivers, manual, measured):
                return cause
            self._before = None if self._before._content else self._before
        i = len(self._drives)
        while i:
            i -= 1
            # A rate limit may hold the input far from what the gain asks for.
            demand = tick.sample[i] if drivers is None and not manual else tick.demand[i]
            self._drives[i].update(demand, tick.low[i], tick.high[i])
        self._content, left = measured, len(self._watches)
        while left and measured:
            left -= 1
            watch = self._watches[left]
            watch.channel.take(tick, drivers, manual)
            if cause := watch.fault():
                return cause
            self._content = self._content and watch.has_answered()
        if self.predictor is not None:
            self._run_models(tick, self.predictor, measured)
        return None

    def _run_models(self, tick: Tick, predictor: Controller, measured: bool) -> None:
        sample, left = self._sample, len(self._actuators)
        sample[WHOLE] = tick.sample
        while left:
            left -= 1
            sample[left] = self._actuators[left].passed_on(sample[left])
        first, left = not self._samples, len(self._measured_loads)
        self._samples += self._samples < LOAD_MEMORY
        while left:
            left -= 1
            j = self._measured_loads[left]
            self._load[j] = tick.y[j] - predictor.predicted[j]
        left = len(self._watches)
        while left:
            left -= 1
            watch = self._watches[left]
            c, j = watch.channel, watch.channel.index
            believed = first or (watch.unconfirmed.believed and watch.contradicted.believed)
            assert c.blind
            if (c.manual or c.unproven) and watch.unconfirmed.side * self._load[j] > 0:
                self._load[j] = 0.0  # an empty tank or a dead band passes for a load that helps the input
            changed = first or (measured and (c.reading.step != 0 or watch.frozen.stuck))
            if believed and changed:  # else it runs on, in case the reading has frozen
                c.blind.restart(predictor, self._load)
            c.blind.advance(sample, changed, believed)
            if measured:  # after the restart, so that a failure's first reading is not taken for a load
                self._load[j] += (tick.y[j] - predictor.predicted[j] - self._load[j]) / self._samples
        predictor.observe(sample)


class _Actuator:
    """What a linear model must be given, for an actuator that is slow or that flattens."""

    def __init__(self, low: float, high: float, step: float) -> None:
        self._low, self._high, self._step, self._at = float(low), float(high), float(step), nan

    def passed_on(self, u: float) -> float:
        least, most = self._at - self._step, self._at + self._step  # at first NaN, which bounds nothing
        self._at = u = least if u < least else most if u > most else u
        return self._low if u < self._low else self._high if u > self._high else u


class _Watch:
    """The rules for one output. One that is not held can only be frozen or contradicted."""

    def __init__(self, channel: Channel, name: str) -> None:
        self.channel, self._name, self._dose, self._liveliness = channel, name, Dose(), Liveliness()
        self.frozen, self.stalled, self.unconfirmed = Frozen(channel), Stalled(channel), Unconfirmed()
        self.contradicted = Contradicted()

    def fault(self) -> str | None:
        c, y = self.channel, self.channel.reading.value
        if why := self.frozen.cause(c):
            return (
                f"the sensor of {self._name} seems frozen: it has read {y:.6g} for {c.reading.held:.0f} "
                f"ticks, and {why}. Check the sensor, and that the input reaches the plant."
            )
        if c.held and (
            why := self._dose.cause(c) or self.stalled.cause(c) or self.unconfirmed.cause(c, self.stalled)
        ):
            return (
                f"output {self._name} does not answer its input: it reads {y:.4g}, and {why}. Check that the "
                "sensor is in place and that the actuator has power. If it is this slow, or such a load is "
                "normal, set a longer limits.response_time."
            ) + " If it is a different rig now, `reset` and then `forget` drop the model." * (why is NEARING)
        if c.facts.cross_checked and (why := self.contradicted.cause(c)):
            return (
                f"output {self._name} does not answer its input: it reads {y:.4g}, and {why}. Check that "
                "each sensor is in place and the actuator has power. If the plant has changed, learn again."
            )
        self._liveliness.note(c, self.stalled.side)
        return None

    def has_answered(self) -> bool:
        c = self.channel
        if not c.held:  # it may rightly stay still for ever
            return not self.contradicted.far
        believed = self.stalled.progress if c.blind is None else self.unconfirmed.believed
        return believed and c.reading.step != 0 and not c.unproven

    def is_doubted(self) -> bool:
        c, stalled = self.channel, self.stalled
        error = abs(c.target - c.reading.value)
        stalls = stalled.straining and not stalled.progress
        lags = stalls if c.blind is None else self.unconfirmed.behind > error / 2
        return self.contradicted.doubted or (lags and not self._liveliness.shown)
