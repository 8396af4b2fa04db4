"""A linear fit as adaptation needs it, with the fewest states for each output: a(δ)·y = b(δ)·(u − H·y).

In the fit, each output has every mode, even the weather's and another output's. Each such slow mode would
bring one more derivative of the noise into that equation, and no gain can move a copy of an integrator.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from controller.design.levels.plants import FREQUENCIES
from controller.learning.auto.model import Model
from controller.learning.auto.refine import SHRINK
from controller.linalg import frequency_response
from controller.model.plant import Plant, flattened
from protocol.arrays import Array

_NEAR, _DEVIATIONS = 0.04, 3.0  # at each frequency it may miss that share of the fit, and this of its doubt
_ROUNDS, _FIRST_POLE = 8, -0.1


def per_output(plant: Plant, models: list[Model]) -> Plant | None:
    """`models` are the fit and its shrunken draws, in spreads. Every output that is fed back must be held."""
    ringing = 1.001 * np.angle(np.linalg.eigvals(models[0].A))  # beside each pole, and short of a zero at π
    z = np.exp(1j * np.r_[FREQUENCIES[:-1], ringing[(ringing > FREQUENCIES[0]) & (ringing < np.pi)]])
    fit, *draws = (frequency_response(one.A, one.B, one.C, z) for one in models)
    draws, held, inverse = draws or [fit, fit], plant.roles.held, np.linalg.pinv(fit)
    doubt = np.linalg.norm(inverse @ (draws - fit), axis=(2, 3)) / SHRINK
    allowed = _NEAR + _DEVIATIONS * np.sqrt(np.mean(doubt**2, axis=0))
    for order, coupled in product(range(1, len(models[0].A) + 1), (False, True)):
        with suppress(np.linalg.LinAlgError):
            best = (fitted := partial(_fitted, plant, z - 1, allowed, order, coupled))(fit)
            A, B, C = replace(best, delay=0 * best.delay).at(plant.tables.centre)
            own = frequency_response(A, B * plant.u_spread, C[held] / plant.y_spread[held, None], z)
            if (np.linalg.norm(inverse @ (own - fit), axis=(1, 2)) < allowed).all():
                rows = np.array([flattened(fitted(one).parameters) for one in draws])
                return replace(best, doubt=(rows[::2] - rows[1::2]) / (SHRINK * np.sqrt(2 * len(rows))))
    return None


def _fitted(plant: Plant, delta: np.ndarray, allowed: Array, n: int, coupled: bool, G: np.ndarray) -> Plant:
    """To the response G, by Sanathanan and Koerner's rounds of least squares. H takes over each `pull`."""
    m, powers, one = plant.B.shape[1], np.vander(delta, n + 1)[:, None], np.eye(n)
    a, b, (pull, H) = np.tile(np.poly([_FIRST_POLE] * n), (m, 1)), np.zeros((m, m, n)), np.zeros((2, m, m))
    for _ in range(_ROUNDS):
        y, force = G.mT, (np.eye(m) - H @ G).mT  # frequencies x the input that moves x channels
        pushes = (force[..., None] * powers[..., None, 1:]).reshape(-1, m, m * n)
        for j, others in enumerate(~np.eye(m, dtype=bool) & coupled):
            size = allowed * np.abs(np.polyval(a[j], delta)) * np.linalg.norm(y[..., j], axis=1)
            terms = np.dstack([y[..., [j]] * powers, -pushes, y[..., others]]) / size[:, None, None]
            terms = np.vstack([*terms.real, *terms.imag])
            scale = np.linalg.norm(terms[:, 1:], axis=0) + np.finfo(float).tiny
            found = np.linalg.lstsq(terms[:, 1:] / scale, -terms[:, 0])[0] / scale
            a[j, 1:], b[j].flat, pull[j, others] = np.split(found, [n, n + m * n])
        H += np.linalg.pinv(b[..., -1]) @ pull
    A = block_diag(*(one + np.eye(n, k=1) - np.outer(own[1:], one[0]) for own in a))
    B, to_rig = np.vstack([*b.mT]) / plant.u_spread, np.diag(plant.y_spread)[:, plant.roles.held]
    tables = replace(plant.tables, coupling=plant.u_spread[:, None] * H @ np.linalg.pinv(to_rig))
    return replace(plant, A=A, B=B, C=np.kron(to_rig, one[0]), tables=tables)
