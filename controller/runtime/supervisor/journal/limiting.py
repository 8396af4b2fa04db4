"""When a keep limit is what holds the rig back."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.runtime.ipc.ring import HOLDING_SHIFT, Flag, Rows

LULL = 10  # ticks for which a limit may let go, as noise makes it do, within one spell


class Limiting:
    def __init__(self, limits: dict[str, Any]) -> None:
        self._limits = limits
        self._holding = self._last = 0  # as `Tick.holding`; the last tick that it held

    @property
    def now(self) -> dict[str, Any] | None:
        if not self._holding:
            return None
        j, limit = abs(self._holding) - 1, "keep_max" if self._holding > 0 else "keep_min"
        return {"output": j, "limit": limit, "value": self._limits[limit][j]}

    def changes(self, rows: Rows) -> Iterator[dict[str, Any]]:
        """The log's message for each spell that begins or ends. A survey's limits are its own affair."""
        holding = np.where(rows["exploration"] == 0, rows["flags"] >> HOLDING_SHIFT, 0)
        if not (self._holding or holding.any()):
            return
        for k, now, flags in zip(rows["k"].tolist(), holding.tolist(), rows["flags"].tolist(), strict=True):
            if self._holding not in (0, now) and (k > self._last + LULL or not flags & Flag.DRIVING):
                self._holding = 0
                yield {"k": self._last + 1, "output": None, "limit": None, "value": None}
            if now and not self._holding:
                self._holding = now
                yield {"k": k} | (self.now or {})
            self._last = k if now == self._holding else self._last
