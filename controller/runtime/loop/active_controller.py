"""The loop's side of the gains: which law drives, with what ξ, under which monitor."""

from dataclasses import dataclass

import numpy as np

from controller.core.controller import Controller, doubles
from controller.core.excitation import Exploration
from controller.core.monitor.monitor import Monitor
from controller.core.tick import Limits, Tick
from controller.runtime.ipc.messages import FOREVER, Explore, Install, Law
from controller.runtime.ipc.ring import Ring
from protocol.errors import Refusal
from protocol.gain import same_internal_model


@dataclass(slots=True)
class _Running:
    law: Law
    controller: Controller
    monitor: Monitor | None


class ActiveController:
    """Exists from arming until a stop or a fault, so no state outlives either."""

    def __init__(self, limits: Limits, ring: Ring, arm: Install) -> None:
        self._limits, self._ring = limits, ring
        self._active: _Running
        self._fallback: _Running | None = None
        self._exploration: Exploration | None = None
        self._expected = np.zeros(len(limits.y_min))  # the prediction of the sample that is on its way
        self._expected_view = doubles(self._expected)
        self.exploration = 0  # its number; 0 without ξ
        self.explored = 0  # its samples so far
        self.pause_after = FOREVER
        # A start gain's η belongs to the first input it drives, so it must not see the sample before.
        self.waiting = arm.row is None
        active = self._warm(arm.law, arm.row, [])
        self.tick = Tick(limits, active.controller)
        self._take(active, self._warm(arm.fallback, arm.row, []), 0, arm.explore)

    @property
    def serial(self) -> int:
        return self._active.law.serial

    @property
    def excitation_scale(self) -> float:
        return self._exploration.scale if self._exploration else 1.0

    def install(self, command: Install) -> None:
        if command.replaces != self.serial:
            raise Refusal("the monitor changed the gain meanwhile. Look at the status, then try again.")
        running = [slot for slot in (self._active, self._fallback) if slot and not self.waiting]
        active = self._warm(command.law, command.row, running)
        fallback = self._warm(command.fallback, command.row, running)
        self.waiting = False
        self._take(active, fallback, command.blend, command.explore)

    def _warm(self, law: Law, row: int | None, running: list[_Running]) -> _Running:
        """The law, with its η brought up to this very tick."""
        twins = [slot for slot in running if law.carries_on and same_internal_model(slot.law.gain, law.gain)]
        controller = Controller(law.gain, twins[0].controller.eta if twins else law.eta)
        if row is not None and not twins:
            if self._ring.written - row >= self._ring.capacity:
                raise Refusal(
                    "the supervisor has fallen too far behind the loop to warm the gain. Try again."
                )
            for index in range(row, self._ring.written):
                controller.observe(self._ring.sample(index))
        if not np.isfinite(controller.feedback).all():
            raise Refusal("the gain's state overflows on the recent samples. Check its scale.")
        return _Running(law, controller, Monitor(law.monitor) if law.monitor else None)

    def _take(self, active: _Running, fallback: _Running | None, blend: int, explore: Explore | None) -> None:
        self._active, self._fallback = active, fallback
        self.uneasy = False  # the monitor should see the next sample before it is answered
        self.tick.swap(active.controller, fallback.controller if fallback else None, blend)
        self._expected[:] = active.controller.predicted
        if explore:
            self.explore(explore)

    def explore(self, command: Explore) -> None:
        limits = self._limits
        self._exploration = Exploration(command.plan, limits.y_min, limits.y_max) if command.plan else None
        self.tick.explore(self._exploration)
        self.exploration, self.explored, self.pause_after = command.number, 0, command.pause_after

    def guess(self, last: list[float]) -> list[float]:
        """The best stand-in for a lost output."""
        return self._expected.tolist() if self._active.law.gain.predictor else last

    def settle(self, measured: bool) -> str | None:
        """Finish with the sample. If the monitor objects, put the fallback in and return the reason."""
        tick, monitor = self.tick, self._active.monitor
        tick.settle()
        if monitor and measured and self._fallback:
            reason = monitor.update(tick.y, self._expected, tick.saturated, self.exploration != 0)
            self.uneasy = monitor.uneasy
            if reason:
                self._take(self._fallback, None, 0, Explore(None))
                return reason
        self._expected_view[:] = tick.active.predicted.data
        return None
