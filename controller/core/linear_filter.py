"""A linear system stepped by one matrix product, without allocating."""

from typing import Any

import numpy as np

from protocol.arrays import Array

# Far below any signal, and so far above the denormals that no state gets there between two flushes.
_NEGLIGIBLE = 1e-100
FLUSH_EVERY = 32  # ticks
WHOLE = slice(None)  # writing [:] would build a new slice each time


def doubles(array: Array) -> Any:
    """A memoryview, through which a contiguous array is copied or indexed without allocating."""
    return array.data


class LinearFilter:
    """col(x⁺, outputs) = matrix·col(x, inputs, 1). Write `inputs`, call `step`, then read `outputs`."""

    def __init__(self, matrix: Array, states: int) -> None:
        self._dot = np.ascontiguousarray(matrix).dot
        self._z, self._next = np.zeros(matrix.shape[1]), np.zeros(len(matrix))
        self._z[-1] = 1.0
        self.state, self.inputs = doubles(self._z[:states]), doubles(self._z[states:-1])
        self._new_state, self.outputs = doubles(self._next[:states]), doubles(self._next[states:])

    def step(self) -> None:
        self._dot(self._z, self._next)
        self.state[WHOLE] = self._new_state

    def flush(self) -> None:
        """Zero the states that have all but died out, before they turn denormal and slow."""
        state = self.state
        i = len(state)
        while i:
            i -= 1
            if abs(state[i]) < _NEGLIGIBLE:
                state[i] = 0.0
