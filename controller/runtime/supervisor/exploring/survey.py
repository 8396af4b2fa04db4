"""One survey of the working range: its record, the stage that runs, and how far it has come."""

from typing import Any

import numpy as np

from controller.core.script import silence
from controller.learning.survey.brief import ROUTE, Brief, Progress, Stage, SurveyRecord
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import FitResult, PlanStage
from controller.runtime.ipc.messages import FOREVER, Explore
from controller.runtime.ipc.ring import Flag, Rows
from controller.runtime.supervisor.exploring.experiment import Experiment
from protocol.arrays import Array
from protocol.rig import Rig

BUDGET = 60_000  # samples. A survey ends by itself, so only a rig that never arrives anywhere spends this.
# Rows of a level that are kept after its end. A fast rig gives thousands while the learner thinks, and each
# would make it think for longer.
SPARE_ROWS = 300
STALE_MOVE, MOST_STALE_PLANS = 0.25, 3  # of the working range; in a row


class Survey(Experiment):
    def __init__(self, rig: Rig, number: int, controller: Gain, brief: Brief) -> None:
        super().__init__(rig, number, controller)
        self.budget = BUDGET if rig.file.learning.budget is None else self.budget
        self.next_fit, self.result = FOREVER, FitResult("beginning the survey")
        self._brief, self._reached = brief, Progress()
        self._began, self._last_kept = 0, FOREVER  # ticks
        self._stage_rows = self._began_row = 0
        self._latest, self._stale_plans = brief.units.centre, 0
        self.ended: tuple[int, bool] | None = None  # (the first tick after the script, whether it tripped)

    def first_signal(self, amplitude: Array | None) -> Explore:
        # The first sample may answer an input that went out before, and so be no part of the record.
        return Explore(silence(2, self.controller.inputs, self.controller.outputs), self.number)

    def add(self, rows: Rows) -> None:
        mine = (rows["exploration"] == self.number) & (rows["flags"] & Flag.INVALID == 0)
        if len(measured := rows["y"][mine & (rows["flags"] & Flag.BRIDGED == 0)]):
            self._latest = measured[-1, self._brief.limits.roles.held]
        if (mine := mine & (rows["k"] <= self._last_kept)).any():
            self._batches.append(rows[mine])
            self.samples += len(self._batches[-1])

    def has_outrun(self, stage: Stage) -> bool:
        """Whether the rig has moved on while the learner thought, so that it had better think again."""
        moved = (
            0.0
            if stage.start is None
            else np.abs((self._latest - stage.start) / self._brief.units.span).max()
        )
        self._stale_plans = self._stale_plans + 1 if moved > STALE_MOVE else 0
        return 0 < self._stale_plans <= MOST_STALE_PLANS

    def begin_stage(self, stage: Stage, k: int) -> None:
        self._stale_plans = 0
        self._reached, self._began, self._last_kept, self.ended = stage.progress, k, FOREVER, None
        self._stage_rows, self._began_row, self.failures = len(stage.script.xi), self.samples, 0
        self.result, self.advice = FitResult(stage.message), stage.advice or self.advice

    def end_stage(self, k: int, tripped: bool) -> None:
        if k >= self._began:  # else it is news of the stage before
            self.ended = k, tripped
            self._last_kept = k + SPARE_ROWS if self._reached.stage == "level" and not tripped else FOREVER

    @property
    def due(self) -> bool:
        return self.samples > 0 and (self.ended is not None or self._is_spent)

    @property
    def _is_spent(self) -> bool:
        return self.samples >= self.budget

    def begin_planning(self) -> PlanStage:
        self.fitted_at = self.samples
        return self.job(self._is_spent)

    def job(self, last_fit: bool) -> PlanStage:
        rows, (end, tripped) = self._rows(), self.ended or (FOREVER, False)
        y = np.where(rows["flags"][:, None] & Flag.BRIDGED == 0, rows["y"], np.nan)
        joined = (np.diff(rows["number"]) != 1) | (rows["flags"][1:] & Flag.STRETCHED != 0)
        began, ended = np.searchsorted(rows["k"], [self._began, end]).tolist()
        began, joins = min(began, len(rows) - 1), tuple((np.flatnonzero(joined) + 1).tolist())
        record = SurveyRecord(rows["u"].copy(), y, began, max(ended, began + 1), tripped, joins)
        return PlanStage(record, self._brief, self._reached, last_fit)

    def status(self) -> dict[str, Any]:
        """The time left is known once a level runs. It takes the others to be as long as this one."""
        done, left = self._reached.level, None
        share = min((self.samples - self._began_row) / max(self._stage_rows, 1), 1.0)
        if at_level := self._reached.stage == "level":
            left = (len(ROUTE) - done - share) * self._stage_rows * self._brief.period
        over = self.result.gain is not None
        return super().status() | {
            "progress": 1.0 if over else min((done + at_level) / (len(ROUTE) + 1), 0.99),
            "level": done + 1 if at_level else 0,
            "levels": len(ROUTE),
            "seconds_left": 0.0 if over or self.failed else left,
        }
