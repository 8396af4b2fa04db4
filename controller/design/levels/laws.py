"""State feedback and observers for a plant with levels, many at a time, and the margins of each pair."""

from typing import NamedTuple

import numpy as np

from controller.design.levels.plants import FREQUENCIES, LevelPlants
from controller.linalg import riccati
from protocol.arrays import Array

HIGHEST_BANDWIDTH = 2.2  # radians per tick; nearer to π many a sampled plant does not respond at all
FREE_WEIGHT = 1e-6  # against a held output: just enough that one which falls over is caught


class Feedback(NamedTuple):
    """effort = −(on_state·x + on_efforts·past efforts), for each design and case. The newest is first."""

    on_state: Array  # designs x cases x m x n
    on_efforts: Array  # designs x cases x m x (max(delay, 1)·m)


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
    C = plants.C[plants.held]
    ahead = C + (lead / bandwidth)[..., None] * (C @ plants.A - C)
    on_change = weight * smoothing / (2 * np.sin(bandwidth / 2)) ** 2
    return _optimal(plants, ahead.mT @ ahead, _diagonal(weight * (1 - smoothing)), on_change)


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
    acting, free = plants.acting[..., None], plants.C[~plants.held]
    B[..., :n, :], B[..., n:, :] = plants.B * acting.mT, np.eye(m)
    A[..., :n, :n], A[..., n:] = plants.A, B @ kept
    W[..., :n, :n], W[..., n:, n:] = Q + FREE_WEIGHT * free.T @ free, change - change @ kept
    K = riccati(A, B, W, R)[0]
    on_state, on_efforts = K[..., :n], []
    for _ in range(plants.delay):
        on_efforts.append(on_state @ plants.B)
        on_state = on_state @ plants.A
    on_efforts = on_efforts or [np.zeros_like(kept)]
    on_efforts[0] = on_efforts[0] + K[..., n:] - kept
    return Feedback(on_state * acting, np.concatenate(on_efforts, axis=-1) * acting)


def _with_loads(plants: LevelPlants) -> tuple[Array, Array]:
    """(A, C) for the state col(x, loads)."""
    n, loads = plants.by_load.shape
    A = np.block([[plants.unforced, plants.by_load], [np.zeros((loads, n)), np.eye(loads)]])
    return A, np.pad(plants.C, ((0, 0), (0, loads)))


def observers(plants: LevelPlants, shapes: Array) -> Array:
    """Kalman gains for col(x, loads). Each row of `shapes` is (bandwidth, the loads' share of that).

    A share of 0 gives a gain whose loads stay where they are. One gain serves every level, since the curves
    are outside the observer. A free output's reading corrects only its own states.
    """
    (A, C), middle, plant = _with_loads(plants), plants.middle, plants.plant
    (n, loads), own, held = plants.by_load.shape, len(plant.A), plants.held.sum()
    bandwidth, share = np.minimum(shapes[:, :1], HIGHEST_BANDWIDTH), shapes[:, 1:]
    sizes = plants.size_at(bandwidth[:, 0]) / plants.strength[middle], plants.free_size_at(bandwidth[:, 0])
    jolts, m = 1 / np.hstack(sizes) ** 2 / (1 + share**2), plant.B.shape[1]
    jolted = np.pad(np.hstack([plants.by_force, plants.by_load[:, held:]]), ((0, loads), (0, 0)))
    drive = jolted @ _diagonal(jolts) @ jolted.T
    loaded = [*plant.tables.leads, *range(m, m + loads - held)]
    drive[:, n:, n:] = _diagonal(jolts[:, loaded] * (share * bandwidth) ** 2)
    restoring = np.pad(
        plants.by_force * plants.strength[middle] @ plants.holding_slope[middle], ((0, loads), (0, 0))
    )
    of_held = np.isin(plant.owners, plant.roles.held)
    A[:own, :own] *= of_held[:, None] | ~of_held
    A[own:n], A[:, own:n] = 0.0, 0.0  # past efforts are known
    A = np.broadcast_to((A - restoring @ C).T, drive.shape).copy()
    A[shapes[:, 1] == 0, n:] = 0.0
    gains = riccati(A, np.broadcast_to(C.T, (len(A), *C.T.shape)), drive, np.eye(len(C)))[0]
    return gains.mT + restoring


def sensitivity_peaks(plants: LevelPlants, feedback: Feedback, gains: Array) -> Array:
    """feedbacks x observers x cases: the largest over frequency, with the loop broken at any one input.

    S = (I + K·the state's response to effort)⁻¹·(I + K·the estimate's response to effort alone).
    """
    (A, C), m, leads = _with_loads(plants), plants.B.shape[2], plants.plant.tables.leads
    z, strength = np.exp(1j * FREQUENCIES)[:, None, None], plants.strength[:, None]
    B, late = np.pad(np.hstack([plants.by_force, plants.by_effort]), ((0, len(C)), (0, 0))), z**-plants.delay
    blind = np.linalg.solve(z * np.eye(len(A)) - (A - gains @ C)[:, None], B[None, None]) * late
    resting, peaks = plants.per_effort + plants.per_force * strength, []
    for on_state, on_efforts in zip(*feedback, strict=True):  # one at a time, to keep the arrays small
        taps = on_efforts.reshape(len(on_efforts), m, -1, m)
        direct = np.eye(m) + np.einsum("litj,ft->lfij", taps, z[:, 0] ** -(1 + np.arange(taps.shape[2])))
        inverse = np.linalg.inv(direct + on_state[:, None] @ (plants.state_response * late))
        on_loads = (np.eye(m) + taps.sum(axis=2) + on_state @ resting) @ plants.handed / strength
        K = np.concatenate([on_state, on_loads[..., leads], -on_state @ plants.per_load], axis=-1)
        K = inverse @ K[:, None]
        diagonal = np.einsum("lfin,ofni->olfi", K, blind[..., :m]) * strength
        if plants.by_effort.any():
            diagonal += np.einsum("lfin,ofni->olfi", K, blind[..., m:])
        diagonal += np.einsum("lfij,lfji->lfi", inverse, direct)
        peaks.append(np.abs(diagonal).max(axis=(2, 3)))
    return np.nan_to_num(peaks, nan=np.inf)
