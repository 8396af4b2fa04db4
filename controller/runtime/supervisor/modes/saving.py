"""Which gain a restart should find."""

from controller.runtime.supervisor.modes.decision import Saved
from controller.runtime.supervisor.modes.gains import has_feedback
from controller.runtime.supervisor.modes.routes import cut_short
from controller.runtime.supervisor.modes.value import ARMED, Aimed, Check, Modes


def worth_saving(modes: Modes) -> Aimed | None:
    current = modes.current
    works = has_feedback(current.gain) and (current.holds or modes.setpoint is None)
    # An unchecked gain is saved on trial: only while it runs, and only if a fault can put a sound one back.
    on_trial = current.entry.check is Check.UNCHECKED and modes.state in ARMED and modes.fallback
    if works and (current.entry.check is Check.PASSED or on_trial) and current.entry not in modes.rejected:
        return current
    return modes.fallback


def for_a_restart(modes: Modes) -> Saved | None:
    # It must not find the end of a ramp as its setpoint before the rig has been led there.
    modes = cut_short(modes) if modes.under_way else modes
    aimed = worth_saving(modes)
    if aimed is None:
        return None
    source = (
        "operator" if aimed.entry is modes.chosen and aimed.entry.source != "start" else aimed.entry.source
    )
    return Saved(aimed.gain, source, modes.model, modes.cut_short, modes.pace)
