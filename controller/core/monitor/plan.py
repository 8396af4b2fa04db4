"""What the monitor is told of a gain."""

from collections.abc import Sequence
from dataclasses import dataclass

from protocol.arrays import Array


@dataclass(frozen=True)
class OutputPlan:
    """What is normal for one output, in its own units. The last three are 0 for a gain with no model."""

    inputs: Sequence[int]  # the one with which the gain chiefly answers it, and then any that share it
    held: bool
    low: float  # the limits, ±inf where there are none
    high: float
    span: float  # between the limits, or a stand-in from the working range; else inf
    keep_low: float  # as far as a governor lets it go; NaN unless it is free and kept
    keep_high: float
    innovation_limit: float = 0.0  # an innovation beyond this is abnormal
    noise_band: float = 0.0  # an error beyond this is abnormal
    spread: float = 0.0  # its standard deviation in the data


@dataclass(frozen=True, eq=False)
class MonitorPlan:
    outputs: tuple[OutputPlan, ...]
    integrates: bool
    settling: float = 0.0  # ticks in which the loop absorbs a step disturbance; 0 with no model
    # The LinearFilter from the innovation to its share of the next outputs; None if that would be unstable.
    disturbance_response: Array | None = None
    in_turn: bool = False  # inputs that share an output are a daisy chain
