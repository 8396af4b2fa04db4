"""Taking over without a bump: the state η that a gain starts from, and its form for standing by."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import matrix_balance, schur

from controller.core.controller import Controller
from controller.linalg import kalman_gain, replay, spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array

MARGINAL = 1 - 1e-6  # a pole this large remembers more than any history holds
_TIME_CONSTANTS = 60  # after which a row has faded far below rounding
# A schedule is replayed row by row, so only until a row has faded below any noise.
_SCHEDULED_HASTE, _MOST_SCHEDULED_ROWS = 4, 8000
_MOST_CONDITIONED = 64  # states: with more, the Riccati equation would keep the supervisor from its socket


def warm_state(gain: Gain, u: Array, y: Array, eta: Array | None = None) -> Array:
    """η after the rows of u (N x m) and y (N x p), starting from `eta` or from zero.

    Replay would wind up the modes of G1 that do not decay. Those are set so that the gain's first input
    is the last one applied, as nearly as they can make it.
    """
    start = np.zeros(gain.states) if eta is None else np.array(eta, dtype=float)
    if len(u) == 0:
        return start
    if gain.schedule:
        return _replay_scheduled(gain, u, y, start)

    def decaying(G1: Array, part: Array) -> Array:
        rows = min(_memory(G1), len(u))
        signals = np.hstack([u[-rows:] - gain.u0, y[-rows:] - gain.y0])
        state = np.zeros(len(G1)) if rows < len(u) else part @ start
        return replay(G1, signals @ (part @ gain.G2).T, state)[-1].copy()

    return _without_bump(gain, decaying, u[-1] - gain.u0)


def steady_state(gain: Gain, shift: Array) -> Array:
    """η at rest with col(u − u0, y − y0) = `shift`. Modes that do not decay are set to give that input."""

    def decaying(G1: Array, part: Array) -> Array:
        return np.asarray(np.linalg.solve(np.eye(len(G1)) - G1, part @ gain.G2 @ shift), dtype=float)

    return _without_bump(gain, decaying, shift[: gain.inputs])


def _without_bump(gain: Gain, decaying: Callable[[Array, Array], Array], wanted: Array) -> Array:
    """η with −K·η near `wanted`. `decaying(G1, part)` gives the modes that decay, which are part·η."""
    if spectral_radius(gain.G1) < MARGINAL:
        return decaying(gain.G1, np.eye(gain.states))
    balanced, (scale, _) = matrix_balance(gain.G1, permute=False, separate=True)
    T, Z, lasting = schur(balanced, sort=lambda real, imaginary: np.hypot(real, imaginary) >= MARGINAL)
    to_eta, settled = scale[:, None] * Z, decaying(T[lasting:, lasting:], Z.T[lasting:] / scale)
    K = gain.K @ to_eta
    bump = -K[:, lasting:] @ settled - wanted
    size = np.linalg.norm(K, axis=1)
    size[size == 0] = 1.0
    left, strength, right = np.linalg.svd(K[:, :lasting] / size[:, None], full_matrices=False)
    felt = strength > 1e-10  # a mode that the input does not feel stays at zero
    held = right[felt].T @ (left[:, felt].T @ (bump / size) / strength[felt])
    return to_eta @ np.concatenate([held, settled])


def _replay_scheduled(gain: Gain, u: Array, y: Array, state: Array) -> Array:
    assert gain.schedule
    rows = min(_memory(gain.G1) // _SCHEDULED_HASTE, _MOST_SCHEDULED_ROWS)
    controller = Controller(gain, gain.schedule.state_at_rest(y[-rows]) if rows < len(u) else state)
    for sample in np.hstack([u[-rows:], y[-rows:]]):
        controller.observe(sample.data)
    return controller.eta.copy()


def _memory(G1: Array) -> int:
    """How many of the newest rows still show in the state. Each repeat of a pole prolongs that."""
    time_constant = -1 / np.log(np.clip(spectral_radius(G1), 1e-3, MARGINAL))
    return len(G1) + int((_TIME_CONSTANTS + 3 * len(G1)) * time_constant)


def conditioned(gain: Gain) -> Gain | None:
    """The same controller with a stable G1, or None if none is to be had.

    η is corrected by L·(u − u0 + K·η), the gap between the applied input and its own. While this
    controller drives within the limits the gap is zero, and nothing changes.
    """
    if spectral_radius(gain.G1) < MARGINAL:
        return gain
    if gain.states > _MOST_CONDITIONED:
        return None
    K, m = gain.K, gain.inputs
    try:
        trust = np.diag((K**2).sum(axis=1) + np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            L = kalman_gain(gain.G1, K, np.eye(gain.states), trust)
    except np.linalg.LinAlgError:
        return None
    G1, G2 = gain.G1 - L @ K, gain.G2 - np.pad(L, ((0, 0), (0, gain.G2.shape[1] - m)))
    return replace(gain, G1=G1, G2=G2, plant=None, schedule=None) if spectral_radius(G1) < MARGINAL else None
