"""One exploration: its record, when the learner should next look at it, and how far it has come."""

from typing import Any

import numpy as np

from controller.learning.record import Record
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import LEAST_NOISY_RECORD, WORTH_EXPLORING, FitResult, Rank
from controller.runtime.ipc.ring import Flag, Rows


class Experiment:
    def __init__(self, number: int, method: str, controller: Gain, budget: int) -> None:
        self.number, self.method, self.controller, self.budget = number, method, controller, budget
        self.next_fit = min(40 if method == "auto" else 6, budget)
        self.samples = self.fitted_at = self.failures = 0
        self.waiting = self.accepting = False  # for the learner, at a fit and at the operator's `accept`
        self.failed = False  # it ended without a gain
        self.rank = Rank(0, 0, False)
        self.result = FitResult("collecting the first samples")
        self.advice: str | None = None  # for the status's warnings
        self._batches: list[Rows] = []

    def add(self, rows: Rows) -> None:
        mine = (rows["exploration"] == self.number) & (rows["flags"] & (Flag.BRIDGED | Flag.INVALID) == 0)
        if mine.any() and self.samples < self.budget:
            self._batches.append(rows[mine][: self.budget - self.samples])
            self.samples += len(self._batches[-1])

    def _rows(self) -> Rows:
        if len(self._batches) > 1:
            self._batches = [np.concatenate(self._batches)]
        return self._batches[0]

    def record(self, samples: int) -> Record:
        rows = self._rows()[:samples]
        # The paper's methods suit only simulated plants, which stand still through a stall of ours.
        gap = Flag.AFTER_GAP | (Flag.STRETCHED if self.method == "auto" else 0)
        broken = (np.diff(rows["number"]) != 1) | (rows["flags"][1:] & gap != 0)
        return Record(rows["u"].copy(), rows["y"].copy(), tuple((np.flatnonzero(broken) + 1).tolist()))

    def ring_row(self, sample: int) -> int:
        return int(self._rows()["number"][sample]) - 1

    @property
    def due(self) -> bool:
        return not self.waiting and self.samples >= self.next_fit

    def begin_fit(self) -> Record:
        # An unstable start gain makes later rows ever larger, so the paper's methods take no spare ones.
        self.fitted_at = self.samples if self.method == "auto" else self.next_fit
        self.waiting = True
        return self.record(self.fitted_at)

    def end_fit(self, result: FitResult) -> bool:
        """Take the learner's answer. True if exploring should go on."""
        self.waiting, self.result = False, result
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
