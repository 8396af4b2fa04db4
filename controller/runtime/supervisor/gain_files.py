"""Saving gains: the latest that works, and a copy of each that went in. Nothing here waits for the disk."""

import os
import time
from functools import partial
from pathlib import Path

from controller.runtime.supervisor.worker import Worker
from protocol.errors import BadInput
from protocol.files import numbered_names
from protocol.gain import Gain, save_gain

RETRY_EVERY = 2.0  # seconds


class GainFiles:
    def __init__(self, latest: Path, run_stem: Path) -> None:
        self.latest, self._run_stem = latest, run_stem
        # The supervisor writes the first and the thread the second. Of many setpoints only the last is saved.
        self._wanted: Gain | None = None
        self._saved: Gain | None = None
        self._latest_problem: str | None = None
        self._copy_problem: str | None = None
        self._tried_at = 0.0
        self._worker = Worker(1000)

    @property
    def problem(self) -> str | None:
        stuck = "the disk does not answer, so the gain is not saved yet" if self._worker.stuck else None
        return stuck or self._latest_problem or self._copy_problem

    def keep_latest(self, gain: Gain) -> None:
        self._wanted, self._tried_at = gain, time.monotonic()
        self._worker.offer(self._save_latest)

    def keep_copy(self, gain: Gain, k: int) -> None:
        self._worker.offer(partial(self._save_copy, gain, k))

    def turn(self) -> None:
        if (
            self._wanted
            and self._wanted is not self._saved
            and time.monotonic() - self._tried_at > RETRY_EVERY
        ):
            self.keep_latest(self._wanted)

    def close(self) -> None:
        self._worker.close(self._save_latest)

    # On the thread

    def _save_latest(self) -> None:
        if (gain := self._wanted) and gain is not self._saved:
            self._latest_problem = _save(gain, self.latest)
            self._saved = self._saved if self._latest_problem else gain

    def _save_copy(self, gain: Gain, k: int) -> None:
        names = numbered_names(f"{self._run_stem}-gain-{k}", ".json")
        self._copy_problem = _save(gain, next(path for path in names if not os.path.lexists(path)))


def _save(gain: Gain, path: Path) -> str | None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        save_gain(gain, path)
    except (OSError, BadInput) as error:
        return f"the gain was not saved as {path.name}: {error}. `etaloop ctl get-gain` prints it."
    return None
