"""The bounds of a rig's inputs and outputs."""

from dataclasses import dataclass

from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class Limits:
    u_min: Array
    u_max: Array
    u_safe: Array
    u_step: Array  # the most an input may move in one tick; inf for no limit
    y_min: Array  # ±inf where there is no limit
    y_max: Array
