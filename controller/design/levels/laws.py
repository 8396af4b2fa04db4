"""State feedback and observers for a plant with levels, many at a time, and the margins of each pair."""

from typing import NamedTuple

import numpy as np

from controller.design.levels.plants import FREQUENCIES, LevelPlants
from controller.linalg import riccati, transposed
from protocol.arrays import Array

HIGHEST_BANDWIDTH = 2.2  # radians per tick; nearer to π many a sampled plant does not respond at all


class Feedback(NamedTuple):
    """effort = −(on_state·x + on_efforts·past efforts), for each design and level. The newest is first."""

    on_state: Array  # designs x levels x m x n
    on_efforts: Array  # designs x levels x m x (max(delay, 1)·m)


def _diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def feedback_by_bandwidth(plants: LevelPlants, shapes: Array) -> Feedback:
    """Each row of `shapes` is (bandwidth, lead, smoothing).

    The LQ cost weighs the output as it will be `lead`/`bandwidth` ticks on, which damps the approach. Of the
    weight on the input, the share `smoothing` lies on its changes.
    """
    bandwidth, lead, smoothing = (column[:, None, None] for column in shapes.T)
    bandwidth = np.minimum(bandwidth, HIGHEST_BANDWIDTH)
    slope = plants.effort_slope
    weight = (plants.size_at(bandwidth.ravel())[:, None] * slope[plants.middle] / slope) ** 2 * (1 + lead**2)
    ahead = plants.C + (lead / bandwidth)[..., None] * (plants.C @ plants.A - plants.C)
    on_change = weight * smoothing / (2 * np.sin(bandwidth / 2)) ** 2
    return _optimal(plants, transposed(ahead) @ ahead, _diagonal(weight * (1 - smoothing)), on_change)


def feedback_by_weights(plants: LevelPlants, Qy: Array, R: Array) -> Feedback:
    """The optimum for yᵀQy·y + uᵀRu at each level, with the weights in the plant's own units."""
    C, per_effort = plants.C * plants.span[:, None], 1 / plants.effort_slope
    Q, R = C.T @ Qy @ C, (R * per_effort[:, None] * per_effort[:, :, None])[None]
    return _optimal(plants, np.broadcast_to(Q, (*R.shape[:2], *Q.shape)), R, np.zeros(R.shape[:-1]))


def _optimal(plants: LevelPlants, Q: Array, on_effort: Array, on_change: Array) -> Feedback:
    """The state is col(x, the effort before). A delay is then bridged by predicting x."""
    (n, m), stack, change = plants.B.shape[1:], Q.shape[:2], _diagonal(on_change)
    R = on_effort + change
    kept = np.linalg.solve(R, change)  # with nothing else to gain, this much of the effort before is kept
    A, B, W = np.zeros((*stack, n + m, n + m)), np.zeros((*stack, n + m, m)), np.zeros((*stack, n + m, n + m))
    B[..., :n, :], B[..., n:, :] = plants.B, np.eye(m)
    A[..., :n, :n], A[..., n:] = plants.A, B @ kept
    W[..., :n, :n], W[..., n:, n:] = Q, change - change @ kept
    K = riccati(A, B, W, R)[0]
    on_state, on_efforts = K[..., :n], []
    for _ in range(plants.delay):
        on_efforts.append(on_state @ plants.B)
        on_state = on_state @ plants.A
    on_efforts = on_efforts or [np.zeros_like(kept)]
    on_efforts[0] = on_efforts[0] + K[..., n:] - kept
    return Feedback(on_state, np.concatenate(on_efforts, axis=-1))


def _with_load(plants: LevelPlants) -> tuple[Array, Array, Array]:
    """(A, B, C) from force to output, for the state col(x, load). The load adds to the force."""
    A, B, C, m = plants.plant.A, plants.plant.B, plants.C, len(plants.C)
    augmented = np.block([[A, B], [np.zeros((m, len(A))), np.eye(m)]])
    return augmented, np.pad(B, ((0, m), (0, 0))), np.pad(C, ((0, 0), (0, m)))


def observers(plants: LevelPlants, shapes: Array) -> Array:
    """Kalman gains for col(x, load). Each row of `shapes` is (bandwidth, the load's share of that).

    A share of 0 gives a gain whose load stays where it is. One gain serves every level, since the curves are
    outside the observer.
    """
    (A, B, C), middle = _with_load(plants), plants.middle
    n, m = len(A) - B.shape[1], B.shape[1]
    bandwidth, share = np.minimum(shapes[:, :1], HIGHEST_BANDWIDTH), shapes[:, 1:]
    jolts = (plants.strength[middle] / plants.size_at(bandwidth.ravel())) ** 2 / (1 + share**2)
    drive = B @ _diagonal(jolts) @ B.T
    drive[:, n:, n:] = _diagonal(jolts * (share * bandwidth) ** 2)
    restoring = np.pad(plants.B[middle] @ plants.holding_slope[middle], ((0, m), (0, 0)))
    A = np.broadcast_to((A - restoring @ C).T, drive.shape).copy()
    A[shapes[:, 1] == 0, n:] = 0.0
    return transposed(riccati(A, np.broadcast_to(C.T, (len(A), *C.T.shape)), drive, np.eye(m))[0]) + restoring


def sensitivity_peaks(plants: LevelPlants, feedback: Feedback, gains: Array) -> Array:
    """feedbacks x observers x levels: the largest over frequency, with the loop broken at any one input.

    S = (I + K·the state's response to effort)⁻¹·(I + K·the estimate's response to effort alone).
    """
    A, B, C = _with_load(plants)
    m, z = len(C), np.exp(1j * FREQUENCIES)[:, None, None]
    late, strength = z**-plants.delay, plants.strength[:, None]
    blind = np.linalg.solve(z * np.eye(len(A)) - (A - gains @ C)[:, None], B[None, None]) * late
    peaks = []
    for on_state, on_efforts in zip(*feedback, strict=True):  # one at a time, to keep the arrays small
        taps = on_efforts.reshape(len(on_efforts), m, -1, m)
        direct = np.eye(m) + np.einsum("litj,ft->lfij", taps, z[:, 0] ** -(1 + np.arange(taps.shape[2])))
        inverse = np.linalg.inv(direct + on_state[:, None] @ (plants.state_response * late))
        K = np.concatenate([on_state, (np.eye(m) + taps.sum(axis=2)) / strength], axis=-1)
        diagonal = np.einsum("lfin,ofni->olfi", inverse @ K[:, None], blind) * strength
        diagonal += np.einsum("lfij,lfji->lfi", inverse, direct)
        peaks.append(np.abs(diagonal).max(axis=(2, 3)))
    return np.nan_to_num(peaks, nan=np.inf)
