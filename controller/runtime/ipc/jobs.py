"""What the supervisor and the learner say to each other."""

from dataclasses import dataclass

from controller.learning.paper import FilterBank
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.gain import Gain

WORTH_EXPLORING = 0.01  # go on while more data are expected to take this share off the cost
LEAST_NOISY_RECORD = 300  # samples; fewer say too little of the noise, the steady gain and slow modes


@dataclass(frozen=True, eq=False)
class Learn:
    """Answered by a FitResult, after a Rank if there is something to learn from."""

    method: str
    record: Record
    experiment_controller: Gain  # the controller in force during the record
    Qy: Array | None
    R: Array | None
    period: float
    u0: Array | None
    bank: FilterBank | None
    order: int | None
    was_firm: bool  # at the look before this one
    last_fit: bool  # the budget is spent


@dataclass(frozen=True)
class Rank:
    rank: int
    needed: int
    holds: bool


@dataclass(frozen=True, eq=False)
class FitResult:
    message: str
    gain: Gain | None = None  # only one that is to go in
    firm: bool = False
    expected_excess: float | None = None
    more: int = 0  # samples until the next look; 0 if no more data can help
    start_is_unstable: bool = False


@dataclass(frozen=True, eq=False)
class Assess:
    """Answered by an Assessment."""

    record: Record
    experiment_controller: Gain
    key: tuple[int, int]  # equal keys mean equal records
    gain: Gain


@dataclass(frozen=True)
class Assessment:
    grade: str | None  # None: too few data to judge by
    reason: str


@dataclass(frozen=True)
class Failed:
    """The answer to any job that the learner could not finish."""

    cause: str


@dataclass(frozen=True)
class Alive:
    pass
