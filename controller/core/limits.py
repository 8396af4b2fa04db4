"""The bounds of a rig's inputs and outputs."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from protocol.arrays import Array
from protocol.names import Names
from protocol.roles import Roles


@dataclass(frozen=True, eq=False)
class Limits:
    u_min: Array
    u_max: Array
    u_safe: Array
    u_step: Array  # the most an input may move in one tick; inf for no limit
    y_min: Array  # ±inf where there is no limit, as for an angle that may go round
    y_max: Array
    roles: Roles = field(default_factory=Roles)
    working_range: Array | None = None  # 2 x the held outputs
    # What the governor keeps to; ±inf if left out.
    keep_min: Array = field(default_factory=lambda: np.zeros(0))
    keep_max: Array = field(default_factory=lambda: np.zeros(0))
    # Whether the rig file gives each. One that it does not makes room for a held output's setpoint.
    keep_written: tuple[bool, bool] = (True, True)
    names: Names = field(default_factory=Names)

    def __post_init__(self) -> None:
        object.__setattr__(self, "roles", self.roles.sized(len(self.y_min)))
        for name, none in (("keep_min", -np.inf), ("keep_max", np.inf)):
            if len(getattr(self, name)) != len(self.y_min):
                object.__setattr__(self, name, np.full(len(self.y_min), none))

    @classmethod
    def of_inputs(cls, u_min: Array, u_max: Array, roles: Roles) -> "Limits":
        """For a rig whose file is not at hand: no limit on the inputs' rates, or on the outputs."""
        free = np.full(len(roles.names), np.inf)
        return cls(u_min, u_max, np.clip(0.0, u_min, u_max), np.full(len(u_min), np.inf), -free, free, roles)

    @cached_property
    def of_held(self) -> "Limits":
        """As if the held outputs were the only ones."""
        held = self.roles.held
        parts = {name: getattr(self, name)[held] for name in ("y_min", "y_max", "keep_min", "keep_max")}
        names = Names(self.names.inputs, [self.names.output(j) for j in held])
        return replace(self, **parts, roles=self.roles.of(held), names=names)

    def unkept(self, setpoints: Array) -> str | None:
        """Why the rig cannot be led to a setpoint, or to one in rows of them, with the remedy."""
        held, rows = self.of_held, np.atleast_2d(setpoints)
        sides = (("keep_min", held.keep_min, -1), ("keep_max", held.keep_max, 1))
        for (key, keep, outwards), written in zip(sides, self.keep_written, strict=True):
            for row, j in np.argwhere(written & (outwards * (rows - keep) > 0)):
                return (
                    f"the setpoint {rows[row, j]:g} for {held.names.output(j)} is beyond "
                    f"regulation.{key} = {keep[j]:g}, which the controller keeps to. Choose one inside it."
                )
        return None

    @cached_property
    def y_span(self) -> Array:
        """Between the limits, or else a turn; inf where there is neither."""
        span = self.y_max - self.y_min
        return np.where(np.isinf(span) & (np.array(self.roles.wrap) > 0), self.roles.wrap, span)

    def turns(self, y: Array, near: Array) -> Array:
        """The whole turns to add to each angle in y, to bring it nearest to `near`.

        An angle that has limits cannot go round, so it is brought between them instead.
        """
        turns = np.zeros(len(y))
        for j, wrap in enumerate(self.roles.wrap):
            if wrap:
                place = (self.y_min[j] + self.y_max[j]) / 2 if np.isfinite(self.y_min[j]) else near[j]
                turns[j] = wrap * np.round((place - y[j]) / wrap)
        return turns
