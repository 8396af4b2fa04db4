"""Leaving a processor to the loop. Whatever runs there between two ticks slows the second."""

import os
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path

from protocol.sockets import claim

_PROCESSORS = Path("/sys/devices/system/cpu")


@cache
def _allowed_at_start() -> set[int]:
    return os.sched_getaffinity(0)


def _fact(cpu: int, name: str) -> str:
    try:
        return (_PROCESSORS / f"cpu{cpu}" / name).read_text()
    except OSError:
        return ""


def with_siblings(cpus: set[int]) -> set[int]:
    """Hardware threads of one core share its caches, so they go together."""
    cores = {_fact(cpu, "topology/thread_siblings_list") for cpu in cpus} - {""}
    return cpus | {cpu for cpu in _allowed_at_start() if _fact(cpu, "topology/thread_siblings_list") in cores}


def _top_speed(cpu: int) -> int:
    speed = _fact(cpu, "cpufreq/cpuinfo_max_freq").strip()
    return int(speed) if speed.isdigit() else 0


def claim_processor(cpu: int) -> socket.socket | None:
    """Keep other daemons from choosing its core, while the result is open. None if one has it already."""
    return claim(f"core {_fact(cpu, 'topology/thread_siblings_list') or cpu}")


def claim_free_processor() -> tuple[int, socket.socket] | None:
    """The fastest that no other loop has, but never the first core, which is left for everything else.

    Among equals it is the lowest, since people who pin a program by hand tend to take the highest.
    """
    allowed = _allowed_at_start()
    spare = allowed - with_siblings({min(allowed)})
    for cpu in sorted(spare, key=lambda cpu: (-_top_speed(cpu), cpu)):
        if held := claim_processor(cpu):
            return cpu, held
    return None


def keep_off(reserved: set[int]) -> None:
    """Move this process, and so all that it starts later, to its other processors, if it has any."""
    allowed = _allowed_at_start()
    others = allowed - with_siblings(reserved) or allowed - reserved or allowed
    with suppress(OSError):  # it only saves microseconds, so a refusal must stop nothing
        for thread in os.listdir("/proc/self/task"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), others)
