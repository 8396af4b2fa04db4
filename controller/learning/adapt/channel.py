"""One held output's equation, as `Change` has it, on a stretch of samples."""

from typing import NamedTuple

import numpy as np
import scipy  # scipy.signal loads when first used, which the supervisor is spared
from numpy.polynomial.legendre import legvander

from controller.core.guard.drive import AT_LIMIT
from controller.core.limits import Limits
from controller.learning.survey.regression import delayed, denominator, differences, transients
from controller.model.change import delays, transfer
from controller.model.gain import Gain
from controller.model.plant import Plant
from controller.model.range_model import LoadTerm
from protocol.arrays import Array

WIDE = 0.5  # of an input's range: a swing that counts though it meets no limit
_CORNERS = [0.3, 1.0, 1.0]  # of the filter's bandwidth: a load lies below the first, and noise above the rest
_HIGHEST_ORDER = 12
_TREND = 12.0  # over the bandwidth: the ticks for each degree of a load's trend
_STILL = 5e-4  # of the range: a smaller step in a tick does not say which way friction acts


class Stretch(NamedTuple):
    """Consecutive rows. r has a column for each output, and is constant where none is followed."""

    u: Array
    y: Array
    r: Array
    xi: Array
    end: int  # the number of the row after the last

    def ending(self, end: int, rows: int) -> "Stretch":
        stop = len(self.u) - (self.end - end)
        u, y, r, xi = (part[max(stop - rows, 0) : stop] for part in self[:4])
        return Stretch(u, y, r, xi, end)

    @property
    def start(self) -> int:
        return self.end - len(self.u)

    def saturates(self, limits: Limits) -> bool:
        """Whether an input is at a limit for some of the rows, and not for all."""
        gaps = np.abs(self.u[:, None] - [limits.u_min, limits.u_max]).min(axis=1)
        at_limit = gaps < AT_LIMIT * (limits.u_max - limits.u_min)
        return bool((at_limit.any(axis=0) & ~at_limit.all(axis=0)).any())

    def is_wide(self, limits: Limits) -> bool:
        """Whether the inputs swing far."""
        spread = np.ptp(self.u, axis=0) / (limits.u_max - limits.u_min)
        return self.saturates(limits) or bool((spread > WIDE).any())


def can_be_followed(model: Gain) -> bool:
    """Each held output needs an input, and few enough states for its polynomials to mean something."""
    plant = model.plant
    return bool(
        plant
        and {*plant.tables.paired} >= {*model.roles.held}
        and np.bincount(plant.owners).max() <= _HIGHEST_ORDER
    )


def holding_of(plant: Plant, y: Array) -> Array:
    """The efforts that hold the rows of y, against the measured loads too."""
    tables, loads = plant.tables, plant.roles.loads
    if plant.loads is None:
        return tables.holding_at(y)
    d = (y - tables.centre)[:, loads] / np.where(plant.y_spread[loads] > 0, plant.y_spread[loads], 1.0)
    return tables.holding_at(y) - d @ plant.loads[..., LoadTerm.GAIN].T / tables.strength_at(y)


class Signals(NamedTuple):
    """The error is a·levels − (pushes − holding). Each is filtered, and runs along its last axis."""

    levels: Array  # δⁱ·y for each i
    pushes: Array  # b·force without the output's own holding, for each added delay
    holding: Array
    asked: Array  # `pushes`, of ξ alone


class Channel:
    """Its filter passes what lies near `bandwidth`, in radians per tick, and takes out a steady load."""

    def __init__(self, plant: Plant, j: int, bandwidth: float) -> None:
        self.plant, self.j, self.bandwidth, (self.a, self.b) = plant, j, bandwidth, transfer(plant, j)
        self._order, self.span = len(self.a) - 1, float(np.ptp(plant.tables.levels[:, j]))
        poles = np.expm1(-bandwidth * np.array([1.0] * self._order + _CORNERS))
        self._c = np.poly(poles)[:0:-1].astype(float)

    def coasts(self, slower: float) -> bool:
        """Whether a second mode is that many times `slower` than the loop, as a position's mass makes it."""
        return bool((np.abs(np.roots(self.a[::-1])) < self.bandwidth / slower).sum() > 1)

    def filtered(self, signals: Array) -> Array:
        """δⁱ of each, for i up to the order, as a new first axis."""
        passed = scipy.signal.lfilter([1.0, -1.0], denominator(self._c), signals - signals[..., :1])
        return differences(passed, self._order)

    def settled(self, rows: Array) -> Array:
        """Without what the filter's unknown first state could have done, or a load that changes slowly."""
        ticks = rows.shape[-1]
        slow = legvander(np.linspace(-1, 1, ticks), int(ticks * self.bandwidth / _TREND))
        unknown = np.linalg.qr(np.c_[transients(self._c, ticks).T, slow])[0]
        return rows - rows @ unknown @ unknown.T

    def signals(self, stretch: Stretch, added_delays: Array) -> Signals:
        plant, j, n, (u, y) = self.plant, self.j, self._order, stretch[:2]
        tables, own = plant.tables, np.equal(plant.tables.paired, j)
        steps = np.diff(y, axis=0, prepend=y[:1]) / np.ptp(tables.levels, axis=0)
        friction = plant.friction * (np.sign(steps) * (np.abs(steps) > _STILL))[:, tables.paired]
        effort, holding = tables.effort(u), tables.holding_at(y) * own
        others = holding_of(plant, y) - holding + friction
        efforts = [delayed(effort, delays(plant, j, added)) - others for added in added_delays]
        forces = tables.strength_at(y) * [*efforts, holding, delayed(stretch.xi, plant.delay[j])]
        pushes = np.einsum("ik,kfin->fn", self.b, self.filtered(forces.transpose(0, 2, 1))[:n])
        levels = self.filtered(y[:, j])
        pushes[-2] += self.a[0] * levels[0]
        rows = self.settled(np.vstack([levels, pushes]))
        return Signals(rows[: n + 1], rows[n + 1 : -2], rows[-2], rows[-1])
