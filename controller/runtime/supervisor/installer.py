"""Putting a gain into the loop: with a warm η, its monitor, and a fallback beside it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.core.tick import Limits
from controller.design.monitor_plan import plan_monitor
from controller.design.warm_start import warm_state
from controller.runtime.ipc import messages as m
from controller.runtime.supervisor.gain_history import Entry, refusing_wild_numbers
from controller.runtime.supervisor.loop_handle import LoopHandle
from controller.runtime.supervisor.recent_samples import RecentSamples
from protocol.arrays import Array

_REMEMBERED = 4096  # laws; far more than can go in while a row waits in the ring


class Installer:
    def __init__(
        self, loop: LoopHandle, recent: RecentSamples, limits: Limits, read_ring: Callable[[], None]
    ) -> None:
        self._loop, self._recent, self._limits, self._read_ring = loop, recent, limits, read_ring
        self._serials = self._running = self._standing_by = 0
        self.fallback: Entry | None = None
        self.setpoints: dict[int, list[float]] = {}  # by serial, for the log

    def arm(self, entry: Entry, eta: Array | None, fallback: Entry, explore: m.Explore | None) -> int:
        """Start driving from `eta`, or with None from a warm η. Returns the first input's number."""
        return self._install(entry, fallback, None, 0, explore, eta, None)

    def swap(
        self,
        entry: Entry,
        fallback: Entry,
        *,
        blend: int = 0,
        explore: m.Explore | None = None,
        origin: tuple[int, Array] | None = None,
    ) -> int:
        """Replace the running gain. `origin` is a ring row and η at it, where the gain depends on that."""
        row, eta = origin if origin and origin[0] >= self._recent.start else (0, None)
        return self._install(entry, fallback, self._running, blend, explore, eta, row)

    @refusing_wild_numbers()
    def _install(
        self,
        entry: Entry,
        fallback: Entry,
        replaces: int | None,
        blend: int,
        explore: m.Explore | None,
        eta: Array | None,
        row: int | None,
    ) -> int:
        law = self._law(entry, eta, monitored=True)
        spare = self._law(fallback, None, monitored=False)
        if eta is None or row is not None:
            law, spare = self._replayed(law, row or 0), self._replayed(spare, 0)
            # That took time. A second, short pass leaves the loop only a few rows to catch up.
            row = self._recent.end
            self._read_ring()
            law, spare, row = self._replayed(law, row), self._replayed(spare, row), self._recent.end
        k = self._loop.ask(m.Install(law, spare, row, replaces, blend, explore))
        self._running, self._standing_by, self.fallback = law.serial, spare.serial, fallback
        return k

    def _law(self, entry: Entry, eta: Array | None, *, monitored: bool) -> m.Law:
        self._serials += 1
        self.setpoints.pop(self._serials - _REMEMBERED, None)
        if entry.held is not None:
            self.setpoints[self._serials] = entry.held.tolist()
        gain = replace(entry.gain, evidence={})
        monitor = plan_monitor(gain, self._limits.y_min, self._limits.y_max) if monitored else None
        start = np.zeros(gain.states) if eta is None else eta
        return m.Law(self._serials, gain, start, monitor, carries_on=eta is None)

    def _replayed(self, law: m.Law, row: int) -> m.Law:
        rows = self._recent.since(row)
        return replace(law, eta=warm_state(law.gain, rows["u"], rows["y"], law.eta))

    def fell_back(self) -> Entry:
        """The loop has put the fallback in by itself. Returns it."""
        assert self.fallback
        self._running = self._standing_by
        return self.fallback
