"""Going on from what an earlier daemon left."""

from contextlib import suppress
from dataclasses import dataclass, replace

from controller.design.integral import has_integral_action
from controller.design.setpoint import out_of_range
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.gains import running, standing_by
from controller.runtime.supervisor.modes.history import pushed
from controller.runtime.supervisor.modes.value import Entry, Modes
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal


@dataclass(frozen=True, eq=False)
class Recalled:
    entry: Entry | None = None  # the saved gain, if it fits the rig
    model: Gain | None = None
    setpoint_stands: bool = False  # the rig file's setpoint has not been edited since
    goal: Array | None = None  # of a ramp or a profile that was under way
    dropped: bool = False  # the gain goes in only if it is asked for
    fault: str | None = None
    unused: str | None = None  # why the saved gain is not the one to go on with
    out_of_range: str | None = None  # why its setpoint is not


def restarted(modes: Modes, recalled: Recalled) -> Modes:
    """Idle, with the saved gain and setpoint at hand. A rig that does not learn keeps its file's gain."""
    saved, rig = recalled.entry, modes.rig
    modes = replace(modes, model=modes.model or recalled.model)
    if saved is None:
        return modes
    gain, aimed = saved.base, modes
    if recalled.setpoint_stands and has_integral_action(gain) and not out_of_range(gain, rig.limits):
        aimed = replace(modes, setpoint=gain.setpoint, cut_short=recalled.goal)
        aimed = replace(aimed, setpoint_was_asked=True, setpoint_forced=True)  # it has run there
    elif rig.setpoint is not None:
        aimed = replace(modes, setpoint=rig.setpoint)
    if not rig.learns or (saved.source == rig.start.source == "start" and not recalled.dropped):
        with suppress(Refusal):
            running(aimed, rig.start, State.REGULATING)
            return standing_by(aimed, rig.start)
        return modes
    if recalled.dropped:
        return replace(aimed, rejected=(saved,))
    return standing_by(pushed(aimed, saved), saved)
