"""Whether a sample can be believed: its form, the output limits, and readings that cannot be true."""

import struct
import sys
from collections.abc import Sequence
from math import isfinite
from typing import Any, NamedTuple

from controller.core.jumps import Jumps
from controller.core.limits import Limits
from controller.runtime.ipc.messages import Angles
from controller.runtime.loop.unwrapping import Unwrapping
from drivers.link import LinkError
from protocol.arrays import brief

_LARGEST = sys.float_info.max
_REMEDY = (
    "Let it come back. If it recurs in manual, use less input. If it recurs while exploring, lower the "
    "amplitude, and check that any start gain holds the plant."
)


class Verdict(NamedTuple):
    values: list[float]  # col(u, y), with stand-ins if it is bridged
    bridged: bool = False
    fault: str | None = None


class SampleCheck:
    """A sample between `low` and `high` is usual. Call `accept` or `miss` for each tick."""

    def __init__(self, limits: Limits, bad_samples: int, angles: Angles | None = None) -> None:
        m, p = len(limits.u_min), len(limits.y_min)
        self._m, self._p, self._names, self._allowed = m, p, limits.names, bad_samples
        # Finite bounds let one comparison catch NaN and infinity as well.
        self._y_min = [max(low, -_LARGEST) for low in limits.y_min.tolist()]
        self._y_max = [min(high, _LARGEST) for high in limits.y_max.tolist()]
        self.low, self.high = [-_LARGEST] * m + self._y_min, [_LARGEST] * m + self._y_max
        self._u_range, self._spans = (limits.u_max - limits.u_min).tolist(), limits.y_span.tolist()
        # The other outputs may step as they like, and no model predicts them.
        self._modelled = limits.roles.fed_back
        self._jumps = {j: Jumps(self._spans[j]) for j in self._modelled} if bad_samples else {}
        self.unwrapping = Unwrapping(limits, angles) if angles else None
        # The latest good sample.
        self._last = [*limits.u_safe.tolist(), *(self.unwrapping.last if self.unwrapping else [0.0] * p)]
        self._first_bad: list[float] = []
        self._varied: set[int] = set()  # the outputs that have changed since then
        self._bad_in_a_row = 0
        self.store = struct.Struct(f"={m + p}d").pack_into

    def usual(self, u: Any, y: Any) -> list[float] | None:
        """col(u, y), if it is all floats within their bounds; else see `judge`."""
        if type(u) is not list or type(y) is not list or len(u) != self._m or len(y) != self._p:
            return None
        if self.unwrapping is not None and self.unwrapping.strays:
            return None
        values = u + y
        for low, value, high in zip(self.low, values, self.high, strict=True):
            if type(value) is not float or not low <= value <= high:
                return None
        return values

    def accept(self, values: list[float], modelled: bool) -> None:
        last, self._last, self._bad_in_a_row = self._last, values, 0
        if self.unwrapping is not None:
            self.unwrapping.last = values[self._m :]
        if self._jumps:
            step = 0.0 if modelled else max(abs(values[i] - last[i]) / r for i, r in enumerate(self._u_range))
            for j, jumps in self._jumps.items():
                jumps.accept(values[self._m + j], step)
            self._bound()

    def miss(self) -> None:
        for jumps in self._jumps.values():
            jumps.miss()
        self._bound()

    def _bound(self) -> None:
        for j, jumps in self._jumps.items():
            self.low[self._m + j] = max(jumps.low, self._y_min[j])
            self.high[self._m + j] = min(jumps.high, self._y_max[j])

    def stand_in(self, predicted: memoryview | None) -> list[float]:
        """For outputs that were lost or cannot be believed."""
        last = self._last[self._m :]
        return (
            last
            if predicted is None
            else [predicted[j] if j in self._modelled else last[j] for j in range(self._p)]
        )

    def judge(
        self, u: Any, y: Any, predicted: memoryview | None, armed: bool, lagless: Sequence[int] = ()
    ) -> Verdict:
        """For a sample that is not usual. Raises LinkError if it is not a list of numbers at all.

        The `lagless` outputs may step with a load, and have a guard to see that they still answer.
        """
        values, m = self._numbers(u, y), self._m
        if not all(map(isfinite, values[:m])):
            return Verdict(values, fault=self._not_finite(values))
        y, expected = values[m:], self.stand_in(predicted)
        bad = [j for j in range(self._p) if self._is_bad(j, y[j], expected[j])]
        if not bad:
            return Verdict(values)
        if not self._bad_in_a_row:
            self._first_bad, self._varied = y, set()
        self._varied.update(j for j in range(self._p) if abs(y[j] - self._first_bad[j]) > 0)
        self._bad_in_a_row += 1
        if self._bad_in_a_row <= self._allowed:
            return Verdict(values[:m] + [expected[j] if j in bad else y[j] for j in range(self._p)], True)
        fault = self._not_finite(values) or self._past_limit(y)
        fault = fault or (self._lasting_jump(bad, y, lagless) if armed else None)
        if fault:  # what the sensor reads once it has been mended is no jump from here
            self._jumps = {j: Jumps(self._spans[j]) for j in self._jumps}
            self._bound()
        return Verdict(values, fault=fault)

    def _is_bad(self, j: int, y: float, expected: float) -> bool:
        reading, low, high = self._against_limits(j, y)
        if not low <= reading <= high:
            return True
        return j in self._jumps and self._jumps[j].is_jump(y, expected - self._last[self._m + j])

    def _against_limits(self, j: int, y: float) -> tuple[float, float, float]:
        strays = self.unwrapping.strays if self.unwrapping else {}
        return strays.get(j, (y, self._y_min[j], self._y_max[j]))

    def _numbers(self, u: Any, y: Any) -> list[float]:
        for name, values, count in (("y", y, self._p), ("u", u, self._m)):
            if type(values) is not list or not all(type(value) in (int, float) for value in values):
                raise LinkError(
                    f"bad sample: {name} must be a list of numbers; the plant sent {brief(values)}"
                )
            if len(values) != count:
                raise LinkError(f"bad sample: {name} has the wrong length, {len(values)} in place of {count}")
        return [float(value) for value in u + y]

    def _not_finite(self, values: list[float]) -> str | None:
        if all(map(isfinite, values)):
            return None
        u, y = values[: self._m], values[self._m :]
        return f"bad sample: not finite (NaN or infinity), with y = {y} and u = {u}. Check the sensor."

    def _past_limit(self, outputs: list[float]) -> str | None:
        for j in range(self._p):
            y, low, high = self._against_limits(j, outputs[j])
            if not low <= y <= high:
                limit = f"y_min = {low:g}" if y < low else f"y_max = {high:g}"
                return f"output {self._names.output(j)} = {y:.6g} is past its limit {limit}. {_REMEDY}"
        return None

    def _lasting_jump(self, bad: list[int], y: list[float], lagless: Sequence[int]) -> str | None:
        for j in bad:
            if not self._jumps[j].is_real(self._first_bad[j], y[j], j in self._varied, j in lagless):
                return (
                    f"bad sample: output {self._names.output(j)} jumped from {self._last[self._m + j]:.6g} "
                    f"to {y[j]:.6g}, and has given {self._bad_in_a_row} bad readings in a row. Check the "
                    "sensor. If the plant can really jump so far, set limits.bad_samples = 0."
                )
        return None
