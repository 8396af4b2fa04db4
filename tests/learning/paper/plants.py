"""Plants, records and oracles for the tests of the paper's learners."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_are

from controller.design.closed_loop import loop_matrix
from controller.learning.paper import filter_bank, learn, rank_status
from controller.learning.paper.bellman import Dynamics
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from protocol.errors import NeedMoreData


@dataclass
class Plant:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    x0: np.ndarray
    Qy: np.ndarray
    R: np.ndarray

    def __post_init__(self):
        for name, value in vars(self).items():
            setattr(self, name, np.array(value, dtype=float, ndmin=1 if name == "x0" else 2))

    def bank(self, **options):
        return filter_bank(self.B.shape[1], len(self.C), **(options or {"order": len(self.A)}))

    def riccati(self):
        """SciPy's K* and P*."""
        P = solve_discrete_are(self.A, self.B, self.C.T @ self.Qy @ self.C, self.R)
        return np.linalg.solve(self.R + self.B.T @ P @ self.B, self.B.T @ P @ self.A), P

    def dynamics(self):
        return Dynamics(self.A, self.B, self.C)

    def radius(self, gain):
        return spectral_radius(loop_matrix(self.A, self.B, self.C, gain))


# The examples and results of Xie, Guay, Wang, Deng and Lu.
EXAMPLE1 = Plant([[1, 0.5], [0, 0.6]], [[1], [0]], [[1, 1]], [0, 10], 1, 1)
EXAMPLE1_BANK = EXAMPLE1.bank(poles=[0.6, 0.95], eta_eps0=[5, -5])
EXAMPLE1_GAIN = np.array([[-0.37082039, 0.61803399, -0.01854102, 0.03090170, 0.50203079, -0.89439464]])
AIRCRAFT = Plant(
    [[0.906488, 0.0816012, -0.0005], [0.0741349, 0.90121, -0.0007083], [0, 0, 0.132655]],
    [[-0.00150808], [-0.0096], [0.867345]], [[1, 0, 0]], [0.2, 0.2, 0.2], 100, 1,
)  # fmt: skip
AIRCRAFT_BANK = AIRCRAFT.bank(
    poles=[-0.91, -0.92, -0.93],
    A_eps=[[-0.91, 1.1, -1.2], [0, -0.92, 1.3], [0, 0, -0.93]],
    eta_eps0=[2, 1, 1],
)
AIRCRAFT_GAIN = np.array([[
    -0.10286895, -0.28999785, 0.03770400, -30.07652526, 264.51367108, -286.45898531,
    -37.16730793, 39.99457105, 32.94483513,
]])  # fmt: skip
AIRCRAFT_UNSTABLE_GAIN = np.array(
    [[1.1069, 3.3440, -0.1596, 469.8189, -3114.9114, 2609.3162, 399.8526, -382.6236, -418.7970]]
)

_A = [[0.8, 0.3, 0], [-0.3, 0.8, 0.2], [0.1, 0, -0.4]]
TWO_OUTPUTS = Plant(_A, [[0.2], [0], [1]], [[1, 0, 0], [0, 1, 0.5]], [1, -1, 2], np.diag([2, 5]), 0.3)
TWO_INPUTS = Plant(_A, [[0.2, 1], [0, 0.5], [1, 0]], [[1, 0, 0]], [1, -1, 2], 4, [[2, 0.5], [0.5, 1]])


def random_plant(seed):
    """Order up to 5, up to 2 inputs and outputs; a third are unstable, and a third start at rest."""
    random = np.random.default_rng(seed)
    n, m, p = random.integers(1, 6), random.integers(1, 3), random.integers(1, 3)
    A = random.normal(size=(n, n))
    A *= (random.uniform(1, 1.3) if random.random() < 1 / 3 else random.uniform(0.3, 1)) / spectral_radius(A)
    x0 = random.normal(size=n) * (random.random() > 1 / 3)
    Qy, R = (np.diag(10 ** random.uniform(-1, 1, size)) for size in (p, m))
    return Plant(A, random.normal(size=(n, m)), random.normal(size=(p, n)), x0, Qy, R)


def sinusoids(samples, inputs, seed, count=100):
    """A sum of random sinusoids for each input, with an RMS of about 1."""
    random = np.random.default_rng([seed, 1])
    frequency, phase, size = random.uniform(size=(3, count, inputs))
    waves = size * np.sin(np.pi * (frequency * np.arange(samples)[:, None, None] + 2 * phase))
    return waves.sum(axis=1) / np.sqrt((size**2).sum(axis=0) / 2)


def on_bank(bank, K):
    return Gain(bank.G1, bank.G2, K, np.zeros(bank.inputs), np.zeros(bank.outputs))


def observer_controller(plant):
    """A stabilising, far from optimal controller whose internal model is a Kalman filter."""
    A, B, C = plant.A, plant.B, plant.C
    X = solve_discrete_are(A.T, C.T, np.eye(len(A)), np.eye(len(C)))
    L = A @ X @ C.T @ np.linalg.inv(C @ X @ C.T + np.eye(len(C)))
    K = replace(plant, R=100 * plant.R).riccati()[0]
    return Gain(A - L @ C, np.hstack([B, L]), K, np.zeros(B.shape[1]), np.zeros(len(C)))


def simulate(plant, excitation, gain=None, eta0=None, limit=np.inf):
    """The record of u = clip(−K·η + ξ), and the states x."""
    x, rows = plant.x0, []
    eta = np.zeros(gain.states) if gain and eta0 is None else eta0
    for xi in excitation:
        u, y = np.clip(xi - (gain.K @ eta if gain else 0), -limit, limit), plant.C @ x
        rows.append((u, y, x))
        x = plant.A @ x + plant.B @ u
        if gain:
            eta = gain.G1 @ eta + gain.G2 @ np.concatenate([u, y])
    u, y, states = map(np.array, zip(*rows, strict=True))
    return Record(u, y), states


def explore(plant, samples, seed=0, **options):
    return simulate(plant, sinusoids(samples, plant.B.shape[1], seed), **options)[0]


def learn_when_ready(plant, record, bank, method, **options):
    """As the daemon does: look again after `more` samples, and learn as soon as the condition holds."""
    samples = 0
    while samples <= len(record):
        status = rank_status(record.rows(0, samples), bank)
        if status.holds:
            try:
                return learn(record.rows(0, samples), bank, plant.Qy, plant.R, method, **options)
            except NeedMoreData:
                samples += samples // 2
        samples += status.more
    return learn(record, bank, plant.Qy, plant.R, method, **options)


def relative_error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def feedback_error(plant, bank, gain):
    """How far −K·η is from SciPy's −K*·x, along a closed-loop run with an excitation not seen before."""
    record, x = simulate(plant, sinusoids(80, bank.inputs, seed=987), gain, bank.eta0)
    return relative_error(bank.run(record.u, record.y)[:-1] @ gain.K.T, x @ plant.riccati()[0].T)
