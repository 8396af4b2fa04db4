"""What the monitor is told of a gain: all of it follows from the gain's model."""

from dataclasses import dataclass

from protocol.arrays import Array


@dataclass(frozen=True)
class OutputPlan:
    """What is normal for one output, in its own units."""

    low: float  # the limits, ±inf where there are none
    high: float
    innovation_limit: float  # an innovation beyond this is abnormal
    noise_band: float  # an error beyond this is abnormal
    spread: float  # its standard deviation in the data
    coast: float  # ticks for which the output goes on after an input has stopped pushing it


@dataclass(frozen=True, eq=False)
class MonitorPlan:
    outputs: tuple[OutputPlan, ...]
    settling: float  # ticks in which the loop absorbs a step disturbance
    integrates: bool
    # The LinearFilter from the innovation to its share of the next outputs; None if that would be unstable.
    disturbance_response: Array | None
