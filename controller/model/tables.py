"""A plant's static curves, as the tables that the law, the simulator and the design all read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.arrays import Array

_SECANT = 0.1  # of the input's range, to each side: a tangent inside a dead band would say nothing
_FAR = 1e6  # times their own length, by which a table's end segments are carried on
_STRAIGHT = 1e-9  # of a table's size: a smaller bend is rounding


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
    """

    inputs: Array  # points x m, rising
    efforts: Array  # points x m, rising
    levels: Array  # rows x p, rising; column j is for output j
    paired: tuple[int, ...]
    holding: Array  # rows x m
    coupling: Array  # m x p: what the other outputs, less their centre, add to `holding`
    strength: Array  # rows x m, above 0
    centre: Array  # p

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

    def slopes(self, y: Array) -> Slopes:
        low, high = self.inputs[0], self.inputs[-1]
        u, reach = np.clip(self.input_for(self.holding_at(y)), low, high), _SECANT * (high - low)
        below, above = np.maximum(u - reach, low), np.minimum(u + reach, high)
        steps = np.ptp(self.levels, axis=0) / (2 * len(self.levels))
        up, down = (self.holding_at(y[..., None, :] + side * np.diag(steps)) for side in (1, -1))
        effort = (self.effort(above) - self.effort(below)) / (above - below)
        return Slopes(u, effort, np.swapaxes(up - down, -1, -2) / (2 * steps), self.strength_at(y))

    @cached_property
    def is_straight(self) -> bool:
        """Whether the plant is linear. The rows of a table that etaloop made are evenly spaced."""
        bends = ((self.efforts, 2), (self.holding, 2), (self.strength, 1))
        return all(
            (np.abs(np.diff(t, order, axis=0)) <= _STRAIGHT * np.abs(t).max()).all() for t, order in bends
        )


def _carried_on(table: Array) -> Array:
    return np.vstack(
        [table[0] + _FAR * (table[0] - table[1]), table, table[-1] + _FAR * (table[-1] - table[-2])]
    )


def _read(x: Array, curves: list[tuple[Array, Array]]) -> Array:
    values = np.empty(x.shape)
    for i, curve in enumerate(curves):
        values[..., i] = np.interp(x[..., i], *curve)
    return values
