"""Pairing each sample with what is known of its input, as a row of the ring."""

from math import nan

from controller.runtime.ipc.ring import HOLDING_SHIFT, Flag, Ring
from controller.runtime.loop.active_controller import ActiveController

# Plain ints: arithmetic on an enum costs a microsecond.
DRIVING, FAULTED, BRIDGED, AFTER_GAP, STRETCHED, INVALID, MANUAL = map(int, Flag)


class RowWriter:
    def __init__(self, ring: Ring, u_safe: list[float], outputs: int) -> None:
        self._ring, self._inputs, self._no_signals = ring, len(u_safe), [0.0] * len(u_safe) + [nan] * outputs
        self.gap = AFTER_GAP  # flags for the next measured sample
        self.lateness = nan  # of the next input
        self.sent(u_safe, None, faulted=False)

    def sent(self, u: list[float], active: ActiveController | None, faulted: bool) -> None:
        """Note the input that has just gone out, before the tick moves on to the next."""
        self.u = u.copy()
        self.exploration = active.exploration if active else 0
        self._state = DRIVING + MANUAL * active.manual if active else FAULTED * faulted
        self._state |= active.tick.holding << HOLDING_SHIFT if active else 0
        self._lateness = self.lateness
        self._signals = active.tick.xi + active.reference if active else self._no_signals

    def write(
        self,
        k: int,
        values: list[float],
        flags: int,
        arrived: float,
        ready: float,
        readings: list[float] | None,
    ) -> None:
        """`flags` is 0 for a measured sample, whose answer was `ready` then. `readings` is y, wrapped."""
        if flags:
            self.gap, ready = self.gap | AFTER_GAP, nan
        else:
            flags, self.gap = self.gap, 0
        time_ns, flags, turnaround = int(arrived * 1e9), self._state | flags, ready - arrived
        readings = readings or values[self._inputs :]
        self._ring.write(
            k,
            time_ns,
            flags,
            self.exploration,
            self._lateness,
            turnaround,
            *values,
            *self._signals,
            *readings,
        )
