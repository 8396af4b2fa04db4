"""Seeded plants with exact LQG gains, and a loop that runs them as the daemon does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from controller.core.limits import Limits
from controller.design.setpoint import with_integral_action, with_setpoint
from controller.learning.record import Record
from controller.model.gain import Gain, observing


class Plant(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray


def siso(pole, gain=1.0):
    return Plant(np.array([[pole]]), np.array([[gain]]), np.eye(1))


def spread(plant):
    """The outputs' spread under unit white input, with lasting modes cut short."""
    A = plant.A * min(1, 0.995 / np.abs(np.linalg.eigvals(plant.A)).max())
    return np.sqrt(np.diag(plant.C @ solve_discrete_lyapunov(A, plant.B @ plant.B.T) @ plant.C.T))


def random_plant(rng, inputs=1, outputs=1, first_pole=None):
    """Lags and resonances with time constants of 2 to 50 ticks, and outputs of unit spread."""
    modes = [] if first_pole is None else [[[first_pole]]]
    while len(block_diag(*modes).T) < max(inputs, outputs) or rng.random() < 0.5 - 0.1 * len(modes):
        radius = np.exp(-1 / np.exp(rng.uniform(np.log(2), np.log(50))))
        angle = rng.uniform(0.05, 0.8)
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        modes.append(radius * turn if rng.random() < 0.35 else [[radius]])
    A = block_diag(*modes)
    plant = Plant(A, rng.normal(size=(len(A), inputs)), rng.normal(size=(outputs, len(A))))
    return plant._replace(C=plant.C / spread(plant)[:, None])


def lqg(plant, sensor_noise=0.02, input_noise=0.02, effort=1.0):
    """The optimal gain with its Kalman predictor. Sensor noise is a share of the spread."""
    A, B, C = plant
    m, p, size = B.shape[1], len(C), spread(plant)
    V = np.diag((sensor_noise * size) ** 2)
    P = solve_discrete_are(A.T, C.T, input_noise**2 * B @ B.T, V)
    L = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    X = solve_discrete_are(A, B, C.T / size**2 @ C, effort * np.eye(m))
    K = np.linalg.solve(effort * np.eye(m) + B.T @ X @ B, B.T @ X @ A)
    gain = Gain(A - L @ C, np.hstack([B, L]), K, np.zeros(m), np.zeros(p), 0.01, "firm")
    return observing(gain, C, C @ P @ C.T + V, np.ones(m), size)


def bounds(gain, u=np.inf, y=np.inf):
    """Limits of ±u and ±y, with a safe input of zero."""
    u, y = u * np.ones(gain.inputs), y * np.ones(gain.outputs)
    return Limits(-u, u, np.zeros(gain.inputs), np.full(gain.inputs, np.inf), -y, y)


def aimed(gain, setpoint=None, u=np.inf, y=np.inf, model_source=None):
    """With integral action, at the setpoint or at its own y0."""
    form = with_integral_action(gain, model_source)
    return with_setpoint(form, gain.y0 if setpoint is None else setpoint, bounds(gain, u, y))


def in_units(plant, gain, u_unit, y_unit):
    """The same loop with each u multiplied by `u_unit` and each y by `y_unit`."""
    old, G2 = gain.plant, gain.G2 / np.concatenate([u_unit, y_unit])
    figures = old.innovation * np.outer(y_unit, y_unit), old.u_spread * u_unit, old.y_spread * y_unit
    scaled = observing(replace(gain, G2=G2, K=gain.K * u_unit[:, None]), gain.C * y_unit[:, None], *figures)
    return Plant(plant.A, plant.B / u_unit, plant.C * y_unit[:, None]), scaled


def run(plant, gain, ticks, *, load=0.0, offset=0.0, limit=np.inf, x=None, eta=None):
    """The rows of u and y, with a constant load at the input and an offset at the sensor."""
    x = np.zeros(len(plant.A)) if x is None else x
    eta = np.zeros(gain.states) if eta is None else eta
    us, ys = np.empty((ticks, gain.inputs)), np.empty((ticks, gain.outputs))
    for k in range(ticks):
        us[k], ys[k] = np.clip(gain.u0 - gain.K @ eta, -limit, limit), plant.C @ x + offset
        eta = gain.G1 @ eta + gain.G2 @ np.concatenate([us[k] - gain.u0, ys[k] - gain.y0])
        x = plant.A @ x + plant.B @ (us[k] + load)
    return us, ys


def explore(rng, plant, samples, noise=0.02):
    """A record under white excitation. A plant with a lasting mode is held by a gentle gain."""
    lasting = np.abs(np.linalg.eigvals(plant.A)).max() >= 1
    gentle, size = lqg(plant, effort=10.0), spread(plant)
    x, eta = np.zeros(len(plant.A)), np.zeros(gentle.states)
    u, y = (
        rng.normal(size=(samples, gentle.inputs)),
        noise * size * rng.normal(size=(samples, len(size))),
    )
    for k, load in enumerate(noise * rng.normal(size=u.shape)):
        u[k] -= gentle.K @ eta if lasting else 0.0
        y[k] += plant.C @ x
        eta = gentle.G1 @ eta + gentle.G2 @ np.concatenate([u[k], y[k]])
        x = plant.A @ x + plant.B @ (u[k] + load)
    return Record(u, y), gentle if lasting else None
