"""Integral action as a load observer that listens to the innovation.

A constant load w at the plant's input leaves the predictor with the error z⁺ = G1·z + B·w, which shows in
the innovation as e = C·z. A second Kalman filter estimates z and w from e, and the law becomes
u = −K·(η + z) − F·w. The filter is stable and e does not depend on u, so the nominal loop stays stable,
nothing winds up, and the predictor is untouched. Its speed does not hang on the predictor's slow poles.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from controller.design.nominal import nominal_loop
from controller.linalg import frequency_response, kalman_gain, minimal, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

RATES = tuple(0.4 / 2**step for step in range(16))  # radians per tick
_GOOD_PEAK = 2.0  # of the sensitivity: a gain margin of 2 and a phase margin of 29°
_QUIET_INPUT = 0.25  # the input's noise, as a share of its spread in the data
_NOISE_FLOOR = 0.01  # as a share of the output's spread
_POINTS = 160  # frequencies


def has_integral_action(gain: Gain) -> bool:
    """Whether the controller has a pole at 1 for each output that it can hold."""
    if gain.schedule:
        return True
    poles = np.linalg.eigvals(gain.G1 - gain.G2[:, : gain.inputs] @ gain.K)
    return int((np.abs(poles - 1) < 1e-7).sum()) >= min(gain.inputs, len(gain.roles.held))


class IntegralDesign:
    """Adds integral action to a gain whose nominal loop is stable and has no zero at DC."""

    def __init__(self, gain: Gain) -> None:
        self._gain, self._loop = gain, (loop := nominal_loop(gain, gain.roles.fed_back))
        self._held, p = gain.roles.of(gain.roles.fed_back).held, len(loop.C)
        self._noise = loop.innovation + _NOISE_FLOOR**2 * np.eye(p)
        self._A, self._B, seen = minimal(loop.G1, loop.B, np.vstack([loop.C, loop.K]))
        self._C, self._K = seen[:p], seen[p:]
        # There are p loads: on the inputs as far as they reach, and on the outputs for the rest.
        left, _, right = np.linalg.svd(self._load_to_innovation(0.0).real)
        reach = min(gain.inputs, p)
        self._on_inputs = np.hstack([right[:reach].T, np.zeros((gain.inputs, p - reach))])
        self._on_outputs = np.hstack([np.zeros((p, reach)), null_space(left[:, :reach].T)])

    def at(self, rate: float) -> Gain:
        """The gain with a load observer whose bandwidth is about `rate` radians per tick."""
        gain, loop = self._gain, self._loop
        A, L, K = self._observer(rate)
        L, K = L / loop.y_scale @ np.eye(gain.outputs)[gain.roles.fed_back], K * loop.u_scale[:, None]
        added, C = len(A), gain.C
        return replace(
            gain,
            G1=np.block([[gain.G1, np.zeros((gain.states, added))], [-L @ C, A]]),
            G2=np.vstack([gain.G2, np.hstack([np.zeros((added, gain.inputs)), L])]),
            K=np.hstack([gain.K, K]),
            C=np.pad(C, ((0, 0), (0, added))),
            integral_rate=rate,
        )

    def good_rates(self) -> Iterator[float]:
        """The rates, briskest first, that cost little in margins and in noise at the input."""
        peak, noise = self._loop.margins(_POINTS).peak, self._loop.input_noise()
        for rate in RATES:
            try:
                gain = self.at(rate)
            except np.linalg.LinAlgError:
                continue
            loop = nominal_loop(gain, gain.roles.fed_back)
            quiet = (loop.input_noise() <= np.maximum(_QUIET_INPUT, 1.5 * noise)).all()
            if quiet and loop.margins(_POINTS).peak <= np.maximum(_GOOD_PEAK, 1.2 * peak):
                yield rate

    def _load_to_innovation(self, frequency: float) -> Array:
        return frequency_response(self._A, self._B, self._C, np.exp([1j * frequency]))[0]

    def _observer(self, rate: float) -> tuple[Array, Array, Array]:
        """(A, L, K) of s⁺ = A·s + L·e and q = −K·s, where s = col(z, w)."""
        p, n = self._C.shape
        # Loads are measured so that at the frequency `rate` each is as large in e as the noise is.
        effect = self._load_to_innovation(rate) @ self._on_inputs + self._on_outputs
        whiten = np.linalg.inv(np.linalg.cholesky(self._noise))
        effect = whiten @ effect
        unit = np.linalg.inv(np.linalg.qr(np.vstack([effect.real, effect.imag]), mode="r"))
        on_inputs = self._on_inputs @ unit
        A = np.block([[self._A, self._B @ on_inputs], [np.zeros((p, n)), np.eye(p)]])
        C = whiten @ np.hstack([self._C, self._on_outputs @ unit])
        wander = np.diag(np.concatenate([np.zeros(n), np.full(p, rate**2)]))
        L = kalman_gain(A, C, wander, np.eye(p))
        A, L, K = A - L @ C, L @ whiten, np.hstack([self._K, on_inputs])
        if spectral_radius(A) >= 1:
            raise np.linalg.LinAlgError("the load observer is unstable")
        # Trim F until the DC gain from e to the held y is zero: then no constant e leaves an error.
        q_to_y, _, e_to_y = self._loop.steady_gains()
        q_to_y, e_to_y = q_to_y[self._held], e_to_y[self._held]
        settled = np.linalg.solve(np.eye(n + p) - A, L)
        missing = np.linalg.pinv(q_to_y) @ (e_to_y - q_to_y @ K @ settled)
        K[:, n:] += np.linalg.solve(settled[n:].T, missing.T).T
        return A, L, K
