"""Leaving the loop's processor to the loop. Whatever runs there between two ticks slows the second."""

import os
from contextlib import suppress
from functools import cache


@cache
def _allowed_at_start() -> set[int]:
    return os.sched_getaffinity(0)


def keep_off(reserved: set[int]) -> None:
    """Move this process, and so all that it starts later, to its other processors, if it has any."""
    others = _allowed_at_start() - reserved or _allowed_at_start()
    with suppress(OSError):  # it only saves microseconds, so a refusal must stop nothing
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), others)
