"""The real-time loop: one exchange with the plant per tick, and the safe input on any doubt.

It touches no disk, takes no lock, collects no garbage, and outside lockstep waits for no other process.
"""

import math
from time import monotonic
from typing import Any

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.channel import Channel
from controller.runtime.ipc.messages import Scheduling
from controller.runtime.ipc.ring import Flag, Ring
from controller.runtime.loop.active_controller import ActiveController
from controller.runtime.loop.deadlines import WINDOW, Deadlines
from controller.runtime.loop.sample_check import SampleCheck
from controller.runtime.loop.sample_stream import COUNTERS, MOST_LATE_IN_A_ROW, SampleStream
from controller.runtime.loop.sleeper import wait_until
from drivers.link import Link, LinkError
from protocol.errors import Refusal

SLICE = 0.02  # the longest that a command waits for the loop's attention
REPORT_EVERY = 0.1
SUPERVISOR_SILENCE = 5.0
LONG_STALL = 3  # missed deadlines in a row that break the record

# Plain ints: arithmetic on an enum costs a microsecond.
_DRIVING, _FAULTED, _BRIDGED, _AFTER_GAP, _STRETCHED, _INVALID = map(int, Flag)


class Finished(Exception):
    """The supervisor has said so, or is gone."""


class Loop:
    def __init__(
        self, link: Link, channel: Channel, memory: int, setup: m.Setup, scheduling: Scheduling
    ) -> None:
        self._link, self._channel, self._memory = link, channel, memory
        self._plan, self._scheduling = setup.realtime, scheduling
        self._period, self._timeout = setup.link.period, setup.link.timeout
        self._lockstep, self._u_safe = setup.link.lockstep, list(setup.link.u_safe)
        self._active: ActiveController | None = None  # None: the safe input
        self._faulted = setup.replacement
        self._linked = self._begun = self._plant_clock = False
        self._counters = dict.fromkeys(COUNTERS, 0)
        self._overruns = self._rows_allowed = 0
        self._deadlines = Deadlines(self._period, 0.0)
        self._stream = SampleStream(link, False, 0, self._counters, self._attend, SLICE)
        self._within_limits = self._reset_asked = False
        self._supervisor_heard = self._reported = monotonic()
        self.interrupted = False  # set by a signal

    def run(self) -> None:
        """Until Finished is raised. The caller then makes the plant safe."""
        while True:
            try:
                self._attend(SLICE)
                if self._begun:
                    self._exchange()
            except LinkError as error:
                self._channel.send(m.Unlinked())
                self._fault(str(error))
                self._answer_reset(str(error))
                self._disconnect()

    # One tick

    def _exchange(self) -> None:
        self._deadlines = Deadlines(self._period, monotonic() + SLICE)
        self._gap, self._lateness = _AFTER_GAP, math.nan
        self._y = [0.0] * len(self._configure.output_names)
        stream = self._stream
        stream.excuse(monotonic() - stream.sent)
        self._await_turn()
        self._in_force = self._send()
        while True:
            k, y, u = stream.next()
            values, flags = self._check.usual(u, y), 0
            if values is None or self._faulted:
                values, flags = self._unusual(k, u, y)
            if self._absorb(values):
                sent = self._send()
                self._record(k, values, flags, stream.sent)
            else:
                self._record(k, values, flags, monotonic())
                if stream.behind:
                    self._attend(0.0)
                    continue
                self._await_turn()
                sent = self._send()
            self._in_force = sent
            if stream.late_in_a_row >= MOST_LATE_IN_A_ROW and self._plan.max_overruns < WINDOW:
                self._fault(
                    f"too many overruns: the last {MOST_LATE_IN_A_ROW} inputs all came late for the plant's "
                    "clock. Use a longer period, or a faster link."
                )
            self._attend(0.0)

    def _unusual(self, k: int, u: Any, y: Any) -> tuple[list[float], int]:
        """col(u, y) and its flags, for a sample that is lost or suspect, or that comes during a fault."""
        if y is ...:
            self._gap |= _AFTER_GAP
            return self._u + (self._active.guess(self._y) if self._active else self._y), _BRIDGED
        values = self._check.numbers(u, y)
        if cause := self._check.not_finite(values):
            self._active = None
            self._link.stop()
            self._record(k, values, _INVALID, math.nan)
            raise LinkError(cause)
        cause = self._check.past_limit(values)
        self._within_limits = cause is None
        if cause:
            self._fault(cause)
        self._answer_reset(cause)
        return values, 0

    def _absorb(self, values: list[float]) -> bool:
        """Step the law. True if its input should go out at once, ahead of all bookkeeping."""
        active = self._active
        if active is None or active.waiting:
            return False
        self._check.store(active.tick.sample, 0, *values)
        if not active.tick.step():
            self._overflowed()
            return False
        if active.uneasy or self._stream.behind:
            return False
        return self._plant_clock or (self._lockstep and self._allowed(active, 1))

    def _send(self) -> tuple[Any, ...]:
        """Send the next input. Returns what the ring is to say about it once its sample has come."""
        active = self._active
        self._stream.send(self._u_safe if active is None else active.tick.u)
        if active is None:
            self._u = self._u_safe
            return _FAULTED * self._faulted, 0, 0, self._lateness, [0.0] * len(self._u)
        self._u, xi = active.tick.u.copy(), active.tick.xi.copy()
        active.tick.prepare()
        return _DRIVING, active.serial, active.exploration, self._lateness, xi

    def _record(self, k: int, values: list[float], flags: int, answered: float) -> None:
        state, serial, exploration, lateness, xi = self._in_force
        measured = not flags
        if measured:
            flags, self._gap, self._y = self._gap, 0, values[len(xi) :]
        arrived = self._stream.arrived
        turnaround = answered - arrived if measured else math.nan
        self._ring.write(
            k, int(arrived * 1e9), state | flags, serial, exploration, lateness, turnaround, *values, *xi
        )
        active = self._active
        if active is None or active.waiting:
            return
        active.explored += measured and exploration == active.exploration
        if reason := active.settle(measured):
            self._channel.send(m.RolledBack(self._stream.k, reason))
            self._recommand(active)

    # Waiting

    def _allowed(self, active: ActiveController | None, unrecorded: int = 0) -> bool:
        return self._ring.written + unrecorded < self._rows_allowed and (
            active is None or active.explored + unrecorded < active.pause_after
        )

    def _await_turn(self) -> None:
        began = monotonic()
        if self._lockstep:
            if self._active is None:
                self._attend(min(self._period, 0.01))  # nothing to hurry for
            elif not self._allowed(self._active):
                self._report(began)
            while not self._allowed(self._active):
                self._attend(SLICE)
        elif not self._plant_clock:
            self._await_deadline(self._deadlines.next(began))
        self._stream.excuse(monotonic() - began)
        if self._active is not None:
            self._active.waiting = False

    def _await_deadline(self, deadline: float) -> None:
        deadlines = self._deadlines
        if deadlines.skipped:
            self._overruns += deadlines.skipped
            if deadlines.recent_overruns > self._plan.max_overruns:
                self._fault(
                    f"too many overruns: {deadlines.recent_overruns} of the last {WINDOW} ticks missed their "
                    "deadline. Use a longer period; `etaloop bench` shows what this machine can hold."
                )
        now = wait_until(deadline, min(self._plan.spin, self._period / 3), self._attend, SLICE)
        self._lateness = now - deadline
        if self._lateness > self._timeout:
            raise LinkError(f"the loop was frozen for {self._lateness:.2f} s, longer than the timeout")
        if deadlines.skipped >= LONG_STALL:
            self._gap |= _STRETCHED
        deadlines.met(now)

    # Faults

    def _fault(self, cause: str) -> None:
        if self._faulted:
            return
        self._active, self._faulted, self._within_limits = None, True, False
        self._link.stop()
        self._channel.send(m.Faulted(self._stream.k, cause))

    def _overflowed(self) -> None:
        self._fault("the controller's state η or its input u is no longer finite. Check the gain.")

    def _answer_reset(self, objection: str | None) -> None:
        if not self._reset_asked:
            return
        self._reset_asked, self._faulted = False, objection is not None
        self._deadlines.forgive()
        self._stream.late_in_a_row = 0
        self._channel.send(m.StillFaulted(objection) if objection else m.Cleared(self._stream.k))

    def _disconnect(self) -> None:
        self._link.stop()
        self._link.close()
        self._linked = self._begun = self._within_limits = False
        self._active = None

    # Commands

    def _attend(self, timeout: float) -> None:
        """Take the supervisor's commands, and give it a sign of life."""
        commands = self._channel.receive(timeout)
        for command in commands:
            self._obey(command)
        now = monotonic()
        if self._channel.closed or self.interrupted:
            raise Finished
        if commands:
            self._supervisor_heard = now
        if now - self._reported > REPORT_EVERY:
            self._report(now)
            if now - self._supervisor_heard > SUPERVISOR_SILENCE and self._active is not None:
                self._fault(f"the supervisor was frozen for over {SUPERVISOR_SILENCE:g} s")

    def _report(self, now: float) -> None:
        self._reported = now
        if not self._channel.backlog:
            scale = self._active.excitation_scale if self._active else 1.0
            counters = self._counters | self._link.counters
            self._channel.send(m.Report(counters, self._overruns, scale, self._scheduling))

    def _obey(self, command: object) -> None:
        match command:
            case m.Allow(rows, explored):
                self._rows_allowed = rows
                if self._active is not None:
                    self._active.pause_after = explored
            case m.Install() | m.Explore() | m.Stop():
                try:
                    self._change(command)
                    self._channel.send(m.Done(self._stream.k))
                except Refusal as refusal:
                    self._channel.send(m.Declined(str(refusal)))
            case m.Reset():
                self._reset_asked = True  # unless it is settled here, the next sample decides
                if self._within_limits or not self._linked:
                    self._answer_reset(None if self._linked else "the link went down. Try again.")
            case m.Connect(patience):
                self._connect(patience)
            case m.Configure(limits, names, row, k):
                self._configure, self._check = command, SampleCheck(limits, names)
                self._ring = Ring(self._memory, len(limits.u_min), len(names))
                self._ring.written, k = row, max(self._stream.k, k)
                self._stream = SampleStream(
                    self._link, self._plant_clock, k, self._counters, self._attend, SLICE
                )
            case m.Begin():
                self._begun = True
            case m.Disconnect():
                self._disconnect()
            case m.Quit():
                raise Finished

    def _change(self, command: m.Install | m.Explore | m.Stop) -> None:
        if isinstance(command, m.Stop):
            self._active = None
            self._link.stop()
        elif self._faulted:
            raise Refusal("a fault came first. See the status.")
        elif isinstance(command, m.Install) and command.replaces is None:
            self._active = ActiveController(self._configure.limits, self._ring, command)
        elif self._active is None:
            raise Refusal("the loop is not armed")
        elif isinstance(command, m.Install):
            self._active.install(command)
        else:
            self._active.explore(command)
        if self._active is not None:
            self._recommand(self._active)

    def _recommand(self, active: ActiveController) -> None:
        if not active.tick.command():
            self._overflowed()

    def _connect(self, patience: float) -> None:
        try:
            plant = self._link.open(patience)
        except LinkError as error:
            self._link.close()
            self._channel.send(m.Unreachable(str(error)))
        else:
            self._linked, self._plant_clock = True, plant.clock == "plant"
            self._channel.send(m.Connected(plant))
