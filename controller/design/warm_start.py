"""The state η that a gain starts from when it is swapped in."""

import numpy as np
from scipy.linalg import matrix_balance, schur

from controller.linalg import replay, spectral_radius
from protocol.arrays import Array
from protocol.gain import Gain

MARGINAL = 1 - 1e-6  # a pole this large remembers more than any history holds
_TIME_CONSTANTS = 60  # after which a row has faded far below rounding


def warm_state(gain: Gain, u: Array, y: Array, eta: Array | None = None) -> Array:
    """η after the rows of u (N x m) and y (N x p), starting from `eta` or from zero.

    Replay would wind up the modes of G1 that do not decay. Those are set so that the gain's first input
    is the last one applied, as nearly as they can make it.
    """
    start = np.zeros(gain.states) if eta is None else np.array(eta, dtype=float)
    if len(u) == 0:
        return start
    if spectral_radius(gain.G1) < MARGINAL:
        return _replay(gain, gain.G1, gain.G2, u, y, start)

    balanced, (scale, _) = matrix_balance(gain.G1, permute=False, separate=True)
    T, Z, lasting = schur(balanced, sort=lambda real, imaginary: np.hypot(real, imaginary) >= MARGINAL)
    to_eta, to_decaying = scale[:, None] * Z, Z.T[lasting:] / scale
    decaying = _replay(gain, T[lasting:, lasting:], to_decaying @ gain.G2, u, y, to_decaying @ start)
    K = gain.K @ to_eta
    bump = gain.u0 - K[:, lasting:] @ decaying - u[-1]
    size = np.linalg.norm(K, axis=1)
    size[size == 0] = 1.0
    left, strength, right = np.linalg.svd(K[:, :lasting] / size[:, None], full_matrices=False)
    felt = strength > 1e-10  # a mode that the input does not feel stays at zero
    held = right[felt].T @ (left[:, felt].T @ (bump / size) / strength[felt])
    return to_eta @ np.concatenate([held, decaying])


def _replay(gain: Gain, G1: Array, G2: Array, u: Array, y: Array, state: Array) -> Array:
    """Run x⁺ = G1·x + G2·col(u − u0, y − y0) over the rows, for a stable G1."""
    rows = min(_memory(G1), len(u))
    if rows < len(u):
        state = np.zeros(len(G1))
    signals = np.hstack([u[-rows:] - gain.u0, y[-rows:] - gain.y0])
    return replay(G1, signals @ G2.T, state)[-1].copy()


def _memory(G1: Array) -> int:
    """How many of the newest rows still show in the state. Each repeat of a pole prolongs that."""
    time_constant = -1 / np.log(np.clip(spectral_radius(G1), 1e-3, MARGINAL))
    return len(G1) + int((_TIME_CONSTANTS + 3 * len(G1)) * time_constant)
