"""A short pause after an input has been sent, in which the threads that carry it have the processor."""

import ctypes
import os
from time import CLOCK_MONOTONIC, sleep

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_LONGEST = 500e-6  # seconds


class Pause:
    """Starting a timer can cost as much as answering a sample, so this one is started before the sample."""

    def __init__(self, period: float) -> None:
        libc = ctypes.CDLL(None)
        self._timer, self._start = libc.timerfd_create(CLOCK_MONOTONIC, os.O_CLOEXEC), libc.timerfd_settime
        self._when = (ctypes.c_long * 4)()  # an itimerspec: no interval, then seconds and nanoseconds
        self._period, self._usual = period, min(period / 3, _LONGEST)
        self._earliest = self._latest = 0.0  # a sample between these finds the timer at a useful distance

    def expect(self, last_arrival: float) -> None:
        """The next sample is due one period after the last."""
        end = last_arrival + self._period + self._usual
        self._when[2], self._when[3] = int(end), int(end % 1 * 1e9)
        if self._start(self._timer, _ABSOLUTE, self._when, None) == 0:
            self._earliest, self._latest = end - 2 * self._usual, end - self._usual / 3

    def take(self, arrival: float) -> None:
        if self._earliest < arrival < self._latest:
            os.read(self._timer, 8)
        else:
            sleep(self._usual / 3)
        self._latest = 0.0
