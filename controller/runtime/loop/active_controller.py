"""The loop's side of the gains: which law drives, with what ξ, under which monitor and guard."""

from dataclasses import dataclass, replace
from math import nan
from typing import NamedTuple

import numpy as np

from controller.core.controller import Controller, Tracking
from controller.core.excitation import Exploration
from controller.core.governor import Governor
from controller.core.guard.guard import Guard
from controller.core.monitor.monitor import Finding, Monitor
from controller.core.prepared import PreparedInput
from controller.core.script import Script, ScriptPlan
from controller.core.tick import Tick
from controller.model.gain import same_internal_model
from controller.runtime.ipc.messages import FOREVER, Configure, Drive, Explore, Law, Move, StageEnded, Warmed
from controller.runtime.ipc.ring import Ring
from protocol.arrays import Array
from protocol.errors import Refusal

OVERFLOW = "the controller's state η or its input u is no longer finite. Check the gain."


class Alarm(NamedTuple):
    """With a `fault`, the plant must be made safe. With a `finding` alone, the fallback is to take over."""

    fault: str | None
    finding: str | None = None
    guard: Guard | None = None  # if a sensor or an actuator is blamed


@dataclass(slots=True)
class _Running:
    law: Law
    controller: Controller
    monitor: Monitor | None
    governor: Governor | None


