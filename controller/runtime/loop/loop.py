"""The real-time loop: one exchange with the plant per tick, and the safe input on any doubt.

It touches no disk, takes no lock, collects no garbage, and outside lockstep waits for no other process.
"""

import math
from time import monotonic
from typing import Any

from controller.core.stepped import SteppedInputs
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.channel import Channel
from controller.runtime.ipc.ring import Ring
from controller.runtime.loop.active_controller import ActiveController
from controller.runtime.loop.connection import Connection
from controller.runtime.loop.deadlines import WINDOW, Deadlines, wait_until
from controller.runtime.loop.pause import Pause
from controller.runtime.loop.row_writer import BRIDGED, INVALID, STRETCHED, RowWriter
from controller.runtime.loop.sample_check import SampleCheck
from controller.runtime.loop.sample_stream import COUNTERS, MOST_LATE_IN_A_ROW, SampleStream
from controller.runtime.loop.switch import Switch
from drivers.link import Link, LinkError
from protocol.errors import Refusal

SLICE = 0.02  # the longest that a command waits for the loop's attention
REPORT_EVERY = 0.1
SUPERVISOR_SILENCE = 5.0
PROMPT = 0.25  # seconds: a safe input waits no longer for its deadline, since its sample confirms a stop
LONG_STALL = 3  # missed deadlines in a row that break the record


class Finished(Exception):
    """The supervisor has said so, or is gone."""


class NotFinite(LinkError):
    """A sample that ends the link, though it is the sensor that has failed."""


