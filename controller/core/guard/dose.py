"""The rule *dose*: a reading stays within its noise through more input than any answer takes."""

from math import inf

from controller.core.guard.channel import Channel
from controller.core.guard.drive import AT_LIMIT

DOSE, DOSE_TIMES = 40, 2  # ticks of full input, for a rig that has no response time; or response times


class Dose:
    """It counts all the input while the reading is at its first value; in manual, what has been added."""

    def __init__(self) -> None:
        self._first = self._answer = inf  # the first reading, and the last that had moved
        self._answered = self._spent = 0.0  # the effort then, and ticks of full input since

    def cause(self, c: Channel) -> str | None:
        if c.blind is not None and (c.feedback or c.manual):
            return None
        y, least, effort = c.reading.value, c.reading.least_move, c.drive.effort
        most = DOSE_TIMES * (c.plan.response_time or inf) if c.has_own_input else inf
        if self._first == inf:
            self._first = self._answer = y
        if not c.manual or abs(y - self._answer) > least:
            self._answer, self._answered = y, abs(effort)
        if c.manual:
            added = abs(effort) - self._answered
            self._spent = self._spent + added if added > AT_LIMIT else 0.0
            return "has not moved since its input rose" if self._spent > most else None
        if c.feedback or c.plan.dose:  # ξ's answer can pass for noise, so by default the learner judges that
            effort, most = effort if c.feedback and c.drive.pushing else 0.0, c.plan.dose or inf
        self._spent = self._spent + effort if abs(y - self._first) <= least else 0.0
        return "has not left its first value" if abs(self._spent) > most else None
