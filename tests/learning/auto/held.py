"""A rig behind a sensor that holds each reading, and exact scores of its periodic loop by SciPy."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from controller.learning.record import Record
from controller.model.gain import Gain
from tests.learning.auto.rigs import Rig, from_transfer, make_rig, sampled

_COUPLED = [[-1, 0.3, 0, 0], [0.3, -1, 0, 0], [4, 0, -4, 0], [0, 4, 0, -4]]

# Plants that are slow enough for a slow sensor, with times in samples.
SLOW_RIGS = {
    "room": make_rig(*from_transfer([1], [150, 1], 1)),
    "heater": make_rig(*from_transfer([1], [1500, 115, 1], 1), delay=5),
    "swing": make_rig(*from_transfer([1], [400, 8, 1], 1)),
    "two_rooms": make_rig(*sampled(_COUPLED, [[1, 0], [0, 0.6], [0, 0], [0, 0]], np.eye(4)[2:], 0.01)),
}


@dataclass(frozen=True, eq=False)
class HeldRig:
    """Each output is read once in `interval` samples, but for the first `fast`, which are always new."""

    rig: Rig
    interval: int
    fast: int = 0

    def record(self, samples, seed=0, dwell=1, clock=None):
        """Each random input lasts `dwell` samples. A sensor with its own `clock` is read at that interval."""
        rig, rng = self.rig, np.random.default_rng(seed)
        (n, m), p, clock = rig.B.shape, len(rig.C), clock or self.interval
        gain = rig.start
        u = rng.standard_normal((samples, m)).repeat(dwell, axis=0)[:samples]
        w = rng.standard_normal((samples, rig.E.shape[1])) @ rig.E.T
        y, phase = rig.noise * rng.standard_normal((samples, p)), rng.integers(self.interval)
        x, eta = np.zeros(n), np.zeros(gain.states if gain else 0)
        for k in range(samples):
            y[k] += rig.C @ x
            if k and (k + phase) % clock >= 1:
                y[k, self.fast :] = y[k - 1, self.fast :]
            if gain:
                u[k] -= gain.K @ eta
                eta = gain.G1 @ eta + gain.G2 @ np.concatenate([u[k], y[k]])
            x = rig.A @ x + rig.B @ u[k] + w[k]
        return Record(u, y)

    def cost(self, gain: Gain):
        """The mean of (Cx)ᵀQy(Cx) + uᵀRu; infinite if the loop is unstable."""
        rig, (n, m), p = self.rig, self.rig.B.shape, len(self.rig.C)
        # The state is (x, η, the reading), and a period begins just before the sensor is read.
        step = linalg.block_diag(rig.A, gain.G1 - gain.G2[:, :m] @ gain.K, np.eye(p))
        step[:n, n:-p], step[n:-p, -p:] = -rig.B @ gain.K, gain.G2[:, m:]
        weight = linalg.block_diag(rig.C.T @ rig.Qy @ rig.C, gain.K.T @ rig.R @ gain.K, np.zeros((p, p)))
        drive = np.pad(rig.E @ rig.E.T, (0, len(step) - n))

        def period(X):
            whole, total = np.eye(len(X)), 0
            for due in [p] + [self.fast] * (self.interval - 1):
                read, noise = np.eye(len(X)), np.zeros(len(X))
                read[-p:][:due] = np.pad(rig.C, ((0, 0), (0, len(X) - n)))[:due]
                noise[-p:][:due] = rig.noise[:due] ** 2
                X = step @ (read @ X @ read.T + np.diag(noise)) @ step.T + drive
                whole, total = step @ read @ whole, total + np.trace(weight @ X)
            return whole, X, total / self.interval

        whole, gathered, _ = period(0 * step)
        if np.abs(np.linalg.eigvals(whole)).max() >= 1:
            return np.inf
        return period(linalg.solve_discrete_lyapunov(whole, gathered))[2]

    def optimal_cost(self):
        """That of LQG with the periodic Kalman filter, which knows when a reading is new. No gain does."""
        assert not self.fast
        rig, count = self.rig, self.interval
        W, V, powers = rig.E @ rig.E.T, np.diag(rig.noise**2), np.linalg.matrix_power
        P = linalg.solve_discrete_are(rig.A, rig.B, rig.C.T @ rig.Qy @ rig.C, rig.R)
        H = rig.R + rig.B.T @ P @ rig.B
        K = np.linalg.solve(H, rig.B.T @ P @ rig.A)
        gathered = sum(powers(rig.A, k) @ W @ powers(rig.A, k).T for k in range(count))
        S = linalg.solve_discrete_are(powers(rig.A, count).T, rig.C.T, (gathered + gathered.T) / 2, V)
        S = S - S @ rig.C.T @ np.linalg.solve(rig.C @ S @ rig.C.T + V, rig.C @ S)
        total = 0
        for _ in range(count):
            S = rig.A @ S @ rig.A.T + W
            total += np.trace(K.T @ H @ K @ S)
        return np.trace(P @ W) + total / count

    def cost_ratio(self, gain):
        return self.cost(gain) / self.optimal_cost()
