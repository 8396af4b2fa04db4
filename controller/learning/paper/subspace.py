"""The record in well-conditioned coordinates, on the subspace of η that it reached.

With several outputs, an order set too high or a plant at rest, η is linearly dependent. Every learner
therefore works on s = W·η, whose entries are independent and orthonormal over the record.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.learning.paper.filter_bank import FilterBank
from controller.learning.record import Record
from controller.linalg import spectral_radius
from protocol.arrays import Array

# A direction counts as reached when it stands this far above the rounding error of η.
_ABOVE_ROUNDING = 30.0
# What a simulated plant's own arithmetic may add, relative to its signals.
_PLANT_ROUNDING = 1e-12
# Squares of larger values overflow.
_LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class Transitions:
    """N steps (s, u) → s⁺ with output y. Each row is scaled as a whole, which no equation notices."""

    s: Array  # N x r
    u: Array  # N x m
    y: Array  # N x p
    s_next: Array  # N x r
    W: Array  # r x states: s = W·η
    V: Array  # states x r: η = V·s on the subspace
    weights: Array  # N, the scale of each row
    rounding: float  # the relative error that rounding alone may leave in a fit

    @property
    def z(self) -> Array:
        return np.hstack([self.s, self.u])

    @property
    def ran_away(self) -> bool:
        """Whether the signals have grown so far that further samples show nothing of the excitation."""
        return bool(self.weights[-1] < 1e-9)

    def aligned(self, A: Array, B: Array, order: int) -> "Transitions":
        """The same data, rotated so that the axes of s run from the easiest to steer to the hardest.

        An unstable mode fills the record yet may barely feel the input, so its gain is huge. On an axis
        of its own that costs no precision; spread over all of them it would drown the rest.
        """
        free = len(A) - order  # η_ε, which comes last, cannot be steered at all
        step = A[:free, :free] / max(1.0, spectral_radius(A))
        responses = [B[:free] * column_norms(self.u)]
        for _ in range(free):
            responses.append(step @ responses[-1])
        turn = np.eye(len(A))
        turn[:free, :free] = np.linalg.svd(np.hstack(responses), full_matrices=False)[0]
        return replace(self, s=self.s @ turn, s_next=self.s_next @ turn, W=turn.T @ self.W, V=self.V @ turn)


def usable_rows(record: Record) -> slice:
    """The longest unbroken stretch (the latest, of equals), up to where a runaway plant overflows."""
    rows = max(reversed(record.stretches()), key=lambda rows: rows.stop - rows.start, default=slice(0, 0))
    too_large = ~(np.abs(np.hstack([record.u[rows], record.y[rows]])) < _LARGEST).all(axis=1)
    return slice(rows.start, rows.start + int(too_large.argmax())) if too_large.any() else rows


def column_norms(columns: Array) -> Array:
    """The length of each column, with 1 for a column of zeros so that it can be divided by."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 0, norms, 1.0)


def row_weights(u: Array, y: Array, order: int) -> Array:
    """1 over how far the signals have grown since the excitation began.

    Rounding error grows with the signal, so in an unstable run the early rows are the precise ones.
    """
    envelope = np.maximum.accumulate(np.abs(np.hstack([u, y])))
    # An order's worth of rows covers any dead time; a second lets the response build.
    early = min(int(u.any(axis=1).argmax()) + 2 * order + 2, len(u) - 1)
    first_size = np.where(envelope[early] > 0, envelope[early], np.inf)
    return 1 / np.maximum(1.0, (envelope / first_size).max(axis=1))


def transitions(u: Array, y: Array, bank: FilterBank) -> Transitions:
    """Filter an unbroken record, and whiten η on the subspace that it spans.

    Off that subspace the data say nothing, so W is a choice. This one lets the least noise through
    when every channel carries white noise in proportion to its size. Of all the gains K_s·W that agree
    on the data, it therefore gives the one that costs least under such noise or an input disturbance.
    """
    n = bank.order
    weights = row_weights(u, y, n)
    channel_scale = column_norms(np.hstack([u, y]) * weights[:, None])
    per_noise = np.kron(np.diag(1 / channel_scale), _unit_noise_coordinates(bank, len(u)))

    eta = bank.run(u, y)
    eta_weights = np.append(weights, weights[-1])[:, None]
    weighted = eta * eta_weights
    own, from_eps, whiten_eps = _without_eps(weighted, n)
    _, sizes, directions = np.linalg.svd(own @ per_noise, full_matrices=False)
    candidates = per_noise @ directions.T

    # Filters differ by many powers of ten in how they round, so measure it: a scaled copy rounds otherwise.
    copy = replace(bank, eta0=bank.eta0 * np.pi).run(u * np.pi, y * np.pi) / np.pi
    measured = np.linalg.norm((_without_eps(copy * eta_weights, n)[0] - own) @ candidates, axis=0)
    rounding = _ABOVE_ROUNDING * measured + _PLANT_ROUNDING
    reached = sizes > rounding
    whiten_filters = candidates[:, reached] / sizes[reached]

    W = np.block(
        [
            [whiten_filters.T, -(from_eps @ whiten_filters).T],
            [np.zeros((n, own.shape[1])), whiten_eps.T],
        ]
    )
    s = eta @ W.T
    V = np.linalg.lstsq(weighted @ W.T, weighted, rcond=None)[0].T
    scale = weights[:, None]
    return Transitions(
        s[:-1] * scale, u * scale, y * scale, s[1:] * scale, W, V, weights, float(rounding.max())
    )


def _without_eps(eta: Array, n: int) -> tuple[Array, Array, Array]:
    """The filters less the part that η_ε explains, that part's coefficients, and what whitens η_ε."""
    filters, eps = eta[:, :-n], eta[:, -n:]
    scale = column_norms(eps)
    basis, factor = np.linalg.qr(eps / scale)
    whiten = np.linalg.inv(factor) / scale[:, None]
    explained = basis.T @ filters
    return filters - basis @ explained, whiten @ explained, whiten


def _unit_noise_coordinates(bank: FilterBank, samples: int) -> Array:
    """T such that one filter's state, as a row times T, has unit covariance under unit white noise."""
    n = bank.order
    response = [bank.G2[:n, 0]]
    while len(response) < samples and np.abs(response[-1]).max() > 1e-9:
        response.append(bank.G1[:n, :n] @ response[-1])
    return np.linalg.inv(np.linalg.qr(np.array(response), mode="r"))
