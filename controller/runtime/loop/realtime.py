"""Asking Linux for real-time treatment, and saying what was obtained."""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager

from controller.runtime.ipc.child import prctl
from controller.runtime.ipc.messages import RealtimePlan, Scheduling

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_TIMERSLACK = 29
_LATENCY_REQUEST = "/dev/cpu_dma_latency"
_ALLOW = "allow it with `{}` in /etc/security/limits.conf, or Limit{} in a systemd unit"


def enter_realtime(plan: RealtimePlan) -> Scheduling:
    """Apply the plan to this thread, and so to the threads it starts later, such as ZeroMQ's."""
    result = Scheduling()

    @contextmanager
    def asking(name: str, remedy: str, lacking: str | None = None) -> Iterator[None]:
        try:
            yield
            result.obtained.append(name)
        except OSError:
            result.missing.append(f"{lacking or name}: {remedy}")

    prctl(_PR_SET_TIMERSLACK, 1)  # ordinary scheduling lets a sleep run 50 µs over
    if plan.cpu is not None:
        with asking(f"CPU {plan.cpu}", f"set realtime.cpu to one of {sorted(os.sched_getaffinity(0))}"):
            os.sched_setaffinity(0, {plan.cpu})
    if priority := plan.priority:
        with asking(f"SCHED_FIFO priority {priority}", _ALLOW.format(f"rtprio {priority}", "RTPRIO=")):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
    if plan.lock_memory:
        with asking("locked memory", _ALLOW.format("memlock unlimited", "MEMLOCK=infinity")):
            _lock_memory()
    if plan.stay_awake:
        remedy = f"that needs write access to {_LATENCY_REQUEST}, which etaloop's udev rule grants"
        with asking("no deep idle", remedy, "deep idle turned off"):
            os.write(os.open(_LATENCY_REQUEST, os.O_WRONLY), bytes(4))  # it stands until the process ends
    return result


def _lock_memory() -> None:
    # Under a finite limit, locking future pages would make some later allocation fail.
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY or os.geteuid() == 0
    if ctypes.CDLL(None).mlockall(_MCL_CURRENT | _MCL_ONFAULT | (_MCL_FUTURE if unlimited else 0)):
        raise OSError
