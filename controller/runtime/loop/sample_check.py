"""Whether a sample can be believed, and whether its outputs are within their limits."""

import struct
import sys
from math import isfinite
from typing import Any

from controller.core.tick import Limits
from drivers.link import LinkError
from protocol.arrays import brief

_LARGEST = sys.float_info.max
_REMEDY = "Let it come back. If it recurs, lower the amplitude, or check that the start gain holds the plant."


class SampleCheck:
    def __init__(self, limits: Limits, output_names: list[str]) -> None:
        self._m, self._p, self._names = len(limits.u_min), len(limits.y_min), output_names
        # Finite bounds let one comparison catch NaN and infinity as well.
        self._bounds = [(-_LARGEST, _LARGEST)] * self._m + [
            (max(low, -_LARGEST), min(high, _LARGEST))
            for low, high in zip(limits.y_min.tolist(), limits.y_max.tolist(), strict=True)
        ]
        self.store = struct.Struct(f"={self._m + self._p}d").pack_into

    def usual(self, u: Any, y: Any) -> list[float] | None:
        """col(u, y), if it is all floats within their bounds; else see `numbers` and `past_limit`."""
        if type(u) is not list or type(y) is not list or len(u) != self._m or len(y) != self._p:
            return None
        values, i = u + y, 0
        for low, high in self._bounds:
            if type(values[i]) is not float or not low <= values[i] <= high:
                return None
            i += 1  # noqa: SIM113 (enumerate and zip cost more than the check itself)
        return values

    def numbers(self, u: Any, y: Any) -> list[float]:
        """col(u, y) as floats, finite or not. Raises LinkError if it is anything else."""
        for name, values, count in (("y", y, self._p), ("u", u, self._m)):
            if type(values) is not list or not all(type(value) in (int, float) for value in values):
                raise LinkError(
                    f"bad sample: {name} must be a list of numbers; the plant sent {brief(values)}"
                )
            if len(values) != count:
                raise LinkError(f"bad sample: {name} has the wrong length, {len(values)} in place of {count}")
        return [float(value) for value in u + y]

    def not_finite(self, values: list[float]) -> str | None:
        if all(map(isfinite, values)):
            return None
        u, y = values[: self._m], values[self._m :]
        return f"bad sample: not finite (NaN or infinity), with y = {y} and u = {u}. Check the sensor."

    def past_limit(self, values: list[float]) -> str | None:
        for name, y, (low, high) in zip(self._names, values[self._m :], self._bounds[self._m :], strict=True):
            if not low <= y <= high:
                limit = f"y_min = {low:g}" if y < low else f"y_max = {high:g}"
                return f"output {name} = {y:.6g} is past its limit {limit}. {_REMEDY}"
        return None
