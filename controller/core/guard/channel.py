"""One output and its main input, as the rules see them at this tick."""

from controller.core.guard.blind_model import BlindModel
from controller.core.guard.drive import Drive
from controller.core.guard.plan import GuardPlan
from controller.core.guard.reading import Reading
from controller.core.tick import Tick


class Channel:
    def __init__(self, plan: GuardPlan, index: int, held: list[int], drives: list[Drive]) -> None:
        self.plan, self.index, self.facts, self.held = plan, index, plan.outputs[index], index in held
        self.drives, self.has_own_input = drives, len(held) == len(drives)
        self.drive = self._paired = drives[held.index(index) % len(drives) if self.held else 0]
        self.reading, self.target = Reading(), 0.0
        self.blind = BlindModel(plan.model, index, self.facts.lag) if plan.model else None
        self.lagless = plan.model is not None and index in plan.model.lagless
        self.feedback = self.integrates = self.manual = self.excited = False
        self.unproven = False  # it is being learned again, and has yet to answer as the model says

    def take(self, tick: Tick, drivers: tuple[int, ...] | None, manual: bool) -> None:
        self.reading.add(tick.y[self.index])
        self.drive = self._paired if drivers is None else self.drives[drivers[self.index]]
        self.target, self.integrates = tick.active.target[self.index], tick.active.tracks
        self.feedback, self.manual, xi = drivers is not None, manual, tick.exploration
        self.excited = xi is not None and xi.persistent and xi.scale == 1.0
        if not (self.feedback or manual):
            self.require_proof()

    def require_proof(self) -> None:
        """Without its sensor, an unstable plant's model says little; and a loose one would not hold it up."""
        self.unproven = self.held and self.plan.model is not None and not self.plan.model.runs_away
