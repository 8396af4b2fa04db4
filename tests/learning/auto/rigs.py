"""Noisy software rigs for the auto learner, and their scores by SciPy. Shared with the benchmarks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, signal

from controller.design.closed_loop import loop_matrix
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import Gain


@dataclass(frozen=True, eq=False)
class Rig:
    """x⁺ = A·x + B·u + E·w and y = C·x + noise·v, with w and v white and of unit variance."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray
    noise: np.ndarray
    Qy: np.ndarray
    R: np.ndarray
    start: Gain | None

    def clean(self):
        return replace(self, E=0 * self.E, noise=0 * self.noise)

    def record(self, samples, seed=0, colour=0.0, limit=np.inf, excitation=None):
        rng = np.random.default_rng(seed)
        (n, m), p = self.B.shape, len(self.C)
        if excitation is None:
            white = rng.standard_normal((samples, m))
            excitation = signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], white, axis=0)
        w = rng.standard_normal((samples, self.E.shape[1])) @ self.E.T
        y, u = self.noise * rng.standard_normal((samples, p)), excitation.copy()
        x, eta = np.zeros(n), np.zeros(self.start.states if self.start else 0)
        for k in range(samples):
            y[k] += self.C @ x
            if self.start:
                u[k] -= self.start.K @ eta
            u[k] = np.minimum(np.maximum(u[k], -limit), limit)
            if self.start:
                eta = self.start.G1 @ eta + self.start.G2 @ np.concatenate([u[k], y[k]])
            x = self.A @ x + self.B @ u[k] + w[k]
        return Record(u, y)

    def optimal_gain(self):
        return lqg(self.A, self.B, self.C, self.C.T @ self.Qy @ self.C, self.R, self.E @ self.E.T, self.noise)

    def is_stabilised_by(self, gain):
        return spectral_radius(loop_matrix(self.A, self.B, self.C, gain)) < 1

    def cost(self, gain):
        """The mean of (Cx)ᵀQy(Cx) + uᵀRu."""
        if not self.is_stabilised_by(gain):
            return np.inf
        n, m = self.B.shape
        loop, scale = linalg.matrix_balance(loop_matrix(self.A, self.B, self.C, gain), permute=False)
        drive = np.linalg.solve(scale, linalg.block_diag(self.E, gain.G2[:, m:] * self.noise))
        X = scale @ linalg.solve_discrete_lyapunov(loop, drive @ drive.T, method="bilinear") @ scale
        return np.trace(self.Qy @ self.C @ X[:n, :n] @ self.C.T) + np.trace(
            self.R @ gain.K @ X[n:, n:] @ gain.K.T
        )

    def cost_ratio(self, gain):
        return self.cost(gain) / self.cost(self.optimal_gain())


def lqr(A, B, Q, R):
    P = linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def observer_gain(A, B, C, K, L):
    return Gain(A - L @ C, np.hstack([B, L]), K, np.zeros(len(K)), np.zeros(len(C)))


def lqg(A, B, C, Q, R, W, noise):
    return observer_gain(A, B, C, lqr(A, B, Q, R), lqr(A.T, C.T, W, np.diag(noise**2)).T)


def make_rig(A, B, C, *, delay=0, noise=0.02, disturbance=0.2, effort=0.1, entry=None, start_weight=0.05):
    """A rig whose sensor noise is the share `noise` of each output's spread under unit excitation.

    The disturbance enters with the inputs, or through `entry`. An unstable plant gets a gentle start gain.
    """
    A, B, C = (np.atleast_2d(np.array(M, dtype=float)) for M in (A, B, C))
    m, p = B.shape[1], len(C)
    E = disturbance * (B if entry is None else entry)
    for _ in range(delay):
        A = np.block([[A, B], [np.zeros((m, len(A) + m))]])
        B, C, E = np.eye(len(A), m, m - len(A)), np.pad(C, ((0, 0), (0, m))), np.pad(E, ((0, m), (0, 0)))
    start, held = None, A
    if spectral_radius(A) > 1 - 1e-6:
        small = start_weight * np.eye(len(A))
        start = lqg(A, B, C, small, np.eye(m), small, np.ones(p))
        held = A - B @ start.K
    spread = np.sqrt(np.diag(C @ linalg.solve_discrete_lyapunov(held, B @ B.T) @ C.T))
    return Rig(A, B, C, E, noise * spread, np.diag(spread**-2), effort * np.eye(m), start)


