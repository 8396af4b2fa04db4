"""The steps that the trial sets any controller, and what each one costs."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs import SimRig

APPROACH_DWELLS = 3  # to get to the middle of the range, from wherever the rig is; not scored
SCORED = (  # name, setpoint as a share of the working range, load
    ("small step up", 0.6, False),
    ("to the top", 0.95, False),
    ("small step at the top", 0.85, False),
    ("to the bottom", 0.05, False),
    ("small step at the bottom", 0.15, False),
    ("to the middle", 0.5, False),
    ("load applied", 0.5, True),
    ("load removed", 0.5, False),
)
CHANNEL_SHARE = 0.8  # of the previous channel's setpoint; equal setpoints would hide the coupling
MOVE_PRICE = 0.25  # of a move across the input's range, where an error of the working range costs 1
LEAST_COST = 0.001  # keeps the ratio of two negligible errors near 1


@dataclass(frozen=True)
class Step:
    name: str
    setpoint: list[float]
    load: bool
    ticks: int


def steps(rig: SimRig) -> list[Step]:
    """The approach, and then the scored steps."""

    def setpoint(share: float) -> list[float]:
        return [rig.working_range.at(share * CHANNEL_SHARE**channel) for channel in range(rig.channels)]

    approach = Step("approach", setpoint(0.5), False, APPROACH_DWELLS * rig.dwell)
    return [approach, *(Step(name, setpoint(share), load, rig.dwell) for name, share, load in SCORED)]


def cost(rig: SimRig, errors: Array, moves: Array) -> Array:
    """Of one step, from its true errors and its changes of input, both as channels x ticks (x copies)."""
    error = np.abs(errors).mean(axis=(0, 1)) / rig.working_range.width
    travel = np.abs(moves).mean(axis=(0, 1)) / rig.u_limits.width
    return LEAST_COST + error + MOVE_PRICE * travel


def overall(per_step: Array) -> Array:
    """The geometric mean, in which the large steps do not drown the small ones."""
    return np.prod(per_step, axis=0) ** (1 / len(per_step))
