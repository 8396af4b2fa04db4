"""The model of a plant: static curves around one linear system. Every learner gives this."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.model.tables import Tables
from protocol.arrays import Array
from protocol.roles import Roles

CHECKED_LEVELS = 5  # evenly spaced, at which `doubt` is given
_TINY = float(np.finfo(float).tiny)
_SHARING_ROUNDS = 8  # in which spare inputs and the other outputs' inputs come to terms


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
        x⁺    = A·x + B·force + E·(efforts(u), `delay` ticks ago)
        y     = centre + C·x

    A surveyed free output has states of its own, which the held outputs and E drive, and no force does.
    The row of C is zero for an output that no input moves. A linear plant has straight tables.
    """

    A: Array
    B: Array
    C: Array
    delay: Array  # p x m, ticks for each path. A state takes those of the output that owns it.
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
    E: Array | None = None
    travel: Array | None = None  # m, the ticks that each actuator takes across the table's inputs, or 0
    play: Array | None = None  # p, the backlash between C·x and y

    @property
    def u_step(self) -> Array:
        """The most that each actuator moves in a tick. The equations hold while the inputs keep to it."""
        span = np.ptp(self.tables.inputs, axis=0)
        with np.errstate(divide="ignore", over="ignore"):
            return span / np.abs(0.0 if self.travel is None else self.travel)

    @property
    def zone(self) -> Array:
        """2 x held: the levels that the tables cover."""
        return self.tables.levels[[0, -1]][:, self.roles.held]

    @property
    def levels(self) -> Array:
        """Rows of outputs, enough to show how the plant varies."""
        return self.tables.centre[None] if self.tables.is_straight else self.tables.levels

    @cached_property
    def owners(self) -> np.ndarray:
        """For each state, the output that it reaches. Of several, the one that the fewest states reach."""
        seen = np.array([reaches(self.A, row[None]) for row in self.C])
        return np.where(seen, seen.sum(axis=1, keepdims=True), np.inf).argmin(axis=0)

    @cached_property
    def paths(self) -> list[tuple[int, Array]]:
        """(a delay, which entries of B and E act after it)"""
        delays = self.delay[self.owners].astype(int)
        return [(int(delay), delays == delay) for delay in np.unique(delays)]

    @cached_property
    def _balance(self) -> Array:
        """From col(what is taken off x in each tick, the held y − centre) to col(x, force) at rest."""
        (n, m), C = self.B.shape, self.C[self.roles.held]
        B, size = self.B * np.isin(range(m), self.tables.leads), np.linalg.norm(C, axis=1) + _TINY
        system = np.block([[self.A - np.eye(n), B], [C / size[:, None], np.zeros((len(C), m))]])
        scale = np.r_[np.ones(n), np.where(B.any(axis=0), np.linalg.norm(B, axis=0), 1.0) + _TINY]
        return np.linalg.pinv(system / scale) / np.r_[np.ones(n), size] / scale[:, None]

    @property
    def at_rest(self) -> Array:
        """col(x, force) at rest, for each unit by which a held output is off its centre."""
        return self._balance[:, len(self.A) :]

    def resting_under(self, push: Array) -> Array:
        """x at rest for each column that is added to x⁺, while the leads keep the held outputs still."""
        return -self._balance[: len(self.A), : len(self.A)] @ push

    @property
    def direct(self) -> Array:
        return np.zeros(self.B.shape) if self.E is None else self.E

    @cached_property
    def spare(self) -> Array:
        """B without the columns of the leads."""
        return self.B * ~np.isin(range(self.B.shape[1]), self.tables.leads)

    @cached_property
    def side_effects(self) -> Array:
        """m x m: what a spare input's force does at rest beyond its `worth`, as force of the leads."""
        (n, m), tables = self.B.shape, self.tables
        if tables.worth is None or len(tables.leads) == 1:
            return np.zeros((m, m))
        own = np.eye(m)[:, [tables.paired.index(j) for j in tables.paired]] * tables.worth
        return self._balance[n:, :n] @ self.spare - own * self.spare.any(axis=0)

    def rest(self, setpoint: Array) -> tuple[Array, Array, Array]:
        """(x, u, y) with the held outputs at `setpoint`, or a stack of them.

        u may lie past a limit, unless it has a spare input to turn to.
        """
        tables, offset = self.tables, setpoint - self.tables.centre[self.roles.held]
        x, force = np.split(offset @ self.at_rest.T, [len(self.A)], axis=-1)
        strength = tables.strength_at(y := tables.centre + x @ self.C.T)
        effort = tables.shared_out(need := tables.holding_at(y) + force / strength, strength)
        for _ in range(_SHARING_ROUNDS * self.side_effects.any()):
            effort = tables.shared_out(need - (strength * effort) @ self.side_effects.T / strength, strength)
        if tables.chains:
            x = x + (strength * effort) @ self.resting_under(self.spare).T
        if self.E is not None:
            x = x + effort @ self.resting_under(self.E).T
        return x, tables.input_for(effort), tables.centre + x @ self.C.T

    def outputs_at(self, setpoint: Array) -> Array:
        """y at rest, with the held outputs at exactly `setpoint`."""
        y = self.rest(setpoint)[2]
        y[..., self.roles.held] = setpoint
        return y

    @cached_property
    def output_slopes(self) -> Array:
        """p x held: how the outputs at rest move with each setpoint, from end to end of the zone."""
        middle, half = self.zone.mean(axis=0), np.diag(np.ptp(self.zone, axis=0) / 2)
        slopes = (self.rest(middle + half)[2] - self.rest(middle - half)[2]).T / (2 * half.diagonal())
        slopes[self.roles.held] = np.eye(len(half))
        return slopes

    def at(self, y: Array) -> Linear:
        """Near rest at y. The inputs that are still on their way are the last states, newest first."""
        slopes = self.tables.slopes(y)
        return self._linear(self.A, self.B, slopes.strength, slopes.effort, slopes.holding, self.E)

    def _linear(
        self, A: Array, B: Array, strength: Array, effort: Array, holding: Array, E: Array | None = None
    ) -> Linear:
        (n, m), line = B.shape, B.shape[1] * self.paths[-1][0]
        x, inputs = np.split(np.eye(n + line + m), [n])
        past = np.roll(inputs, m, axis=0)  # u now, then a tick ago, and so on
        rows = (A - (B * strength) @ holding @ self.C) @ x
        by_input = (B * strength + (0.0 if E is None else E)) * effort
        for delay, part in self.paths:
            rows += (by_input * part) @ past[delay * m : (delay + 1) * m]
        step = np.vstack([rows, past[:line]])
        return Linear(step[:, :-m], step[:, -m:], self.C @ x[:, :-m])

    @property
    def checked_levels(self) -> Array:
        return np.linspace(self.tables.levels[0], self.tables.levels[-1], CHECKED_LEVELS)

    @cached_property
    def parameters(self) -> list[Array]:
        """A and B; at each checked level, the logs of strength and of efforts' slope; holding's slope; E."""
        slopes = self.tables.slopes(self.checked_levels)
        parts = [self.A, self.B, np.log(slopes.strength), np.log(slopes.effort), slopes.holding]
        return parts if self.E is None else [*parts, self.E]

    def draw(self, count: int) -> list[list[Linear]]:
        """Plants that the data cannot tell from this one, each at every checked level."""
        assert self.doubt is not None
        plants = []
        for drawn in np.random.default_rng(0).standard_normal((count, len(self.doubt))) @ self.doubt:
            errors = shaped_like(self.parameters, drawn)
            A, B, strength, effort, holding, *E = map(np.add, self.parameters, errors)
            levels = zip(np.exp(strength), np.exp(effort), holding, strict=True)
            plants.append([self._linear(A, B, *level, *E) for level in levels])
        return plants


def flattened(parts: list[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])


def shaped_like(parts: list[Array], values: Array) -> list[Array]:
    """The inverse of `flattened`."""
    pieces = np.split(values, np.cumsum([part.size for part in parts])[:-1])
    return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]


def reaches(A: Array, C: Array) -> np.ndarray:
    """Whether each state has a path to an output."""
    seen = C.any(axis=0)
    while (more := seen | A[seen].any(axis=0)).sum() > seen.sum():
        seen = more
    return np.asarray(seen)
