"""What the guard is told of the rig: plain numbers and tables."""

from collections.abc import Sequence
from dataclasses import dataclass

from protocol.arrays import Array


@dataclass(frozen=True)
class OutputFacts:
    """Of one output, in its own units and in ticks."""

    low: float  # the limits, ±inf where there are none
    high: float
    span: float  # between the limits, or a stand-in from the working range or the data; else inf
    lag: float = 0.0  # for which it goes on rising after an input has stopped pushing it
    longest_hold: float = 0.0  # for which its reading stayed the same while the rig was explored
    safe_side: float = 0.0  # −1 if no input could take it lower than the safe one does, 1 if none higher
    open_room: float = 0.0  # stands in for the way to a limit, on a side that has none
    # How each input's whole range moves it; if `cross_checked`, at most, and by itself.
    pull: Sequence[float] = ()
    team: Sequence[int] = ()  # the inputs that share it, on a rig with spare ones
    cross_checked: bool = False  # it is free, and the model can tell where it is without its sensor
    rise: float = 1.0  # ticks in which the inputs then do most of their `pull`


@dataclass(frozen=True, eq=False)
class GuardModel:
    """η⁺ = A·η + B·(u − u0) + L·e, where e is the innovation: the reading, less y0 + C·η."""

    A: Array
    B: Array
    C: Array
    L: Array
    u0: Array
    y0: Array
    growth: float  # A's spectral radius, if that is over 1; else 1
    breakaway: Array  # for each input, as much as may fail to move the plant
    runs_away: bool  # by itself, and quickly
    acting: Array  # 2 x inputs: beyond these an input does no more, so the model is given no more
    u_step: Array  # the most that each actuator moves in a tick, whatever its input does
    lagless: tuple[int, ...] = ()  # the outputs that follow an input, and so a load, all but at once

    def without(self, output: int) -> Array:
        """L for an observer that lacks this sensor."""
        return self.L * [j != output for j in range(len(self.y0))]


@dataclass(frozen=True, eq=False)
class GuardPlan:
    """It has a response time, a model, or both."""

    outputs: tuple[OutputFacts, ...]
    response_time: float  # ticks, from the rig file or by default; else 0
    patience: float  # ticks for which an input may strain in vain: the response time, or else `passing`
    passing: float = 0.0  # ticks after which, by the model, any disturbance that passes has passed
    model: GuardModel | None = None
    dose: float = 0.0  # by default: ticks at a limit in which a reading must leave its first value
    in_turn: bool = False  # a team is a daisy chain
    adapts: bool = False  # the plant may have become slower, and a pulse tests a sensor that shows little
    quickened: float = 1.0  # the model's answer over the surveyed plant's, which may come back at any time
