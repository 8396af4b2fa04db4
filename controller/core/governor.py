"""The reference governor: the law follows the reference v that is nearest to the aim and keeps every limit.

It predicts each kept output at some future ticks, for a v that stays as it is. Each prediction is a *row*,
linear in z = col(η, effort, ē, v, 1). The effort is that of the input which has just gone out. ē is the mean
innovation, which is taken to last: it stands for every load, and for the model's own error.

Every row can stop v on its way. Only a *firm* row can force it elsewhere: one on the first rise of the
output's answer to v. A later row would be met by putting the excess off for ever, and the rig would run away.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from controller.core.controller import Controller
from controller.core.curves import Table
from controller.core.linear_filter import WHOLE, doubles
from protocol.arrays import Array

TRUSTED = 0.85  # of the way from a free output to its limit: as far as it may be predicted to go
SLACK = 0.1  # of an output's `room`, by which a row that is not firm may pass its limit
PACE = 0.5  # of the way that such a row allows, in a tick: going all of it makes the input chatter


@dataclass(frozen=True, eq=False)
class GovernorPlan:
    """For k kept outputs, h held ones, and l levels. Between two levels, the rows are blended."""

    outputs: list[int]  # k, indices into col(y, u): an input's demand is kept too, but by no firm row
    held: list[int]  # h, likewise
    keep: Array  # 2 x k, the least and the greatest; one may be infinite
    yields_to: Array  # 2 x k: a held output's limit stays halfway from its reference to this. NaN: at it.
    room: Array  # k, the unit in which passing a limit is counted
    levels: Array  # l x h, rising; l is at least 2
    rows: Array  # l x k x future ticks x the length of z
    firm: Array  # l x k x h x 2: the first and the last row that may force that v
    rates: Array  # p, the share of each innovation that ē takes up in a tick
    curves: tuple[Array, Array]  # points x m: inputs, and their efforts


class _Kept:
    """One output's rows and limits."""

    def __init__(self, plan: GovernorPlan, k: int, rows: Array, predicted: Array) -> None:
        self.index, self.room, h = plan.outputs[k], float(plan.room[k]), len(plan.held)
        self.held = plan.held.index(self.index) if self.index in plan.held else -1
        self._low, self._high = map(float, plan.keep[:, k])
        self.low, self.high = -inf, inf
        self._floor, self._ceiling = plan.yields_to[:, k].tolist()
        self.predicted, self.firm = doubles(predicted), plan.firm[:, k].tolist()
        self.slopes = [doubles(rows[:, i - h - 1]) for i in range(h)]

    def open(self) -> None:
        self.low, self.high = (self._low, self._high) if self.held < 0 else (-inf, inf)

    def make_room(self, reference: float, y: float) -> None:
        """For a held output. One that starts outside comes in at its own pace, with the limit behind it."""
        below, above = y if y > self.low else self.low, y if y < self.high else self.high
        low = (reference + self._floor) / 2 if self._floor < reference else reference
        high = (reference + self._ceiling) / 2 if self._ceiling > reference else reference
        low, high = below if below < low else low, above if above > high else high
        self.low, self.high = low if low < self._low else self._low, high if high > self._high else self._high

    def leave_margin(self, y: float) -> None:
        """For a free output. The model errs by a share of the move, so near the limit no margin is left."""
        self.low = TRUSTED * self._low + (1 - TRUSTED) * y
        self.high = TRUSTED * self._high + (1 - TRUSTED) * y

    def is_inside(self) -> bool:
        predicted, low, high, row = self.predicted, self.low, self.high, len(self.predicted)
        while row:
            row -= 1
            if not low <= predicted[row] <= high:
                return False
        return True


