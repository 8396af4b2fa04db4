"""The rule *frozen*: a reading repeats exactly, though it has cause to change."""

from math import inf

from controller.core.guard.blind_model import BlindModel
from controller.core.guard.channel import Channel
from controller.core.guard.reading import MEMORY
from controller.core.guard.unconfirmed import SAFE_ROOM, SMALL

HOLD_MARGIN = 2.0  # times the sensor's longest known hold, before any verdict
BY_CHANCE = 1.0  # repeats: any reading may come twice, as at the crest of a swing
NOISY_TICKS = 20.0  # for which a noisy reading cannot repeat by chance
NOISY_TURNS = 0.35  # the share of ticks in which it bends the other way; white noise has 3/4
VISIBLE_STEPS = 4.0  # of its resolution; a reading that comes to rest by itself ends on smaller ones
EXCITED_TICKS, EXCITED_MARGIN = 100.0, 4.0  # of the test signal; times the longest hold or the response time
MISSED_ROOM, MISSED_SPAN = 0.4, 0.15  # by the model: of the way to a limit; of the output's span


class Frozen:
    def __init__(self, channel: Channel) -> None:
        self._longest_hold = channel.facts.longest_hold
        self._turns = self._recent_step = self._bend = 0.0  # what makes a reading noisy
        self._effort = 0.0  # at the reading's last change
        self._driven = self._excited = 0.0  # since then: a clear change of input, summed; ticks of ξ
        self.stuck = False  # friction may be holding the plant still, whatever a linear model says

    def cause(self, c: Channel) -> str | None:
        reading, blind, driven = c.reading, c.blind, c.drive.differs_from(self._effort)
        self.stuck = c.drive.reversible and not (reading.step or driven or c.excited or c.drive.pushing)
        if reading.step:
            self._note_change(c)
            return None
        on_target = c.feedback and abs(reading.value - c.target) <= reading.rounding
        self._driven = self._driven + abs(c.drive.effort - self._effort) if driven and not on_target else 0.0
        self._excited = self._excited + 1 if c.excited else 0.0
        if reading.held <= BY_CHANCE or reading.held <= HOLD_MARGIN * self._longest_hold:
            return None
        visible = VISIBLE_STEPS * reading.resolution
        if reading.held >= NOISY_TICKS and self._turns > NOISY_TURNS and self._recent_step > visible:
            if reading.value and not on_target:  # what has stopped reads exactly 0
                return "it was noisy until then"
            self._turns = 0.0
        missed = blind is not None and abs(blind.unseen) > visible and abs(blind.unseen) > reading.least_move
        usual = self._longest_hold if self._longest_hold > c.plan.response_time else c.plan.response_time
        long = self._excited > EXCITED_TICKS and self._excited > EXCITED_MARGIN * usual
        if long and (blind is None or (missed and visible)):
            return "the test signal should have moved it"
        if blind is None:
            return "its input has moved since then" if self._driven > c.plan.response_time else None
        # An operator or a survey may take the plant far from the model's level. *Unconfirmed* judges that.
        excused = self.stuck or c.unproven or (c.manual and c.held) or c.is_braked(blind.unseen)
        if missed and not excused and _is_far(blind, c):
            return "by the model the output has moved since then"
        return None

    def _note_change(self, c: Channel) -> None:
        reading = c.reading
        turned = reading.bend * self._bend < 0 and abs(reading.bend) > reading.rounding
        self._turns += ((turned and not (c.excited or reading.last_hold)) - self._turns) / MEMORY
        self._recent_step += (abs(reading.step) - self._recent_step) / 2
        if (self._excited >= reading.last_hold or c.blind is None) and reading.last_hold > self._longest_hold:
            self._longest_hold = reading.last_hold
        self._bend, self._effort, self._driven, self._excited = reading.bend, c.drive.effort, 0.0, 0.0


def _is_far(blind: BlindModel, c: Channel) -> bool:
    """On the side to which the safe input leads, a fault is no help, and a load may be hiding the move."""
    reach = abs(blind.unseen + blind.coast)
    room = c.facts.high - c.reading.value if blind.unseen > 0 else c.reading.value - c.facts.low
    if blind.unseen * c.facts.safe_side > 0:
        return reach > MISSED_SPAN * c.facts.span and c.reading.held > c.plan.patience
    # Integral action follows a load that ramps at a constant error, so the reading stands as the input moves.
    near = c.held and abs(c.target - c.reading.value) < SMALL * c.facts.span
    follows = near and c.feedback and not c.drive.pushing
    safe = reach <= SAFE_ROOM * (room if room < inf else c.facts.open_room)
    if follows and safe and c.reading.held <= c.plan.patience:
        return False
    return (not c.drive.resting and reach > MISSED_ROOM * room) or reach > MISSED_SPAN * c.facts.span
