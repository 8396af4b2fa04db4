"""What the guard is told of the rig."""

from dataclasses import dataclass

from controller.model.gain import Gain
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


@dataclass(frozen=True, eq=False)
class GuardModel:
    gain: Gain  # of which only the predictor is used
    blind: Array  # the matrix of a BlindModel
    patience: float  # ticks after which any disturbance that passes has passed
    pull: Array  # p x m: how each input's whole range moves each output
    breakaway: Array  # for each input, as much as may fail to move the plant
    runs_away: bool  # by itself, and quickly


@dataclass(frozen=True, eq=False)
class GuardPlan:
    """It has a response time, a model, or both."""

    outputs: tuple[OutputFacts, ...]
    response_time: float | None  # ticks, from the rig file or by default
    model: GuardModel | None
    dose: float | None = None  # by default: ticks at a limit in which a reading must leave its first value
