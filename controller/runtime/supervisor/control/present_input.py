"""The input that holds the plant where it is, for a `manual` that names none."""

import numpy as np

from controller.runtime.ipc.ring import Flag
from controller.runtime.supervisor.modes.value import ARMED
from controller.runtime.supervisor.rig_setup import levels_of
from controller.runtime.supervisor.run import Run
from protocol.arrays import Array

_BRIEFLY, _BRIEFLY_IN_HOLDS = 10, 4  # ticks; and holds, of an actuator that has levels
_WINDOWS = (1, 2, 4, 8, 16, 32)  # times that
_NO_JUMP = 0.03  # of the input's span


def present_input(run: Run) -> Array:
    """Noise or a relay makes any one input a poor guess, so this is a mean, over the calmest latest spell."""
    rig, modes, recent = run.rig, run.modes, run.recent
    if modes.manual:
        return modes.manual.gain.u0
    ticks = _BRIEFLY_IN_HOLDS * int(levels.hold.max()) if (levels := levels_of(rig)) else _BRIEFLY
    rows = recent.since(recent.end - _WINDOWS[-1] * ticks)
    rows = rows[rows["flags"] & Flag.DRIVING != 0]
    if modes.state not in ARMED or not len(rows):
        return rig.u_safe
    windows, held = [rows[-times * ticks :] for times in _WINDOWS], modes.rig.limits.roles.held
    means = np.array([window["u"].mean(axis=0) for window in windows])
    allowed = _NO_JUMP * (rig.u_max - rig.u_min) + rig.u_resolution / _BRIEFLY_IN_HOLDS
    # A mean is off by the input that went into moving the outputs, which their pace tells.
    paces = np.array([np.ptp(window["y"][:, held], axis=0) / len(window) for window in windows])
    unrest = (paces / (paces.max(axis=0) + np.finfo(float).tiny)).max(axis=1)
    unrest[(np.abs(means - means[0]) > allowed).any(axis=1)] = np.inf
    return np.asarray(np.clip(means[unrest.argmin()], rig.u_min, rig.u_max))
