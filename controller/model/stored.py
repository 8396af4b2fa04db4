"""A plant and a schedule as a gain file stores them. Each array that is read has its shape checked."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from controller.model.gain import MAX_STATES
from controller.model.plant import Plant, Sensors
from controller.model.schedule import Schedule
from controller.model.tables import Tables
from protocol.arrays import Array, brief, matrix, vector
from protocol.errors import BadInput
from protocol.roles import Roles

MAX_ROWS = 128  # of any table
_WEAKEST = 1e-12  # of the greatest strength: a line down to less could round to 0, which is divided by
_MOST_DELAYED = 1024  # inputs on their way, each of which is a state in a check
_LONGEST_INTERVAL = 400  # ticks


class Section:
    """One map of the file. Its name goes into each error."""

    def __init__(self, name: str, content: Any) -> None:
        if not isinstance(content, Mapping):
            raise BadInput(f"{name} must be a map; found {brief(content)}")
        self.name, self.content = name, content

    def section(self, key: str) -> "Section":
        return Section(f"{self.name}.{key}", self.content.get(key))

    def has(self, key: str) -> bool:
        return self.content.get(key) is not None

    def array(self, key: str, *shape: int | None) -> Array:
        """None in `shape` stands for any length."""
        name, value = f"{self.name}.{key}", self.content.get(key)
        if len(shape) < 3:
            return vector(name, value, *shape) if len(shape) == 1 else matrix(name, value, *shape)
        if not isinstance(value, list | tuple | np.ndarray) or len(value) != shape[0]:
            raise BadInput(f"{name} must be a list of {shape[0]} matrices; found {brief(value)}")
        return np.array([matrix(name, one, *shape[1:]) for one in value])

    def optional(self, key: str, *shape: int | None) -> Array | None:
        return self.array(key, *shape) if self.has(key) else None

    def sizes(self, key: str, length: int) -> Array | None:
        """Optional."""
        if (values := self.optional(key, length)) is not None and (values < 0).any():
            raise BadInput(f"{self.name}.{key} must not be below 0; found {brief(self.content[key])}")
        return values

    def rising(self, key: str, rows: int | None, columns: int) -> Array:
        values = self.array(key, rows, columns)
        if not 2 <= len(values) <= MAX_ROWS or not (values[1:] > values[:-1]).all():
            raise BadInput(f"{self.name}.{key} must have 2 to {MAX_ROWS} rows, each above the one before")
        return values

    def whole(self, key: str, least: int, most: int, *shape: int) -> Array:
        if not np.isin(values := self.array(key, *shape), range(least, most + 1)).all():
            found = brief(self.content[key])
            raise BadInput(
                f"{self.name}.{key} must be in whole numbers from {least} to {most}; found {found}"
            )
        return values


def read_tables(part: Section, m: int, p: int) -> Tables:
    inputs, levels = part.rising("inputs", None, m), part.rising("levels", None, p)
    strength, centre = part.array("strength", len(levels), m), part.array("centre", p)
    if not (strength > _WEAKEST * np.abs(strength).max(axis=0)).all():
        raise BadInput(f"{part.name}.strength must be above 0, and above {_WEAKEST:g} of its greatest value")
    if not (np.diff(levels - centre, axis=0) > 0).all():
        raise BadInput(f"{part.name}.centre is so far from the levels that they cannot be told apart")
    if (worth := part.optional("worth", m)) is not None and not (np.abs(worth) > _WEAKEST).all():
        raise BadInput(f"{part.name}.worth must not be 0; found {worth.tolist()}")
    return Tables(
        inputs=inputs,
        efforts=part.rising("efforts", len(inputs), m),
        levels=levels,
        paired=tuple(part.whole("paired", 0, p - 1, m).astype(int).tolist()),
        holding=part.array("holding", len(levels), m),
        coupling=part.array("coupling", m, p),
        strength=strength,
        centre=centre,
        worth=worth,
    )


def read_figures(part: Section, m: int, roles: Roles) -> dict[str, Any]:
    """What the data said of the plant, beside its equations."""
    p, h = len(roles.names), len(roles.held)
    return {
        "innovation": part.array("innovation", p, p),
        "u_spread": part.array("u_spread", m),
        "y_spread": part.array("y_spread", p),
        "longest_hold": part.array("longest_hold", p) if part.has("longest_hold") else np.zeros(p),
        "breakaway": part.array("breakaway", m) if part.has("breakaway") else np.zeros(m),
        "learned_range": part.rising("learned_range", 2, h) if part.has("learned_range") else None,
    }


def read_plant(part: Section, m: int, roles: Roles) -> Plant:
    p, n, sensors = len(roles.names), len(part.array("A", None, None)), part.section("sensors")
    if n > MAX_STATES:
        raise BadInput(f"plant.A has {n} states, and the limit is {MAX_STATES}. Reduce the model's order.")
    plant = Plant(
        A=part.array("A", n, n),
        B=part.array("B", n, m),
        C=part.array("C", p, n),
        delay=part.whole("delay", 0, min(MAX_STATES, _MOST_DELAYED // m), p, m),
        tables=read_tables(part.section("tables"), m, p),
        sensors=Sensors(
            sensors.array("noise", p),
            sensors.array("resolution", p),
            sensors.whole("interval", 1, _LONGEST_INTERVAL, p),
        ),
        friction=part.array("friction", m),
        roles=roles,
        loads=part.optional("loads", m, len(roles.loads), 3),
        doubt=part.optional("doubt", None, None),
        E=part.optional("E", n, m),
        travel=part.sizes("travel", m),
        play=part.sizes("play", p),
        **read_figures(part, m, roles),
    )
    if plant.doubt is not None:
        part.array("doubt", None, sum(one.size for one in plant.parameters))
    return plant


def read_schedule(part: Section, tables: Tables, n: int, roles: Roles) -> Schedule:
    m, p = tables.coupling.shape
    if sorted(tables.paired[i] for i in tables.leads) != roles.held:
        raise BadInput(
            "in a schedule, `paired` must name each held output, from 0, and without a `worth` only once; "
            f"found {list(tables.paired)}"
        )
    return Schedule(
        tables=tables,
        K=part.array("K", len(tables.levels), m, n),
        delay=int(part.whole("delay", 0, n // m, 1)[0]),
        G1=part.array("G1", n, n),
        G2=part.array("G2", n, 2 * m + p),
        load=part.array("load", m, n),
        rest=part.array("rest", n, p + (2 * m if tables.chains else m)),
    )


def content_of(part: Any) -> Any:
    """A dataclass as a map, without what is None, and without what the file has elsewhere."""
    if not is_dataclass(part):
        return part
    elsewhere = "tables" if isinstance(part, Schedule) else "roles"
    values = ((one.name, getattr(part, one.name)) for one in fields(part) if one.name != elsewhere)
    return {name: content_of(value) for name, value in values if value is not None}


def checked(plant: Plant) -> Plant:
    """Raises BadInput for a plant that could be stored and not read back."""
    return read_plant(Section("plant", content_of(plant)), plant.B.shape[1], plant.roles)
