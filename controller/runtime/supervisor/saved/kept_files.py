"""Files that a thread keeps up to date, so that a slow or full disk holds nothing up."""

import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from controller.runtime.supervisor.worker import Worker
from protocol.errors import BadInput

RETRY_EVERY = 2.0  # seconds
LONGEST_WAIT = 1.0

Write = Callable[[Path], None]


class KeptFiles:
    def __init__(self) -> None:
        # The supervisor writes the first and the thread the rest. Of many versions only the last is saved.
        self._wanted: dict[Path, Write] = {}
        self._saved: dict[Path, Write] = {}
        self._problems: dict[Path | None, str] = {}
        self._tried_at = 0.0
        self._worker = Worker(1000)

    @property
    def problem(self) -> str | None:
        stuck = "the disk does not answer, so the gain is not saved yet" if self._worker.stuck else None
        return stuck or next(iter(self._problems.copy().values()), None)

    def keep(self, path: Path, write: Write, waits: bool = False) -> None:
        """It is tried until it succeeds, or a newer version comes."""
        self._wanted[path], self._tried_at = partial(write), time.monotonic()
        done = threading.Event()
        self._worker.offer(self._save)
        if waits and not self._worker.stuck and self._worker.offer(done.set):
            done.wait(LONGEST_WAIT)

    def once(self, task: Callable[[], None]) -> None:
        self._worker.offer(partial(self._try, None, task))

    def turn(self) -> None:
        if self._wanted != self._saved.copy() and time.monotonic() - self._tried_at > RETRY_EVERY:
            self._tried_at = time.monotonic()
            self._worker.offer(self._save)

    def close(self) -> None:
        self._worker.close(self._save)

    # On the thread

    def _save(self) -> None:
        for path, write in self._wanted.copy().items():
            if self._saved.get(path) is not write and self._try(path, partial(_in_its_folder, write, path)):
                self._saved[path] = write

    def _try(self, path: Path | None, task: Callable[[], None]) -> bool:
        try:
            task()
        except (OSError, BadInput) as error:
            lost = (
                f"{path.name} was not saved, so a restart would not find it"
                if path
                else "a gain was not saved"
            )
            self._problems[path] = (
                f"{lost}: {str(error).rstrip('.')}. `etaloop ctl get-gain` prints the gain."
            )
            return False
        self._problems.pop(path, None)
        return True


def _in_its_folder(write: Write, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path)