def sampled(A, B, C, period):
    A, B, C = (np.atleast_2d(np.array(M, dtype=float)) for M in (A, B, C))
    return signal.cont2discrete((A, B, C, np.zeros((len(C), B.shape[1]))), period)[:3]


def from_transfer(numerator, denominator, period):
    return sampled(*signal.tf2ss(numerator, denominator)[:3], period)


def _masses(count, damping):
    stiffness = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    A = np.block([[np.zeros((count, count)), np.eye(count)], [-stiffness, -damping * stiffness]])
    return A, np.eye(2 * count)[:, [count, -1]], np.eye(2 * count)[[0, count - 1]]


# Textbook structures with round numbers of our own: name → ((A, B, C), samples of dead time).
PLANTS = {
    "lag": (from_transfer([1], [1, 1], 0.1), 0),
    "oven": (from_transfer([1], [20, 12, 1], 1.0), 6),
    "resonance": (from_transfer([1], [1, 0.1, 1], 0.3), 0),
    "inverse_response": (from_transfer([-2, 1], [3, 7, 5, 1], 0.4), 0),
    "servo": (from_transfer([4], [1, 2, 0], 0.1), 0),
    "levitator": (from_transfer([20], np.polymul([1, 0, -4], [1, 10]), 0.05), 0),
    "belt_drive": (from_transfer([2, 0.2, 8], np.polymul([1, 0.5], [1, 0.3, 9]), 0.15), 1),
    "two_heaters": (
        sampled(
            [[-1, 0.3, 0, 0], [0.3, -1, 0, 0], [4, 0, -4, 0], [0, 4, 0, -4]],
            [[1, 0], [0, 0.6], [0, 0], [0, 0]],
            np.eye(4)[2:],
            0.1,
        ),
        0,
    ),
    "three_masses": (sampled(*_masses(3, 0.08), 0.4), 0),
    "crane": (
        sampled(
            [[0, 1, 0, 0], [0, -1, 2, 0], [0, 0, 0, 1], [0, 1, -12, -0.1]],
            [[0], [1], [0], [-1]],
            np.eye(4)[[0, 2]],
            0.1,
        ),
        0,
    ),
    "column": (
        sampled(
            np.diag([-0.05, -0.4, -1]), [[0.1, -0.08], [0.2, 0.3], [1, 0]], [[1, 1, 0.2], [1.2, -1, 0]], 1
        ),
        2,
    ),
    "runaway_reactor": (
        sampled([[0.5, 1, 0], [-0.4, -2, 1], [0, 0.5, -1]], [[0, 1], [1, 0], [0, 0.5]], np.eye(3)[:2], 0.1),
        0,
    ),
}


def named_rig(name, **options):
    matrices, delay = PLANTS[name]
    return make_rig(*matrices, **{"delay": delay, **options})


def awkward_trial(seed):
    """(rig, record): light damping, zeros anywhere, dead time, few samples, much noise, a slow input."""
    rng = np.random.default_rng([seed, 1])
    m, p = 1 + (rng.random(2) < 0.3)
    poles = np.exp(-np.exp(rng.uniform(-5, -0.5, 3)) + 1j * rng.uniform(0, 1.5, 3) * (rng.random(3) < 0.5))
    modes = [
        [[z.real, z.imag], [-z.imag, z.real]] if z.imag else [[z.real]] for z in poles[: rng.integers(1, 4)]
    ]
    if rng.random() < 0.3:
        modes.append([[1 + max(0, rng.uniform(-0.05, 0.08))]])
    A = linalg.block_diag(*modes)
    rig = make_rig(
        A,
        rng.standard_normal((len(A), m)),
        rng.standard_normal((p, len(A))),
        delay=int(rng.integers(4)),
        noise=np.exp(rng.uniform(np.log(0.005), np.log(0.2))),
        disturbance=np.exp(rng.uniform(np.log(0.02), np.log(0.3))),
        effort=10 ** rng.uniform(-3, -1),
        start_weight=0.02,
    )
    return rig, rig.record(int(200 * 10 ** rng.random()), seed, colour=rng.choice([0, 0.5, 0.95]))
