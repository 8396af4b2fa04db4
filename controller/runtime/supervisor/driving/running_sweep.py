"""A sweep as the supervisor runs it: the stage that plays, how far it has come, and how it ended."""

from typing import Any

import numpy as np

from controller.core.script import ScriptPlan
from controller.learning.sweep.course import Sweep
from controller.learning.sweep.sizing import Samples
from controller.runtime.ipc.messages import FOREVER
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from protocol.errors import Refusal


class RunningSweep:
    def __init__(self, sweep: Sweep, period: float) -> None:
        self._sweep, self._course, self._period = sweep, sweep.course(), period
        self.state, self.message, self.result = "running", "sizing the test signal", dict[str, Any]()
        self.script: ScriptPlan = next(self._course)
        self.tick = self._began = self._done = 0  # of the whole and of this stage; ticks in the stages before

    @property
    def seconds(self) -> float:
        return self._sweep.length * self._period

    @property
    def _stage_ticks(self) -> int:
        return len(self.script.xi) * self.script.passing

    def begin_stage(self, k: int) -> None:
        self.tick, self._began = self.tick or k, k
        self.message = "measuring" if self.script.passing > 1 else self.message

    def due(self, recent: RecentSamples) -> int:
        """The ring row at which the stage has been played."""
        newest = recent.after(recent.end - 1)["k"]
        if self.state != "running" or not len(newest):
            return FOREVER
        return recent.end + self._began + self._stage_ticks - 1 - int(newest[-1])

    def advance(self, recent: RecentSamples) -> bool:
        """True if a stage has ended and another `script` is to be played."""
        rows = recent.since(0)
        rows = rows[np.searchsorted(rows["k"], self._began) :][: self._stage_ticks]
        is_cut_short = len(rows) > 0 and not rows["xi"][-1].any()
        if not is_cut_short and self.due(recent) > recent.end:
            return False
        is_whole = len(rows) == self._stage_ticks and not is_cut_short
        self._done += len(rows)
        self._sweep.length += 0 if is_whole else len(rows)
        try:
            with np.errstate(all="ignore"):
                self.script = self._course.send(
                    Samples(rows["u"].copy(), rows["y"].copy()) if is_whole else None
                )
            return True
        except StopIteration as end:
            self.state, self.message, self.result = "finished", "the sweep has finished", end.value
        except (Refusal, ValueError) as error:
            self.end(str(error))
        return False

    def end(self, why: str) -> None:
        self.state, self.message = "ended", f"the sweep was cut short: {why}"

    def status(self, k: int) -> dict[str, Any]:
        runs = self.state == "running"
        done = self._done + runs * int(np.clip(k + 1 - self._began, 0, self._stage_ticks))
        left = runs * (self._sweep.length - done) * self._period
        facts = {"state": self.state, "tick": self.tick, "message": self.message}
        return facts | {"progress": min(done / self._sweep.length, 1.0), "seconds_left": left}
