"""A swing that is too mild for the monitor, but that a changed plant would explain."""

import numpy as np

from controller.core.limits import Limits
from controller.learning.adapt.channel import Stretch
from controller.learning.adapt.evidence import AS_WELL, GLARING
from controller.learning.adapt.misfit import Grid, Misfit

WIDE = 0.5  # of an input's range: a swing that counts though it meets no limit
_SWING_CYCLES, _SWING_MISS = 1.5, 0.15


def saturates(stretch: Stretch, limits: Limits) -> bool:
    at_limit = stretch.at_limit(limits)
    return bool((at_limit.any(axis=0) & ~at_limit.all(axis=0)).any())


def is_wide(stretch: Stretch, limits: Limits) -> bool:
    spread = np.ptp(stretch.u, axis=0) / (limits.u_max - limits.u_min)
    return not stretch.xi.any() and (saturates(stretch, limits) or bool((spread > WIDE).any()))


def swings(grid: Grid, stretch: Stretch, has_begun: bool) -> bool:
    """Whether the loop cycles as it would around another plant. A gentler gain will tell that from a load.

    Until one `has_begun`, a steady sine is no such cycle: a loop's own starts by growing.
    """
    misfit = Misfit(grid, stretch)
    if not misfit.missed(grid.running) > GLARING:
        return False
    if not (missed := misfit.missed(grid.best([misfit]))) < _SWING_MISS:
        return False
    beyond, cycles = misfit.missed_beyond_a_tone(grid.running)
    return cycles > _SWING_CYCLES and (has_begun or beyond > AS_WELL * missed)
