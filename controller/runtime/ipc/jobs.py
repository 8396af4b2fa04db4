"""What the supervisor and the learner say to each other."""

from dataclasses import dataclass

from controller.design.levels.tuning import Goal
from controller.learning.adapt.job import Look
from controller.learning.paper import FilterBank
from controller.learning.record import Record
from controller.learning.survey.brief import Brief, Progress, SurveyRecord
from controller.model.gain import Gain
from protocol.arrays import Array

WORTH_EXPLORING = 0.01  # go on while more data are expected to take this share off the cost
LEAST_NOISY_RECORD = 300  # samples; fewer say too little of the noise, the steady gain and slow modes


@dataclass(frozen=True, eq=False)
class Learn:
    """Answered by a FitResult, after a RankStatus if there is something to learn from."""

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
    speed: float = 1.0
    stable: bool = False
    goal: Goal | None = None  # the same for the tuner, with the rig's limits


@dataclass(frozen=True, eq=False)
class PlanStage:
    """Answered by the survey's next Stage, or by a FitResult that ends it."""

    record: SurveyRecord
    brief: Brief
    progress: Progress
    last_fit: bool  # no more stages are wanted


@dataclass(frozen=True, eq=False)
class Tune:
    """Design anew from the model that a surveyed gain carries. Answered by a FitResult."""

    gain: Gain
    goal: Goal


@dataclass(frozen=True, eq=False)
class FitResult:
    message: str
    gain: Gain | None = None  # only one that is to go in
    firm: bool = False
    expected_excess: float | None = None
    more: int = 0  # samples until the next look; 0 if no more data can help
    start_is_unstable: bool = False
    unanswered: bool = False  # a sensor or an actuator is in doubt
    eta_row: int | None = None  # the sample before which the gain's η is the filter bank's first


@dataclass(frozen=True, eq=False)
class Assess:
    """Answered by a Verdict, or by a Refusal if the data are too few to judge by."""

    record: Record
    experiment_controller: Gain
    key: tuple[int, int]  # equal keys mean equal records
    gain: Gain
    stable: bool = False


Job = Learn | PlanStage | Tune | Assess | Look


class Failed(FitResult):
    """The answer to any job that the learner could not finish."""
