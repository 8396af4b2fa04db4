"""The loop that a gain closes around its own predictor, in channels of comparable size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import matrix_balance

from controller.core.linear_filter import WHOLE
from controller.design.margins import FINE_POINTS, Margins, frequencies, margins
from controller.linalg import frequency_response, gramian_root, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

_LONGEST_SETTLING = 2.0**16  # ticks
_DEFAULT_SETTLING = 100.0  # of a loop that never settles


@dataclass(frozen=True, eq=False)
class NominalLoop:
    """x⁺ = G1·x + B·u + L·y, y = C·x + e and u = −K·x + q.

    u, y and e are deviations from the operating point, in units of `u_scale` and `y_scale`.
    x is η with each state rescaled.
    """

    G1: Array
    B: Array
    L: Array
    C: Array
    K: Array
    innovation: Array
    u_scale: Array
    y_scale: Array

    @cached_property
    def closed(self) -> Array:
        """x⁺ = closed·x + B·q + L·e."""
        return self.G1 + self.L @ self.C - self.B @ self.K

    @cached_property
    def stable(self) -> bool:
        return max(spectral_radius(self.G1), spectral_radius(self.closed)) < 1

    def steady_gains(self) -> tuple[Array, Array, Array]:
        """The closed loop's DC gains: from q to y, from q to u, and from e to y."""
        (p, n), m = self.C.shape, len(self.K)
        x = np.linalg.solve(np.eye(n) - self.closed, np.hstack([self.B, self.L]))
        return self.C @ x[:, :m], np.eye(m) - self.K @ x[:, :m], np.eye(p) + self.C @ x[:, m:]

    def sensitivities(self, grid: Array) -> tuple[np.ndarray, np.ndarray]:
        """S at the inputs and S at the outputs, for each frequency."""
        p, m = len(self.C), len(self.K)
        inward, outward = np.hstack([self.L, self.B]), np.vstack([-self.C, self.K])
        pair = np.eye(p + m) + frequency_response(self.G1, inward, outward, np.exp(1j * grid))
        from_e = np.linalg.inv(pair)[:, :, :p]  # col(e, q) = pair·col(y, u)
        return np.eye(m) - from_e[:, p:] @ pair[:, :p, p:], from_e[:, :p] @ pair[:, :p, :p]

    def margins(self, points: int = FINE_POINTS) -> Margins:
        """The worst of each, with the loop broken at any one input or output."""
        grid = frequencies(np.linalg.eigvals(self.closed), points)
        diagonals = [np.diagonal(S, axis1=1, axis2=2) for S in self.sensitivities(grid)]
        return margins(grid, np.hstack(diagonals).T[..., None])

    def state_noise(self) -> Array:
        """Z such that the innovation gives x the covariance Z·Zᵀ."""
        size, axes = np.linalg.eigh(self.innovation)
        return gramian_root(self.closed, self.L @ axes * np.sqrt(np.maximum(size, 0.0)))

    def input_noise(self) -> Array:
        """The standard deviation of each input that the innovation causes."""
        return np.linalg.norm(self.K @ self.state_noise(), axis=1)

    def pulse_response(self, ticks: int) -> Array:
        """The size of each output after a pulse on the inputs, as ticks x p. No mode is let grow."""
        A, x, sizes = self.G1 + self.L @ self.C, self.B, []
        A = A / max(spectral_radius(A), 1.0)
        for _ in range(ticks):
            sizes.append(self.C @ x)
            x = A @ x
        return np.linalg.norm(sizes, axis=2)

    def settling(self) -> float:
        """Ticks until the outputs have made 90 % of their response to a step at any input or output."""
        if not self.stable:
            return _DEFAULT_SETTLING
        n, m = self.B.shape
        # The state is col(x, z), where z is the predictor's error. An output step d gives e = C·z + d.
        A = np.block([[self.closed, self.L @ self.C], [np.zeros((n, n)), self.G1]])
        B = np.block([[np.zeros((n, m)), self.L], [self.B, -self.L]])
        C = np.hstack([self.C, self.C])
        to_go = np.linalg.solve(np.eye(2 * n) - A, B)
        ticks, stride, leap, distances = [0.0], 1.0, A, [np.linalg.norm(C @ to_go, axis=0)]
        horizon = min(8 / (1 - min(spectral_radius(A), 1 - 1e-9)) + 2 * n, _LONGEST_SETTLING)
        while ticks[-1] < horizon:
            for _ in range(16):
                to_go = leap @ to_go
                ticks.append(ticks[-1] + stride)
                distances.append(np.linalg.norm(C @ to_go, axis=0))
            stride, leap = 2 * stride, leap @ leap
        distance = np.array(distances)
        unsettled = (distance > 0.1 * np.maximum(distance.max(axis=0), 1e-3)).any(axis=1)
        return min(ticks[np.flatnonzero(unsettled).max(initial=0)] + 1, _LONGEST_SETTLING)


def nominal_loop(gain: Gain, outputs: list[int] | slice = WHOLE) -> NominalLoop:
    """Each channel is measured by its spread in the data, and the states are balanced to match.

    Outputs other than those given stay at their y0.
    """
    assert gain.plant
    plant, m = gain.plant, gain.inputs
    u_scale, y_scale = (np.where(s > 0, s, 1.0) for s in (plant.u_spread, plant.y_spread[outputs]))
    inward = np.hstack([gain.G2[:, :m] * u_scale, gain.G2[:, m:][:, outputs] * y_scale])
    outward = np.vstack([gain.K / u_scale[:, None], gain.C[outputs] / y_scale[:, None]])
    coupling = np.block(
        [[gain.G1, np.abs(inward).max(axis=1)[:, None]], [np.abs(outward).max(axis=0), np.zeros(1)]]
    )
    np.fill_diagonal(coupling, 0.0)
    with np.errstate(invalid="ignore"):
        _, (scale, _) = matrix_balance(coupling, permute=False, separate=True)
    scale = scale[:-1] / scale[-1]
    inward, outward = inward / scale[:, None], outward * scale
    return NominalLoop(
        G1=gain.G1 * scale / scale[:, None],
        B=inward[:, :m],
        L=inward[:, m:],
        C=outward[m:],
        K=outward[:m],
        innovation=plant.innovation[outputs][:, outputs] / y_scale / y_scale[:, None],
        u_scale=u_scale,
        y_scale=y_scale,
    )
