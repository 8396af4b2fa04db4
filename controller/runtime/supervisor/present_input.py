"""The input that holds the plant where it is, for a `manual` that names none."""

import numpy as np

from controller.runtime.ipc.ring import Flag
from controller.runtime.supervisor.modes.value import ARMED, Modes
from controller.runtime.supervisor.recent_samples import RecentSamples
from controller.runtime.supervisor.rig_setup import levels_of
from protocol.arrays import Array
from protocol.rig import Rig

_BRIEFLY, _BRIEFLY_IN_HOLDS = 10, 20  # ticks; and holds, of an actuator that has levels
_LONGER = (3, 10)  # times that
_NO_JUMP = 0.03  # of the input's span


def present_input(rig: Rig, modes: Modes, recent: RecentSamples) -> Array:
    """Noise or a relay makes any one input a poor guess, so take the longest mean that is no jump."""
    if modes.manual:
        return modes.manual.gain.u0
    ticks = _BRIEFLY_IN_HOLDS * int(levels.hold.max()) if (levels := levels_of(rig)) else _BRIEFLY
    rows = recent.since(recent.end - _LONGER[-1] * ticks)
    u = rows["u"][rows["flags"] & Flag.DRIVING != 0]
    if modes.state not in ARMED or not len(u):
        return rig.u_safe
    best = brief = u[-ticks:].mean(axis=0)
    for times in _LONGER:
        longer = u[-times * ticks :].mean(axis=0)
        best = np.where(np.abs(longer - brief) < _NO_JUMP * (rig.u_max - rig.u_min), longer, best)
    return np.clip(best, rig.u_min, rig.u_max)
