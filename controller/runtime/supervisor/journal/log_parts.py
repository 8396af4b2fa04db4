"""A run's log as a series of files, each whole by itself, of which the oldest go when room is short."""

import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from protocol.files import numbered_names
from protocol.rig_file import LogTable
from protocol.runlog import RunLogWriter

MEGABYTE = 10**6
LARGEST_PART = 250 * MEGABYTE
PARTS = 8  # in log.max_megabytes


@dataclass
class _Part:
    path: Path
    size: int = 0  # once it is finished
    incident: int = 0  # the number of the latest fault or rollback that it shows, or leads up to


class LogParts:
    """Blocks on the disk, and any method may raise OSError. Deletes only files that it made itself."""

    def __init__(self, stem: Path, table: LogTable, begin: Callable[[BinaryIO], RunLogWriter]) -> None:
        self._stem, self._begin = stem, begin
        self._most = (table.max_megabytes or float("inf")) * MEGABYTE
        self._least_free = table.min_free_megabytes * MEGABYTE
        self._part_size = min(self._most / PARTS, LARGEST_PART)
        self._parts: list[_Part] = []
        self._file: BinaryIO | None = None
        self._writer: RunLogWriter | None = None
        self._made = self._incidents = 0
        self.path: Path | None = None  # of the newest

    def writer(self) -> RunLogWriter:
        if self._writer is None:
            file = self._file = self._file or self._create()
            file.seek(0)  # an earlier try may have failed halfway
            file.truncate()
            self._writer = self._begin(file)
        return self._writer

    def _create(self) -> BinaryIO:
        self._stem.parent.mkdir(parents=True, exist_ok=True)
        stem = f"{self._stem}_{self._made + 1:04}" if self._made else str(self._stem)
        for path in numbered_names(stem, ".mcap"):
            with suppress(FileExistsError):  # another daemon may share the folder
                file = path.open("xb", buffering=0)
                break
        if not self._made:
            self._stem = path.with_suffix("")
        self._made, self.path = self._made + 1, path
        self._parts.append(_Part(path))
        return file

    def mark_incident(self) -> None:
        """Keep this part and the one before it for as long as can be."""
        self._incidents += 1
        for part in self._parts[-2:]:
            part.incident = self._incidents

    @property
    def is_full(self) -> bool:
        return self._writer is not None and self._writer.size >= self._part_size

    def finish(self) -> None:
        """End the newest part. The next `writer` begins another."""
        if self._writer and self._file:
            self._writer.finish()
            file, self._parts[-1].size = self._file, self._file.tell()
            self._writer = self._file = None
            with file:
                os.fsync(file.fileno())

    def make_room(self) -> bool:
        """Delete old parts as needed. False if the disk is short of room all the same."""
        while sum(part.size for part in self._parts) > self._most - self._part_size and self._delete_one():
            pass
        while shutil.disk_usage(self._stem.parent).free < self._least_free:
            if not self._delete_one():
                return False
        return True

    def _delete_one(self) -> bool:
        """The oldest goes first, but any that shows an incident goes last, and the latest incident never."""
        spare = [part for part in self._parts[:-2] if not 0 < part.incident == self._incidents]
        if not spare:
            return False
        oldest = min(spare, key=lambda part: part.incident)
        oldest.path.unlink(missing_ok=True)
        self._parts.remove(oldest)
        return True
