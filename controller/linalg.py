"""The linear algebra that design, learning and analysis share.

Recursions are solved by doubling: few NumPy calls, and whole stacks at once. Unlike a solver that inverts,
that keeps a covariance semi-definite, and takes poles near −1 in its stride.
"""

import numpy as np

from protocol.arrays import Array

_DOUBLINGS = 32  # 2³² steps: whatever has not settled by then counts as unstable
_GRAMIAN_DOUBLINGS = 24  # sums over 2²⁴ steps
_LEAST_TO_DOUBLE = 256  # steps; fewer are quicker one by one
_MOST_CANCELLATION = 100.0  # in a power of a matrix, before it is too inexact to use


def spectral_radius(transition: Array) -> float:
    """The largest eigenvalue in magnitude: below 1 means stable."""
    if not np.isfinite(transition).all():
        return np.inf
    return float(np.abs(np.linalg.eigvals(transition)).max(initial=0.0))


def _times(rows: Array, M: Array) -> Array:
    return (rows.reshape(-1, len(M)) @ M).reshape(rows.shape)


def propagate(M: Array, drive: Array) -> Array:
    """Row vectors x(k + 1) = x(k)·M + drive(k) from x(0) = 0. Time is the first axis, the state the last."""
    x = np.empty_like(drive)
    x[0] = 0
    if len(drive) > 1:
        half = len(drive) // 2
        even = drive[: 2 * half : 2]
        pairs = np.zeros_like(drive[::2])
        pairs[:half] = _times(even, M) + drive[1::2]
        x[::2] = at_even = propagate(M @ M, pairs)
        x[1::2] = _times(at_even[:half], M) + even
    return x


def replay(A: Array, drive: Array, start: Array) -> Array:
    """The states of x⁺ = A·x + drive(k) as rows, from `start` to the one after the last drive."""
    rows = np.vstack([start, drive, np.zeros_like(start)])
    # With clustered poles a power of A is a difference of large numbers.
    if len(drive) >= _LEAST_TO_DOUBLE:
        with np.errstate(all="ignore"):
            exact = spectral_radius(np.abs(np.linalg.matrix_power(A, 64))) < _MOST_CANCELLATION
        if exact:
            return propagate(A.T, rows)[1:]
    for k in range(1, len(rows) - 1):
        rows[k] += A @ rows[k - 1]
    return rows[:-1]


def free_response(A: Array, C: Array, length: int) -> Array:
    """C·Aᵏ for k from 0, as steps x p x n, up to `length` steps or until it has died away."""
    rows, power = C, A
    while len(rows) < length * len(C) and np.abs(power).max() > 1e-10:
        rows, power = np.concatenate([rows, rows @ power]), power @ power
    return rows.reshape(-1, *C.shape)[:length]


def lyapunov(A: Array, Q: Array) -> Array:
    """X = A·X·Aᵀ + Q, for stacks too. Not finite where A is unstable."""
    for _ in range(_DOUBLINGS):
        Q = Q + A @ Q @ A.mT
        A = A @ A
        unsettled = ~(np.abs(A).max(axis=(-1, -2), keepdims=True) < 1e-8)
        if not (unsettled & np.isfinite(A[..., :1, :1])).any():
            break
    return np.where(unsettled, np.inf, Q)


def riccati(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """(K, P) such that u = −K·x minimises Σ xᵀQx + uᵀRu on x⁺ = Ax + Bu, at the cost xᵀPx.

    This is value iteration from P = 0, where each pass doubles the horizon. Takes stacks too.
    """
    n = A.shape[-1]
    F, G, P = A, B @ np.linalg.solve(R, B.mT), Q
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(n) + G @ P)
        step = inverse @ F
        P = P + F.mT @ P @ step
        G = G + F @ inverse @ G @ F.mT
        F = F @ step
        if not np.abs(F).max() > 1e-9:
            break
    P = (P + P.mT) / 2
    K = np.linalg.solve(R + B.mT @ P @ B, B.mT @ P @ A)
    return np.asarray(K, dtype=float), P


def kalman_gain(A: Array, C: Array, drive: Array, noise: Array) -> Array:
    """L of the predictor x⁺ = A·x + L·(y − C·x), given the covariances that drive x and blur y."""
    return riccati(A.T, C.T, drive, noise)[0].T


def frequency_response(A: Array, B: Array, C: Array, z: np.ndarray) -> np.ndarray:
    """C·(zI − A)⁻¹·B at each complex z, as points x rows x columns."""
    step = max(1, 2**20 // A.size)
    parts = (z[start : start + step, None, None] for start in range(0, len(z), step))
    return np.concatenate([C @ np.linalg.solve(part * np.eye(len(A)) - A, B[None]) for part in parts])


def gramian_root(A: Array, B: Array) -> Array:
    """Z with Z·Zᵀ = Σ Aᵏ·B·Bᵀ·Aᵏᵀ, for a stable A. Working on the root keeps weak directions accurate."""
    root = B
    for _ in range(_GRAMIAN_DOUBLINGS):
        root = np.asarray(np.linalg.qr(np.hstack([root, A @ root]).T, mode="r")).T
        A = A @ A
        if np.abs(A).max(initial=0.0) < 1e-12:
            break
    return root


def minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """A stable system without the states that hardly link input to output (balanced truncation)."""
    reached, seen = gramian_root(A, B), gramian_root(A.T, C.T)
    left, strength, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    kept = strength > 1e-8 * strength[0]
    expand = reached @ right[kept].T / np.sqrt(strength[kept])
    project = (seen @ left[:, kept] / np.sqrt(strength[kept])).T
    return project @ A @ expand, project @ B, C @ expand
