"""What a look at a regulating loop is given, and what it answers. Times are row numbers."""

from dataclasses import dataclass, field

from controller.core.limits import Limits
from controller.design.levels.gentle import bandwidth_of
from controller.learning.adapt.channel import Stretch
from controller.learning.adapt.evidence import Evidence
from controller.learning.adapt.excess import Excess
from controller.learning.adapt.sliding import Inquiry
from controller.model.change import Change
from controller.model.gain import Gain
from protocol.arrays import Array

HOPS = 3  # looks in each window
_LEAST_WINDOW, _WINDOW = 100, 20.0  # ticks; and over the bandwidth


def window_of(model: Gain) -> int:
    """Ticks in which its loop has finished a step."""
    return int(_LEAST_WINDOW + _WINDOW / bandwidth_of(model))


@dataclass
class Memory:
    """All that one look leaves for the next, so a learner that is replaced loses nothing."""

    evidence: list[Evidence]
    excesses: list[Excess]
    inquiries: list[Inquiry]
    looked: int
    rolled_back: int = -1
    setbacks: int = 0  # rollbacks since it was last calm
    has_learned: bool = False  # since the latest one, so that a swing would be news
    swinging: int = 0  # looks in a row
    uneasy: int = 0  # when it last swung
    on_trial_until: int = 0
    tried: list[Change] | None = None  # the latest design was for this, and has not gone in

    @classmethod
    def fresh(cls, outputs: int, row: int, is_just_learned: bool = False) -> "Memory":
        excesses = [Excess(taken_in=0.0 if is_just_learned else None) for _ in range(outputs)]
        return cls([Evidence() for _ in excesses], excesses, [Inquiry() for _ in excesses], row)

    def note_rollback(self, row: int) -> None:
        self.evidence = [Evidence(need=one.need) for one in self.evidence]
        self.rolled_back, self.uneasy, self.setbacks, self.on_trial_until = row, row, self.setbacks + 1, 0
        self.has_learned = False


@dataclass(frozen=True, eq=False)
class Look:
    """Answered by an Outcome."""

    model: Gain
    limits: Limits
    samples: Stretch  # the new ones, and a window before them
    memory: Memory
    barred: str | None  # why the running gain may not be replaced
    gentle: Gain | None  # runs in place of the model's own gain
    needs_gentle: bool  # none has been sought for the running gain
    may_pulse: bool


@dataclass
class Outcome:
    memory: Memory
    due: int  # the next look
    message: str = ""
    finding: str | None = None
    fault: str | None = None
    pulse: Array | None = None
    swings: bool = False
    gain: Gain | None = None
    is_update: bool = False  # else it is the full gain again, for the same model
    outgrown: bool = False  # the running gain is no fallback for `gain`
    gentle: list[Gain | None] = field(default_factory=list)  # for `gain` or the running one, if sought