class ActiveController:
    """Exists from arming until a stop or a fault, so no state outlives either."""

    def __init__(self, rig: Configure, ring: Ring, arm: Drive, failed: Guard | None = None) -> None:
        """`failed` is the guard that ended the arming before this one."""
        self._rig, self._ring = rig, ring
        self._guard: Guard | None = None
        self._unplaced: list[tuple[Controller, Warmed]] = []  # each gets its η from the first sample
        self._no_setpoint, self._held = [nan] * len(rig.limits.y_min), rig.limits.roles.held
        self._unmade: Move | None = None  # it sets out from the first sample
        self.exploration = 0  # its number; 0 without ξ
        self.explored = 0  # its samples so far
        self.pause_after = FOREVER
        self.script: Script | None = None
        self._gives_way = self._told_finished = self._told_tripped = False
        self._active, self._fallback = self._laws(arm, [])
        self.tick = Tick(rig.limits, self._active.controller)
        self.prepared = PreparedInput(self.tick)
        self._change(arm, self._active, self._fallback)
        if self._guard and (failed or self._active.law.drivers):
            self._guard.put_on_probation(failed)
        # A start gain's η belongs to the first input it drives, so it must not see the sample before.
        self.waiting = arm.row is None and not self._blind

    @property
    def _blind(self) -> bool:
        """Whether the law has yet to learn where the plant is. Its input is the safe one until then."""
        return any(controller is self._active.controller for controller, _ in self._unplaced)

    @property
    def excitation_scale(self) -> float:
        return self.tick.exploration.scale if self.tick.exploration else 1.0

    @property
    def pauses(self) -> bool:
        """In lockstep: whether the learner must speak before the next tick."""
        return self.explored >= self.pause_after or (self.script is not None and self.script.finished)

    @property
    def reference(self) -> list[float]:
        """With NaN for each output that is not held."""
        if not self._active.controller.tracks:
            return self._no_setpoint
        values: list[float] = self.tick.reference.value.tolist()
        if len(values) == len(self._no_setpoint):
            return values
        by_output = dict(zip(self._held, values, strict=True))
        return [by_output.get(j, nan) for j in range(len(self._no_setpoint))]

    @property
    def manual(self) -> bool:
        return self._active.law.manual

    @property
    def feedback_demand(self) -> list[float] | None:
        """The input before its limits, if feedback alone sets it."""
        return None if self._active.law.drivers is None or self.tick.exploration else self.tick.demand

    @property
    def predicted(self) -> memoryview | None:
        """The sample that is on its way, by the best model there is."""
        if self._unplaced:
            return None
        if self._active.law.start.gain.plant:
            return self._active.controller.predicted
        return self._guard.predictor.predicted if self._guard and self._guard.predictor else None

    @property
    def lagless(self) -> tuple[int, ...]:
        return self._guard.lagless if self._guard else ()

    # Each tick

    def prepare(self, low: list[float], high: list[float]) -> bool:
        """Whether `prepared` may answer the next sample, ahead of the monitor and the guard."""
        monitor = self._active.monitor
        unsure = self.waiting or self._unplaced or (monitor is not None and monitor.uneasy)
        return not unsure and self.prepared.prepare(low, high)

    def absorb(self, measured: bool) -> Alarm | None:
        """Judge `tick.sample`, advance every η by it, and work out `tick.u`."""
        tick, active, guard = self.tick, self._active, self._guard
        if self._unplaced:
            if not measured:
                return None
            self._place()
        if guard is not None and (
            cause := guard.update(tick, active.law.drivers, active.law.manual, measured)
        ):
            return Alarm(cause, None, guard)
        finding = active.monitor.update(tick) if active.monitor is not None and measured else None
        if not tick.step():
            return Alarm(OVERFLOW)
        tick.settle()
        return None if finding is None else self._alarm(finding)

    def _place(self) -> None:
        for controller, start in self._unplaced:
            y, schedule = np.array(self.tick.y), start.gain.schedule
            controller.start_from(
                schedule.state_at_rest(y) if schedule else start.at_rest @ (y - start.gain.y0)
            )
        self._unplaced.clear()
        self.tick.govern_anew()
        if self._unmade:
            self._move(self._unmade, np.array(self.tick.y))

    def _alarm(self, finding: Finding) -> Alarm:
        reason = f"output {self._rig.limits.names.output(finding.output)} {finding.symptom}"
        if self._guard is not None and not finding.is_lively and self._guard.doubts(finding.output):
            return Alarm(
                f"{reason}, and it does not answer its input, so no other gain may rely on it. "
                "Check that the sensor is in place and that the actuator has power.",
                reason,
                self._guard,
            )
        if self._fallback is None:
            return Alarm(
                f"{reason}. The gain was taken out, and no sound one is left. Check the sensor and the "
                "actuator. If the plant has changed, learn again; if a PID is too fierce, lower its gains.",
                reason,
            )
        return Alarm(None, reason)

    # Changes. After one, call `command`.

    def command(self) -> bool:
        """Work out `tick.u` anew. False if it is not finite."""
        return self._blind or self.tick.command()

    def continue_from(self, before: "ActiveController") -> None:
        """Keep to the rate limit, from the input that the plant has."""
        tick = self.tick
        tick.u[:], tick.low[:], tick.high[:] = before.tick.u, before.tick.low, before.tick.high

    def fall_back(self) -> None:
        assert self._fallback
        self._change(Drive(None, self._fallback.law.serial, explore=Explore(None)), self._fallback, None)

    def end_stage(self, k: int) -> StageEnded | None:
        """What is new of the script, having put the fallback in if need be."""
        assert self.script
        tripped = self.script.tripped
        if self.script.passes:
            if self.script.finished:
                self.explore(Explore(None))
            return None
        if not self.script.finished or (self._told_finished and self._told_tripped == tripped):
            return None
        self._told_finished, self._told_tripped = True, tripped
        if gives_way := tripped and self._gives_way:
            assert self._fallback
            self._change(Drive(None, self._fallback.law.serial), self._fallback, None)
        if self.script.escaped and self._active.law.drivers is None:
            self.tick.lift_rate_limit()  # with no feedback, what follows is the safe input
        return StageEnded(k, tripped, gives_way)

    def drive(self, command: Drive) -> None:
        """Does all of it, or raises Refusal and does none."""
        if command.replaces != self._active.law.serial:
            raise Refusal("the monitor changed the gain meanwhile. Look at the status, then try again.")
        self._change(command, *self._laws(command, [self._active, self._fallback]))

    def _change(self, command: Drive, active: _Running, fallback: _Running | None) -> None:
        rig, tick = self._rig, self.tick
        if guarding := command.guard:
            predictor = self._warm(guarding.predictor, None, command.row, []) if guarding.predictor else None
            before, self._guard = self._guard, Guard(guarding.plan, rig.limits, predictor)
            if before:
                self._guard.take_over_from(before)
        if active is not self._active:
            self.waiting = False
        resting_at = None if tick.active.tracks else np.array(tick.active.target)
        self._active, self._fallback = active, fallback
        tick.swap(
            active.controller, fallback.controller if fallback else None, command.blend, active.governor
        )
        if (move := command.move) and (self._unmade or (move.from_output and command.row is None)):
            self._unmade = replace(move, from_output=True)
        elif move:
            latest = np.array(self._ring.sample(self._ring.written - 1)[len(tick.u) :])
            self._move(move, latest, resting_at)
        if command.explore:
            self.explore(command.explore)

    def _move(self, move: Move, y: Array, resting_at: Array | None = None) -> None:
        """`y` is the latest sample. `resting_at` stands for the reference under a gain that had none."""
        route, start, self._unmade = move.route, move.start, None
        if start is None:
            outputs, turns = y if move.from_output else resting_at, self._rig.limits.of_held.turns
            start = np.array(self.tick.reference.sent) if outputs is None else outputs[self._held]
            start += turns(start, y[self._held])  # turns that the plant has fallen behind are written off
            route = replace(route, points=route.points + turns(route.points[0], start))
        self.tick.move(route, start)

    def explore(self, command: Explore) -> None:
        limits, plan = self._rig.limits, command.plan
        if self._guard and plan and command.number != self.exploration:
            self._guard.require_proof()
        if isinstance(plan, ScriptPlan):
            self.script = Script(plan)
            self.tick.explore(self.script)
        else:
            self.script = None
            moved = np.isin(np.arange(len(limits.y_min)), limits.roles.fed_back)
            low, high = np.where(moved, [limits.y_min, limits.y_max], [[-np.inf], [np.inf]])
            self.tick.explore(Exploration(plan, low, high) if plan else None)
        self._gives_way, self._told_finished, self._told_tripped = command.gives_way, False, False
        self.exploration, self.explored, self.pause_after = command.number, 0, command.pause_after

    def _laws(self, command: Drive, present: list[_Running | None]) -> tuple[_Running, _Running | None]:
        running = [slot for slot in present if slot]

        def started(law: Law | int) -> _Running:
            if isinstance(law, int):
                return next(slot for slot in running if slot.law.serial == law)
            twins = running if running and not self.waiting and not self._unplaced else []
            controller = self._warm(law.start, law.tracking, command.row, twins)
            monitor = Monitor(law.monitor, self._rig.limits, self._rig.left_running) if law.monitor else None
            governor = Governor(law.governor, controller) if law.governor else None
            return _Running(law, controller, monitor, governor)

        return started(command.law), None if command.fallback is None else started(command.fallback)

    def _warm(
        self, start: Warmed, tracking: Tracking | None, row: int | None, running: list[_Running]
    ) -> Controller:
        """A controller whose η has been brought up to this very tick."""
        for slot in running:
            if start.carries_on and same_internal_model(slot.law.start.gain, start.gain):
                return _finite(Controller(start.gain, slot.controller.eta, tracking))
        controller = Controller(start.gain, start.eta, tracking)
        if start.at_rest is not None:
            self._unplaced.append((controller, start))
        elif row is not None:
            if self._ring.written - row >= self._ring.capacity:
                raise Refusal("the supervisor has fallen too far behind to warm the gain. Try again.")
            for index in range(row, self._ring.written):
                u, y = np.split(np.array(self._ring.sample(index)), [start.gain.inputs])
                controller.observe(np.append(start.given(u), y).data)
        return _finite(controller)


def _finite(controller: Controller) -> Controller:
    if not np.isfinite(controller.demand).all():
        raise Refusal("the gain's state overflows on the recent samples. Check its scale.")
    return controller
