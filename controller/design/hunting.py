"""How far a law hunts through backlash: its load estimate winds up while the drive crosses the play."""

from itertools import chain, repeat

import numpy as np

from controller.design.rehearsal import Rehearsal
from controller.design.simulator import Law, simulate
from protocol.arrays import Array

HARMLESS_SHARE = 0.15  # of the play
HARMLESS_HUNTING = 0.0005  # of the range, if that is more


@np.errstate(all="ignore")
def hunting_surcharge(rehearsal: Rehearsal, law: Law, y_span: Array) -> Array | float:
    """A factor on each law's cost: its largest error after an exercise's time, over what is harmless.

    The step is of half the play. A larger one may creep up on its goal, and so never set the hunting off.
    """
    plant, limits, ticks = rehearsal.plant, rehearsal.limits, rehearsal.ticks
    if plant.play is None:
        return 1.0
    held, start = plant.roles.held, plant.zone.mean(axis=0, keepdims=True)
    play, worst = plant.play[held], np.ones(1)
    goal, harmless = start + play / 2, np.maximum(HARMLESS_SHARE * play, HARMLESS_HUNTING * y_span)
    references = chain([start], repeat(goal, 2 * ticks))
    for tick, (_, y) in enumerate(simulate(plant, limits, law, start, references, grid=plant.rest(goal)[2])):
        if tick > ticks:
            worst = np.maximum(worst, (np.abs(y[..., held] - goal) / harmless)[..., 0, play > 0].max(axis=-1))
    return worst
