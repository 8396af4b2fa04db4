"""The switch between the controller and the safe input, and the fault that latches it."""

from collections.abc import Callable
from time import monotonic

from controller.core.guard.guard import Guard
from controller.core.prepared import PreparedInput
from controller.core.stepped import SteppedInputs
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.channel import Channel
from controller.runtime.ipc.ring import Ring
from controller.runtime.loop.active_controller import OVERFLOW, ActiveController
from controller.runtime.loop.connection import Connection
from protocol.errors import Refusal

LOCKSTEP_GRACE = 0.5  # the longest that the news of a fault waits for a plant in lockstep


class Switch:
    def __init__(
        self, setup: m.Setup, connection: Connection, channel: Channel, k: Callable[[], int]
    ) -> None:
        """`k` gives the next input's number."""
        self._connection, self._channel, self._k = connection, channel, k
        self._lockstep, self.u_safe = setup.link.lockstep, list(setup.link.u_safe)
        self.active: ActiveController | None = None  # None: the safe input
        self.prepared: PreparedInput | None = None  # good for the next sample, until anything changes
        self.stepped: SteppedInputs | None = None
        self.failed_guard: Guard | None = None
        self.faulted = setup.replacement
        self.within_limits = self.just_stopped = False
        self._untold: m.Faulted | None = None
        self._tell_by = 0.0

    def input(self) -> list[float]:
        """Call once for each that is sent."""
        if self.active is None:
            if self.stepped is not None:
                self.stepped.rest()
            return self.u_safe
        u = self.active.tick.u
        return u if self.stepped is None else self.stepped.levels_for(u, self.active.feedback_demand)

    def make_safe(self) -> None:
        self.just_stopped |= self.active is not None
        self.active = self.prepared = None
        if self.stepped is not None:
            self.stepped.rest(ticks=0.0)
        self._connection.stop()

    def fault(self, cause: str, finding: str | None = None, lasts: bool = False) -> None:
        if self.faulted:
            return
        self.faulted, self.within_limits = True, False
        self.make_safe()
        self._untold = m.Faulted(self._k(), cause, finding, lasts)
        self._tell_by = monotonic() + LOCKSTEP_GRACE
        if not self._lockstep:
            self.tell_fault()

    def tell_fault(self, now: float | None = None) -> None:
        """In lockstep a plant acts only when it is served, so the news waits for its safe sample.

        Given the time, it is told only if it has waited too long.
        """
        if self._untold and (now is None or now > self._tell_by):
            self._channel.send(self._untold)
            self._untold = None

    def drive(self, command: m.Drive, rig: m.Configure, ring: Ring) -> None:
        """Does all of it, or raises Refusal and does none."""
        if self.faulted:
            raise Refusal("a fault came first. See the status.")
        if command.replaces is None:
            before, self.active = self.active, ActiveController(rig, ring, command, self.failed_guard)
            if before:
                self.active.continue_from(before)
        elif self.active is None:
            raise Refusal("the loop is not armed")
        else:
            self.active.drive(command)
        self.recommand(self.active)

    def recommand(self, active: ActiveController) -> None:
        self.prepared = None
        if not active.command():
            self.fault(OVERFLOW)
