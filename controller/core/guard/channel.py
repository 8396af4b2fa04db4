"""One output and what drives it, as the rules see them at this tick."""

from controller.core.guard.blind_model import BlindModel
from controller.core.guard.drive import Drive, Team
from controller.core.guard.plan import GuardPlan
from controller.core.guard.reading import Reading
from controller.core.tick import Tick


class Channel:
    def __init__(self, plan: GuardPlan, index: int, held: list[int], drives: list[Drive]) -> None:
        self.plan, self.index, self.facts, self.held = plan, index, plan.outputs[index], index in held
        members = [drives[i] for i in self.facts.team]
        self._team = Team(members, plan.in_turn) if members else None
        self._place = held.index(index) if self.held else 0  # among the setpoints
        self.drives, self.has_own_input = drives, len(held) == len(drives) or bool(members)
        self.drive = self._paired = self._team or drives[self._place % len(drives)]
        self.reading, self.target, facts = Reading(), 0.0, self.facts
        self.blind = BlindModel(plan.model, index, facts.lag, facts.cross_checked) if plan.model else None
        self.held_back = False  # a keep limit stops the law from going for the target
        self.lagless = plan.model is not None and index in plan.model.lagless
        self.feedback = self.integrates = self.manual = self.excited = False
        self.unproven = False  # it is being learned again, and has yet to answer as the model says

    @property
    def may_be_far(self) -> bool:
        """Whether it is a heater or a cooler, which may be far from what it reads when it is armed."""
        return bool(self.facts.safe_side or (self._team and not self._team.reversible))

    @property
    def two_way(self) -> bool:
        """Whether the output may be driven to either side of where it rests."""
        return self.drive.reversible or len(self.facts.team) > 1

    @property
    def pushed_side(self) -> float:
        """1 if the inputs push the output up, and −1 if down. A one-way input has its side even at rest."""
        pull, i = 0.0, len(self.drives)
        while i:
            i -= 1
            pull += self.facts.pull[i] * self.drives[i].push
        return 1.0 if pull > 0 else -1.0 if pull < 0 else 0.0

    def is_braked(self, way: float) -> bool:
        """Whether a drive pushes hard against that way. A plant that has become quicker stops the sooner."""
        return (
            self.plan.adapts and self.drive.reversible and self.drive.pushing and self.pushed_side * way < 0
        )

    def take(self, tick: Tick, drivers: tuple[int, ...] | None, manual: bool) -> None:
        self.reading.add(tick.y[self.index])
        if self._team is not None:
            self._team.gather()
        else:
            self.drive = self._paired if drivers is None else self.drives[drivers[self.index]]
        self.target, self.integrates = tick.active.target[self.index], tick.active.tracks
        # A governed reference stays near the reading, and so would hide a loose sensor's error.
        self.held_back = self.held and tick.followed[self._place] != tick.reference.aim[self._place]
        if self.held_back:
            self.target = tick.reference.aim[self._place]
        self.feedback, self.manual, xi = drivers is not None, manual, tick.exploration
        self.excited = xi is not None and xi.persistent and xi.scale == 1.0
        if not (self.feedback or manual):
            self.require_proof()

    def require_proof(self) -> None:
        """Without its sensor, an unstable plant's model says little; and a loose one would not hold it up."""
        self.unproven = self.held and self.plan.model is not None and not self.plan.model.runs_away
