"""A thread for work that may block, such as a write to a disk or a terminal."""

import queue
import threading
import time
from collections.abc import Callable


class Worker:
    """Runs tasks in order. Handing one over never waits, so a hung disk cannot hang the supervisor."""

    def __init__(self, most_waiting: int) -> None:
        self._tasks: queue.Queue[Callable[[], object] | None] = queue.Queue()
        self._most_waiting = most_waiting
        self._busy_since: float | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while task := self._tasks.get():
            self._busy_since = time.monotonic()
            task()
            self._busy_since = None

    @property
    def stuck(self) -> bool:
        since = self._busy_since
        return not self._thread.is_alive() or (since is not None and time.monotonic() - since > 2.0)

    def offer(self, task: Callable[[], object]) -> bool:
        """False if too many tasks are waiting already."""
        if self._tasks.qsize() >= self._most_waiting:
            return False
        self._tasks.put(task)
        return True

    def close(self, last: Callable[[], object] | None = None, patience: float = 5.0) -> None:
        self._tasks.put(last)
        self._tasks.put(None)
        self._thread.join(patience)
