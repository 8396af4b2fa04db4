"""The outputs that no input moves, which a learner leaves out of its fit."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Array
from protocol.roles import Roles

NEVER_VARIED = "it never varied while the rig was learned. Switch it a few times while it learns again."
NO_EFFECT = "it showed no effect while the rig was learned. Vary it further and more often, and learn again."
LEAST_LOAD_TICKS = 30  # away from its usual value. Over a few, any size of effect fits the noise.


def varied_enough(load: Array) -> bool:
    """Whether a measured load may be fitted, and so fed forward."""
    if not np.ptp(load):
        return False
    squares = ((load - load.mean()) / np.ptp(load)) ** 2
    # For a switch, this is about the ticks in its rarer state.
    return bool(squares.sum() ** 2 / (squares**2).sum() >= LEAST_LOAD_TICKS)


@dataclass(frozen=True, eq=False)
class AllOutputs:
    """What a learner needs to know of the outputs that it left out, to hand over a gain for all."""

    roles: Roles
    centre: Array
    spread: Array  # 0 for one that never varied

    @classmethod
    def of(cls, y: Array, roles: Roles) -> "AllOutputs":
        varied = y.min(axis=0) < y.max(axis=0)
        return cls(roles, np.where(varied, y.mean(axis=0), y[0]), np.where(varied, y.std(axis=0), 0.0))

    @property
    def load_scale(self) -> Array:
        spread = self.spread[self.roles.loads]
        return np.where(spread > 0, spread, 1.0)

    def loads(self, y: Array) -> Array:
        """In spreads from their centre."""
        return np.asarray((y - self.centre)[:, self.roles.loads] / self.load_scale)

    def with_fed_back(self, values: Array, others: Array | float = 0.0) -> Array:
        """Along the last axis."""
        whole = np.zeros((*values.shape[:-1], len(self.centre))) + others
        whole[..., self.roles.fed_back] = values
        return whole

    def unused_loads(self, used: list[int]) -> dict[str, str]:
        """For a gain's evidence: why each load, by its number from 1, is not fed forward."""
        unused = (j for j in self.roles.loads if j not in used)
        return {str(j + 1): NO_EFFECT if self.spread[j] else NEVER_VARIED for j in unused}
