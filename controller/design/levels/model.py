"""A model of the whole working range: static curves around one linear system. See docs/learning.md.

    A(δ)·y = B(δ)·force
    force  = strength(y)·(effort(u), `delay` ticks ago, − holding(y) − friction) + the measured loads' force

δ is the forward difference. A has a root at δ = 0, so all that pulls an output back is in `holding`, which
is therefore the static curve. Outputs are in spans of the working range from its centre, and inputs in spans
of their limits from the safe input.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from protocol.arrays import Array

DEAD_BAND_SLOPE = 0.1  # not 0, so that effort can be inverted
STICTION = 1.5  # static friction over sliding friction, which is all that a survey measures
_STANDSTILL = 0.01  # spans from the resting output, within which its friction changes sign


class Term(IntEnum):
    """The columns of `Curves.terms`. The slopes of `holding` follow, and then each load's `LoadTerm`s."""

    OFFSET = 0
    CURVATURE = 1
    INFLECTION = 2
    STRENGTH_SLOPE = 3
    STRENGTH_CURVATURE = 4
    INPUT_CURVATURE = 5
    DEAD_BAND = 6
    FRICTION_ON_MOTION = 7  # the output is a position
    FRICTION_ON_LEVEL = 8  # the output is a speed


class LoadTerm(IntEnum):
    """A measured load d adds GAIN·d + TRAILING·(f − d) to the force, where f follows d at PACE a tick."""

    GAIN = 0
    TRAILING = 1  # as large as the gain for a load that acts late; of the other sign for one that acts early
    PACE = 2


@dataclass(frozen=True, eq=False)
class Units:
    centre: Array
    span: Array
    u_safe: Array
    u_min: Array
    u_max: Array

    @property
    def u_span(self) -> Array:
        return self.u_max - self.u_min

    def of_input(self, u: Array) -> Array:
        return (u - self.u_safe) / self.u_span

    def of_output(self, y: Array) -> Array:
        return (y - self.centre) / self.span


@dataclass(frozen=True, eq=False)
class Curves:
    """Each function takes and gives arrays whose last axis is the channel."""

    terms: Array  # m x (len(Term) + m + loads·len(LoadTerm))
    paired: tuple[int, ...]  # for each input, the output on whose level its curves depend
    extent: Array  # 2 x m: the outputs that the data cover. Beyond them the curves bend no further.
    resting: Array  # the outputs at which the plant was found

    @property
    def slopes(self) -> Array:
        return self.terms[:, len(Term) : len(Term) + len(self.terms)]

    @property
    def load_terms(self) -> Array:
        """inputs x loads x len(LoadTerm)."""
        m = len(self.terms)
        return self.terms[:, len(Term) + m :].reshape(m, -1, len(LoadTerm))

    def load_column(self, load: int, term: LoadTerm) -> int:
        return len(Term) + len(self.terms) + load * len(LoadTerm) + term

    def load_force(self, loads: Array) -> Array:
        """For a whole record, with a row for each tick."""
        force = np.zeros((len(loads), len(self.terms)))
        for i, j in np.argwhere(self.load_terms[:, :, : LoadTerm.PACE].any(axis=2)):
            (gain, trailing, pace), d = self.load_terms[i, j], loads[:, j]
            followed = d[0] + lfilter([0.0, pace], [1.0, pace - 1], d - d[0])
            force[:, i] += gain * d + trailing * (followed - d)
        return force

    def effort(self, u: Array) -> Array:
        band, bend = self.terms[:, Term.DEAD_BAND], self.terms[:, Term.INPUT_CURVATURE]
        if band.any():
            u = u - (1 - DEAD_BAND_SLOPE) * np.clip(u, -band, band)
        if bend.any():
            bend = np.where(bend == 0, 1e-12, bend)
            u = np.expm1(bend * u) / bend
        return u

    def strength(self, y: Array) -> Array:
        level = np.clip(y, self.extent[0], self.extent[1])[..., self.paired]
        slope, curvature = self.terms[:, Term.STRENGTH_SLOPE], self.terms[:, Term.STRENGTH_CURVATURE]
        return np.exp(level * (slope + level * curvature))

    def holding(self, y: Array) -> Array:
        terms = self.terms.T
        holding = terms[Term.OFFSET] + y @ self.slopes.T
        if terms[Term.CURVATURE].any() or terms[Term.INFLECTION].any():
            level, edge = y[..., self.paired], np.clip(y, self.extent[0], self.extent[1])[..., self.paired]
            square, cube = 2 * level - edge, edge * (3 * level - 2 * edge)
            holding = holding + edge * (terms[Term.CURVATURE] * square + terms[Term.INFLECTION] * cube)
        if terms[Term.FRICTION_ON_LEVEL].any():
            turning = np.clip((y - self.resting)[..., self.paired] / _STANDSTILL, -1, 1)
            holding = holding + terms[Term.FRICTION_ON_LEVEL] * turning
        return holding

    def force(self, effort: Array, y: Array, motion: Array) -> Array:
        """`motion` is the sign of each output's latest change."""
        friction = self.terms[:, Term.FRICTION_ON_MOTION] * motion[..., self.paired]
        return self.strength(y) * (effort - self.holding(y) - friction)

    @property
    def breakaway(self) -> Array:
        """The input that may fail to move a plant at rest."""
        friction = np.abs(self.terms[:, [Term.FRICTION_ON_MOTION, Term.FRICTION_ON_LEVEL]]).sum(axis=1)
        return np.asarray(STICTION * friction + self.terms[:, Term.DEAD_BAND])

    @property
    def is_linear(self) -> bool:
        """As far as a controller can tell: it takes friction on motion as a load."""
        return not np.delete(self.terms[:, : len(Term)], [Term.OFFSET, Term.FRICTION_ON_MOTION], 1).any()


@dataclass(frozen=True, eq=False)
class Sensors:
    noise: Array  # the standard deviation of a reading, its rounding included
    resolution: Array  # 0 where none shows
    interval: Array  # ticks from one new reading to the next


@dataclass(frozen=True, eq=False)
class RangeModel:
    units: Units
    curves: Curves
    a: Array  # m x n: each output's coefficients of δ⁰ … δⁿ⁻¹ in a monic A; the first is 0
    b: Array  # outputs x inputs x n, likewise
    delay: int
    sensors: Sensors

    @property
    def channels(self) -> int:
        return len(self.a)

    @property
    def order(self) -> int:
        return int(self.a.shape[1])

    @cached_property
    def system(self) -> tuple[Array, Array, Array]:
        """(A, B, C) of x⁺ = A·x + B·force and y = C·x."""
        n = self.order
        blocks = [np.eye(n) + np.eye(n, k=1) - np.outer(a[::-1], np.eye(n)[0]) for a in self.a]
        B = np.vstack([b.T[::-1] for b in self.b])
        return block_diag(*blocks), B, np.eye(len(B))[::n]

    @cached_property
    def rest(self) -> Array:
        """x = rest·y while no force acts."""
        return np.asarray(block_diag(*(np.r_[1.0, a[:0:-1]][:, None] for a in self.a)), dtype=float)

    @cached_property
    def effort_limits(self) -> Array:
        """2 x m."""
        return self.curves.effort(self.units.of_input(np.array([self.units.u_min, self.units.u_max])))
