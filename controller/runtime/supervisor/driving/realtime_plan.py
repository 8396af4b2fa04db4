"""How the loop's process is to run, and on which processor."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from controller.runtime.ipc.messages import RealtimePlan
from protocol.processors import claim_free_processor, claim_processor, keep_off
from protocol.rig import Rig

FAST = 0.005  # seconds: only a shorter period feels a processor's waking, or its cold caches


def plan_realtime(rig: Rig, lockstep: bool, claims: ExitStack, warn: Callable[[str], None]) -> RealtimePlan:
    """Call before starting any other process: this one leaves the loop's processor, and they inherit that."""
    table, fast = rig.file.realtime, rig.period < FAST and not lockstep
    cpu = table.cpu if isinstance(table.cpu, int) else None
    if cpu is not None:
        if held := claim_processor(cpu):
            claims.enter_context(held)
        else:
            warn(f"another etaloop's loop is on the core of CPU {cpu}. Give each rig its own realtime.cpu.")
    elif table.cpu is None and fast and (free := claim_free_processor()):
        cpu, held = free
        claims.enter_context(held)
    if cpu is not None:
        keep_off({cpu})
    stay_awake = fast if table.stay_awake is None else table.stay_awake
    plan = RealtimePlan(table.priority, table.lock_memory, stay_awake, cpu, table.spin, table.max_overruns)
    # A loop that never sleeps would, at real-time priority, starve everything else.
    return replace(plan, priority=0, lock_memory=False, stay_awake=False) if lockstep else plan
