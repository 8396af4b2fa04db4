"""A plant in the few numbers that are fitted over a working range. See docs/learning.md.

    A(δ)·y = B(δ)·force
    force  = strength(y)·(effort(u), `delay` ticks ago, − holding(y) − friction) + the measured loads' force

δ is the forward difference. A has a root at δ = 0, so all that pulls an output back is in `holding`, which
is therefore the static curve. Outputs are in spans of the working range from its centre, and inputs in spans
of their limits from the safe input.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from controller.model.plant import Plant, Sensors, flattened, shaped_like
from controller.model.tables import Tables, leads_of
from protocol.arrays import Array
from protocol.roles import Roles

LEVELS, INPUT_POINTS = 9, 65  # rows of the tables
USUAL_SHARE = 0.15  # of the range and of the input's span: what is taken as a usual swing
DOUBT = 2.0  # times the standard errors, since no model of a real plant is quite right
MOST_BEND = 4.0  # of an exponent: a factor of 55 across the range
WIDEST_DEAD_BAND = 0.7  # of the input's span
NARROWEST_BAND = 0.04  # the same, from the dead band to saturation: a few rows of the table
FLAT_SLOPE = 0.1  # not 0, so that effort can be inverted. With saturation, times the width that acts.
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
    SATURATION = 9  # 1 over the input beyond which more does next to nothing
    TRAVEL = 10  # ticks that the actuator takes across the input's span
    PLAY = 11  # backlash between the linear system and the output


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

    @property
    def u_ends(self) -> Array:
        """2 x m: the limits, in spans."""
        return self.of_input(np.array([self.u_min, self.u_max]))

    @property
    def one_way(self) -> Array:
        """1 for an input that can only rise from its safe value, −1 for one that can only fall, else 0."""
        return 1.0 * (self.u_safe == self.u_min) - (self.u_safe == self.u_max)

    def of_input(self, u: Array) -> Array:
        return (u - self.u_safe) / self.u_span

    def of_output(self, y: Array) -> Array:
        return (y - self.centre) / self.span


@dataclass(frozen=True, eq=False)
class Curves:
    """For m inputs and h outputs. Each function takes and gives arrays whose last axis is the channel."""

    terms: Array  # m x (len(Term) + h + loads·len(LoadTerm))
    paired: tuple[int, ...]  # for each input, the output on whose level its curves depend
    extent: Array  # 2 x h: the outputs that the data cover. Beyond them the curves bend no further.
    resting: Array  # the outputs at which the plant was found

    @property
    def leads(self) -> list[int]:
        """The inputs that bear the holding, the friction and the loads. A spare one has none."""
        return leads_of(self.paired)

    @property
    def slopes(self) -> Array:
        return self.terms[:, len(Term) : len(Term) + len(self.resting)]

    @property
    def play(self) -> Array:
        """Of each output."""
        return self.terms[[self.paired.index(j) for j in range(len(self.resting))], Term.PLAY]

    @property
    def load_terms(self) -> Array:
        """inputs x loads x len(LoadTerm)."""
        return self.terms[:, len(Term) + len(self.resting) :].reshape(len(self.terms), -1, len(LoadTerm))

    def load_column(self, load: int, term: LoadTerm) -> int:
        return len(Term) + len(self.resting) + load * len(LoadTerm) + term

    def with_terms(self, terms: Array) -> "Curves":
        """Each within its bounds."""
        terms, bends = terms.copy(), slice(Term.STRENGTH_SLOPE, Term.INPUT_CURVATURE + 1)
        terms[:, bends] = np.clip(terms[:, bends], -MOST_BEND, MOST_BEND)
        terms[:, Term.DEAD_BAND] = np.clip(terms[:, Term.DEAD_BAND], 0, WIDEST_DEAD_BAND)
        sharpest = 1 / (terms[:, Term.DEAD_BAND] + NARROWEST_BAND)
        terms[:, Term.SATURATION] = terms[:, Term.SATURATION].clip(0, sharpest)
        terms[:, [Term.TRAVEL, Term.PLAY]] = terms[:, [Term.TRAVEL, Term.PLAY]].clip(0)
        return replace(self, terms=terms)

    def effort(self, u: Array) -> Array:
        band, bend, saturation = self.terms.T[[Term.DEAD_BAND, Term.INPUT_CURVATURE, Term.SATURATION]]
        if band.any() or saturation.any():
            full = 1 / np.maximum(saturation, 1e-9)
            flat = FLAT_SLOPE * np.where(saturation, np.minimum(full - band, 1), 1)
            u = flat * u + (1 - flat) * (np.clip(u, -full, full) - np.clip(u, -band, band))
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
        return STICTION * friction + self.terms[:, Term.DEAD_BAND]


@dataclass(frozen=True, eq=False)
class RangeModel:
    units: Units
    curves: Curves
    a: Array  # h x n: each output's coefficients of δ⁰ … δⁿ⁻¹ in a monic A; the first is 0
    b: Array  # outputs x inputs x n, likewise
    delay: Array | int  # h x m, or one for all paths
    sensors: Sensors
    doubt: Array | None = None  # the covariance of a, b and the terms, flattened, is doubtᵀ·doubt

    @property
    def order(self) -> int:
        return int(self.a.shape[1])

    @property
    def worth(self) -> Array:
        """What each input's force does for its output in the end, over what its lead's does."""
        paired = self.curves.paired
        return np.array([self.b[j, i, 0] / self.b[j, paired.index(j), 0] for i, j in enumerate(paired)])

    def moved(self, by: Array) -> "RangeModel":
        a, b, terms = shaped_like([self.a, self.b, self.curves.terms], by)
        curves = self.curves.with_terms(self.curves.terms + terms)
        return replace(self, curves=curves, a=self.a + a, b=self.b + b, doubt=None)

    def draw(self, count: int) -> list["RangeModel"]:
        """Models that the data cannot tell from this one."""
        assert self.doubt is not None
        errors = np.random.default_rng(0).standard_normal((count, len(self.doubt))) @ self.doubt
        return [self.moved(by) for by in errors]

    def plant(self, zone: Array, deviation: Array, roles: Roles, centre: Array, spread: Array) -> Plant:
        """In the rig's units, with tables across `zone`. `deviation` is that of each output's one-step error.

        `centre` and `spread` are read for the outputs that are not held.
        """
        units, sensors, (h, m, n), p = self.units, self.sensors, self.b.shape, len(centre)
        held, others = np.eye(p)[roles.held], ~np.isin(range(p), roles.held)
        blocks = [np.eye(n) + np.eye(n, k=1) - np.outer(a[::-1], np.eye(n)[0]) for a in self.a]
        delay = np.full((p, m), np.min(self.delay))
        delay[roles.held] = self.delay
        plant = Plant(
            A=np.block([[block * (i == j) for j in range(h)] for i, block in enumerate(blocks)]),
            B=np.vstack([b.T[::-1] for b in self.b]),
            C=held.T * units.span @ np.eye(h * n)[::n],
            delay=delay,
            tables=self._tables(zone, roles, units.centre @ held + centre * others),
            sensors=Sensors(
                sensors.noise * units.span @ held,
                sensors.resolution * units.span @ held,
                sensors.interval @ held + others,
            ),
            innovation=np.diag((deviation * units.span) ** 2 @ held),
            u_spread=USUAL_SHARE * units.u_span,
            y_spread=USUAL_SHARE * units.span @ held + spread * others,
            longest_hold=(sensors.interval - 1) @ held,
            friction=self.curves.terms[:, Term.FRICTION_ON_MOTION],
            breakaway=self.curves.breakaway * units.u_span,
            roles=roles,
            loads=self.curves.load_terms if self.curves.load_terms[..., LoadTerm.GAIN].any() else None,
            travel=travel if (travel := self.curves.terms[:, Term.TRAVEL]).any() else None,
            play=self.curves.play * units.span @ held if self.curves.play.any() else None,
        )
        if self.doubt is None:
            return plant

        def parameters(by: Array) -> Array:
            return flattened(self.moved(by).plant(zone, deviation, roles, centre, spread).parameters)

        return replace(plant, doubt=np.array([(parameters(by) - parameters(-by)) / 2 for by in self.doubt]))

    def _tables(self, zone: Array, roles: Roles, centre: Array) -> Tables:
        units, curves, held = self.units, self.curves, roles.held
        inputs = np.linspace(units.u_min, units.u_max, INPUT_POINTS)
        levels = np.linspace(zone[0], zone[1], LEVELS)
        coupling = curves.slopes * (1 - np.eye(len(held))[list(curves.paired)])
        # No table is read at the level of an output that is not held, but each column must rise.
        every_level = centre + np.outer(np.linspace(-1, 1, LEVELS), 1 + np.abs(centre))
        every_level[:, held] = units.centre + units.span * levels
        return Tables(
            inputs=inputs,
            efforts=curves.effort(units.of_input(inputs)),
            levels=every_level,
            paired=tuple(held[j] for j in curves.paired),
            holding=curves.holding(levels) - levels @ coupling.T,
            coupling=coupling / units.span @ np.eye(len(centre))[held],
            strength=curves.strength(levels),
            centre=centre,
            worth=self.worth if len(curves.paired) > len(held) else None,
        )


def fitted_model(
    units: Units,
    curves: Curves,
    sensors: Sensors,
    delay: Array | int,
    order: int,
    rows: Array,
    free: tuple[tuple[int, ...], ...],
    information: Array,
) -> RangeModel:
    """From a fit, as gain files of format 1 store it too.

    Each output's row begins with A's coefficients from δ¹ on, and B's for each input. `information` is the
    inverse covariance of the rows and then of the `free` terms.
    """
    m, n = len(curves.paired), order

    def parts(parameters: Array) -> list[Array]:
        by_output, terms = parameters[: rows.size].reshape(rows.shape), np.zeros(curves.terms.shape)
        terms[tuple(np.transpose(free))] = parameters[rows.size :]
        a, b, _ = np.split(by_output, [n - 1, n - 1 + m * n], axis=1)
        return [np.pad(a, ((0, 0), (1, 0))), b.reshape(-1, m, n), terms]

    scale = np.sqrt(np.diag(information)) + 1e-150
    sizes, axes = np.linalg.eigh(information / scale / scale[:, None])
    directions = DOUBT * (axes / np.sqrt(np.maximum(sizes, 1e-12))).T / scale
    doubt = np.array([flattened(parts(one)) for one in directions])
    # The noise's own parameters are left out, so fewer rows say the same.
    fitted = np.eye(doubt.shape[1])[doubt.any(axis=0)]
    doubt = np.linalg.qr(doubt @ fitted.T, mode="r") @ fitted
    a, b, _ = parts(np.r_[rows.ravel(), np.zeros(len(free))])
    return RangeModel(units, curves, a, b, delay, sensors, doubt)
