"""Percentiles of a run's timing, in constant memory."""

import numpy as np

from protocol.arrays import Array

_EDGES = np.geomspace(0.01, 1e8, 1200)  # µs, 2 % apart


class Percentiles:
    def __init__(self) -> None:
        self._counts = np.zeros(len(_EDGES) + 1, dtype=np.int64)
        self._largest = 0.0

    def add(self, microseconds: Array) -> None:
        values = microseconds[np.isfinite(microseconds)]
        if len(values):
            np.add.at(self._counts, np.searchsorted(_EDGES, values), 1)
            self._largest = max(self._largest, float(values.max()))

    def summary(self) -> dict[str, float] | None:
        """Each percentile is rounded up to the edge of its bin; the maximum is exact."""
        below = np.cumsum(self._counts)
        if not below[-1]:
            return None
        edges = np.minimum(np.append(_EDGES, np.inf), self._largest)
        p50, p99 = edges[np.searchsorted(below, np.array([0.5, 0.99]) * below[-1])].tolist()
        return {"p50": round(p50, 2), "p99": round(p99, 2), "max": round(self._largest, 2)}
