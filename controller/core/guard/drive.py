"""How hard one input is being pushed."""

AT_LIMIT = 0.02  # of the input's range, from a limit
CLEAR_CHANGE = 0.1  # of the input's range
CLEAR_SHARE = 0.3  # of the effort before, if that is less; but never under AT_LIMIT
FRICTION = 0.15  # of the range: what may fail to move a drive that pushes both ways, at least
BREAKAWAYS = 4.0  # from one edge of its friction to the other, after a load has shifted both as far


class Drive:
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
