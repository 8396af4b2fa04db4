"""How far learning will move a rig, said before it is armed."""

import numpy as np

from controller.core.guard.dose import DOSE, DOSE_TIMES
from controller.learning.survey.brief import Brief
from controller.learning.survey.level import BAND, BAND_ROOM
from controller.learning.survey.probes import PULSE_ANSWER
from controller.runtime.supervisor.rig_setup import limits_of, response_ticks
from protocol.rig import Rig

_UNLIMITED = "It has no fault limit, so nothing stops a runaway."


def _outside(low: float, high: float) -> str:
    return " or ".join(f"{side} {y:.4g}" for side, y in (("under", low), ("over", high)) if np.isfinite(y))


def how_far(rig: Rig, outputs: int) -> list[str]:
    """Nothing, for a rig that is not surveyed."""
    channels = rig.channels(outputs)
    if rig.method == "none" or channels.working_range is None or not rig.surveys(outputs):
        return []
    bounds = Brief(limits_of(rig, channels), channels.working_range, rig.period).bounds
    ranges, lines = dict(zip(channels.roles.held, channels.working_range.T, strict=True)), []
    for j, name in enumerate(channel["name"] for channel in channels.outputs):
        line = f"{name} is not led anywhere."
        if j in ranges:
            (low, high), span = ranges[j], np.ptp(ranges[j])
            under, over = np.minimum(BAND * span, BAND_ROOM * np.abs(bounds[:, j] - ranges[j]))
            line = (
                f"{name} is pulsed by about {PULSE_ANSWER * span:.3g} from where it rests, and then led "
                f"through {low:g} to {high:g}. Once there, the survey backs off if it goes "
                f"{_outside(low - under, high + over)}, and a slow rig may coast further."
            )
        elif kept := _outside(channels.keep_min[j], channels.keep_max[j]):
            line = f"{name} may move too. The survey holds back so that it does not go {kept}."
        faults = _outside(channels.y_min[j], channels.y_max[j])
        lines.append(f"{line} A reading {faults} is a fault." if faults else f"{line} {_UNLIMITED}")
    ticks = response_ticks(rig) or 0
    dose = max(DOSE, DOSE_TIMES * ticks if np.isfinite(ticks) else 0) * rig.period
    for channel, low, high in zip(channels.inputs, rig.u_min, rig.u_max, strict=True):
        lines.append(f"{channel['name']} may go anywhere from {low:g} to {high:g}.")
    return [*lines, f"Even if no reading moves, each input gets as much as {dose:.3g} s at full power."]
