"""The events that come from adaptation. Each names the gain that it was worked out for."""

from dataclasses import replace

import numpy as np

from controller.core.script import ScriptPlan
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.decision import Decision, Drive
from controller.runtime.supervisor.modes.gains import running
from controller.runtime.supervisor.modes.history import back_to, pushed
from controller.runtime.supervisor.modes.routes import BRIEFEST_HANDOVER
from controller.runtime.supervisor.modes.value import Entry, Gentle, Modes, Rollback
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal

SWINGS = "the loop keeps swinging, as it would if the plant had changed"


def is_ours(modes: Modes) -> bool:
    """Whether the gain may be replaced unasked."""
    entry = modes.current.entry
    return modes.state is State.REGULATING and entry.is_learned and entry is not modes.chosen


def _require(modes: Modes, entry: Entry) -> None:
    if not is_ours(modes) or modes.current.entry is not entry:
        raise Refusal("the gain has changed meanwhile")


def _with_gentle(modes: Modes, entry: Entry, gentle: Gain | None) -> Modes:
    return replace(modes, gentle=Gentle(entry, Entry(gentle, "gentle") if gentle else None))


def stands_by(modes: Modes, entry: Entry, gentle: Gain | None) -> Decision:
    _require(replace(modes, chosen=None), entry)
    return Decision(running(_with_gentle(modes, entry, gentle), entry, State.REGULATING), Drive())


def adapted(
    modes: Modes, entry: Entry, gain: Gain, message: str, outgrown: bool, *gentle: Gain | None
) -> Decision:
    """Of the gains for the plant as it was, only the last stays. If it is `outgrown`, it is no fallback."""
    _require(modes, entry)
    new, earlier = Entry(gain, "learned"), tuple(one for one in modes.earlier if not one.is_learned)
    modes = replace(
        pushed(replace(modes, earlier=earlier), new), rollback=None, outgrown=entry if outgrown else None
    )
    modes = running(_with_gentle(modes, new, *gentle) if gentle else modes, new, State.REGULATING)
    return Decision(modes, Drive(max(modes.rig.blend, BRIEFEST_HANDOVER)), "adapted", message)


def swung(modes: Modes, entry: Entry, k: int) -> Decision:
    """Too mildly for the monitor."""
    _require(modes, entry)
    if modes.fallback is None or (gentle := modes.fallback.entry).source != "gentle":
        raise Refusal("no gentle gain stands by")
    modes = replace(back_to(modes, len(modes.earlier), gentle), rollback=Rollback(k, SWINGS))
    return Decision(running(modes, gentle, State.REGULATING), Drive(BRIEFEST_HANDOVER), "watch", SWINGS)


def pulse(modes: Modes, xi: Array) -> Decision:
    if modes.state is not State.REGULATING:
        raise Refusal("the loop no longer regulates")
    free = np.full(len(modes.rig.limits.y_min), np.inf)
    return Decision(
        modes, Drive(script=ScriptPlan(xi, -free, free, free, free, passing=1, after_limits=True))
    )


def sensor_failed(modes: Modes, cause: str) -> Decision:
    if modes.state is not State.REGULATING:
        raise Refusal("the loop no longer regulates")
    return Decision(replace(modes, state=State.FAULT, fault=cause, latched=cause), makes_safe=True)
