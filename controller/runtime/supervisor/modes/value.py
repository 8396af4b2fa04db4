"""The value that the state machine turns into the next one."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from math import inf
from typing import Literal, NamedTuple

from controller.core.limits import Limits
from controller.core.reference import Route
from controller.model.gain import Gain, law_id
from protocol.arrays import Array
from protocol.control_messages import State

ARMED = (State.EXPLORING, State.LEARNING, State.REGULATING)
DRIVEN = (*ARMED, State.MANUAL)
EXPERIMENTING = (State.EXPLORING, State.LEARNING)


class Check(Enum):
    PASSED = auto()  # or it is the rig file's start gain, for which its owner vouches
    UNCHECKED = auto()  # there was nothing to check it against
    FORCED = auto()


@dataclass(frozen=True, eq=False)
class Entry:
    """A gain as it was given or learned. The source `none` is a constant input to explore around."""

    base: Gain
    source: Literal["start", "learned", "gentle", "operator", "survey", "manual", "none"]
    check: Check = Check.PASSED
    stored: bool = False  # it brings a setpoint from another day, when the working range may have been wider

    @property
    def is_learned(self) -> bool:
        return self.source in ("learned", "gentle")

    @property
    def unaimed(self) -> "Aimed":
        return Aimed(self, self.base, self.base, holds=False)


@dataclass(frozen=True, eq=False)
class Aimed:
    """An entry as it runs."""

    entry: Entry
    form: Gain  # the base, with integral action if it holds a setpoint
    gain: Gain  # the form at that setpoint
    holds: bool  # the setpoint

    @cached_property
    def id(self) -> str:
        return law_id(self.gain)

    def is_same_law(self, other: "Aimed") -> bool:
        """Whether the loop can go on with the one for the other, at most with another reference."""
        return self.form is other.form and self.holds == other.holds


@dataclass(frozen=True, eq=False)
class RigFacts:
    """What the rig file says."""

    limits: Limits
    start: Entry
    learns: bool  # a plain `arm` explores
    setpoint: Array | None = None
    integral: bool = False
    blend: int = 0  # ticks over which a learned gain fades in
    setpoint_step: Array | float = inf  # the most that a setpoint may move in a tick


class Present(NamedTuple):
    """As of the latest sample, for the held outputs."""

    y: Array | None = None
    reference: Array | None = None


class Gentle(NamedTuple):
    of: Entry
    entry: Entry | None  # None: no gentler gain would hold more


class Rollback(NamedTuple):
    tick: int
    reason: str


@dataclass(frozen=True, eq=False)
class Modes:
    rig: RigFacts
    current: Aimed  # runs, or ran last
    first: Entry  # what a plain `arm` starts with
    state: State = State.IDLE
    fallback: Aimed | None = None  # takes over if the monitor objects to `current`
    gentle: Gentle | None = None  # the first choice of a fallback
    outgrown: Entry | None = None  # an earlier gain that does not suit the plant as it is now
    chosen: Entry | None = None  # an earlier gain that the operator has asked for
    earlier: tuple[Entry, ...] = ()  # oldest first
    rejected: tuple[Entry, ...] = ()  # by rollbacks, likewise
    set_aside: Entry | None = None  # while exploring under the start gain; back if that comes to nothing
    setpoint: Array | None = None  # of the held outputs; under a profile, its last point
    profile: Route | None = None
    ramp: Literal["own", "rig's"] | None = None  # the rate at which the setpoint is still being approached
    pace: Array | None = None  # the most in a tick on any way back, until a ramp's setpoint is reached
    came_to: Array | None = None  # the reference, while a ramp waits for the end of manual
    cut_short: Array | None = None  # the goal of a ramp or a profile, which the setpoint has stopped short of
    setpoint_was_asked: bool = False  # by the operator or the rig file; else it came with a gain
    setpoint_forced: bool = False
    survey: Aimed | None = None  # holds the rig at one level of a survey, while `current` stands by
    manual: Aimed | None = None  # the operator's input, as a gain with no feedback
    model: Gain | None = None  # whose predictor the guard runs, and gains without one may borrow
    fault: str | None = None
    latched: str | None = None  # the fault as it began, if it is to outlive a restart
    rollback: Rollback | None = None  # the monitor's, until a new start or a learned gain
    changes: int = 0  # lets a gain that waits for its check notice that it has been overtaken
    not_armed: str | None = None  # why the saved gain was not run at start-up, until the next change
    present: Present = field(default_factory=Present)

    @property
    def as_run(self) -> "Modes":
        """What the loop has. A survey's gain is part of the experiment, and never enters the history."""
        if self.manual:
            return replace(self, current=self.manual, fallback=None, setpoint=None)
        if (survey := self.survey) is None:
            return self
        return replace(
            self, current=survey, fallback=self.current, setpoint=survey.gain.setpoint, model=survey.gain
        )

    @property
    def dropped(self) -> Entry | None:
        """The gain that `restore` brings back."""
        return self.rejected[-1] if self.rejected else None

    @property
    def under_way(self) -> bool:
        return bool(self.profile or self.ramp)

    @property
    def on_its_way(self) -> bool:
        """Along a ramp or a profile, or back to where one was cut short."""
        return self.state is State.REGULATING and (self.under_way or self.pace is not None)

    @property
    def step(self) -> Array | float:
        return self.rig.setpoint_step if self.pace is None else self.pace

    @property
    def held(self) -> Array | None:
        """The setpoint that the current gain holds."""
        return self.setpoint if self.current.holds else None
