"""One gain, running: its internal model and its law in a single matrix product."""

from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.gain import Gain

# Far below any signal, and so far above the denormals that no state gets there between two flushes.
_NEGLIGIBLE = 1e-100
FLUSH_EVERY = 32  # ticks


def doubles(array: Array) -> Any:
    """A memoryview, through which a contiguous array is copied or indexed without allocating."""
    return array.data


class Controller:
    """η⁺ = G1·η + G2·col(u − u0, y − y0), feedback = u0 − K·η⁺ and predicted = y0 + C·η⁺.

    All three are affine in z = col(η, u, y, 1), so one stacked matrix gives them at once.
    """

    def __init__(self, gain: Gain, eta: Array) -> None:
        n, m, p = gain.states, gain.inputs, gain.outputs
        C = gain.predictor.C if gain.predictor else np.zeros((p, n))
        centre = np.concatenate((gain.u0, gain.y0))
        readout = np.concatenate((-gain.K, C))
        update = np.column_stack((gain.G1, gain.G2, -gain.G2 @ centre))
        stacked = np.concatenate((update, readout @ update))
        stacked[n:, -1] += centre
        self._dot = stacked.dot
        self._z = np.concatenate((eta, centre, [1.0]))
        self._next = np.concatenate((eta, centre + readout @ eta))

        self.eta = self._z[:n]
        self.feedback = doubles(self._next[n : n + m])  # the next input, before ξ and the limits
        self.predicted = self._next[n + m :]  # the next output
        self._eta_in, self._sample_in = doubles(self.eta), doubles(self._z[n:-1])
        self._eta_out = doubles(self._next[:n])
        self._whole = slice(None)

    def observe(self, sample: memoryview) -> None:
        """Advance by one sample, col(u, y), with u as it was applied."""
        self._sample_in[self._whole] = sample
        self._dot(self._z, self._next)
        self._eta_in[self._whole] = self._eta_out

    def flush(self) -> None:
        """Zero the states that have all but died out, before they turn denormal and slow."""
        eta = self._eta_in
        i = len(eta)
        while i:
            i -= 1
            if abs(eta[i]) < _NEGLIGIBLE:
                eta[i] = 0.0
