"""The rule *unconfirmed*: the model, run without the sensor, nears a limit, and the reading has not answered.

Under a real load a reading answers more input as the model says. A loose sensor does not.
"""

from math import inf

from controller.core.guard.channel import Channel
from controller.core.guard.stalled import TOO_LITTLE, Stalled
from controller.core.jumps import LARGE_JUMP

SAFE_ROOM = 0.6  # of the way to a limit: as far as the model may go unconfirmed
SMALL = 0.05  # of the output's span: the model may always go this far, and weather may open such a gap
LEAST_ANSWER, PROVING_ANSWER = 0.3, 0.5  # of the model's move: as a rule; before the rig is learned again
SLOWER_ANSWER, FAINTEST_ANSWER = 0.22, 0.18  # of it, for a plant that may be three times slower; and five
LARGE_FALL = 0.25  # of the output's span: more than a passing disturbance is taken to cause
LASTING_ERROR = 0.1  # of the output's span: more than integral action leaves for long
RENEWAL = 0.1  # of the patience: how often a reading near its target is believed
LEAST_PROBATION = 8.0  # ticks, by which a model's dead time may be off

NEARING = "by the model it is nearing a limit"


class Unconfirmed:
    """`side` is the way that the output is pushed, and a *level* is the reading times that."""

    def __init__(self) -> None:
        self.believed = True  # the reading has answered, or there is no cause for doubt
        self.on_probation = False  # the output may be near a limit already, whatever it reads
        self.side = self._effort = self._ticks = self._start = self._lowest = self._model_at_lowest = 0.0
        self._expected = self.behind = 0.0  # the model's move since `_start`, and the reading's lag behind it
        self._speed = 0.0  # of the level when last believed; below 0 while a drive overshoots its target

    def cause(self, c: Channel, stalled: Stalled) -> str | None:
        if c.blind is None:
            return None
        aimless = c.manual or c.unproven
        side = c.pushed_side if aimless else stalled.side if c.feedback else 0.0
        level = side * c.reading.value
        if side != self.side or not side or c.is_braked(side):
            self.on_probation = self.on_probation and (aimless or side != 0)
            self.side, self.behind = side, 0.0
            self._believe(level - side * c.reading.step)  # this step may be the failure's first
            self._speed = side * (c.reading.step - c.reading.bend) * (c.plan.adapts and c.drive.reversible)
            return None
        self.believed, self._ticks, self._expected = False, self._ticks + 1, side * c.blind.unconfirmed
        self.behind = self._start + self._expected - level
        if level < self._lowest:
            self._lowest, self._model_at_lowest = level, self._expected
        return self._with_no_target(c, level) if aimless else self._with_target(c, level, stalled)

    def _with_target(self, c: Channel, level: float, stalled: Stalled) -> str | None:
        error, span = abs(c.target - c.reading.value), c.facts.span
        # The sample check lets a lagless output jump, on the condition that it must answer next.
        fall = LARGE_JUMP if c.lagless else LARGE_FALL
        strains = stalled.straining or self._start - level > fall * span
        if not c.drive.resting and (strains or (c.integrates and error > LASTING_ERROR * span)):
            unsafe = self._outruns(c, c.plan.response_time if strains else c.plan.patience, stalled.straining)
            return TOO_LITTLE.format(c.target) if unsafe else None
        if stalled.progress or self._ticks > (RENEWAL if error < SMALL * span else 1) * c.plan.patience:
            self._believe(level)
        return None

    def _with_no_target(self, c: Channel, level: float) -> str | None:
        if c.drive.differs_from(self._effort):  # an answer to this change counts, whatever went before
            self._effort, self._lowest, self._model_at_lowest = c.drive.effort, level, self._expected
        unsafe, close = self._outruns(c, c.plan.response_time, True), self.behind < SMALL * c.facts.span
        if close and self._ticks > c.plan.passing:
            self._believe(level)
        return NEARING if unsafe and not close else None

    def _believe(self, level: float) -> None:
        self.believed, self._start, self._lowest = True, level, level
        self._ticks = self._model_at_lowest = self._speed = 0.0

    def _outruns(self, c: Channel, wait: float, straining: bool) -> bool:
        """Whether the output would now be near a limit, had its sensor failed when last believed."""
        assert c.blind
        facts, level, expected = c.facts, self.side * c.reading.value, self._expected
        answer, share = level - self._lowest, SLOWER_ANSWER if c.plan.adapts else LEAST_ANSWER
        share = (PROVING_ANSWER if c.unproven else share) / c.plan.quickened
        share = share if share > FAINTEST_ANSWER else FAINTEST_ANSWER
        if answer > 2 * c.reading.least_move and answer > share * (expected - self._model_at_lowest):
            self._believe(level)
            c.unproven = self.on_probation = False
            return False
        coasted = self._speed * self._ticks  # a heavier drive runs on for longer, but it does slow down
        slowed = level - self._start - coasted
        if (
            coasted < 0
            and slowed > 2 * c.reading.least_move
            and slowed > FAINTEST_ANSWER * (expected - coasted)
        ):
            self._believe(level)
            self._speed = self.side * c.reading.step
            return False
        room = (facts.high if self.side > 0 else -facts.low) - self._start
        if room == inf and (straining or facts.safe_side):  # else it is most likely a load that is being held
            room = facts.open_room
        # So soon after arming, the sensor's noise is not known, and a quick plant's answer passes for it.
        late, lags = self._ticks > LEAST_PROBATION, answer < share * expected
        near = (late or lags) and expected + self.side * c.blind.coast > SAFE_ROOM * room
        near = near or (self.on_probation and late and lags)
        return near and expected > SMALL * facts.span and self._ticks > wait
