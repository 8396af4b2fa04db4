"""The part of a rig that depends on the number of outputs, which the plant may be first to tell."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Array, finite_array, vector, weight
from protocol.errors import BadInput
from protocol.names import Names
from protocol.rig_file import RegulationTable, RigFile
from protocol.roles import Roles, checked_roles

KEEP_MARGIN = 0.05  # of an output's span: how far inside its fault limits it is kept by default


def per_channel(name: str, values: list[float] | None, count: int, default: float = 0.0) -> Array:
    """One value for each channel. A single value stands for all."""
    if values is not None and len(values) not in (1, count):
        raise BadInput(f"{name} must have one value, or one for each of {count} channel(s); found {values}")
    return np.full(count, default if values is None else values, dtype=float)


@dataclass(frozen=True, eq=False)
class Channels:
    inputs: list[dict[str, str]]  # {name, unit}
    outputs: list[dict[str, str]]
    roles: Roles
    y_min: Array  # ±inf where there is no limit
    y_max: Array
    keep_min: Array  # likewise, as written or by default
    keep_max: Array
    Qy: Array | None  # p x p, with no weight on an output that is not fed back
    R: Array | None
    # These have a value for each held output.
    setpoint: Array | None
    setpoint_rate: Array  # per second; inf where there is no limit
    working_range: Array | None  # 2 rows, the least and the greatest setpoints

    @property
    def names(self) -> Names:
        return Names(*([channel["name"] for channel in side] for side in (self.inputs, self.outputs)))


def implied_outputs(file: RigFile) -> int:
    """As many outputs as the file suggests, so that it can be checked before the plant is met."""
    table, names, limits = file.regulation, file.channels, file.limits
    Qy: Any = [] if file.cost.Qy is None else np.atleast_1d(finite_array("cost.Qy", file.cost.Qy))
    lists: tuple[Any, ...] = (Qy, limits.y_min, limits.y_max, names.outputs, names.output_units)
    lists += (names.roles, names.wrap, table.keep_min, table.keep_max)
    if names.roles is None:
        lists += (table.setpoint, table.setpoint_min, table.setpoint_max, table.setpoint_rate)
    return max(1, *(len(values) for values in lists if values is not None))


def channels_of(file: RigFile, p: int) -> Channels:
    limits, cost, names, table = file.limits, file.cost, file.channels, file.regulation
    m = len(limits.u_min)
    roles = checked_roles(names.roles, names.wrap, p, "channels.")
    y_min = per_channel("limits.y_min", limits.y_min, p, -np.inf)
    y_max = per_channel("limits.y_max", limits.y_max, p, np.inf)
    if (y_min >= y_max).any():
        raise BadInput(f"limits.y_min must be below limits.y_max; found {limits.y_min} and {limits.y_max}")
    bounds = travel(y_min, y_max, roles)
    low, high = bounds[:, roles.held]
    name = held_name("regulation.setpoint", roles)
    setpoint = None if table.setpoint is None else vector(name, table.setpoint, len(low))
    if setpoint is not None and ((setpoint <= low) | (setpoint >= high)).any():
        raise BadInput(f"regulation.setpoint must lie between limits.y_min and y_max; found {table.setpoint}")
    working_range = _working_range(table, roles, low, high, setpoint)
    wanted = setpoint if working_range is None else working_range
    keep_min, keep_max = _keep_limits(table, roles, bounds, wanted, Names(outputs=names.outputs or ()))
    return Channels(
        _named("input", "u", names.inputs, names.input_units, m),
        _named("output", "y", names.outputs, names.output_units, p),
        roles,
        y_min,
        y_max,
        keep_min,
        keep_max,
        None if cost.Qy is None else roles.output_weight("cost.Qy", cost.Qy),
        None if cost.R is None else weight("cost.R", cost.R, m, definite=True),
        setpoint,
        checked_rate("regulation.setpoint_rate", table.setpoint_rate, roles),
        working_range,
    )


def travel(y_min: Array, y_max: Array, roles: Roles) -> Array:
    """2 x p: how far each output may go. An angle whose limits span a whole turn may go round for ever."""
    wrap = np.array(roles.wrap)
    return np.where((wrap > 0) & (y_max >= y_min + wrap), [[-np.inf], [np.inf]], [y_min, y_max])


def held_name(name: str, roles: Roles) -> str:
    """For an error about a list that has a value for each held output."""
    return name if roles.all_held else f"{name}, which is for the held outputs alone,"


def checked_rate(name: str, values: list[float] | None, roles: Roles) -> Array:
    rate = per_channel(held_name(name, roles), values, len(roles.held), np.inf)
    if (rate <= 0).any():
        raise BadInput(f"{name} must be above 0, in output units per second; found {values}")
    return rate


def _working_range(
    table: RegulationTable, roles: Roles, least: Array, most: Array, setpoint: Array | None
) -> Array | None:
    if table.setpoint_min is None:
        return None
    low = per_channel(held_name("regulation.setpoint_min", roles), table.setpoint_min, len(least))
    high = per_channel(held_name("regulation.setpoint_max", roles), table.setpoint_max, len(least))
    found = f"found {table.setpoint_min} and {table.setpoint_max}"
    if (low >= high).any():
        raise BadInput(f"regulation.setpoint_min must be below setpoint_max; {found}")
    if ((low <= least) | (high >= most)).any():
        raise BadInput(
            f"regulation.setpoint_min and setpoint_max must lie between limits.y_min and y_max; {found}"
        )
    if setpoint is not None and ((setpoint < low) | (setpoint > high)).any():
        raise BadInput(f"regulation.setpoint must lie between setpoint_min and setpoint_max; {found}")
    return np.array([low, high])


def _keep_limits(
    table: RegulationTable, roles: Roles, bounds: Array, setpoints: Array | None, names: Names
) -> Array:
    """2 x p, inside `bounds`, which is the `travel`. A default leaves `setpoints` half of their room."""
    p, inwards = len(roles.names), np.array([[1.0], [-1.0]])
    wanted = np.full((2, p), [[np.inf], [-np.inf]])
    if setpoints is not None:
        wanted[:, roles.held] = setpoints
    # A limit that has no partner is measured from 0.
    span = np.where(np.isfinite(bounds).all(axis=0), bounds[1] - bounds[0], np.abs(bounds))
    margin = np.minimum(KEEP_MARGIN * span, inwards * (wanted - bounds) / 2)
    keep = bounds + inwards * np.where(np.isfinite(bounds), margin, 0.0)
    keep[:, roles.loads] = -np.inf * inwards
    for side, key in enumerate(("keep_min", "keep_max")):
        if (values := getattr(table, key)) is None:
            continue
        keep[side] = per_channel(f"regulation.{key}", values, p)
        for j in np.flatnonzero(np.isfinite(keep[side])):
            found, none = (
                f"regulation.{key} is {keep[side, j]:g} for {names.output(j)}",
                "inf" if side else "-inf",
            )
            if j in roles.loads:
                raise BadInput(f"{found}, a disturbance, which no input moves. Give it {none}.")
            if roles.wrap[j] and np.isinf(bounds[:, j]).any():
                raise BadInput(
                    f"{found}, an angle that may go round. Give it {none}, or give it a limits.y_min and "
                    "y_max that are less than a turn apart."
                )
            if not bounds[0, j] < keep[side, j] < bounds[1, j]:
                raise BadInput(
                    f"{found}. It must lie between limits.y_min and y_max, {bounds[0, j]:g} and "
                    f"{bounds[1, j]:g}, since those latch a fault."
                )
            if inwards[side] * (wanted[side, j] - keep[side, j]) < 0:
                what = "regulation.setpoint" if table.setpoint_min is None else "the working range"
                raise BadInput(f"{found}, and {what} lies beyond it, at {wanted[side, j]:g}. Move either.")
    if (keep[0] >= keep[1]).any():
        low, high = keep.tolist()
        raise BadInput(f"regulation.keep_min must be below keep_max; they come to {low} and {high}")
    return np.asarray(keep)


def _named(
    kind: str, letter: str, names: list[str] | None, units: list[str] | None, count: int
) -> list[dict[str, str]]:
    names = [f"{letter}{i + 1}" for i in range(count)] if names is None else names
    units = [""] * count if units is None else units
    for key, values in ((f"{kind}s", names), (f"{kind}_units", units)):
        if len(values) != count:
            raise BadInput(f"channels.{key} must have {count} entries, one for each {kind}; found {values}")
    if len(set(names)) != count or "" in names:
        raise BadInput(f"channels.{kind}s must give each {kind} a name of its own; found {names}")
    return [{"name": name, "unit": unit} for name, unit in zip(names, units, strict=True)]
