"""How hard one input is being pushed, or the several that share an output."""

AT_LIMIT = 0.02  # of the input's range, from a limit
CLEAR_CHANGE = 0.1  # of the input's range
CLEAR_SHARE = 0.3  # of the effort before, if that is less; but never under AT_LIMIT
FRICTION = 0.15  # of the range: what may fail to move a drive that pushes both ways, at least
BREAKAWAYS = 4.0  # from one edge of its friction to the other, after a load has shifted both as far


class Drive:
    mixed = False  # see Team

    def __init__(self, low: float, high: float, safe: float, breakaway: float = 0.0) -> None:
        self._range, self._safe = high - low, safe
        self.friction = max(FRICTION, BREAKAWAYS * breakaway / self._range)
        self._least, self._most = (low - safe) / self._range, (high - safe) / self._range
        self.reversible = self._least < -AT_LIMIT and self._most > AT_LIMIT
        self.effort = 0.0  # the distance from the safe input, as a signed share of the range
        self.pushing = False  # it stands at a limit that is not its safe input
        self.resting = False  # it stands at a limit that is its safe input

    def update(self, demand: float, low: float, high: float) -> None:
        """`low` and `high` bound this tick's input."""
        demand = low if demand < low else high if demand > high else demand
        self.effort = effort = (demand - self._safe) / self._range
        at_limit = effort < self._least + AT_LIMIT or effort > self._most - AT_LIMIT
        self.pushing = at_limit and abs(effort) > 2 * AT_LIMIT
        self.resting = at_limit and not self.pushing

    @property
    def push(self) -> float:
        """The effort, less what friction may swallow. One that goes one way only is never quite 0."""
        if self.reversible:
            return self.effort if self.differs_from(0.0) else 0.0
        return self.effort + AT_LIMIT * (self._most + self._least)

    def differs_from(self, effort: float) -> bool:
        """Whether any working plant would answer the change from `effort`."""
        change = abs(self.effort - effort)
        if self.reversible:
            return change > self.friction
        return change > CLEAR_CHANGE or (change > AT_LIMIT and change > CLEAR_SHARE * abs(effort))


class Team(Drive):
    """Inputs that share an output, such as a heater and a cooler. It need not know which way each pushes.

    If they act `in_turn`, one at its limit is no strain while the next has more to give.
    """

    def __init__(self, members: list[Drive], in_turn: bool) -> None:
        super().__init__(0.0, 1.0, 0.0)
        self.reversible = any(member.reversible for member in members)
        self.friction = max(member.friction * member.reversible for member in members)
        self._members, self._in_turn, self._used = members, in_turn, -1

    def gather(self) -> None:
        """Once the members are up to date. It is `mixed` while several are in use, or as one takes over."""
        effort, pushing, resting, between, mixed, i = 0.0, False, True, False, False, len(self._members)
        while i:
            i -= 1
            member = self._members[i]
            effort += member.effort if member.reversible else abs(member.effort)
            pushing, resting = pushing or member.pushing, resting and member.resting
            if abs(member.effort) > AT_LIMIT:
                between, mixed, self._used = between or not member.pushing, mixed or i != self._used, i
        self.effort, self.resting, self.mixed = effort, resting, mixed
        self.pushing = pushing and not (self._in_turn and between)
