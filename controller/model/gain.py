"""The gain: one strictly proper controller."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from controller.model.schedule import Schedule
from protocol.arrays import Array
from protocol.roles import Roles

MAX_STATES = 256

Grade = Literal["firm", "provisional"]


@dataclass(frozen=True, eq=False)
class Predictor:
    """What the data said about the plant: y = y0 + C·η + e, with e white.

    With the gain's own G1 and G2 this is a plant model in innovation form:
    A = G1 + G2[:, m:]·C, B = G2[:, :m] and Kalman gain L = G2[:, m:].
    """

    C: Array  # p x n
    innovation: Array  # p x p, the covariance of e
    u_spread: Array  # m, the standard deviation of each input in the data
    y_spread: Array  # p, likewise for the outputs
    integral_rate: float | None = None  # per tick: the integral action that passed the check, if tried
    longest_hold: Array | None = None  # p, the most ticks for which each reading stayed the same in the data
    learned_range: Array | None = None  # 2 x held, the least and greatest setpoints that were surveyed
    breakaway: Array | None = None  # m, as much of each input as friction or a dead band may swallow


@dataclass(frozen=True, eq=False)
class Gain:
    """u = u0 − K·η + ξ and η⁺ = G1·η + G2·col(u − u0, y − y0), with n states, m inputs and p outputs.

    With a `schedule`, that is the linear controller which the scheduled one comes to near y0.
    """

    G1: Array  # n x n
    G2: Array  # n x (m + p)
    K: Array  # m x n
    u0: Array  # m
    y0: Array  # p
    period: float | None = None
    grade: Grade | None = None
    predictor: Predictor | None = None
    evidence: dict[str, Any] = field(default_factory=dict)  # plain JSON values
    schedule: Schedule | None = None
    roles: Roles = field(default_factory=Roles)
    rig: dict[str, Any] | None = None  # the record of the rig that it is for, in plain JSON values

    def __post_init__(self) -> None:
        object.__setattr__(self, "roles", self.roles.sized(len(self.y0)))

    @cached_property
    def setpoint(self) -> Array:
        """The part of y0 that is held."""
        return self.y0 if self.roles.all_held else self.y0[self.roles.held]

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


def at_level(gain: Gain, y0: Array) -> Gain:
    """A scheduled gain, with its linear part worked out at y0."""
    assert gain.schedule
    G1, G2, K, u0 = gain.schedule.linear_law(y0)
    return replace(gain, G1=G1, G2=G2, K=K, u0=u0, y0=y0)


def shifted(gain: Gain, by: Array) -> Gain:
    """The same controller, for outputs that read `by` more."""
    if not by.any():
        return gain
    schedule, predictor = gain.schedule, gain.predictor
    if schedule:
        schedule = replace(schedule, levels=schedule.levels + by, centre=schedule.centre + by)
    if predictor and predictor.learned_range is not None:
        predictor = replace(predictor, learned_range=predictor.learned_range + by[gain.roles.held])
    return replace(gain, y0=gain.y0 + by, schedule=schedule, predictor=predictor)


def same_internal_model(a: Gain, b: Gain) -> bool:
    """Whether η means the same to both."""
    alike = all(np.array_equal(getattr(a, name), getattr(b, name)) for name in ("G1", "G2", "u0", "y0"))
    if not (alike and a.schedule and b.schedule):
        return alike and a.schedule is b.schedule
    return all(np.array_equal(value, getattr(b.schedule, name)) for name, value in vars(a.schedule).items())


def same_law(a: Gain, b: Gain) -> bool:
    return same_internal_model(a, b) and np.array_equal(a.K, b.K)
