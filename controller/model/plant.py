"""The model of a plant: static curves around one linear system. Every learner gives this."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.model.tables import Tables
from protocol.arrays import Array
from protocol.roles import Roles

CHECKED_LEVELS = 5  # evenly spaced, at which `doubt` is given


class Linear(NamedTuple):
    """x⁺ = A·x + B·u and y = C·x, in deviations from rest."""

    A: Array
    B: Array
    C: Array


@dataclass(frozen=True, eq=False)
class Sensors:
    noise: Array  # the standard deviation of a reading, its rounding included
    resolution: Array  # 0 where none shows
    interval: Array  # ticks from one new reading to the next


@dataclass(frozen=True, eq=False)
class Plant:
    """For m inputs and p outputs, in the rig's own units:

        force = strength(y)·(efforts(u), `delay` ticks ago, − holding(y) − friction) + the loads' force
        x⁺    = A·x + B·force
        y     = centre + C·x

    The row of C is zero for an output that no input moves. A linear plant has straight tables.
    """

    A: Array
    B: Array
    C: Array
    delay: Array  # p x m, ticks for each path. A state takes those of the first output that it reaches.
    tables: Tables
    sensors: Sensors
    innovation: Array  # p x p, the covariance of the error in predicting the next sample
    u_spread: Array  # m, a usual swing of each input
    y_spread: Array  # p
    longest_hold: Array  # p, the most ticks for which a sound reading stays the same
    friction: Array  # m, the effort that opposes a rise of the paired output
    breakaway: Array  # m, as much of each input as friction or a dead band may swallow
    roles: Roles
    loads: Array | None = None  # m x measured loads x `LoadTerm`, for loads in their spreads
    learned_range: Array | None = None  # 2 x held: the setpoints between which the data cover it
    doubt: Array | None = None  # the covariance of `parameters` is doubtᵀ·doubt

    @property
    def zone(self) -> Array:
        """2 x held: the levels that the tables cover."""
        return self.tables.levels[[0, -1]][:, self.roles.held]

    @property
    def levels(self) -> Array:
        """Rows of outputs, enough to show how the plant varies."""
        return self.tables.centre[None] if self.tables.is_straight else self.tables.levels

    @cached_property
    def paths(self) -> list[tuple[int, Array]]:
        """(a delay, which entries of B act after it)"""
        owner = np.argmax([reaches(self.A, row[None]) for row in self.C], axis=0)
        delays = self.delay[owner].astype(int)
        return [(int(delay), delays == delay) for delay in np.unique(delays)]

    @cached_property
    def at_rest(self) -> Array:
        """col(x, force) at rest, for each unit by which a held output is off its centre."""
        (n, m), C = self.B.shape, self.C[self.roles.held]
        size = np.linalg.norm(C, axis=1, keepdims=True) + np.finfo(float).tiny
        system = np.block([[self.A - np.eye(n), self.B], [C / size, np.zeros((len(C), m))]])
        scale = np.r_[np.ones(n), np.linalg.norm(self.B, axis=0) + np.finfo(float).tiny]
        return np.asarray(np.linalg.pinv(system / scale)[:, n:] / size.T / scale[:, None])

    def rest(self, setpoint: Array) -> tuple[Array, Array, Array]:
        """(x, u, y) with the held outputs at `setpoint`, or a stack of them. u may lie past a limit."""
        tables, offset = self.tables, setpoint - self.tables.centre[self.roles.held]
        x, force = np.split(offset @ self.at_rest.T, [len(self.A)], axis=-1)
        y = tables.centre + x @ self.C.T
        return x, tables.input_for(tables.holding_at(y) + force / tables.strength_at(y)), y

    def at(self, y: Array) -> Linear:
        """Near rest at y. The inputs that are still on their way are the last states, newest first."""
        slopes = self.tables.slopes(y)
        return self._linear(self.A, self.B, slopes.strength, slopes.effort, slopes.holding)

    def _linear(self, A: Array, B: Array, strength: Array, effort: Array, holding: Array) -> Linear:
        (n, m), line = B.shape, B.shape[1] * self.paths[-1][0]
        x, inputs = np.split(np.eye(n + line + m), [n])
        past = np.roll(inputs, m, axis=0)  # u now, then a tick ago, and so on
        rows = (A - (B * strength) @ holding @ self.C) @ x
        for delay, part in self.paths:
            rows += (B * part * strength * effort) @ past[delay * m : (delay + 1) * m]
        step = np.vstack([rows, past[:line]])
        return Linear(step[:, :-m], step[:, -m:], self.C @ x[:, :-m])

    @property
    def checked_levels(self) -> Array:
        return np.linspace(self.tables.levels[0], self.tables.levels[-1], CHECKED_LEVELS)

    @cached_property
    def parameters(self) -> list[Array]:
        """A and B; at each checked level, the logs of strength and of efforts' slope; and holding's slope."""
        slopes = self.tables.slopes(self.checked_levels)
        return [self.A, self.B, np.log(slopes.strength), np.log(slopes.effort), slopes.holding]

    def draw(self, count: int) -> list[list[Linear]]:
        """Plants that the data cannot tell from this one, each at every checked level."""
        assert self.doubt is not None
        cuts, plants = np.cumsum([part.size for part in self.parameters])[:-1], []
        for errors in np.random.default_rng(0).standard_normal((count, len(self.doubt))) @ self.doubt:
            parts = zip(self.parameters, np.split(errors, cuts), strict=True)
            A, B, strength, effort, holding = (part + error.reshape(part.shape) for part, error in parts)
            levels = zip(np.exp(strength), np.exp(effort), holding, strict=True)
            plants.append([self._linear(A, B, *level) for level in levels])
        return plants


def reaches(A: Array, C: Array) -> np.ndarray:
    """Whether each state has a path to an output."""
    seen = C.any(axis=0)
    while (more := seen | A[seen].any(axis=0)).sum() > seen.sum():
        seen = more
    return np.asarray(seen)
