"""What a survey is told, what it remembers from one stage to the next, and what it asks for."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.core.limits import Limits
from controller.core.script import ScriptPlan
from controller.design.levels.tuning import Goal
from controller.learning.survey.regression import Fit
from controller.model.gain import Gain
from controller.model.range_model import Units
from protocol.arrays import Array

ROUTE = (0.0, 0.25, 0.5, 0.75, 1.0, 0.3, 0.5)  # shares of the range, from the end that is nearer at first


@dataclass(frozen=True, eq=False)
class Brief:
    limits: Limits
    working_range: Array  # 2 x the held outputs
    period: float
    goal: Goal = field(default_factory=Goal)
    held: bool = False  # a start gain with feedback holds the rig, and takes it back if a stage trips
    amplitude: Array | None = None  # the RMS of ξ at each level, if the owner has set it
    response_time: float | None = None  # ticks
    seed: tuple[int, ...] = (0,)
    bearable: Array | None = None  # the most input until an output has answered, if the owner has said
    input_hold: float = 0.0  # ticks for which a relay may stay on after a push

    @cached_property
    def units(self) -> Units:
        (low, high), limits = self.working_range, self.limits
        return Units((low + high) / 2, high - low, limits.u_safe, limits.u_min, limits.u_max)

    @property
    def inputs(self) -> int:
        return len(self.limits.u_min)

    def sensor_name(self, outputs: Iterable[int]) -> str:
        """`outputs` count among the held ones."""
        return "the sensor of " + " or ".join(map(self.limits.of_held.names.output, outputs))

    @cached_property
    def bounds(self) -> Array:
        """2 x p: the keep limits that the rig file gives, or else the fault limits."""
        limits = self.limits
        keep = np.array([limits.keep_min, limits.keep_max])
        given = np.isfinite(keep) & np.array(limits.keep_written)[:, None]
        return np.where(given, keep, [limits.y_min, limits.y_max])

    def room(self, y: Array) -> Array:
        """2 x held: how far each is from its `bounds`, or from the fault limit once it is past one."""
        both = np.array([self.bounds, [self.limits.y_min, self.limits.y_max]])[..., self.limits.roles.held]
        ways = (both - y) * [[-1], [1]]
        return np.maximum(np.where(ways[0] > 0, ways[0], ways[1]), 0.0)


@dataclass(frozen=True, eq=False)
class SurveyRecord:
    """All that has been seen, and how the latest stage went."""

    u: Array
    y: Array  # NaN where a sample was lost or bad
    began: int = 0  # the latest stage's first row
    ended: int = 0  # the row after its script had run out or tripped
    tripped: bool = False
    joins: tuple[int, ...] = ()  # rows that do not follow the row before

    def since(self, row: int) -> "SurveyRecord":
        joins = tuple(join - row for join in self.joins if join > row)
        began, ended = (max(index - row, 0) for index in (self.began, self.ended))
        return SurveyRecord(self.u[row:], self.y[row:], began, ended, self.tripped, joins)


@dataclass(frozen=True)
class Answer:
    """How the plant answered the first probe of one input."""

    push: float  # the input at which it did, as a signed share of its span
    moves: tuple[float, ...]  # of each output, in spans
    ticks: int  # for which it went on after the push had ended
    room_used: float = 0.0  # the most, by any output that is not held, of its way to a keep limit

    @property
    def output(self) -> int:
        """The one that moved most."""
        return int(np.abs(self.moves).argmax())


@dataclass(frozen=True)
class Shortfall:
    """A model's word that the working range is out of reach, and how much it had to go by."""

    need: float  # the input that would hold the middle of the range, over the most that there is
    way: float  # that the output had come, in spans
    rows: int


@dataclass(frozen=True, eq=False)
class Progress:
    """The stage that has just run, and what the ones before it found."""

    stage: str = "start"
    origin: int = 0  # the first row that counts: before it the rig was still settling
    probe_began: int = 0
    probe_ended: int = 0
    alive: bool = False  # the readings have followed a start gain that was at its limit
    pushed: int = 0  # ticks of the push in hand, with the wait after it, that have run
    reversed: bool = False  # the input in hand gave no answer one way
    cap: float = np.inf  # on the push in hand, once it has moved an output that is not held far enough
    answers: tuple[Answer, ...] = ()
    pulses: int = 0
    level: int = 0  # how many of the levels are done
    target: Array | None = None  # in spans
    tries: int = 0  # at this push or level
    trips: int = 0
    near_limit: int | None = None  # the output that is not held for which the survey has backed off
    gives_way: bool = True  # the latest level's script did, if it tripped
    shortfall: Shortfall | None = None  # until the next look bears it out, or not
    fit: Fit | None = None  # that the latest level was planned on
    tuning: Array | None = None  # of that level's gain


@dataclass(frozen=True, eq=False)
class Stage:
    script: ScriptPlan
    progress: Progress
    message: str
    gain: Gain | None = None  # holds the rig at its y0 meanwhile; None leaves it to the start gain
    ramp: int = 0
    start: Array | None = None  # of that ramp
    advice: str | None = None
