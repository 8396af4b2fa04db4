"""The recent samples, from which a new internal model gets its warm η."""

import bisect

import numpy as np

from controller.runtime.ipc.ring import Flag, Rows, row_type


class RecentSamples:
    """Consecutive ring rows, the stand-ins for lost samples among them."""

    def __init__(self, inputs: int, outputs: int, length: int = 65_536) -> None:
        self._length = length
        self._rows = np.empty(length + length // 4, row_type(inputs, outputs))
        self._rows.view(np.uint8).fill(0)  # claim the memory now, not hours into a run
        self._count = 0
        self._unbroken = 0  # how many of the newest may warm a gain
        self.end = 0  # the ring row after the newest
        self.y = np.zeros(outputs)  # the newest, which outlasts `clear`

    def add(self, rows: Rows) -> None:
        """Take a batch from the ring: at most a quarter of the length."""
        broken = int(rows["number"][0]) - 1 != self.end
        self.end = int(rows["number"][-1])
        invalid = np.flatnonzero(rows["flags"] & Flag.INVALID).tolist()
        sound = len(rows) - (invalid[-1] + 1 if invalid else 0)
        if broken or invalid:
            self.clear()
        if self._count + len(rows) > len(self._rows):
            self._rows[: self._length] = self._rows[self._count - self._length : self._count]
            self._count = self._length
        self._rows[self._count : self._count + len(rows)] = rows
        self._count += len(rows)
        self._unbroken = min(self._unbroken + sound, self._count)
        self.y = rows["y"][-1].copy() if sound else self.y

    def clear(self) -> None:
        """What came before can still be shown, by `after`, but is used for nothing else."""
        self._unbroken = 0

    @property
    def start(self) -> int:
        return self.end - self._unbroken

    def since(self, row: int) -> Rows:
        """The rows from ring row `row` on, or all that are kept. Valid until the next `add`."""
        return self._rows[self._count - self._unbroken + max(row - self.start, 0) : self._count]

    def after(self, number: int) -> Rows:
        """All that are kept of the rows with a greater number, across any break."""
        kept = self._rows[: self._count]
        return kept[bisect.bisect_right(kept["number"], number) :]
