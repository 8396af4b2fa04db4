"""The gain: one strictly proper controller, with the model of its plant if it has one."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from controller.model.plant import Plant, Sensors, reaches
from controller.model.schedule import Schedule
from controller.model.tables import Tables
from protocol.arrays import Array, plain
from protocol.roles import Roles

MAX_STATES = 256
SPREADS_IN_INPUT_SPAN, SPREADS_IN_OUTPUT_SPAN = 6.0, 4.0  # that data around one operating point speak for
_LEAST_SPREAD = 1e-9  # of a channel's value, so that its table still rises

Grade = Literal["firm", "provisional"]


@dataclass(frozen=True, eq=False)
class Gain:
    """u = u0 − K·η + ξ and η⁺ = G1·η + G2·col(u − u0, y − y0), with n states, m inputs and p outputs.

    With a `schedule`, that is the linear controller which the scheduled one comes to near y0.
    With a `plant`, η is an observer of it, and predicts y = y0 + C·η.
    """

    G1: Array  # n x n
    G2: Array  # n x (m + p)
    K: Array  # m x n
    u0: Array  # m
    y0: Array  # p
    period: float | None = None
    grade: Grade | None = None
    evidence: dict[str, Any] = field(default_factory=dict)  # plain JSON values, for display alone
    roles: Roles = field(default_factory=Roles)
    C: Array = field(default_factory=lambda: np.zeros(0))  # p x n; zero without a plant
    integral_rate: float | None = None  # per tick: the integral action that passed the check, if tried
    tuning: Array | None = None  # the `Shape` that was chosen for the plant, at a speed of 1
    speed: float | None = None  # that was asked for, which adaptation keeps to; or else the weights
    Qy: Array | None = None  # of the fed-back outputs
    R: Array | None = None
    schedule: Schedule | None = None
    plant: Plant | None = None
    surveyed: Plant | None = None  # `plant` as it was learned, in observer form, if that is another
    change: Array | None = None  # what makes `plant` of it: a row of `Change` for each held output
    rig: dict[str, Any] | None = None  # the record of the rig that it is for, in plain JSON values
    keep: Array | None = None  # 2 x p: a survey's keep limits, in place of the rig's. No file has them.

    def __post_init__(self) -> None:
        object.__setattr__(self, "roles", self.roles.sized(len(self.y0)))
        if self.plant is None:
            object.__setattr__(self, "C", np.zeros((len(self.y0), len(self.G1))))
        elif self.plant.roles != self.roles:
            object.__setattr__(self, "plant", replace(self.plant, roles=self.roles))
            object.__setattr__(self, "surveyed", self.surveyed and replace(self.surveyed, roles=self.roles))

    @cached_property
    def setpoint(self) -> Array:
        """The part of y0 that is held."""
        return self.y0 if self.roles.all_held else self.y0[self.roles.held]

    @property
    def u_step(self) -> Array:
        """The most that it moves each input in a tick, whatever the rig allows."""
        return self.plant.u_step if self.plant else np.full(self.inputs, np.inf)

    @property
    def learned_range(self) -> Array | None:
        return self.plant.learned_range if self.plant else None

    @property
    def states(self) -> int:
        return len(self.G1)

    @property
    def inputs(self) -> int:
        return len(self.u0)

    @property
    def outputs(self) -> int:
        return len(self.y0)


def constant_gain(u0: Array, outputs: int, period: float | None = None) -> Gain:
    """The controller with no feedback: u = u0."""
    m = len(u0)
    return Gain(np.zeros((1, 1)), np.zeros((1, m + outputs)), np.zeros((m, 1)), u0, np.zeros(outputs), period)


def observing(
    gain: Gain,
    C: Array,
    innovation: Array,
    u_spread: Array,
    y_spread: Array,
    longest_hold: Array | None = None,
) -> Gain:
    """With the linear plant that η predicts by y = y0 + C·η: A = G1 + G2[:, m:]·C and B = G2[:, :m]."""
    m, p = gain.inputs, gain.outputs
    inputs = _either_side(gain.u0, SPREADS_IN_INPUT_SPAN * u_spread)
    levels = _either_side(gain.y0, SPREADS_IN_OUTPUT_SPAN * y_spread)
    paired, flat = tuple(np.resize(gain.roles.held, m).tolist()), np.zeros((2, m))
    tables = Tables(inputs, inputs - gain.u0, levels, paired, flat, np.zeros((m, p)), flat + 1, gain.y0)
    sensors = Sensors(np.sqrt(np.abs(np.diag(innovation))), np.zeros(p), np.ones(p))
    holds = np.zeros(p) if longest_hold is None else longest_hold
    system = observed_part(gain.G1 + gain.G2[:, m:] @ C, gain.G2[:, :m], C)
    facts = (innovation, u_spread, y_spread, holds, np.zeros(m), np.zeros(m))
    return replace(gain, C=C, plant=Plant(*system, np.zeros((p, m)), tables, sensors, *facts, gain.roles))


def observed_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Without the states that are the controller's own."""
    seen = reaches(A, C)
    seen[0] |= not seen.any()
    return A[np.ix_(seen, seen)], B[seen], C[:, seen]


def _either_side(centre: Array, span: Array) -> Array:
    span = np.maximum(np.where(span > 0, span, 1.0), _LEAST_SPREAD * np.abs(centre))
    return np.array([centre - span / 2, centre + span / 2])


def at_level(gain: Gain, y0: Array) -> Gain:
    """With its linear part worked out at y0. A linear gain is the same at every level."""
    if gain.schedule is None:
        return gain
    y0 = gain.plant.outputs_at(y0[gain.roles.held]) if gain.plant and gain.roles.has_free else y0
    return replace(gain, **gain.schedule.linear_law(y0)._asdict(), y0=y0)


def shifted(gain: Gain, by: Array) -> Gain:
    """The same controller, for outputs that read `by` more."""
    if not by.any():
        return gain
    schedule, plant = gain.schedule, gain.plant
    if plant:
        tables = replace(plant.tables, levels=plant.tables.levels + by, centre=plant.tables.centre + by)
        learned = None if plant.learned_range is None else plant.learned_range + by[gain.roles.held]
        plant = replace(plant, tables=tables, learned_range=learned)
        schedule = schedule and replace(schedule, tables=tables)
    keep = None if gain.keep is None else gain.keep + by
    return replace(gain, y0=gain.y0 + by, schedule=schedule, plant=plant, keep=keep)


def same_internal_model(a: Gain, b: Gain) -> bool:
    """Whether η means the same to both."""
    ours, theirs = _internal_model(a), _internal_model(b)
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))


def _internal_model(gain: Gain) -> list[Any]:
    parts: list[Any] = [gain.G1, gain.G2, gain.u0, gain.y0]
    if schedule := gain.schedule:
        parts += [getattr(schedule.tables, name) for name in Tables.__annotations__]
        parts += [schedule.K, schedule.delay, schedule.G1, schedule.G2, schedule.load, schedule.rest]
    return parts


def same_law(a: Gain, b: Gain) -> bool:
    return same_internal_model(a, b) and np.array_equal(a.K, b.K)


def law_id(gain: Gain) -> str:
    """A short name that is the same at every setpoint, and after the gain has been saved and loaded."""
    law = gain.schedule or gain
    return hashlib.sha256(repr(plain([law.G1, law.G2, law.K, gain.change])).encode()).hexdigest()[:16]
