"""The rule *contradicted*: by the inputs and the other sensors a free output nears a limit, unread.

A free output has no setpoint to miss, and a governor that trusts a loose sensor drives it past its limit.
"""

from controller.core.guard.channel import Channel
from controller.core.guard.unconfirmed import LEAST_ANSWER, SAFE_ROOM, SMALL

CONFIRMING_TICKS = 2.0  # running, since a quick output may be a tick later than its model
WIDE_GAP = 0.15  # of the output's span: more than a model errs by since it last agreed with the reading
ACTUATOR_ERROR = 0.35  # of what the inputs do: a supply that sags opens a gap of its own
MOST_LEAD = 2.0  # times the estimate's move: a reading that is this far ahead of it still agrees


class Contradicted:
    """`side` is 1 while the estimate is above the reading and −1 while below. A *level* is times that."""

    def __init__(self) -> None:
        self.believed, self.far = True, False  # the second: the reading is far from the estimate
        self._side = self._ticks = self._start = self._lowest = self._model_at_lowest = 0.0
        self._unread = self._wide = 0.0  # ticks running
        self._push = self._push_then = 0.0  # what the inputs have done to it: by now; when last believed

    @property
    def doubted(self) -> bool:
        return self._wide > 0

    def cause(self, c: Channel) -> str | None:
        blind, span, least = c.blind, c.facts.span, 2 * c.reading.least_move
        if blind is None or not blind.started:
            return None
        self._push += (_push(c) - self._push) / c.facts.rise
        side, push = 1.0 if blind.estimate > c.reading.value else -1.0, abs(self._push)
        level, model = side * c.reading.value, side * blind.estimate
        if self.believed:
            self._start, self._ticks, self._push_then = blind.estimate - blind.unconfirmed, 0.0, push
        excused = ACTUATOR_ERROR * (push if push > self._push_then else self._push_then)
        if self.believed or side != self._side or level < self._lowest:
            self._side, self._lowest, self._model_at_lowest = side, level, model
        gap, answer, expected = model - level, level - self._lowest, model - side * self._start
        wide = WIDE_GAP * span if WIDE_GAP * span > excused else excused
        self._ticks, self.far = self._ticks + 1, gap > SMALL * span
        self._wide = self._wide + 1 if gap > wide and not c.drive.resting else 0.0
        answers = answer > LEAST_ANSWER * (model - self._model_at_lowest)
        agrees = abs(expected) > least and gap < (LEAST_ANSWER if expected > 0 else -MOST_LEAD) * expected
        renewed = not self.far and (agrees or self._ticks > c.plan.passing)
        self.believed = renewed or (answers and answer > least and not self._wide)
        room = (c.facts.high if side > 0 else -c.facts.low) - side * self._start
        # Where the safe input leads, a fault is no help, and a real output may stop at a floor.
        driven = expected > 0 and side != c.facts.safe_side and not c.drive.resting
        near = driven and expected + side * blind.coast > SAFE_ROOM * room and not answers
        unread = self.far and gap > excused and gap > (1 - LEAST_ANSWER) * expected
        self._unread = self._unread + 1 if near and unread and expected > SMALL * span else 0.0
        fell_away = near and gap - expected > wide  # no dead time explains that
        if fell_away or self._unread >= CONFIRMING_TICKS or self._wide > c.plan.passing:
            return f"by the model and the other sensors it is at {blind.estimate:.4g}"
        return None


def _push(c: Channel) -> float:
    """What the inputs by themselves would do to the output in the end."""
    push, i = 0.0, len(c.drives)
    while i:
        i -= 1
        push += c.facts.pull[i] * c.drives[i].effort
    return push
