"""What the supervisor and the loop say to each other."""

from dataclasses import dataclass, field

from controller.core.excitation import ExcitationPlan
from controller.core.monitor.monitor import MonitorPlan
from controller.core.tick import Limits
from drivers.link import LinkSettings, PlantInfo
from protocol.arrays import Array
from protocol.gain import Gain

FOREVER = 2**62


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
    """Shake hands with the plant. Answered by Connected or Unreachable."""

    patience: float


@dataclass(frozen=True)
class Disconnect:
    """The plant that answered is not the one in the rig file."""


@dataclass(frozen=True)
class Begin:
    """Start exchanging, after any commands that were sent since Connected."""


@dataclass(frozen=True)
class Configure:
    limits: Limits
    output_names: list[str]
    row: int  # the ring's next row
    k: int  # the least number for the next input, so that a new loop counts on


@dataclass(frozen=True)
class Law:
    serial: int  # names this law in the ring's rows
    gain: Gain
    eta: Array
    monitor: MonitorPlan | None = None
    carries_on: bool = False  # where the loop already runs this internal model, its η beats `eta`


@dataclass(frozen=True)
class Explore:
    """Start ξ as exploration `number`, or with no plan stop it. Answered by Done or Declined."""

    plan: ExcitationPlan | None
    number: int = 0
    pause_after: int = FOREVER  # samples, in lockstep


@dataclass(frozen=True)
class Install:
    """Arm with a law, or swap to it. Answered by Done or Declined."""

    law: Law
    fallback: Law
    row: int | None  # each `eta` is the state before this ring row; None: before the next input
    replaces: int | None  # the serial that must be running; None to arm
    blend: int
    explore: Explore | None  # None leaves ξ as it is


@dataclass(frozen=True)
class Stop:
    """Apply the safe input. Answered by Done."""


@dataclass(frozen=True)
class Reset:
    """Clear the fault once a sample is within the limits. Answered by Cleared or StillFaulted."""


@dataclass(frozen=True)
class Allow:
    """A sign of life. In lockstep it also says how far the loop may run ahead."""

    rows: int
    explored: int


@dataclass(frozen=True)
class Quit:
    pass


@dataclass(frozen=True)
class Connected:
    plant: PlantInfo


@dataclass(frozen=True)
class Unreachable:
    cause: str


@dataclass(frozen=True)
class Unlinked:
    """The link is closed. It comes before the Faulted that explains it."""


@dataclass(frozen=True)
class Done:
    k: int  # the first input that the command affects


@dataclass(frozen=True)
class Declined:
    reason: str


@dataclass(frozen=True)
class Faulted:
    k: int
    cause: str


@dataclass(frozen=True)
class Cleared:
    k: int


@dataclass(frozen=True)
class StillFaulted:
    cause: str


@dataclass(frozen=True)
class RolledBack:
    """The monitor put the fallback in."""

    k: int
    reason: str


@dataclass(frozen=True)
class Report:
    """The loop's sign of life: ten a second, and one whenever lockstep pauses."""

    counters: dict[str, int]
    overruns: int
    excitation_scale: float
    scheduling: Scheduling
