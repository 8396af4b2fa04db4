"""A plant made linear at each level of its tables, in the units that its tuning works in."""

from functools import cached_property

import numpy as np

from controller.linalg import frequency_response
from controller.model.plant import Plant
from controller.model.range_model import USUAL_SHARE
from protocol.arrays import Array

FREQUENCIES = np.geomspace(3e-4, np.pi, 90)  # radians per tick
_STEEPEST = 5.0  # power of the frequency, up to 1 radian a tick, by which a size may fall


class LevelPlants:
    """From effort, after the least `delay`, to the fed-back outputs in their ranges.

    Arrays are by case first: each level with the leads acting, and then with each spare input in turn.
    The state is the plant's, and then the efforts that its slower paths have yet to feel:

        x⁺ = unforced·x + by_force·force + by_effort·effort + by_load·loads

    There is a load for each lead, which adds to its force, and then one for each free output.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant, tables, fed_back = plant, plant.tables, plant.roles.fed_back
        slopes, self.delay = tables.slopes(tables.levels), plant.paths[0][0]
        self.span, self.held = plant.y_spread[fed_back] / USUAL_SHARE, np.isin(fed_back, plant.roles.held)
        self.middle, modes = len(tables.levels) // 2, len(tables.modes)
        self.strength, self.effort_slope, self.holding_slope = (
            np.concatenate([part] * modes)
            for part in (slopes.strength, slopes.effort, slopes.holding[..., fed_back] * self.span)
        )
        self.handed = np.array([tables.handed_to(mode, s) for mode in tables.modes for s in slopes.strength])
        self.acting = np.asarray(self.handed.any(axis=2), dtype=float)
        self._extend()
        self.C = self.padded(plant.C[fed_back].T).T / self.span[:, None]
        pushing = self.by_force * self.strength[:, None]
        self.A, self.B = self.unforced - pushing @ self.holding_slope @ self.C, pushing + self.by_effort

    def _extend(self) -> None:
        plant, (n, m), least = self.plant, self.plant.B.shape, self.delay
        later = plant.delay[plant.owners].astype(int) - least
        self.older = np.repeat(np.eye(m), later.max(axis=0), axis=0)  # which input each such state is of
        newest = n + np.cumsum(later.max(axis=0)) - later.max(axis=0)
        E, x = plant.direct, np.eye(n + len(self.older))
        self.unforced, self.by_force = self.padded(plant.A @ x[:n]), self.padded(plant.B)
        self.by_effort = self.padded(E)
        # A slower path trades the effort that the force has for an older one, at the usual strength.
        usual = plant.B * self.strength[self.middle] + E
        for row, i in np.argwhere(later):
            self.unforced[row, newest[i] + later[row, i] - 1] += usual[row, i]
            self.by_effort[row, i] -= usual[row, i]
        for i in np.flatnonzero(later.any(axis=0)):
            line = newest[i] + np.arange(later[:, i].max())
            self.by_effort[line[0], i], self.unforced[line[1:], line[:-1]] = 1.0, 1.0
        free = [np.flatnonzero(plant.owners == j)[-1] for j in plant.roles.free]
        self.by_load = np.hstack([self.by_force[:, plant.tables.leads], x[:, free]])
        # The state at rest: for each steady effort, each steady force, and each free output's load.
        self.per_effort = np.vstack([plant.resting_under(E), self.older])
        self.per_force, self.per_load = (
            self.padded(plant.resting_under(push)) for push in (plant.spare, x[:n, free])
        )

    def padded(self, rows: Array) -> Array:
        """From the plant's states to all."""
        return np.pad(rows, ((0, len(self.older)), (0, 0)))

    @cached_property
    def state_response(self) -> np.ndarray:
        """cases x frequencies x states x inputs."""
        z, states, levels = np.exp(1j * FREQUENCIES), np.eye(self.C.shape[1]), len(self.plant.tables.levels)
        each = [frequency_response(A, B, states, z) for A, B in zip(self.A[:levels], self.B, strict=False)]
        return np.array(each * len(self.plant.tables.modes))

    def size_at(self, frequency: Array) -> Array:
        """The most that each input moves the held outputs at the middle level, at that frequency or above.

        Inputs that share an output are all given the greatest, so that an effort costs the same on each.
        """
        size = np.linalg.norm(self.C[self.held] @ self.state_response[self.middle], axis=1)
        for chain in self.plant.tables.chains:
            size[:, chain] = size[:, chain].max(axis=1, keepdims=True)
        return _envelope(size, frequency)

    def free_size_at(self, frequency: Array) -> Array:
        """The same, of each free output's load."""
        loads, z = self.by_load[:, self.held.sum() :], np.exp(1j * FREQUENCIES)
        if not loads.size:
            return np.zeros((len(frequency), 0))
        response = frequency_response(self.A[self.middle], loads, self.C, z)
        return _envelope(np.linalg.norm(response, axis=1), frequency)


def _envelope(size: Array, frequency: Array) -> Array:
    """Without the tip of a resonance, near which a small change of bandwidth would give quite another law."""

    def from_above(values: Array, pick: np.ufunc) -> Array:
        return np.asarray(pick.accumulate(values[::-1])[::-1])

    size, low = np.log(size + 1e-150), FREQUENCIES <= 1
    fall = _STEEPEST * np.log(FREQUENCIES[low, None])
    most = from_above(from_above(size, np.maximum)[low] + fall, np.minimum) - fall
    size[low] = np.minimum(size[low], most)
    envelope = from_above(size, np.maximum)
    return np.exp([np.interp(np.log(frequency), np.log(FREQUENCIES), one) for one in envelope.T]).T
