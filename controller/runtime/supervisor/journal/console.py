"""What the daemon tells the person at the terminal, or the journal of its service."""

import os
import sys
import time
from contextlib import suppress
from functools import partial

from controller.runtime.supervisor.worker import Worker


def _write(line: str) -> None:
    with suppress(OSError):  # a closed terminal is no reason to stop a rig
        os.write(sys.stderr.fileno(), line.encode(errors="replace"))


class Console:
    def __init__(self) -> None:
        self._worker = Worker(1000)

    def say(self, text: str) -> None:
        self._worker.offer(partial(_write, f"{time.strftime('%H:%M:%S')} {text}\n"))

    def close(self) -> None:
        self._worker.close(patience=0.5)
