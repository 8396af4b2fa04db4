"""A gain schedule: the law around a plant's static curves. See docs/protocols.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.model.tables import Tables
from protocol.arrays import Array


class LinearLaw(NamedTuple):
    G1: Array
    G2: Array
    K: Array
    u0: Array


@dataclass(frozen=True, eq=False)
class Schedule:
    """For m inputs and p outputs, m of them held:

        effort  = efforts(u)
        force   = strength(y)·(effort, `delay` ticks ago, − holding(y))
        η⁺      = G1·η + G2·col(effort, force, y − centre)
        steady  = holding(r) − load·η⁺ / strength(y)
        effort⁺ = steady − K(y)·(η⁺ − rest·col(r − centre, steady))

    The last delay·m states are the past efforts, newest first. K stays as it is beyond its table's ends.
    """

    tables: Tables  # the plant's own
    K: Array  # rows x m x n
    delay: int
    G1: Array  # n x n
    G2: Array  # n x (2m + p)
    load: Array  # m x n
    rest: Array  # n x (p + m)

    def state_at_rest(self, y: Array) -> Array:
        return np.concatenate([y - self.tables.centre, self.tables.holding_at(y)], axis=-1) @ self.rest.T

    def linear_law(self, y: Array) -> LinearLaw:
        """The linear controller that this one is near rest at y. Its η is this one's, less that at rest."""
        (m, n), slopes = self.load.shape, self.tables.slopes(y)
        by_effort, by_force, by_output = np.split(self.G2, [m, 2 * m], axis=1)
        acting, K = by_force * slopes.strength, np.einsum("il,lin->in", self.tables.shares(y), self.K)
        G1 = self.G1 + (acting @ np.eye(m, n, n - m) if self.delay else 0.0)
        by_input = (by_effort + (0.0 if self.delay else acting)) * slopes.effort
        K = K + (np.eye(m) + K @ self.rest[:, -m:]) @ (self.load / slopes.strength[:, None])
        G2 = np.hstack([by_input, by_output - acting @ slopes.holding])
        return LinearLaw(G1, G2, K / slopes.effort[:, None], slopes.u)
