"""A plant's static curves, as the tables that the law, the simulator and the design all read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.arrays import Array

HAND_OVER = 8.0  # times as far as the acting input's law asks: one that is smooth asks little past its limit
_SECANT = 0.1  # of the input's range, to each side: a tangent inside a dead band would say nothing
_FAR = 1e6  # times their own length, by which a table's end segments are carried on
_STRAIGHT = 1e-7  # of a table's slope: a smaller bend is rounding


class Slopes(NamedTuple):
    """The curves made linear, at rest at a level."""

    u: Array  # m, within the table
    effort: Array  # m, for each unit of input
    holding: Array  # m x p, for each unit of output
    strength: Array  # m


@dataclass(frozen=True, eq=False)
class Tables:
    """force = strength(y)·(efforts(u) − holding(y)). Input i reads them at the level of output `paired[i]`.

    Tables are read along straight lines. Beyond their ends `efforts` and `holding` go on straight, and
    `strength` stays as it is. Each method takes and gives stacks whose last axis is the channel.

    Of the inputs that are paired with one output, the first is its *lead*, and any other is *spare*. They
    form a daisy chain: each stays at an effort of 0, its safe value, until those before it can give no more.
    """

    inputs: Array  # points x m, rising
    efforts: Array  # points x m, rising
    levels: Array  # rows x p, rising; column j is for output j
    paired: tuple[int, ...]
    holding: Array  # rows x m
    coupling: Array  # m x p: what the other outputs, less their centre, add to `holding`
    strength: Array  # rows x m, above 0
    centre: Array  # p
    worth: Array | None = None  # m, with spare inputs: what each force does at rest, over its lead's

    @cached_property
    def _curves(self) -> list[list[tuple[Array, Array]]]:
        """For each input: effort by input, input by effort, holding by level, and strength by level."""
        levels = self.levels[:, self.paired]
        pairs = ((self.inputs, self.efforts), (self.efforts, self.inputs), (levels, self.holding))
        longer = [(_carried_on(points), _carried_on(values)) for points, values in pairs]
        return [list(zip(x.T.copy(), y.T.copy(), strict=True)) for x, y in (*longer, (levels, self.strength))]

    def effort(self, u: Array) -> Array:
        return _read(u, self._curves[0])

    def input_for(self, effort: Array) -> Array:
        return _read(effort, self._curves[1])

    def holding_at(self, y: Array) -> Array:
        own = _read(y[..., self.paired], self._curves[2])
        return own + np.dot(y - self.centre, self.coupling.T) if self.coupling.any() else own

    def strength_at(self, y: Array) -> Array:
        return _read(y[..., self.paired], self._curves[3])

    def shares(self, y: Array) -> Array:
        """m x rows: how much each row counts for each input, in a table that is flat beyond its ends."""
        rows = np.arange(len(self.levels), dtype=float)
        places = _read(y[..., self.paired], [(levels, rows) for levels, _ in self._curves[3]])
        return np.maximum(1 - np.abs(places[..., None] - rows), 0)

    @cached_property
    def leads(self) -> list[int]:
        return list(range(len(self.paired))) if self.worth is None else leads_of(self.paired)

    @cached_property
    def chains(self) -> list[list[int]]:
        """The inputs of each output that has spare ones, strongest first."""
        if self.worth is None:
            return []
        reach = np.abs(self.worth * self.strength.mean(axis=0) * self.efforts[[0, -1]]).max(axis=0)
        ranked = np.argsort(-reach, kind="stable").tolist()
        chains = ([i for i in ranked if self.paired[i] == self.paired[lead]] for lead in self.leads)
        return [chain for chain in chains if len(chain) > 1]

    def shared_out(self, effort: Array, strength: Array) -> Array:
        """The efforts that do at rest what `effort` does."""
        shared = effort + 0 * strength if self.chains else effort
        for chain in self.chains:
            per_effort = self._per_effort(strength)[..., chain]
            total = (per_effort * effort[..., chain]).sum(axis=-1, keepdims=True)
            shared[..., chain] = self._parts(chain, per_effort, total)
        return shared

    def moved_by(self, steady: Array, strength: Array, extra: Array) -> Array:
        """steady + extra, where in a chain each input takes its part of the total with its own `extra`.

        It moves only as the acting input's would move it, so opposed inputs never run together.
        """
        effort = steady + extra
        for chain in self.chains:
            per_effort, resting = self._per_effort(strength)[..., chain], steady[..., chain]
            totals = (per_effort * resting).sum(axis=-1, keepdims=True) + per_effort * extra[..., chain]
            acting = ((resting != 0) * np.arange(len(chain))).argmax(axis=-1, keepdims=True)
            own, led = (
                self._parts(chain, per_effort, total)
                for total in (totals, np.take_along_axis(totals, acting, -1))
            )
            led = resting + HAND_OVER * (led - resting)
            effort[..., chain] = np.clip(own, np.minimum(resting, led), np.maximum(resting, led))
        return effort

    def _per_effort(self, strength: Array) -> Array:
        return strength if self.worth is None else self.worth * strength

    def _parts(self, chain: list[int], per_effort: Array, total: Array) -> Array:
        ends = per_effort * self.efforts[0, chain], per_effort * self.efforts[-1, chain]
        least, most = np.minimum(*ends), np.maximum(*ends)
        taken = np.clip(total, least.cumsum(axis=-1) - least, most.cumsum(axis=-1) - most)
        return np.clip(total - taken, least, most) / per_effort

    def steady_at(self, y: Array) -> Array:
        """The efforts that hold y."""
        return self.shared_out(self.holding_at(y), self.strength_at(y))

    def acting(self, y: Array) -> list[int]:
        """The inputs that regulate at y. The others of each chain rest at their safe value, or at a limit."""
        steady, acting = self.steady_at(y), self.leads
        for chain in self.chains:
            acting = self.with_acting(acting, next((i for i in reversed(chain) if steady[i]), chain[0]))
        return acting

    def with_acting(self, acting: list[int], i: int) -> list[int]:
        """With input i in place of the one from its chain."""
        return [i if self.paired[one] == self.paired[i] else one for one in acting]

    def handed_to(self, acting: list[int], strength: Array) -> Array:
        """m x m: by how much the acting inputs change their efforts, to do what each effort would."""
        per_effort, m = self._per_effort(strength), len(self.paired)
        same = np.eye(m) if self.worth is None else np.equal.outer(self.paired, self.paired)
        return same * np.isin(range(m), acting)[:, None] * per_effort / per_effort[:, None]

    @cached_property
    def modes(self) -> list[list[int]]:
        """The inputs that may be acting: the leads, and then with each spare one in turn."""
        spare = (i for i in range(len(self.paired)) if i not in self.leads)
        return [self.leads, *(self.with_acting(self.leads, i) for i in spare)]

    def slopes(self, y: Array) -> Slopes:
        low, high = self.inputs[0], self.inputs[-1]
        u, reach = np.clip(self.input_for(self.steady_at(y)), low, high), _SECANT * (high - low)
        below, above = np.maximum(u - reach, low), np.minimum(u + reach, high)
        steps = np.ptp(self.levels, axis=0) / (2 * len(self.levels))
        up, down = (self.holding_at(y[..., None, :] + side * np.diag(steps)) for side in (1, -1))
        effort = (self.effort(above) - self.effort(below)) / (above - below)
        return Slopes(u, effort, np.swapaxes(up - down, -1, -2) / (2 * steps), self.strength_at(y))

    @cached_property
    def is_straight(self) -> bool:
        """Whether the plant is linear."""
        levels = self.levels[:, self.paired]
        lines = ((self.inputs, self.efforts), (levels, self.holding))
        slopes = (np.diff(values, axis=0) / np.diff(points, axis=0) for points, values in lines)
        least = np.abs(self.holding).max(axis=0) / np.ptp(levels, axis=0)  # for a slope that is all rounding
        return all(
            (np.ptp(table, axis=0) <= _STRAIGHT * (np.abs(table).max(axis=0) + floor)).all()
            for table, floor in zip((*slopes, self.strength), (0.0, least, 0.0), strict=True)
        )


def leads_of(paired: tuple[int, ...]) -> list[int]:
    return [i for i, j in enumerate(paired) if paired.index(j) == i]


def _carried_on(table: Array) -> Array:
    return np.vstack(
        [table[0] + _FAR * (table[0] - table[1]), table, table[-1] + _FAR * (table[-1] - table[-2])]
    )


def _read(x: Array, curves: list[tuple[Array, Array]]) -> Array:
    values = np.empty(x.shape)
    for i, curve in enumerate(curves):
        values[..., i] = np.interp(x[..., i], *curve)
    return values
