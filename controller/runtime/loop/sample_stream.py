"""The exchange as an unbroken sequence: numbering, losses, repeats, bursts and silence."""

from collections.abc import Callable
from time import monotonic
from typing import Any

from drivers.link import Link, LinkError, Sample

LONGEST_GAP = 1000  # samples
MOST_LATE_IN_A_ROW = 100
COUNTERS = ("lost", "stale", "late_inputs", "bursts", "bad_samples")


class SampleStream:
    """Lasts for one connection. `attend` is called at least every `slice_` seconds of waiting."""

    def __init__(
        self,
        link: Link,
        plant_clock: bool,
        k: int,
        counters: dict[str, int],
        attend: Callable[[float], None],
        slice_: float,
    ) -> None:
        self._link, self._plant_clock, self._counters, self._attend = link, plant_clock, counters, attend
        self._timeout = link.settings.timeout
        self._slice = min(slice_, self._timeout / 8)
        # On a link that loses nothing by itself, a missing answer is most likely just slow.
        self._patience = self._timeout / 3 if link.lossy else 0.75 * self._timeout
        self._early, self._overdue = 0.5 * link.settings.period, 1.5 * link.settings.period
        self.on_beat = False
        self.k = k  # the next input's number
        self.behind = False  # a newer sample is already here, so this one gets no answer
        self.late_in_a_row = 0
        self._awaited: int | None = None  # the next sample's number; a plant's own clock chooses the first
        self._ahead: Sample | None = None  # read, and not yet its turn
        self._input_k = -1
        self.sent = self.arrived = self._heard = self._obeyed = self._looked = monotonic()

    def send(self, u: list[float]) -> None:
        self._link.send(self.k, u)
        self.sent = monotonic()
        if not self._plant_clock:
            self._awaited = self.k
        self.k += 1

    def excuse(self, seconds: float) -> None:
        """The loop chose to wait, and a plant that has not been asked is not silent."""
        self._heard += seconds

    def next(self) -> tuple[int, Any, Any]:
        """(k, y, u) of the next sample in order, unchecked; for a lost one, y and u are `...`."""
        while True:
            sample, self._ahead = self._ahead or self._link.receive(self._slice), None
            now = self.arrived = monotonic()
            if now - self._heard > self._timeout:
                raise LinkError(self._silence(now))
            if sample is not None:
                k, y, u, input_k = sample
                if k == self._awaited or self._awaited is None:
                    break
                if k > self._awaited:
                    return self._skipped(self._awaited, sample)
                self._counters["stale"] += 1
            if not self._plant_clock and now - self.sent > self._patience:
                return self._lost(self.k - 1)
            self._looked = now
            self._attend(0.0)
        self._awaited = self.k = k + 1
        gap, self._heard = now - self._heard, now
        if self._plant_clock:
            # A sample on the beat has no newer one behind it, and looking costs a system call.
            self.on_beat = not self.behind and self._early < gap < self._overdue
            if not self.on_beat:
                self._fit_ahead()
            if input_k < k:
                self._late(input_k, now)
            else:
                self.late_in_a_row, self._obeyed = 0, now
        else:
            self.behind = False
        return k, y, u

    def _silence(self, now: float) -> str:
        silent = f"{now - self._heard:.2f} s, and the timeout is {self._timeout:g} s"
        if now - max(self._looked, self.sent) > self._timeout:
            return f"the loop was frozen for {silent}"
        return f"the plant went silent: no new sample for {silent}. Check that it runs, and the link."

    def _skipped(self, k: int, newer: Sample) -> tuple[int, Any, Any]:
        if newer[0] - k > LONGEST_GAP:
            raise LinkError(f"bad sample: its number jumped from {k - 1} to {newer[0]}")
        self._ahead = newer
        return self._lost(k)

    def _lost(self, k: int) -> tuple[int, Any, Any]:
        self._counters["lost"] += 1
        self._awaited = self.k = k + 1
        self.behind = self._ahead is not None
        return k, ..., ...

    def _fit_ahead(self) -> None:
        ahead = self._link.receive(0.0)
        while ahead is not None and ahead[0] < self.k:  # a repeat must not cost this sample its answer
            self._counters["stale"] += 1
            ahead = self._link.receive(0.0) if monotonic() - self.arrived < self._slice else None
        if ahead is not None and not self.behind:
            self._counters["bursts"] += 1
        self._ahead, self.behind = ahead, ahead is not None

    def _late(self, input_k: int, now: float) -> None:
        self._counters["late_inputs"] += 1
        self.late_in_a_row += not self.behind  # a whole burst is one stall
        if input_k != self._input_k:
            self._input_k, self._obeyed = input_k, now
        elif now - self._obeyed > self._timeout:
            raise LinkError(
                f"the plant has taken no input for {now - self._obeyed:.2f} s, though its samples arrive. "
                "Check the link towards it."
            )
