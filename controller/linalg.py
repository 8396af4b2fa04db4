"""Recursions of linear systems, solved by doubling: few NumPy calls, and whole stacks at once."""

import numpy as np

from protocol.arrays import Array

_DOUBLINGS = 32  # 2³² steps: whatever has not settled by then counts as unstable


def transposed(stack: Array) -> Array:
    return np.swapaxes(stack, -1, -2)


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


def free_response(A: Array, C: Array, length: int) -> Array:
    """C·Aᵏ for k from 0, as steps x p x n, up to `length` steps or until it has died away."""
    rows, power = C, A
    while len(rows) < length * len(C) and np.abs(power).max() > 1e-10:
        rows, power = np.concatenate([rows, rows @ power]), power @ power
    return rows.reshape(-1, *C.shape)[:length]


def lyapunov(A: Array, Q: Array) -> Array:
    """X = A·X·Aᵀ + Q, for stacks too. Not finite where A is unstable."""
    for _ in range(_DOUBLINGS):
        Q = Q + A @ Q @ transposed(A)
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
    F, G, P = A, B @ np.linalg.solve(R, transposed(B)), Q
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(n) + G @ P)
        step = inverse @ F
        P = P + transposed(F) @ P @ step
        G = G + F @ inverse @ G @ transposed(F)
        F = F @ step
        if not np.abs(F).max() > 1e-9:
            break
    P = (P + transposed(P)) / 2
    K = np.linalg.solve(R + transposed(B) @ P @ B, transposed(B) @ P @ A)
    return np.asarray(K, dtype=float), P


def resolvent(A: Array, B: Array, C: Array, z: np.ndarray) -> np.ndarray:
    """C·(zI − A)⁻¹·B at each z, as points x rows x columns."""
    step = max(1, 2**20 // A.size)
    parts = (z[start : start + step, None, None] for start in range(0, len(z), step))
    return np.concatenate([C @ np.linalg.solve(part * np.eye(len(A)) - A, B[None]) for part in parts])
