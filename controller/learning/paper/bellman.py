"""The Bellman equation, as a linear map from a value matrix P to the matrix H of

    zᵀ·H·z = s⁺ᵀ·P·s⁺ + yᵀ·Qy·y + uᵀ·R·u,    z = col(s, u).

H holds the paper's blocks 𝒫_ηη, 𝒫_ηu and 𝒫_uu. The iterations need nothing else, so the same code is
model-based or model-free according to where the map comes from.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from controller.learning.paper.subspace import Transitions, column_norms
from controller.linalg import lyapunov, spectral_radius
from protocol.arrays import Array


class Dynamics(NamedTuple):
    """s⁺ = A·s + B·u and y = C·s."""

    A: Array
    B: Array
    C: Array

    def radius(self, K: Array) -> float:
        """The spectral radius under u = −K·s."""
        return spectral_radius(self.A - self.B @ K)


def fit_dynamics(data: Transitions) -> Dynamics:
    """Least squares of s⁺ on (s, u), and of y on s."""
    scale = column_norms(data.z)
    Phi = np.linalg.lstsq(data.z / scale, data.s_next, rcond=None)[0].T / scale
    C = np.linalg.lstsq(data.s, data.y, rcond=None)[0].T.astype(float)
    return Dynamics(Phi[:, : len(Phi)], Phi[:, len(Phi) :], C)


def policy_rows(K: Array) -> Array:
    """z as a function of s when u = −K·s."""
    return np.vstack([np.eye(K.shape[1]), -K])


class Bellman(ABC):
    cost: Array  # H at P = 0

    @abstractmethod
    def next_value(self, P: Array) -> Array:
        """The matrix of s⁺ᵀ·P·s⁺ as a quadratic form in z."""

    @abstractmethod
    def evaluate(self, K: Array) -> Array:
        """The value matrix of u = −K·s, which must be stabilising."""

    def improve(self, P: Array) -> tuple[Array, Array]:
        """The gain K = 𝒫_uu⁻¹·𝒫_ηuᵀ that is greedy for P, and the next value 𝒫_ηη − 𝒫_ηu·K."""
        r = len(P)
        H = self.cost + self.next_value(P)
        K = np.linalg.solve(H[r:, r:], H[r:, :r]).astype(float)
        value = H[:r, :r] - H[:r, r:] @ K
        return K, (value + value.T) / 2


class FactoredBellman(Bellman):
    """H = Φᵀ·P·Φ + cost, for s⁺ = Φ·z.

    With a plant's own matrices this is the model-based equation. With fitted ones it solves the paper's
    regression in factored form: on exact data Ψ = Π·(Φ ⊗ Φ), so only z need be well conditioned, not Π.
    """

    def __init__(self, dynamics: Dynamics, Qy: Array, R: Array) -> None:
        A, B, C = dynamics
        self._Phi = np.hstack([A, B])
        self.cost = np.block([[C.T @ Qy @ C, np.zeros(B.shape)], [np.zeros(B.T.shape), R]])

    def next_value(self, P: Array) -> Array:
        return self._Phi.T @ P @ self._Phi

    def evaluate(self, K: Array) -> Array:
        rows = policy_rows(K)
        P = lyapunov((self._Phi @ rows).T, rows.T @ self.cost @ rows)
        return (P + P.T) / 2


class MonomialBellman(Bellman):
    """The paper's regression Π·vech(H) = Ψ·vech(P) + ℒ, with Π factored once for all iterations."""

    def __init__(self, z: Array, s_next: Array, y: Array, Qy: Array, R: Array) -> None:
        r = s_next.shape[1]
        white, factor = np.linalg.qr(z)
        Pi = _monomials(white)
        stage = np.einsum("ki,ij,kj->k", y, Qy, y)
        scale = column_norms(Pi)
        targets = np.column_stack([_monomials(s_next), stage])
        solution, _, rank, _ = np.linalg.lstsq(Pi / scale, targets, rcond=1e-13)
        self.has_full_rank = rank == Pi.shape[1]
        whiten = np.linalg.inv(factor)
        forms = whiten @ _symmetric(solution.T / scale, len(factor)) @ whiten.T
        self._upper = np.triu_indices(r)
        self._per_entry = forms[:-1]  # H for each entry of vech(P)
        self.cost = forms[-1].copy()
        self.cost[r:, r:] += R

    def next_value(self, P: Array) -> Array:
        return np.tensordot(P[self._upper], self._per_entry, 1)

    def evaluate(self, K: Array) -> Array:
        # Algorithm 4's regression is this one with u = û − K·s substituted, so it needs no new factors.
        rows = policy_rows(K)
        closed = (rows.T @ self._per_entry @ rows)[:, *self._upper].T
        stage = (rows.T @ self.cost @ rows)[self._upper]
        vech = np.linalg.solve(np.eye(len(closed)) - closed, stage)
        return _symmetric(vech.astype(float), K.shape[1])


def _monomials(rows: Array) -> Array:
    """The paper's δ_v for each row v, so that δ_v·vech(P) = vᵀ·P·v."""
    i, j = np.triu_indices(rows.shape[1])
    return rows[:, i] * rows[:, j] * np.where(i == j, 1.0, 2.0)


def _symmetric(vech: Array, size: int) -> Array:
    i, j = np.triu_indices(size)
    matrices = np.empty((*vech.shape[:-1], size, size))
    matrices[..., i, j] = matrices[..., j, i] = vech
    return matrices
