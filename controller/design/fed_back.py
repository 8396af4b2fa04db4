"""A gain as its feedback loop sees it, without the outputs that no input moves; and the way back."""

from dataclasses import dataclass, replace

import numpy as np

from controller.model.gain import Gain, Predictor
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

    def predictor(self, part: Predictor, states: int) -> Predictor:
        """It takes the other outputs to stay at their centre."""
        C = np.pad(part.C, ((0, 0), (0, states - part.C.shape[1])))
        return replace(
            part,
            C=self.with_fed_back(C.T).T,
            innovation=self.with_fed_back(self.with_fed_back(part.innovation).T),
            y_spread=self.with_fed_back(part.y_spread, self.spread),
            longest_hold=None if part.longest_hold is None else self.with_fed_back(part.longest_hold),
        )

    def unused_loads(self, used: list[int]) -> dict[str, str]:
        """For a gain's evidence: why each load, by its number from 1, is not fed forward."""
        unused = (j for j in self.roles.loads if j not in used)
        return {str(j + 1): NO_EFFECT if self.spread[j] else NEVER_VARIED for j in unused}


def fed_back_part(gain: Gain) -> Gain:
    """The linear controller, with each load at its y0. η keeps its meaning."""
    kept, m, model = gain.roles.fed_back, gain.inputs, gain.predictor
    if len(kept) == gain.outputs:
        return gain
    if model:
        model = replace(
            model,
            C=model.C[kept],
            innovation=model.innovation[np.ix_(kept, kept)],
            y_spread=model.y_spread[kept],
            longest_hold=None if model.longest_hold is None else model.longest_hold[kept],
        )
    G2 = np.hstack([gain.G2[:, :m], gain.G2[:, m:][:, kept]])
    return replace(gain, G2=G2, y0=gain.y0[kept], predictor=model, schedule=None, roles=gain.roles.of(kept))
