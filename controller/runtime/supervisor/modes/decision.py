"""What the state machine asks for, along with its next value."""

from dataclasses import dataclass
from typing import NamedTuple

from controller.core.reference import Route
from controller.core.script import ScriptPlan
from controller.model.gain import Gain
from controller.runtime.supervisor.modes.value import Modes
from protocol.arrays import Array


class Origin(NamedTuple):
    """η at a ring row, or at the first input, for a gain that depends on where its η began."""

    eta: Array  # any further states, such as an integral, begin at 0
    row: int | None = None


@dataclass(frozen=True)
class Drive:
    """Have the loop run the new value's gain, fallback and setpoint, with ξ if its state explores."""

    blend: int = 0  # ticks over which a new law fades in
    route: Route | None = None  # of the reference; None goes straight to the setpoint, if that is new
    start: Array | None = None  # of the reference's move, if not where it is
    from_output: bool = False  # or it sets out from where the plant is
    resumes: bool = False  # in arming, η follows from the recent samples
    origin: Origin | None = None
    new_experiment: bool = False
    amplitude: Array | None = None  # of the new experiment, in place of the rig file's
    script: ScriptPlan | None = None  # of a survey's or a sweep's next stage, or a pulse


class Saved(NamedTuple):
    """What a restart should find."""

    gain: Gain
    source: str
    model: Gain | None
    goal: Array | None  # of a ramp or a profile that has come only as far as the gain's setpoint
    pace: Array | None


class Decision(NamedTuple):
    modes: Modes
    drive: Drive | None = None
    source: str | None = (
        None  # of a new gain: start, learned, adapted, operator, rollback, setpoint, or watch
    )
    reason: str | None = None  # for that
    warning: str | None = None
    problem: str | None = None  # the experiment has ended, and what the rig file asks for is not running
    makes_safe: bool = False
    saved: Saved | None = None
    k: int | None = None  # the input from which the loop has acted by itself
