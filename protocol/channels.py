"""The part of a rig that depends on the number of outputs, which the plant may be first to tell."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Array, finite_array, vector, weight
from protocol.errors import BadInput
from protocol.rig_file import RegulationTable, RigFile
from protocol.roles import Roles, checked_roles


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
    Qy: Array | None  # p x p, with no weight on an output that is not fed back
    R: Array | None
    # These have a value for each held output.
    setpoint: Array | None
    setpoint_rate: Array  # per second; inf where there is no limit
    working_range: Array | None  # 2 rows, the least and the greatest setpoints


def implied_outputs(file: RigFile) -> int:
    """As many outputs as the file suggests, so that it can be checked before the plant is met."""
    table, names, limits = file.regulation, file.channels, file.limits
    Qy: Any = [] if file.cost.Qy is None else np.atleast_1d(finite_array("cost.Qy", file.cost.Qy))
    lists: tuple[Any, ...] = (Qy, limits.y_min, limits.y_max, names.outputs, names.output_units)
    lists += (names.roles, names.wrap)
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
    low, high = travel(y_min, y_max, roles)[:, roles.held]
    name = held_name("regulation.setpoint", roles)
    setpoint = None if table.setpoint is None else vector(name, table.setpoint, len(low))
    if setpoint is not None and ((setpoint <= low) | (setpoint >= high)).any():
        raise BadInput(f"regulation.setpoint must lie between limits.y_min and y_max; found {table.setpoint}")
    return Channels(
        _named("input", "u", names.inputs, names.input_units, m),
        _named("output", "y", names.outputs, names.output_units, p),
        roles,
        y_min,
        y_max,
        None if cost.Qy is None else roles.output_weight("cost.Qy", cost.Qy),
        None if cost.R is None else weight("cost.R", cost.R, m, definite=True),
        setpoint,
        checked_rate("regulation.setpoint_rate", table.setpoint_rate, roles),
        _working_range(table, roles, low, high, setpoint),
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
