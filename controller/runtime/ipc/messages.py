"""What the supervisor and the loop say to each other.

The loop also sends a SafeInput: what became of it when the link ended, or at a later try.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from controller.core.controller import Tracking
from controller.core.excitation import ExcitationPlan
from controller.core.governor import GovernorPlan
from controller.core.guard.plan import GuardPlan
from controller.core.limits import Limits
from controller.core.monitor.plan import MonitorPlan
from controller.core.reference import Route
from controller.core.script import ScriptPlan
from controller.core.stepped import Levels
from controller.model.gain import Gain
from drivers.link import LinkSettings
from protocol.arrays import Array

FOREVER = 2**62


class Signal(Enum):
    BEGIN = auto()  # start exchanging, after any commands that were sent since the plant answered
    DISCONNECT = auto()  # the plant that answered is not the one in the rig file
    RESET = auto()  # clear the fault once a sample is within the limits; answered by Cleared or a LinkError
    QUIT = auto()
    UNLINKED = auto()  # from the loop, before the Faulted that explains why the link is closed


@dataclass(frozen=True)
class RealtimePlan:
    priority: int  # of SCHED_FIFO; 0 for ordinary scheduling
    lock_memory: bool
    stay_awake: bool  # keep the processors out of idle states that are slow to leave
    cpu: int | None
    spin: float  # seconds before a deadline at which sleeping gives way to spinning
    max_overruns: int  # in any 100 ticks


@dataclass
class Scheduling:
    obtained: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)  # each with its remedy


@dataclass(frozen=True)
class Setup:
    """The first message. A loop that replaces a lost one makes the plant safe before anything else."""

    link: LinkSettings
    realtime: RealtimePlan
    replacement: bool


@dataclass(frozen=True)
class Connect:
    """Shake hands with the plant. Answered by its PlantInfo, or a LinkError."""

    patience: float


@dataclass(frozen=True)
class Angles:
    """For a rig with an output that wraps."""

    near: Array  # the first reading is taken in the turn that is nearest to this
    low: Array  # the rig file's limits. For an angle that may go round they apply to the reading as it came.
    high: Array


@dataclass(frozen=True)
class Configure:
    limits: Limits
    bad_samples: int  # bad readings in a row that are bridged
    left_running: bool  # the guard is off by the owner's choice
    row: int  # the ring's next row
    k: int  # the least number for the next input, so that a new loop counts on
    angles: Angles | None = None
    levels: Levels | None = None


@dataclass(frozen=True)
class Warmed:
    """A gain, and the state that it starts from."""

    gain: Gain
    eta: Array
    at_rest: Array | None = None  # with no sample so far: η = at_rest·(y − y0), from the first
    carries_on: bool = False  # where the loop already runs this internal model, its η beats `eta`
    acting: Array | None = None  # for the guard's model: `GuardModel.acting`

    def given(self, u: Array) -> Array:
        """The past inputs to warm it with."""
        return u if self.acting is None else u.clip(*self.acting)


@dataclass(frozen=True)
class Law:
    serial: int
    start: Warmed
    tracking: Tracking | None = None  # None: it holds no setpoint
    monitor: MonitorPlan | None = None
    drivers: tuple[int, ...] | None = None  # each output's main input; None without feedback
    manual: bool = False
    governor: GovernorPlan | None = None


@dataclass(frozen=True)
class Guarding:
    plan: GuardPlan
    predictor: Warmed | None


@dataclass(frozen=True)
class Move:
    """Lead the reference along a route. Without a `start`, an angle takes the short way to it."""

    route: Route
    start: Array | None = None  # None: from where it is
    from_output: bool = False  # or from where the plant is


@dataclass(frozen=True)
class Explore:
    """Start ξ as exploration `number`, or with no plan stop it."""

    plan: ExcitationPlan | ScriptPlan | None
    number: int = 0
    pause_after: int = FOREVER  # samples, in lockstep, which also pauses at the end of a script
    gives_way: bool = False  # if the script trips, the fallback takes over


@dataclass(frozen=True)
class Drive:
    """Arm, or change what drives the plant, all between the same two ticks.

    Answered by the number of the first input that it affects, or a Refusal.
    """

    replaces: int | None  # the serial that must be running; None to arm
    law: Law | int  # a serial keeps a law that the loop has
    fallback: Law | int | None = None
    row: int | None = None  # each η is the state before this ring row; None: before the next input
    blend: int = 0
    # None leaves each of these as it is.
    guard: Guarding | None = None
    move: Move | None = None
    explore: Explore | None = None


@dataclass(frozen=True)
class Stop:
    """Apply the safe input. Answered as a Drive is."""

    is_fault: bool = False


@dataclass(frozen=True)
class Allow:
    """A sign of life. In lockstep it also says how far the loop may run ahead."""

    rows: int
    explored: int


@dataclass(frozen=True)
class Faulted:
    k: int
    cause: str
    finding: str | None = None  # the monitor's, if it took the gain out and there was no fallback
    lasts: bool = False  # it is the plant's, and not the link's or the computer's


@dataclass(frozen=True)
class Cleared:
    k: int


@dataclass(frozen=True)
class RolledBack:
    """The monitor put the fallback in."""

    k: int
    reason: str


@dataclass(frozen=True)
class StageEnded:
    """A script has run out or tripped. One that repeats may trip after it has run out."""

    k: int
    tripped: bool
    gave_way: bool  # to the fallback


@dataclass(frozen=True)
class Report:
    """The loop's sign of life: ten a second, and one whenever lockstep pauses."""

    counters: dict[str, int]
    overruns: int
    excitation_scale: float
    scheduling: Scheduling
