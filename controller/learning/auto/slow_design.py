"""The model to design on behind a slow sensor, for a controller that is fed each reading until the next."""

import numpy as np
from scipy import linalg

from controller.learning.auto.model import Model
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array


def aged(model: Model, intervals: np.ndarray) -> Model:
    """The model of the held outputs, which are half an interval old on average.

    The age that all share is dead time. An output that is older still gets a lag of one state.
    """
    shared = (intervals.min() - 1) // 2
    older = np.flatnonzero(intervals > intervals.min())
    extra = (intervals[older] - intervals.min()) / 2
    poles = extra / (1 + extra)
    A, C = linalg.block_diag(model.A, np.diag(poles)), np.pad(model.C, ((0, 0), (0, len(older))))
    A[model.order :, : model.order] = (1 - poles[:, None]) * model.C[older]
    C[older] = A[model.order :]
    B, L = (np.pad(M, ((0, len(older)), (0, 0))) for M in (model.B, model.L))
    return Model(A, B, C, L, model.offset, tuple(int(delay + shared) for delay in model.delays))


def held_cost(
    model: Model, variances: Array, intervals: np.ndarray, feedback: tuple[Array, ...], Qy: Array, R: Array
) -> float:
    """The mean of yᵀQy·y + uᵀRu in the periodic loop, with the controller (A, B, C); infinite if unstable."""
    (F, G, H), plant, period = feedback, model.plant(), intervals.max()
    (n, m), p = plant.B.shape, len(plant.C)
    disturbances, sensors = np.split(variances, [m])
    # The state is col(x, η, the readings).
    step = linalg.block_diag(plant.A, F, np.eye(p))
    step[:n, n:-p], step[n:-p, -p:] = plant.B @ H, G
    drive = np.pad(model.B * disturbances @ model.B.T, (0, len(step) - model.order))
    weight = linalg.block_diag(plant.C.T @ Qy @ plant.C, H.T @ R @ H, np.zeros((p, p)))
    whole, gathered = np.eye(len(step)), np.zeros_like(step)
    of_start, of_noise = np.zeros_like(step), 0.0
    for sample in range(period):
        due = np.flatnonzero(sample % intervals == 0)
        read, noise = np.eye(len(step)), np.zeros(len(step))
        read[due - p], noise[due - p] = np.pad(plant.C[due], ((0, 0), (0, len(step) - n))), sensors[due]
        move = step @ read
        whole, gathered = move @ whole, move @ gathered @ move.T + step * noise @ step.T + drive
        of_start, of_noise = of_start + whole.T @ weight @ whole, of_noise + (weight * gathered).sum()
    if not spectral_radius(whole) < 1:
        return np.inf
    total = (of_start * lyapunov(whole, gathered)).sum() + of_noise
    return float(total / period + np.diag(Qy) @ sensors) if total >= 0 else np.inf
