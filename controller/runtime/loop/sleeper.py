"""Waking at a deadline: a sleep for most of the way, then a short spin."""

from collections.abc import Callable
from time import monotonic, sleep

_COARSE = 0.002  # waiting for a command counts in whole milliseconds, so it must stop this early


def wait_until(deadline: float, spin: float, attend: Callable[[float], None], slice_: float) -> float:
    """Returns the time of waking. `attend(seconds)` fills all but the last moments."""
    wake = deadline - spin
    while (left := wake - monotonic()) > 1.5 * _COARSE:
        attend(min(left - _COARSE, slice_))
    if left > 0:
        sleep(left)
    while (now := monotonic()) < deadline:
        pass
    return now
