"""The run's log. Nothing here waits for the disk."""

import time
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from controller.runtime.supervisor.journal.log_parts import LogParts
from controller.runtime.supervisor.worker import Worker
from protocol.rig import Rig
from protocol.runlog import RunLogWriter, TickRow

FLUSH_EVERY = 0.05  # seconds
MAX_WAITING_TICKS = 200_000
BEFORE_INCIDENT = 2000  # ticks that are written even to a disk that is short of room
AFTER_INCIDENT = 200  # likewise, and these stay in the incident's part
_SLICE = 256  # ticks between two looks at the part's size
_DROPS_EVERY = 10.0  # seconds

Event = tuple[str, int, dict[str, Any]]  # topic, time, message


class Recorder:
    """The supervisor hands over; a thread writes. Each counter has one of the two as its only writer."""

    def __init__(self, rig: Rig, header: dict[str, Any], stem: Path) -> None:
        self._rig, self._header, self._folder = rig, header, stem.parent
        # Taken once, so that a step of the wall clock cannot reorder the log or part events from ticks.
        self.epoch_ns = time.time_ns() - time.monotonic_ns()
        self._parts = LogParts(stem, rig.file.log, self._begin_part)
        self._ticks: list[TickRow] = []
        self._events: list[Event] = []
        self._flushed = self._drops_logged_at = 0.0
        self._handed = self._handled = self._never_handed = 0
        self._drop_cause = ""
        # The thread's own:
        self._waiting: deque[Event] = deque(maxlen=10_000)
        self._standing: dict[str, dict[str, Any]] = {}  # the latest of some topics, to begin each part
        self._unwritten: deque[TickRow] = deque(maxlen=BEFORE_INCIDENT)  # for want of room
        self._never_written = self._drops_logged = self._incident_ticks = self._k = 0
        self._part_began = self._now()
        self._log_problem: str | None = None
        self._log = Worker(10_000)
        self._log.offer(partial(self._write, [], []))

    @property
    def path(self) -> Path | None:
        return self._parts.path

    @property
    def dropped(self) -> int:
        return self._never_handed + self._never_written

    @property
    def problem(self) -> str | None:
        stuck = "the disk does not answer, so the log is falling behind" if self._log.stuck else None
        return stuck or self._log_problem

    @property
    def backlog(self) -> int:
        """Ticks on their way to a disk that is taking them."""
        return 0 if self._log.stuck else self._handed - self._handled

    def _now(self) -> int:
        return self.epoch_ns + time.monotonic_ns()

    def ticks(self, rows: list[TickRow]) -> None:
        self._ticks += rows

    def event(self, topic: str, message: dict[str, Any]) -> None:
        self._events.append((topic, self._now(), message))

    def drop(self, count: int, cause: str) -> None:
        self._never_handed += count
        self._drop_cause = cause

    def turn(self) -> None:
        now = time.monotonic()
        if now - self._flushed < FLUSH_EVERY:
            return
        self._flushed, rows, self._ticks = now, self._ticks, []
        write = partial(self._write, rows.copy(), self._events)
        if self._handed - self._handled < MAX_WAITING_TICKS and self._log.offer(write):
            self._handed, self._events = self._handed + len(rows), []
        else:
            del self._events[:-1000]
            self.drop(len(rows), "the disk was too slow")

    def close(self) -> None:
        self._log.close(self._finish)

    # On the thread

    def _begin_part(self, file: BinaryIO) -> RunLogWriter:
        writer = RunLogWriter(file, self._rig.text, self._header, self._part_began, self._folder)
        for topic, message in self._standing.items():
            writer.event(topic, self._part_began, message)
        return writer

    def _write(self, rows: list[TickRow], events: list[Event]) -> None:
        self._waiting += events
        count = len(rows)
        try:
            self._parts.writer()
            has_room = self._parts.make_room()
            while True:
                self._write_slice(rows, has_room)
                if not rows:
                    break
            self._parts.writer().flush()
            least = self._rig.file.log.min_free_megabytes
            short = f"the disk is nearly full, with less than log.min_free_megabytes = {least:g}. Make room."
            self._log_problem = None if has_room else short
        except OSError as error:
            self._log_problem = (
                f"cannot write the log in {self._folder}: {error.strerror}. Make room, or move log.directory."
            )
            self._hold_back(rows)
        self._drop_cause = self._log_problem or self._drop_cause
        self._handled += count

    def _write_slice(self, rows: list[TickRow], has_room: bool) -> None:
        """Take the first ticks out of `rows`, and write them with the events that came by then."""
        ticks, last = rows[:_SLICE], len(rows) <= _SLICE
        if ticks and has_room and self._parts.is_full and self._incident_ticks <= 0:
            self._parts.finish()
            self._part_began = ticks[0][0]
            self._parts.writer()
            self._parts.make_room()
        writer = self._parts.writer()
        while self._waiting and (last or self._waiting[0][2]["k"] <= ticks[-1][1]):
            self._write_event(writer, self._waiting[0], has_room)
            self._waiting.popleft()
        if has_room or self._incident_ticks > 0:
            lead_up = self._unwritten if self._incident_ticks > 0 else ()
            writer.ticks([*lead_up, *ticks])
            self._never_written -= len(lead_up)
            self._unwritten.clear()
        else:
            self._hold_back(ticks)
        del rows[:_SLICE]
        self._k = ticks[-1][1] if ticks else self._k
        self._incident_ticks -= len(ticks)
        if has_room or time.monotonic() - self._drops_logged_at > _DROPS_EVERY:
            self._log_drops(writer)  # a killed run's log, too, should own up to them
        if rows:
            writer.flush()

    def _write_event(self, writer: RunLogWriter, event: Event, has_room: bool) -> None:
        topic, time_ns, message = event
        endless = topic in ("/status", "/limit", "/health") or message.get("source") == "setpoint"
        if has_room or not endless:
            writer.event(topic, time_ns, message)
        if topic in ("/state", "/gain", "/limit", "/health"):
            self._standing[topic] = message
        if message.get("state") == "fault" or message.get("source") == "watch":
            self._parts.mark_incident()
            self._incident_ticks = AFTER_INCIDENT + _SLICE

    def _hold_back(self, ticks: list[TickRow]) -> None:
        self._unwritten += ticks
        self._never_written += len(ticks)

    def _log_drops(self, writer: RunLogWriter) -> None:
        dropped = self.dropped - len(self._unwritten)
        if dropped > self._drops_logged:
            message = {"k": self._k, "count": dropped - self._drops_logged, "cause": self._drop_cause}
            writer.event("/dropped", self._now(), message)
            self._drops_logged, self._drops_logged_at = dropped, time.monotonic()

    def _finish(self) -> None:
        self._write(self._ticks, self._events)
        self._unwritten.clear()
        with suppress(OSError):
            self._log_drops(self._parts.writer())
            self._parts.finish()