class Governor:
    """For one law. Call `look` when an input has gone out, and `govern` whenever the aim may have moved.

    `holding` names the limit that holds v back: j + 1 for output j's greatest, −(j + 1) for its least, or 0.
    """

    def __init__(self, plan: GovernorPlan, controller: Controller) -> None:
        (levels, k, ticks, width), n = plan.rows.shape, len(controller.eta)
        self._controller, self._held, self._rates = controller, plan.held, plan.rates.tolist()
        self._rows, self._predicted = np.zeros(k * ticks * width), np.zeros(k * ticks)
        self._z = np.zeros(width)
        self._z[-1] = 1.0
        parts = np.split(self._z[:-1], np.cumsum([n, plan.curves[0].shape[1], len(plan.rates)]))
        self._eta, self._effort, self._innovation, self.v = map(doubles, parts)
        self._state, self._before = doubles(controller.eta), doubles(np.zeros(len(plan.held)))
        self._efforts = [Table(*curve).read for curve in zip(*(part.T for part in plan.curves), strict=True)]
        self._places = [Table(column, np.arange(float(levels))).read for column in plan.levels.T]
        self._pairs = [plan.rows[level : level + 2].reshape(2, -1).copy() for level in range(levels - 1)]
        self._shares, self._level = np.array([1.0, 0.0]), 0
        self._share, self._blend = doubles(self._shares), self._shares.dot
        self._scheduled, self._rows[:] = bool(np.ptp(plan.rows, axis=0).any()), plan.rows[0].ravel()
        self._predict = self._rows.reshape(-1, width).dot
        rows, predicted = self._rows.reshape(k, ticks, width), self._predicted.reshape(k, ticks)
        self._kept = [_Kept(plan, j, rows[j], predicted[j]) for j in range(k)]
        self._y, self._samples, self.holding = doubles(np.array(controller.predicted)), 1.0, 0

    def start(self, u: list[float], v: memoryview | None = None) -> None:
        """From `v`, or else from where the plant is."""
        self._y[WHOLE] = self._controller.predicted
        self.v[WHOLE] = doubles(np.array(self._y)[self._held]) if v is None else v
        for kept in self._kept:
            kept.open()
        self.look(u)

    def note(self, y: memoryview) -> None:
        """Take a sample's outputs, before the law does."""
        predicted, mean, j = self._controller.predicted, self._innovation, len(y)
        self._samples += 1
        while j:
            j -= 1
            rate = self._rates[j] if self._rates[j] * self._samples > 1 else 1 / self._samples
            mean[j] += rate * (y[j] - predicted[j] - mean[j])
        self._y[WHOLE] = y

    def look(self, u: list[float]) -> None:
        self._eta[WHOLE], self._before[WHOLE], i = self._state, self.v, len(u)
        while i:
            i -= 1
            self._effort[i] = self._efforts[i](u[i])
        if self._scheduled:
            place, last = 0.0, len(self._pairs) - 1
            while i < len(self._held):
                place += self._places[i](self._y[self._held[i]]) / len(self._held)
                i += 1
            level = self._level = int(place) if 0 < place < last else last if place >= last else 0
            share = 0.0 if place < level else 1.0 if place > level + 1 else place - level
            self._share[0], self._share[1] = 1 - share, share
            self._blend(self._pairs[level], self._rows)

    def govern(self, aim: memoryview, reference: memoryview) -> None:
        """Work out `v`. It is `aim` itself, unless that would pass a limit."""
        self.v[WHOLE], self.holding, inside, k = aim, 0, True, len(self._kept)
        self._predict(self._z, self._predicted)
        while k:
            k -= 1
            kept = self._kept[k]
            if kept.held >= 0:
                kept.make_room(reference[kept.held], self._y[kept.index])
            elif kept.index < len(self._y):
                kept.leave_margin(self._y[kept.index])
            inside = inside and kept.is_inside()
        if not inside:
            self.v[WHOLE] = self._before
            while k < len(aim):  # each in turn, so that one which is held back stops no other
                self._predict(self._z, self._predicted)
                self._move(k, aim[k])
                k += 1

    def _move(self, i: int, aim: float) -> None:
        """Take v[i] as near to `aim` as the rows allow. Two that disagree are passed by equal shares."""
        least, most, k = -inf, inf, len(self._kept)
        least_weight = most_weight = 0.0
        least_by = most_by = 0
        while k:
            k -= 1
            kept = self._kept[k]
            predicted, slopes, firm = kept.predicted, kept.slopes[i], kept.firm[self._level][i]
            low, high, slack, row = kept.low, kept.high, SLACK * kept.room, len(predicted)
            while row:
                row -= 1
                slope, down, up = slopes[row], low - predicted[row], high - predicted[row]
                if not slope:
                    continue
                if not firm[0] <= row <= firm[1]:
                    down = PACE * (down - slack) if down < slack else 0.0
                    up = PACE * (up + slack) if up > -slack else 0.0
                if slope < 0:
                    down, up = up, down
                if up / slope < most:
                    most, most_weight, most_by = up / slope, slope / kept.room, k
                if down / slope > least:
                    least, least_weight, least_by = down / slope, slope / kept.room, k
        move = wanted = aim - self.v[i]
        if least > most:
            weights = abs(least_weight) + abs(most_weight)
            move = (least * abs(least_weight) + most * abs(most_weight)) / weights
        elif not least <= move <= most:
            move = least if move < least else most
        if move == wanted or move - move != 0.0:  # or it is not finite
            self.v[i] = aim
            return
        self.v[i] += move
        number = self._kept[most_by if move < wanted else least_by].index + 1
        if number <= len(self._y):
            self.holding = number if (most_weight if move < wanted else -least_weight) > 0 else -number
