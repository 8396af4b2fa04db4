"""Asking Linux for real-time treatment, and saying what was obtained."""

import ctypes
import os
import resource

from controller.runtime.ipc.child import prctl
from controller.runtime.ipc.messages import RealtimePlan, Scheduling

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_TIMERSLACK = 29
_LATENCY_REQUEST = "/dev/cpu_dma_latency"


def enter_realtime(plan: RealtimePlan) -> Scheduling:
    """Apply the plan to this thread, and so to the threads it starts later, such as ZeroMQ's."""
    result = Scheduling()
    prctl(_PR_SET_TIMERSLACK, 1)  # ordinary scheduling lets a sleep run 50 µs over
    if plan.cpu is not None:
        try:
            os.sched_setaffinity(0, {plan.cpu})
            result.obtained.append(f"CPU {plan.cpu}")
        except OSError:
            result.missing.append(
                f"CPU {plan.cpu}: set realtime.cpu to one of {sorted(os.sched_getaffinity(0))}"
            )
    if plan.priority:
        name = f"SCHED_FIFO priority {plan.priority}"
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(plan.priority))
            result.obtained.append(name)
        except OSError:
            result.missing.append(
                f"{name}: allow it with `rtprio {plan.priority}` in /etc/security/limits.conf, "
                "or LimitRTPRIO= in a systemd unit"
            )
    if plan.lock_memory:
        if _lock_memory():
            result.obtained.append("locked memory")
        else:
            result.missing.append(
                "locked memory: allow it with `memlock unlimited` in /etc/security/limits.conf, "
                "or LimitMEMLOCK=infinity in a systemd unit"
            )
    if plan.stay_awake:
        if _stay_awake():
            result.obtained.append("no deep idle")
        else:
            result.missing.append(
                f"deep idle turned off: that needs write access to {_LATENCY_REQUEST}, which etaloop's "
                "udev rule grants"
            )
    return result


def _stay_awake() -> bool:
    """The request stands for as long as the descriptor is open, which is until the process ends."""
    try:
        os.write(os.open(_LATENCY_REQUEST, os.O_WRONLY), bytes(4))
    except OSError:
        return False
    return True


def _lock_memory() -> bool:
    # Under a finite limit, locking future pages would make some later allocation fail.
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY or os.geteuid() == 0
    return ctypes.CDLL(None).mlockall(_MCL_CURRENT | _MCL_ONFAULT | (_MCL_FUTURE if unlimited else 0)) == 0
