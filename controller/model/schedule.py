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
    """For m inputs and p outputs:

        effort  = efforts(u)
        force   = strength(y)·(effort, `delay` ticks ago, − holding(y))
        η⁺      = G1·η + G2·col(effort, force, y − centre)
        steady  = holding(r) − load·η⁺ / strength(y)
        effort⁺ = steady − K(y)·(η⁺ − rest·col(r − centre, steady))

    The last delay·m states are the past efforts, newest first. K stays as it is beyond its table's ends.
    With spare inputs `steady` is `shared_out`, effort⁺ is `moved_by`, and `rest` acts on the force too.
    """

    tables: Tables  # the plant's own
    K: Array  # rows x m x n
    delay: int
    G1: Array  # n x n
    G2: Array  # n x (2m + p)
    load: Array  # m x n
    rest: Array  # n x (p + m), or n x (p + 2m) with spare inputs

    def resting(self, steady: Array, strength: Array) -> Array:
        """What `rest` acts on, after r − centre."""
        return np.concatenate([steady, strength * steady], axis=-1) if self.tables.chains else steady

    def state_at_rest(self, y: Array) -> Array:
        tables = self.tables
        efforts = self.resting(tables.steady_at(y), tables.strength_at(y))
        return np.concatenate([y - tables.centre, efforts], axis=-1) @ self.rest.T

    def linear_law(self, y: Array, acting: list[int] | None = None) -> LinearLaw:
        """The linear controller that this one is near rest at y. Its η is this one's, less that at rest.

        Only the `acting` inputs move, which by default are those that hold y.
        """
        tables, (m, n), slopes = self.tables, self.load.shape, self.tables.slopes(y)
        by_effort, by_force, by_output = np.split(self.G2, [m, 2 * m], axis=1)
        pushing, K = by_force * slopes.strength, np.einsum("il,lin->in", tables.shares(y), self.K)
        G1 = self.G1 + (pushing @ np.eye(m, n, n - m) if self.delay else 0.0)
        by_input = (by_effort + (0.0 if self.delay else pushing)) * slopes.effort
        handed = tables.handed_to(acting or tables.acting(y), slopes.strength)
        K = K * handed.any(axis=1, keepdims=True)
        by_steady = K @ self.rest[:, len(y) :] @ self.resting(np.eye(m), slopes.strength).T
        K = K + (np.eye(m) + by_steady) @ handed @ (self.load / slopes.strength[:, None])
        G2 = np.hstack([by_input, by_output - pushing @ slopes.holding])
        return LinearLaw(G1, G2, K / slopes.effort[:, None], slopes.u)
