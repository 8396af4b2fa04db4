"""The samples that the page can look back on, in constant memory, and their outline at a screen's width."""

from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.control_messages import Message

MOST_VALUES = 2**22  # 32 MB: a million ticks of one input and one output
_HALF_A_TURN = 0.5 + 1e-9  # so that rounding cannot toss an angle from side to side
_SHORTEST_GAP = 5  # ticks; a line is drawn across fewer


class History:
    """Columns of k, u, y and the setpoint. When it is full, the oldest quarter goes."""

    def __init__(self, inputs: int, wrap: list[float], most_values: int = MOST_VALUES) -> None:
        """`wrap` has a whole turn for each output that is an angle, and 0 for any other."""
        self._inputs, self._outputs, self._wrap = inputs, len(wrap), np.array(wrap, dtype=float)
        signals = 1 + inputs + 2 * len(wrap)
        self._table = np.full((signals, most_values // signals), np.nan)
        self._count = 0

    @property
    def ticks(self) -> tuple[int, int]:
        """The oldest and the newest."""
        return (int(self._table[0, 0]), int(self._table[0, self._count - 1])) if self._count else (0, 0)

    def add(self, trace: Message, goal: Array | float = np.nan) -> None:
        """A reply to `trace`, of at most a quarter of the length. Angles are drawn in the turn of `goal`."""
        if not trace["k"]:
            return
        setpoints = np.array([row or [None] * self._outputs for row in trace["setpoint"]], dtype=float)
        setpoints = self._near(setpoints, goal)
        y = self._near(np.array(trace["y"], dtype=float), setpoints)
        new = np.column_stack([trace["k"], trace["u"], y, setpoints]).T
        # A plant on its own clock may count from 0 again after a reset.
        for restart in np.flatnonzero(np.diff(new[0], prepend=self.ticks[1]) < 0)[-1:]:
            self._count, new = 0, new[:, restart:]
        length = self._table.shape[1]
        if self._count + new.shape[1] > length:
            kept = length - length // 4
            self._table[:, :kept] = self._table[:, self._count - kept : self._count]
            self._count = kept
        self._table[:, self._count : self._count + new.shape[1]] = np.where(np.isinf(new), np.nan, new)
        self._count += new.shape[1]

    def _near(self, rows: Array, place: Array | float) -> Array:
        """As it is read, an angle that is held at its wrap would fill the plot."""
        with np.errstate(all="ignore"):
            turns = self._wrap * np.floor((place - rows) / self._wrap + _HALF_A_TURN)
        return rows + np.where(np.isfinite(turns), turns, 0)

    def outline(self, first: int, last: int, columns: int) -> dict[str, Any]:
        """The ticks from `first` to `last`, with the extremes of each screen column, so no spike is lost."""
        begin, end = np.searchsorted(self._table[0, : self._count], [first, last + 1])
        width = -(-(last - first + 1) // columns)  # ticks
        table = self._table[:, begin:end]
        table = _extremes(table, width) if width > 2 and table.size else table
        gaps = np.flatnonzero(np.diff(table[0]) > max(2 * width, _SHORTEST_GAP)) + 1
        k = np.insert(table[0], gaps, table[0, gaps] - 1)
        signals = np.insert(table[1:], gaps, np.nan, axis=1)
        rows = np.where(np.isnan(signals), np.array(None), signals).tolist()
        m, p = self._inputs, self._outputs
        return {"k": k.tolist(), "u": rows[:m], "y": rows[m : m + p], "setpoint": rows[m + p :]}


def _extremes(table: Array, width: int) -> Array:
    """Two points for each `width` ticks. They are counted from tick 0, so that a moving plot keeps still."""
    starts = np.flatnonzero(np.diff(table[0].astype(np.int64) // width, prepend=-1))
    ends = np.append(starts[1:], table.shape[1]) - 1
    low, high = np.fmin.reduceat(table, starts, axis=1), np.fmax.reduceat(table, starts, axis=1)
    falls = table[:, starts] > table[:, ends]
    return np.stack([np.where(falls, high, low), np.where(falls, low, high)], axis=2).reshape(len(table), -1)
