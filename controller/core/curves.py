"""One input's tables in the running law. `Schedule` has the equations."""

import numpy as np

from controller.core.linear_filter import doubles
from controller.model.schedule import Schedule
from controller.model.tables import HAND_OVER, Tables
from protocol.arrays import Array


class Table:
    """Values along rising points. A search starts from where the last one ended, which is seldom far."""

    def __init__(self, points: Array, values: Array) -> None:
        self._points, self._values, self._last_row = points.tolist(), values.tolist(), len(points) - 2
        self.row = 0
        self.share = 0.0  # of the way to the next row; beyond 0 and 1 outside the table

    def read(self, x: float) -> float:
        points, values, row = self._points, self._values, self.row
        while row and x < points[row]:
            row -= 1
        while row < self._last_row and x >= points[row + 1]:
            row += 1
        self.row, self.share = row, (x - points[row]) / (points[row + 1] - points[row])
        return values[row] + self.share * (values[row + 1] - values[row])  # type: ignore[no-any-return]


class InputCurves:
    """`now` is the input's block of the readout, and `ahead` the same before the next sample's `slopes`."""

    def __init__(self, schedule: Schedule, i: int, now: Array, ahead: Array, slopes: Array) -> None:
        tables = schedule.tables
        self.now, self.ahead, self._slopes = doubles(now), doubles(ahead), slopes.tolist()
        self.effort = Table(tables.inputs[:, i], tables.efforts[:, i]).read
        self.input_for = Table(tables.efforts[:, i], tables.inputs[:, i]).read
        self._output = tables.paired[i]
        holding = tables.holding[:, i] - tables.coupling[i] @ tables.centre
        self._level, self._target = (Table(tables.levels[:, self._output], holding) for _ in range(2))
        self._coupling = tables.coupling[i].tolist() if tables.coupling[i].any() else []
        self._strengths = tables.strength[:, i].tolist()
        by_steady = schedule.K[:, i] @ schedule.rest[:, len(tables.centre) :]
        self._by_steady = (np.eye(by_steady.shape[1])[i] + by_steady).tolist()
        self.strength = self._holding_target = self._share = 1.0

    def move_to(self, y: memoryview) -> float:
        """Read the tables at y from now on. Returns the effort that holds it."""
        holding, level, table = self._holding_at(self._level, y), self._level, self._strengths
        self._share = 0.0 if level.share < 0.0 else 1.0 if level.share > 1.0 else level.share
        self.strength = table[level.row] + self._share * (table[level.row + 1] - table[level.row])
        return holding

    def aim(self, target: memoryview) -> None:
        self._holding_target = self._holding_at(self._target, target)

    def _holding_at(self, table: Table, y: memoryview) -> float:
        total, j = table.read(y[self._output]), len(self._coupling)
        while j:
            j -= 1
            total += self._coupling[j] * y[j]
        return total

    def steady(self, load: float) -> float:
        return self._holding_target - load / self.strength

    def foresee(self, signals: memoryview) -> float:
        """Complete the rows of `ahead` that the level needs. Returns the steady effort."""
        ahead, row, slopes, j = self.ahead, self._level.row, self._slopes, len(signals)
        below, above, load = ahead[row], ahead[row + 1], ahead[-1]
        while j:
            j -= 1
            signal = signals[j]
            below += slopes[row][j] * signal
            above += slopes[row + 1][j] * signal
            load += slopes[-1][j] * signal
        ahead[row], ahead[row + 1] = below, above
        return self.steady(load)

    def wanted(self, block: memoryview, steady: list[float]) -> float:
        """The effort, between what the K of the level below asks for, and that of the one above."""
        row, j = self._level.row, len(steady)
        below, above = block[row], block[row + 1]
        while j:
            j -= 1
            below += self._by_steady[row][j] * steady[j]
            above += self._by_steady[row + 1][j] * steady[j]
        return below + self._share * (above - below)


class _Link:
    """An input's place in a daisy chain."""

    def __init__(self, tables: Tables, i: int) -> None:
        assert tables.worth is not None
        self.input, self.worth, self.per_effort = i, float(tables.worth[i]), 1.0
        self.least, self.most = tables.efforts[[0, -1], i].tolist()
        self.low = self.high = 0.0  # of what the inputs before it can take

    def part(self, total: float) -> float:
        left = total - self.low if total < self.low else total - self.high if total > self.high else 0.0
        effort = left / self.per_effort
        return self.least if effort < self.least else self.most if effort > self.most else effort


class Chain:
    """The inputs that share an output. `Tables.shared_out` and `moved_by` have the rules."""

    def __init__(self, tables: Tables, inputs: list[int], curves: list[InputCurves]) -> None:
        self._links, self._curves, self._total = [_Link(tables, i) for i in inputs], curves, 0.0
        self._acting = self._links[0]

    def share_out(self, steady: list[float]) -> None:
        """In place. The second half of `steady` gets each input's force."""
        k, asked, self._total, low, high = len(self._links), 0.0, 0.0, 0.0, 0.0
        while k:
            k -= 1
            link = self._links[k]
            link.per_effort = link.worth * self._curves[link.input].strength
            asked += link.per_effort * steady[link.input]
        while k < len(self._links):
            link = self._links[k]
            link.low, link.high = low, high
            effort = steady[link.input] = link.part(asked)
            self._total += link.per_effort * effort
            steady[len(self._curves) + link.input] = self._curves[link.input].strength * effort
            low += link.per_effort * (link.least if link.per_effort > 0.0 else link.most)
            high += link.per_effort * (link.most if link.per_effort > 0.0 else link.least)
            if effort or not k:
                self._acting = link
            k += 1

    def settle(self, wanted: list[float], steady: list[float]) -> None:
        """In place, from what each input's row of K asks for to its effort."""
        k, link = len(self._links), self._acting
        total = self._total + link.per_effort * (wanted[link.input] - steady[link.input])
        while k:
            k -= 1
            link = self._links[k]
            resting = steady[link.input]
            led = resting + HAND_OVER * (link.part(total) - resting)
            own = link.part(self._total + link.per_effort * (wanted[link.input] - resting))
            low, high = resting if resting < led else led, led if resting < led else resting
            wanted[link.input] = low if own < low else high if own > high else own
