"""One exploration: its record, when the learner should next look at it, and how far it has come."""

from typing import Any

import numpy as np

from controller.core.excitation import ExcitationPlan
from controller.learning.paper import RankStatus
from controller.learning.record import Record
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import LEAST_NOISY_RECORD, WORTH_EXPLORING, FitResult
from controller.runtime.ipc.messages import Explore
from controller.runtime.ipc.ring import Flag, Rows
from protocol.arrays import Array
from protocol.errors import Refusal
from protocol.rig import Rig
from protocol.rig_file import ExcitationTable

MAX_BUDGET = 400_000  # samples: the most that the learner is measured with


class Experiment:
    def __init__(self, rig: Rig, number: int, controller: Gain) -> None:
        self._rig, self.number, self.controller = rig, number, controller
        self.method, seconds = "auto" if rig.method == "none" else rig.method, rig.file.learning.budget
        if seconds is None:  # two hours, within reason
            self.budget = int(np.clip(7200 / rig.period, 2000, 20_000))
        else:
            self.budget = int(np.clip(round(seconds / rig.period), 1, MAX_BUDGET))
        self.next_fit = min(40 if self.method == "auto" else 6, self.budget)
        self.samples = self.fitted_at = self.failures = 0
        self.accepting = False  # the operator's `accept` waits for the learner
        self.failed = False  # it ended without a gain
        self.rank = RankStatus(0, 0, False)
        self.result = FitResult("collecting the first samples")
        self.advice: str | None = None  # for the status's warnings
        self._batches: list[Rows] = []

    def first_signal(self, amplitude: Array | None) -> Explore:
        rig, table = self._rig, self._rig.file.excitation or ExcitationTable()
        if amplitude is None and not rig.has_amplitude:
            raise Refusal(
                "learning needs a test signal. Add excitation.amplitude to the rig file, and restart."
            )
        # The square of a binary signal is constant, which starves the paper's quadratic regression.
        signal = table.signal or ("binary" if self.method == "auto" else "sinusoids")
        size, seed = rig.amplitude if amplitude is None else amplitude, (table.seed or 0, self.number)
        plan = ExcitationPlan(signal, size, seed, table.hold, table.sinusoids)
        return Explore(plan, self.number, self.next_fit)

    def add(self, rows: Rows) -> None:
        mine = (rows["exploration"] == self.number) & (rows["flags"] & (Flag.BRIDGED | Flag.INVALID) == 0)
        if mine.any() and self.samples < self.budget:
            self._batches.append(rows[mine][: self.budget - self.samples])
            self.samples += len(self._batches[-1])

    def _rows(self) -> Rows:
        if len(self._batches) > 1:
            self._batches = [np.concatenate(self._batches)]
        return self._batches[0]

    def record(self, samples: int | None = None) -> Record:
        rows = self._rows()[:samples]
        # The paper's methods suit only simulated plants, which stand still through a stall of ours.
        gap = Flag.AFTER_GAP | (Flag.STRETCHED if self.method == "auto" else 0)
        broken = (np.diff(rows["number"]) != 1) | (rows["flags"][1:] & gap != 0)
        return Record(rows["u"].copy(), rows["y"].copy(), tuple((np.flatnonzero(broken) + 1).tolist()))

    def ring_row(self, sample: int) -> int:
        return int(self._rows()["number"][sample]) - 1

    @property
    def due(self) -> bool:
        return self.samples >= self.next_fit

    def begin_fit(self) -> Record:
        # An unstable start gain makes later rows ever larger, so the paper's methods take no spare ones.
        self.fitted_at = self.samples if self.method == "auto" else self.next_fit
        return self.record(self.fitted_at)

    def end_fit(self, result: FitResult) -> bool:
        """Take the learner's answer. True if exploring should go on."""
        self.result = result
        self.next_fit = min(self.fitted_at + result.more, self.budget)
        return result.gain is None and self.next_fit > self.fitted_at

    def give_up(self, problem: str) -> None:
        self.result, self.failed = FitResult(problem), True

    def _progress(self) -> float:
        """A guess at the share done. The excess cost falls as one over the samples."""
        if self.result.gain:
            return 1.0
        spent = self.samples / self.budget
        if self.method != "auto":
            return min(0.99, self.rank.rank / max(self.rank.needed, 1))
        if not self.result.firm or not self.result.expected_excess:
            return spent
        needed = max(LEAST_NOISY_RECORD, self.fitted_at * self.result.expected_excess / WORTH_EXPLORING)
        return max(spent, min(0.95, self.samples / needed))

    def status(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "samples": self.samples,
            "budget_samples": self.budget,
            "rank": self.rank.rank,
            "rank_needed": self.rank.needed,
            "progress": self._progress(),
            "expected_excess": self.result.expected_excess,
            "message": self.result.message,
            "failed": self.failed,
        }
