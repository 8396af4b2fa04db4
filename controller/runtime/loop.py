"""The real-time loop: one exchange with the plant per tick, and the safe input on any doubt.

It touches no disk, takes no lock, collects no garbage, and outside lockstep waits for no other process.
"""

import math
import time
from time import monotonic
from typing import Any

from controller.runtime import messages as m
from controller.runtime.channel import Channel
from controller.runtime.deadlines import WINDOW, Deadlines
from controller.runtime.pilot import Pilot
from controller.runtime.realtime import Scheduling
from controller.runtime.ring import Flag, Ring
from controller.runtime.sample_check import SampleCheck
from drivers.link import Link, LinkError, Sample
from protocol.errors import Refusal

SLICE = 0.02  # the longest that a command waits for the loop's attention
REPORT_EVERY = 0.1
SUPERVISOR_SILENCE = 5.0
LONGEST_GAP = 1000  # samples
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
        self._slice = min(SLICE, self._timeout / 6)
        self._pilot: Pilot | None = None  # None: the safe input
        self._faulted = setup.replacement
        self._linked = self._begun = self._plant_clock = False
        self._counters = dict.fromkeys(("lost", "stale", "late_inputs", "bursts"), 0)
        self._overruns = self._rows_allowed = 0
        self._deadlines = Deadlines(self._period, 0.0)
        self._k = 0  # the next input's number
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
                self._disconnect()

    # One tick

    def _exchange(self) -> None:
        self._deadlines = Deadlines(self._period, monotonic() + SLICE)
        self._awaited: int | None = None  # the next sample's number; a plant's own clock chooses the first
        self._newer: Sample | None = None  # read ahead
        self._gap, self._in_burst = _AFTER_GAP, False
        self._y = [0.0] * len(self._configure.output_names)
        self._lateness, self._heard = math.nan, monotonic()
        self._await_turn()
        self._in_force = self._send()
        while True:
            k, values, flags = self._receive()
            self._absorb(values)
            if self._may_answer_now():
                sent = self._send()
                self._record(k, values, flags, self._sent_at)
            else:
                self._record(k, values, flags, monotonic())
                if self._in_burst:
                    continue
                self._await_turn()
                sent = self._send()
            self._in_force = sent
            self._attend(0.0)

    def _receive(self) -> tuple[int, list[float], int]:
        """The next sample in order, checked; on the host's clock, a stand-in if it does not come."""
        while True:
            sample, self._newer = self._newer or self._link.receive(self._slice), None
            now = self._arrived = monotonic()
            if now - self._heard > self._timeout:
                raise LinkError(self._silence(now))
            if sample is not None:
                k, y, u, input_k = sample
                if k == self._awaited or self._admit(k):
                    break
            elif not self._plant_clock and now - self._sent_at > self._timeout / 3:
                return self._stand_in(self._k - 1)
            self._attend(0.0)
        self._awaited = self._k = k + 1
        self._heard = now
        if input_k < k:
            self._counters["late_inputs"] += 1
        return k, self._check.usual(u, y) or self._unusual(k, u, y), 0

    def _silence(self, now: float) -> str:
        silent = f"{now - self._heard:.2f} s, and the timeout is {self._timeout:g} s"
        if now - max(self._reported, self._sent_at) > self._timeout:
            return f"the loop was frozen for {silent}"
        return f"the plant went silent: no new sample for {silent}. Check that it runs, and the link."

    def _admit(self, k: int) -> bool:
        """Deal with a sample that is not the awaited one. False if it is of no use."""
        if self._awaited is None:
            return True
        if k < self._awaited:
            self._counters["stale"] += 1
            return False
        if k - self._awaited > LONGEST_GAP:
            raise LinkError(f"bad sample: its number jumped from {self._awaited - 1} to {k}")
        for lost in range(self._awaited, k):
            _, values, flags = self._stand_in(lost)
            self._absorb(values)
            self._record(lost, values, flags, math.nan)
        return True

    def _stand_in(self, k: int) -> tuple[int, list[float], int]:
        self._counters["lost"] += 1
        self._awaited = self._k = k + 1
        self._gap = _AFTER_GAP
        return k, self._u + (self._pilot.guess(self._y) if self._pilot else self._y), _BRIDGED

    def _unusual(self, k: int, u: Any, y: Any) -> list[float]:
        values = self._check.numbers(u, y)
        if cause := self._check.not_finite(values):
            self._pilot = None
            self._link.stop()
            self._record(k, values, _INVALID, math.nan)
            raise LinkError(cause)
        if cause := self._check.past_limit(values):
            self._fault(cause)
        return values

    def _absorb(self, values: list[float]) -> None:
        pilot = self._pilot
        if pilot is not None and not pilot.waiting:
            self._check.store(pilot.tick.sample, 0, *values)
            if not pilot.tick.step():
                self._overflowed()

    def _may_answer_now(self) -> bool:
        pilot = self._pilot
        if self._plant_clock:
            # Of a burst, every sample feeds η, and only the newest is answered.
            self._newer = self._link.receive(0.0)
            if self._newer is not None and self._newer[0] < self._k:
                self._counters["stale"] += 1  # a repeat must not cost the real sample its answer
                self._newer = None
            if self._newer is not None:
                self._counters["bursts"] += not self._in_burst
            self._in_burst = self._newer is not None
            if self._in_burst:
                return False
        if pilot is None or pilot.waiting:
            return False
        return self._plant_clock or (self._lockstep and self._allowed(pilot, 1))

    def _send(self) -> tuple[Any, ...]:
        """Send the next input. Returns what the ring is to say about it once its sample has come."""
        pilot = self._pilot
        self._link.send(self._k, self._u_safe if pilot is None else pilot.tick.u)
        self._sent_at = monotonic()
        if not self._plant_clock:
            self._awaited = self._k
        self._k += 1
        if pilot is None:
            self._u = self._u_safe
            return _FAULTED * self._faulted, 0, 0, self._lateness, [0.0] * len(self._u)
        self._u, xi = pilot.tick.u.copy(), pilot.tick.xi.copy()
        pilot.tick.prepare()
        return _DRIVING, pilot.serial, pilot.exploration, self._lateness, xi

    def _record(self, k: int, values: list[float], flags: int, answered: float) -> None:
        state, serial, exploration, lateness, xi = self._in_force
        measured = not flags
        if measured:
            flags, self._gap, self._y = self._gap, 0, values[len(xi) :]
        turnaround = answered - self._arrived if measured else math.nan
        self._ring.write(
            k,
            int(self._arrived * 1e9),
            state | flags,
            serial,
            exploration,
            lateness,
            turnaround,
            *values,
            *xi,
        )
        pilot = self._pilot
        if pilot is None or pilot.waiting:
            return
        pilot.explored += measured and exploration == pilot.exploration
        if reason := pilot.settle(measured):
            self._channel.send(m.RolledBack(self._k, reason))
            self._recommand(pilot)

    # Waiting

    def _allowed(self, pilot: Pilot | None, unrecorded: int = 0) -> bool:
        return self._ring.written + unrecorded < self._rows_allowed and (
            pilot is None or pilot.explored + unrecorded < pilot.pause_after
        )

    def _await_turn(self) -> None:
        began = monotonic()
        if self._lockstep:
            if self._pilot is None:
                self._attend(min(self._period, 0.01))  # nothing to hurry for
            elif not self._allowed(self._pilot):
                self._report(began)
            while not self._allowed(self._pilot):
                self._attend(SLICE)
        elif not self._plant_clock:
            self._await_deadline(self._deadlines.next(began))
        self._heard += monotonic() - began  # a plant that has not been asked is not silent
        if self._pilot is not None:
            self._pilot.waiting = False

    def _await_deadline(self, deadline: float) -> None:
        deadlines = self._deadlines
        if deadlines.skipped:
            self._overruns += deadlines.skipped
            if deadlines.recent_overruns > self._plan.max_overruns:
                self._fault(
                    f"too many overruns: {deadlines.recent_overruns} of the last {WINDOW} ticks missed their "
                    "deadline. Use a longer period; `etaloop bench` shows what this machine can hold."
                )
        wake = deadline - min(self._plan.spin, self._period / 3)
        while (left := wake - monotonic()) > 0.003:
            self._attend(min(left - 0.002, SLICE))
        if left > 0:
            time.sleep(left)
        while (now := monotonic()) < deadline:
            pass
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
        self._pilot, self._faulted = None, True
        self._link.stop()
        self._channel.send(m.Faulted(self._k, cause))

    def _overflowed(self) -> None:
        self._fault("the controller's state η or its input u is no longer finite. Check the gain.")

    def _disconnect(self) -> None:
        self._link.stop()
        self._link.close()
        self._linked = self._begun = False
        self._pilot = None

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
            if now - self._supervisor_heard > SUPERVISOR_SILENCE and self._pilot is not None:
                self._fault(f"the supervisor was frozen for over {SUPERVISOR_SILENCE:g} s")

    def _report(self, now: float) -> None:
        self._reported = now
        if not self._channel.backlog:
            scale = self._pilot.excitation_scale if self._pilot else 1.0
            counters = self._counters | self._link.counters
            self._channel.send(m.Report(counters, self._overruns, scale, self._scheduling))

    def _obey(self, command: object) -> None:
        match command:
            case m.Allow(rows, explored):
                self._rows_allowed = rows
                if self._pilot is not None:
                    self._pilot.pause_after = explored
            case m.Install() | m.Explore() | m.Stop() | m.Reset():
                try:
                    self._change(command)
                    self._channel.send(m.Done(self._k))
                except Refusal as refusal:
                    self._channel.send(m.Declined(str(refusal)))
            case m.Connect(patience):
                self._connect(patience)
            case m.Configure(limits, names, row, k):
                self._configure, self._check = command, SampleCheck(limits, names)
                self._ring = Ring(self._memory, len(limits.u_min), len(names))
                self._ring.written, self._k = row, max(self._k, k)
            case m.Begin():
                self._begun = True
            case m.Disconnect():
                self._disconnect()
            case m.Quit():
                raise Finished

    def _change(self, command: m.Install | m.Explore | m.Stop | m.Reset) -> None:
        if isinstance(command, m.Stop):
            self._pilot = None
            self._link.stop()
        elif isinstance(command, m.Reset):
            if not self._linked:
                raise Refusal("the link is down")
            self._faulted = False
            self._deadlines.forgive()
        elif self._faulted:
            raise Refusal("a fault came first. See the status.")
        elif isinstance(command, m.Install) and command.replaces is None:
            self._pilot = Pilot(self._configure.limits, self._ring, command)
        elif self._pilot is None:
            raise Refusal("the loop is not armed")
        elif isinstance(command, m.Install):
            self._pilot.install(command)
        else:
            self._pilot.explore(command)
        if self._pilot is not None:
            self._recommand(self._pilot)

    def _recommand(self, pilot: Pilot) -> None:
        if not pilot.tick.command():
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
