"""The run's files: the log, and a gain file for each accepted gain. Nothing here waits for the disk."""

import itertools
import os
import shutil
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from controller.runtime.supervisor.worker import Worker
from protocol.errors import BadInput
from protocol.gain import Gain, save_gain
from protocol.rig import Rig
from protocol.runlog import RunLogWriter, TickRow

FLUSH_EVERY = 0.05
MAX_WAITING_TICKS = 200_000
_MEGABYTE = 10**6
_EVENT_ROOM = 0.05  # of max_megabytes, kept for the states and gains that come after the last tick


class Recorder:
    """The supervisor hands over; a thread writes. Each counter has one of the two as its only writer."""

    def __init__(self, rig: Rig, header: dict[str, Any]) -> None:
        self._rig, self._header, self._table = rig, header, rig.file.log
        self._folder = rig.locate(self._table.directory or os.environ.get("ETALOOP_LOG_DIR") or "runs")
        self._stem = f"{rig.path.stem}-{time.strftime('%Y%m%d-%H%M%S')}"
        self.latest_gain = self._folder / f"{rig.path.stem}-latest-gain.json"
        self.path: Path | None = None
        self._file: BinaryIO | None = None
        self._writer: RunLogWriter | None = None
        self._ticks: list[TickRow] = []
        self._events: deque[tuple[str, int, dict[str, Any]]] = deque(maxlen=1000)
        self._flushed = self._drops_logged_at = 0.0
        self._handed = self._handled = 0
        self._never_handed = self._never_written = self._drops_logged = 0
        self._drop_cause = ""
        self._k = 0
        self._log_problem: str | None = None
        self._gain_problem: str | None = None
        self._log, self._gains = Worker(10_000), Worker(1000)
        self._log.offer(partial(self._write, []))

    @property
    def dropped(self) -> int:
        return self._never_handed + self._never_written

    @property
    def problem(self) -> str | None:
        stuck = "the disk does not answer, so the log is falling behind" if self._log.stuck else None
        return stuck or self._log_problem or self._gain_problem

    @property
    def backlog(self) -> int:
        """Ticks on their way to a disk that is taking them."""
        return 0 if self._log.stuck else self._handed - self._handled

    def ticks(self, rows: list[TickRow]) -> None:
        self._ticks += rows

    def event(self, topic: str, message: dict[str, Any]) -> None:
        self._events.append((topic, time.time_ns(), message))

    def drop(self, count: int, cause: str) -> None:
        self._never_handed += count
        self._drop_cause = cause

    def turn(self) -> None:
        now = time.monotonic()
        if now - self._flushed < FLUSH_EVERY:
            return
        self._flushed, rows, self._ticks = now, self._ticks, []
        if self._handed - self._handled < MAX_WAITING_TICKS and self._log.offer(partial(self._write, rows)):
            self._handed += len(rows)
        else:
            self.drop(len(rows), "the disk was too slow")

    def keep(self, gain: Gain, k: int | None) -> None:
        """Save the gain as the latest, and with `k` also under a name of its own."""
        self._gains.offer(partial(self._save, gain, k))

    def close(self) -> None:
        self._log.close(self._finish)
        self._gains.close()

    # On the threads

    def _save(self, gain: Gain, k: int | None) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            save_gain(gain, self.latest_gain)
            if k is not None:
                save_gain(gain, self._unused(f"{self._stem}-gain-{k}", ".json", os.path.lexists))
            self._gain_problem = None
        except (OSError, BadInput) as error:
            self._gain_problem = f"the gain was not saved: {error}"

    def _unused(self, stem: str, suffix: str, taken: Callable[[Path], bool]) -> Path:
        names = (f"{stem}-{n}" if n > 1 else stem for n in itertools.count(1))
        return next(path for name in names if not taken(path := self._folder / (name + suffix)))

    def _create(self, path: Path) -> bool:
        """True if the name is taken: another daemon may share the folder."""
        with suppress(FileExistsError):
            self._file = path.open("xb", buffering=0)
            return False
        return True

    def _open(self) -> RunLogWriter:
        if self._file is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            self.path = self._unused(self._stem, ".mcap", self._create)
        assert self._file
        self._file.seek(0)  # an earlier try may have failed halfway
        self._file.truncate()
        return RunLogWriter(self._file, self._rig.text, self._header)

    def _no_room(self, share: float) -> str | None:
        assert self._file
        most, least = self._table.max_megabytes, self._table.min_free_megabytes
        if most and self._file.tell() >= share * most * _MEGABYTE:
            return f"the log has reached log.max_megabytes = {most:g}. Raise it, or start a new run."
        if share < 1 and shutil.disk_usage(self._folder).free < least * _MEGABYTE:
            return f"the disk is nearly full, with less than log.min_free_megabytes = {least:g}. Make room."
        return None

    def _write(self, rows: list[TickRow]) -> None:
        unwritten, self._k = len(rows), rows[-1][1] if rows else self._k
        try:
            writer = self._writer = self._writer or self._open()
            problem = self._no_room(1 - _EVENT_ROOM)
            if problem is None:
                writer.ticks(rows)
                unwritten = 0
            if problem is None or (time.monotonic() - self._drops_logged_at > 10 and not self._no_room(1)):
                self._log_drops(writer)  # a killed run's log, too, should own up to them
            while self._events and not self._no_room(1):
                writer.event(*self._events.popleft())
            writer.flush()
        except OSError as error:
            problem = (
                f"cannot write the log in {self._folder}: {error.strerror}. Make room, or move log.directory."
            )
        self._log_problem = problem
        if unwritten:
            self._never_written += unwritten
            self._drop_cause = problem or ""
        self._handled += len(rows)

    def _log_drops(self, writer: RunLogWriter) -> None:
        dropped = self.dropped
        if dropped > self._drops_logged:
            message = {"k": self._k, "count": dropped - self._drops_logged, "cause": self._drop_cause}
            writer.event("/dropped", time.time_ns(), message)
            self._drops_logged, self._drops_logged_at = dropped, time.monotonic()

    def _finish(self) -> None:
        self._write(self._ticks)
        if self._writer and self._file:
            with suppress(OSError), self._file:
                while self._events:
                    self._writer.event(*self._events.popleft())
                self._log_drops(self._writer)
                self._writer.finish()
                os.fsync(self._file.fileno())