class Loop:
    def __init__(
        self, link: Link, channel: Channel, memory: int, setup: m.Setup, scheduling: m.Scheduling
    ) -> None:
        self._link, self._channel, self._memory = link, channel, memory
        self._plan, self._scheduling = setup.realtime, scheduling
        self._period, self._timeout = setup.link.period, setup.link.timeout
        self._lockstep = setup.link.lockstep
        self.connection = Connection(link, channel, left_running=setup.replacement)
        self._switch = Switch(setup, self.connection, channel, lambda: self._stream.k)
        self._begun = self._plant_clock = False
        self._counters = dict.fromkeys(COUNTERS, 0)
        self._overruns = self._rows_allowed = 0
        self._deadlines = Deadlines(self._period, 0.0)
        self._stream = SampleStream(link, False, 0, self._counters, self._attend, SLICE)
        self._pause = Pause(self._period)
        self._reset_asked = False
        self._supervisor_heard = self._reported = monotonic()
        self.interrupted = False  # set by a signal

    def run(self) -> None:
        """Until Finished is raised. The caller then finishes the connection, which makes the plant safe."""
        while True:
            try:
                self._attend(SLICE)
                self.connection.tell()
                if self._begun:
                    self._exchange()
            except LinkError as error:
                self._channel.send(m.Signal.UNLINKED)
                self._switch.fault(str(error), lasts=isinstance(error, NotFinite))
                self._switch.tell_fault()
                self._answer_reset(str(error))
                self._disconnect(failed=True)

    # One tick

    def _exchange(self) -> None:
        self._deadlines = Deadlines(self._period, monotonic() + SLICE)
        stream, pause, switch = self._stream, self._pause, self._switch
        stream.excuse(monotonic() - stream.sent)
        self._await_turn()
        self._send()
        while True:
            k, y, u = stream.next()
            if switch.prepared is not None and stream.on_beat and (answer := switch.prepared.answer(u, y)):
                stream.send(answer)
                pause.take(stream.arrived)
                self._take(k, *self._checked(k, u, y), answered=True)
            else:
                self._switch.tell_fault()
                self._take(k, *self._checked(k, u, y), answered=False)
                if not stream.behind:
                    self._await_turn()
                    self._send()
            if stream.late_in_a_row >= MOST_LATE_IN_A_ROW and self._plan.max_overruns < WINDOW:
                self._switch.fault(
                    f"too many overruns: the last {MOST_LATE_IN_A_ROW} inputs all came late for the plant's "
                    "clock. Use a longer period, or a faster link."
                )
            self._attend(0.0)
            active, check = switch.active, self._check
            if self._may_prepare and active is not None and active.prepare(check.low, check.high):
                switch.prepared = active.prepared
                pause.expect(stream.arrived)

    def _checked(self, k: int, u: Any, y: Any) -> tuple[list[float], int]:
        """col(u, y) and its flags, with stand-ins for what is lost or bad."""
        check, active = self._check, self._switch.active
        predicted = active.predicted if active else None
        if check.unwrapping is not None:
            y = check.unwrapping.unwrapped(y)
        if not self._switch.faulted and (values := check.usual(u, y)) is not None:
            check.accept(values, modelled=predicted is not None)
            return values, 0
        if y is ...:
            check.miss()
            return self._rows.u + check.stand_in(predicted), BRIDGED
        values, bridged, fault = check.judge(
            u, y, predicted, active is not None, active.lagless if active else ()
        )
        if bridged:
            check.miss()
            self._counters["bad_samples"] += 1
            return values, BRIDGED
        if not all(map(math.isfinite, values)):
            self._switch.make_safe()
            self._rows.write(k, values, INVALID, self._stream.arrived, math.nan, None)
            raise NotFinite(str(fault))
        self._switch.within_limits = fault is None
        if fault:
            self._switch.fault(fault, lasts=True)
        else:
            check.accept(values, modelled=predicted is not None)
        self._answer_reset(fault)
        return values, 0

    def _take(self, k: int, values: list[float], flags: int, answered: bool) -> None:
        """All the work on a sample. If it has been `answered`, what is found affects the input after that."""
        active, alarm, self._switch.prepared = self._switch.active, None, None
        if active is not None and not active.waiting:
            self._check.store(active.tick.sample, 0, *values)
            alarm = active.absorb(measured=not flags)
            active.explored += not flags and self._rows.exploration == active.exploration
        stream, angles = self._stream, None if flags else self._check.unwrapping
        ready, readings = stream.sent if answered else monotonic(), angles.readings if angles else None
        self._rows.write(k, values, flags, stream.arrived, ready, readings)
        if answered:
            self._note_sent(self._switch.input())
        if alarm and alarm.fault:
            self._switch.failed_guard = alarm.guard
            self._switch.fault(alarm.fault, alarm.finding, lasts=True)
        elif active and alarm and alarm.finding:
            active.fall_back()
            self._channel.send(m.RolledBack(self._stream.k, alarm.finding))
            self._switch.recommand(active)
        elif active and active.script and (ended := active.end_stage(self._stream.k)):
            self._channel.send(ended)
            self._switch.recommand(active)

    def _send(self) -> None:
        self._stream.send(u := self._switch.input())
        self._note_sent(u)

    def _note_sent(self, u: list[float]) -> None:
        switch = self._switch
        self._rows.sent(u, switch.active, switch.faulted)
        switch.just_stopped = False
        if switch.active is not None:
            switch.active.tick.prepare()

    # Waiting

    def _allowed(self, active: ActiveController | None) -> bool:
        return self._ring.written < self._rows_allowed and (active is None or not active.pauses)

    def _await_turn(self) -> None:
        began = monotonic()
        if self._lockstep:
            if self._switch.active is None:
                self._attend(min(self._period, 0.01))  # nothing to hurry for
            elif not self._allowed(self._switch.active):
                self._report(began)
            while not self._allowed(self._switch.active):
                self._attend(SLICE)
        elif not self._plant_clock:
            self._await_deadline(self._deadlines.next(began))
        self._stream.excuse(monotonic() - began)
        if self._switch.active is not None:
            self._switch.active.waiting = False

    def _await_deadline(self, deadline: float) -> None:
        deadlines = self._deadlines
        if deadlines.skipped:
            self._overruns += deadlines.skipped
            if deadlines.recent_overruns > self._plan.max_overruns:
                self._switch.fault(
                    f"too many overruns: {deadlines.recent_overruns} of the last {WINDOW} ticks missed their "
                    "deadline. Use a longer period; `etaloop bench` shows what this machine can hold."
                )
        while deadline - monotonic() > PROMPT:
            if self._switch.just_stopped:
                deadline, self._rows.gap = monotonic(), self._rows.gap | STRETCHED
                deadlines = self._deadlines = Deadlines(self._period, deadline)
            else:
                self._attend(SLICE)
        now = wait_until(deadline, min(self._plan.spin, self._period / 3), self._attend, SLICE)
        lateness = self._rows.lateness = now - deadline
        if lateness > self._timeout:
            raise LinkError(f"the loop was frozen for {lateness:.2f} s, longer than the timeout")
        if deadlines.skipped >= LONG_STALL:
            self._rows.gap |= STRETCHED
        deadlines.met(now)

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
        self._switch.tell_fault(now)
        if now - self._reported > REPORT_EVERY:
            self._report(now)
            if now - self._supervisor_heard > SUPERVISOR_SILENCE and self._switch.active is not None:
                self._switch.fault(f"the supervisor was frozen for over {SUPERVISOR_SILENCE:g} s")

    def _report(self, now: float) -> None:
        self._reported = now
        if not self._channel.backlog:
            scale = self._switch.active.excitation_scale if self._switch.active else 1.0
            counters = self._counters | self._link.counters
            self._channel.send(m.Report(counters, self._overruns, scale, self._scheduling))

    def _obey(self, command: object) -> None:
        if not isinstance(command, m.Allow):
            self._switch.tell_fault()
        match command:
            case m.Allow(rows, explored):
                self._rows_allowed = rows
                if self._switch.active is not None:
                    self._switch.active.pause_after = explored
            case m.Stop(is_fault):
                self._switch.faulted |= is_fault
                self._switch.make_safe()
                self._channel.send(self._stream.k)
            case m.Drive():
                try:
                    self._switch.drive(command, self._rig, self._ring)
                    self._channel.send(self._stream.k)
                except Refusal as refusal:
                    self._channel.send(refusal)
            case m.Signal.RESET:
                self._reset_asked = True  # unless it is settled here, the next sample decides
                if not self.connection.is_open:
                    self._answer_reset("the link went down. Try again.")
                elif self._switch.within_limits:
                    self._answer_reset(None)
            case m.Connect(patience):
                if plant := self.connection.open(patience):
                    self._plant_clock = plant.clock == "plant"
            case m.Configure():
                self._configure(command)
            case m.Signal.BEGIN:
                self._begun = self.connection.is_open
            case m.Signal.DISCONNECT:
                self._disconnect()
            case m.Signal.QUIT:
                raise Finished

    def _configure(self, rig: m.Configure) -> None:
        inputs, outputs = len(self._switch.u_safe), len(rig.limits.y_min)
        self._rig, self._check = rig, SampleCheck(rig.limits, rig.bad_samples, rig.angles)
        if rig.levels and not self._switch.stepped:
            self._switch.stepped = SteppedInputs(rig.limits, rig.levels)
        self._may_prepare = self._plant_clock and not (rig.angles or rig.levels)
        self._ring = Ring(self._memory, inputs, outputs)
        self._rows = RowWriter(self._ring, self._switch.u_safe, outputs)
        self._ring.written, k = rig.row, max(self._stream.k, rig.k)
        self._stream = SampleStream(self._link, self._plant_clock, k, self._counters, self._attend, SLICE)

    def _answer_reset(self, objection: str | None) -> None:
        if not self._reset_asked:
            return
        self._reset_asked, self._switch.faulted = False, objection is not None
        self._deadlines.forgive()
        self._stream.late_in_a_row = 0
        self._channel.send(LinkError(objection) if objection else m.Cleared(self._stream.k))

    def _disconnect(self, failed: bool = False) -> None:
        self._switch.make_safe()
        self.connection.end(failed)
        self._begun = self._switch.within_limits = False
