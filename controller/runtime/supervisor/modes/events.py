"""What the state machine is told, and what it asks for in return."""

from dataclasses import dataclass

from controller.core.reference import Route
from controller.core.script import ScriptPlan
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.value import Entry
from protocol.arrays import Array

# Commands


@dataclass(frozen=True)
class Arm:
    resume: bool = False


@dataclass(frozen=True)
class Stop:
    pass


@dataclass(frozen=True)
class Relearn:
    amplitude: Array | None = None


@dataclass(frozen=True)
class SetGain:
    entry: Entry
    blend: int = 0
    checked_since: int | None = None  # `Modes.changes` when its check began


@dataclass(frozen=True)
class RollBack:
    blend: int = 0


@dataclass(frozen=True)
class Restore:
    blend: int = 0


@dataclass(frozen=True)
class SetSetpoint:
    y: Array
    ramp: int = 0  # 0 leaves it to the model
    force: bool = False
    step: Array | None = None  # the most in a tick, in place of the rig file's


@dataclass(frozen=True)
class FollowProfile:
    points: Array
    ticks: Array  # rising, from the next input
    repeat: bool = False


@dataclass(frozen=True)
class Manual:
    u: Array


@dataclass(frozen=True)
class Forget:
    """It is a different rig now."""


# News from the learner


@dataclass(frozen=True)
class Progress:
    rank_holds: bool


@dataclass(frozen=True)
class NextStage:
    """Of a survey. Without a gain of its own it runs under the current one."""

    script: ScriptPlan
    gain: Gain | None
    ramp: int = 0
    start: Array | None = None  # where the reference sets out from


@dataclass(frozen=True)
class Learned:
    gain: Gain
    message: str


@dataclass(frozen=True)
class LearningFailed:
    problem: str
    start_is_unstable: bool = False
    unanswered: bool = False  # a sensor or an actuator is in doubt, so no gain may go on


# News from the loop, which has acted already


@dataclass(frozen=True)
class RolledBack:
    k: int
    reason: str


@dataclass(frozen=True)
class GaveWay:
    """A survey's stage tripped, and the current gain has the rig back."""

    k: int


@dataclass(frozen=True)
class Arrived:
    """At the end of a ramp or a profile."""


@dataclass(frozen=True)
class MovedOn:
    """Along a ramp or a profile, far enough for a restart to be told."""


@dataclass(frozen=True)
class Faulted:
    k: int | None
    cause: str
    finding: str | None = None  # the monitor's reason, if it took the gain out
    lasts: bool = False  # the plant is in doubt, and not the link or the computer, so a restart mends nothing


@dataclass(frozen=True)
class StillFaulted:
    cause: str


@dataclass(frozen=True)
class Cleared:
    k: int | None = None


Command = Arm | Stop | Relearn | SetGain | RollBack | Restore | SetSetpoint | FollowProfile | Manual | Forget
LoopNews = RolledBack | GaveWay | Arrived | MovedOn | Faulted | StillFaulted | Cleared
Event = Command | Progress | NextStage | Learned | LearningFailed | LoopNews


# Effects


@dataclass(frozen=True)
class Drive:
    """Have the loop run the new value's gain, fallback and setpoint, with ξ if its state explores."""

    blend: int = 0  # ticks over which a new law fades in
    route: Route | None = None  # of the reference; None goes straight to the setpoint, if that is new
    resumes: bool = False  # in arming, η follows from the recent samples
    new_experiment: bool = False
    start: Array | None = None  # of the reference's move, if not where it is
    from_output: bool = False  # or it sets out from where the plant is


@dataclass(frozen=True)
class MakeSafe:
    pass


@dataclass(frozen=True)
class Announce:
    """The current gain has changed."""

    source: str  # start | learned | operator | rollback | setpoint, or watch for the monitor
    reason: str | None = None


@dataclass(frozen=True)
class SaveLatest:
    gain: Gain
    source: str
    model: Gain | None
    goal: Array | None = None  # of a ramp or a profile that has come only as far as the gain's setpoint


@dataclass(frozen=True)
class ForgetSaved:
    pass


@dataclass(frozen=True)
class GiveUp:
    """The experiment has ended, and what the rig file asks for is not running."""

    problem: str


@dataclass(frozen=True)
class Warn:
    text: str


Effect = Drive | MakeSafe | Announce | SaveLatest | ForgetSaved | GiveUp | Warn
