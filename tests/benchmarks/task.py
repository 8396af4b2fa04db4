"""The steps that the trial sets any controller, and what each one costs."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Array
from sim_plant.rigs import SimRig
from tests.support.shapes import PROFILES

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
WASTE_PRICE = 0.05  # of a heater and a cooler that both run flat out
EXCESS_PRICE = 0.05  # of an output that is past its keep limit, all the way to its fault limit
MOST_EXCESS = 0.3  # of that way; more fails the rig


@dataclass(frozen=True)
class Step:
    name: str
    setpoint: list[float]
    load: bool
    ticks: int
    corners: tuple[
        tuple[int, list[float]], ...
    ] = ()  # of a profile that ends at `setpoint`: ticks and levels

    @property
    def reference(self) -> Array:
        """Held outputs x ticks."""
        ticks, levels = zip(*self.corners or [(0, self.setpoint)], strict=True)
        return np.array([np.interp(np.arange(self.ticks), ticks, row) for row in np.transpose(levels)])


def setpoint(rig: SimRig, share: float) -> list[float]:
    """At that share of the working range."""
    return [rig.working_range.at(share * CHANNEL_SHARE**channel) for channel in range(len(rig.held))]


def steps(rig: SimRig) -> list[Step]:
    """The approach, and then the scored steps. A rig with a profile follows that, and again under load."""
    if rig.name in PROFILES:
        corners = tuple(
            (round(dwells * rig.dwell), setpoint(rig, share)) for dwells, share in PROFILES[rig.name]
        )
        (_, start), (ticks, end) = corners[0], corners[-1]
        scored = [Step("profile" + " under load" * load, end, load, ticks, corners) for load in (False, True)]
    else:
        start = setpoint(rig, 0.5)
        scored = [Step(name, setpoint(rig, share), load, rig.dwell) for name, share, load in SCORED]
    return [Step("approach", start, False, APPROACH_DWELLS * rig.dwell), *scored]


def cost(rig: SimRig, errors: Array, moves: Array) -> Array:
    """Of one step, from its true errors and its changes of input, both as channels x ticks (x copies)."""
    error = np.abs(errors).mean(axis=(0, 1)) / rig.working_range.width
    travel = np.abs(moves).mean(axis=(0, 1)) / rig.u_limits.width
    return LEAST_COST + error + MOVE_PRICE * travel


def excess(rig: SimRig, true: Array) -> Array:
    """For each tick (and copy): how far any output has gone from its keep limit towards its fault limit."""
    worst = np.zeros_like(true[0])
    for keep, fault in zip(rig.bounds.get("keep", ()), rig.bounds["y"], strict=False):
        for j in np.flatnonzero(np.isfinite(keep)):
            worst = np.maximum(worst, (true[j] - keep[j]) / (fault[j] - keep[j]))
    return worst


def step_cost(rig: SimRig, step: Step, true: Array, u: Array) -> Array:
    """From all the outputs, and the inputs with one tick more, both as channels x ticks (x copies)."""
    errors = (true[rig.held].T - step.reference.T).T
    opposed = rig.channels > len(rig.held)
    waste = u.min(axis=0).mean(axis=0) / rig.u_limits.high if opposed else 0.0
    charges = WASTE_PRICE * waste + EXCESS_PRICE * excess(rig, true).mean(axis=0)
    return cost(rig, errors, np.diff(u, axis=1)) + charges


def overall(per_step: Array) -> Array:
    """The geometric mean, in which the large steps do not drown the small ones."""
    return np.prod(per_step, axis=0) ** (1 / len(per_step))
