"""What a controller costs when its sensors hold each reading. That loop is periodic, not time-invariant."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from controller.learning.auto.model import Model
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array


@dataclass(frozen=True, eq=False)
class HeldLoop:
    """A model with `variances`, whose output i is read once in intervals[i] samples."""

    model: Model
    intervals: tuple[int, ...]

    def cost(self, feedback: tuple[Array, ...], Qy: Array, R: Array) -> float:
        """The mean of yᵀQy·y + uᵀRu with the controller (A, B, C) from y to u; infinite if unstable."""
        assert self.model.variances is not None
        (F, G, H), plant, period = feedback, self.model.plant(), max(self.intervals)
        (n, m), p = plant.B.shape, len(plant.C)
        disturbances, sensors = np.split(self.model.variances, [m])
        # The state is col(x, η, the readings).
        step = linalg.block_diag(plant.A, F, np.eye(p))
        step[:n, n:-p], step[n:-p, -p:] = plant.B @ H, G
        drive = np.pad(self.model.B * disturbances @ self.model.B.T, (0, len(step) - self.model.order))
        weight = linalg.block_diag(plant.C.T @ Qy @ plant.C, H.T @ R @ H, np.zeros((p, p)))
        whole, gathered = np.eye(len(step)), np.zeros_like(step)
        of_start, of_noise = np.zeros_like(step), 0.0
        for sample in range(period):
            due = np.flatnonzero(sample % np.array(self.intervals) == 0)
            read, noise = np.eye(len(step)), np.zeros(len(step))
            read[due - p], noise[due - p] = np.pad(plant.C[due], ((0, 0), (0, len(step) - n))), sensors[due]
            move = step @ read
            whole, gathered = move @ whole, move @ gathered @ move.T + step * noise @ step.T + drive
            of_start, of_noise = of_start + whole.T @ weight @ whole, of_noise + (weight * gathered).sum()
        if not (np.isfinite(whole).all() and spectral_radius(whole) < 1):
            return np.inf
        total = (of_start * lyapunov(whole, gathered)).sum() + of_noise
        return float(total / period + np.diag(Qy) @ sensors) if total >= 0 else np.inf
