"""The paper's internal model: one stable filter per input and per output, and the autonomous block η_ε."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.model.gain import MAX_STATES
from protocol.arrays import Array, brief, matrix, vector
from protocol.errors import BadInput

# Below this, η_ε is set to zero: it no longer informs anything, and denormal numbers are slow.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True, eq=False)
class FilterBank:
    """η⁺ = G1·η + G2·col(u, y) from η = eta0, with η = col(input filters, output filters, η_ε).

    Each of the m + p + 1 blocks has `order` states.
    """

    G1: Array
    G2: Array
    eta0: Array
    order: int
    inputs: int
    outputs: int

    def run(self, u: Array, y: Array) -> Array:
        """η at every row of u and y, and at the row after the last."""
        eta = np.vstack([self.eta0, np.hstack([u, y]) @ self.G2.T])
        negligible = _NEGLIGIBLE * np.abs(self.eta0).max()
        for k in range(1, len(eta)):
            eta[k] += self.G1 @ eta[k - 1]
            if k % 64 == 0 and np.abs(eta[k, -self.order :]).max() < negligible:
                eta[k, -self.order :] = 0.0
        return eta


def filter_bank(
    inputs: int,
    outputs: int,
    *,
    order: int | None = None,
    poles: Any = None,
    A_eps: Any = None,
    eta_eps0: Any = None,
) -> FilterBank:
    """The internal model for a plant of at most `order` states.

    Each filter is the companion form of Λ(z) = Π(z − pole). `A_eps` must have the same poles, and
    defaults to that companion matrix. `eta_eps0` must excite each of its modes.
    """
    if not (order or poles):
        raise BadInput("the internal model needs `order` (the plant's number of states) or `poles`")
    order, blocks = order or len(poles), inputs + outputs + 1
    if order * blocks > MAX_STATES:
        raise BadInput(
            f"order {order} gives the internal model {order * blocks} states, and the limit is "
            f"{MAX_STATES}. Use an order of at most {MAX_STATES // blocks}."
        )
    poles = vector("poles", poles) if poles else default_poles(order)
    if len(poles) != order:
        raise BadInput(f"order is {order}, but there are {len(poles)} poles. Give only one of the two.")
    if np.abs(poles).max() >= 1:
        raise BadInput(f"poles must lie strictly between -1 and 1; found {brief(poles.tolist())}")

    coefficients = np.poly(poles)
    companion = np.eye(order, k=1)
    companion[-1] = -coefficients[:0:-1]
    b = np.eye(order)[:, -1:]
    A_eps = companion if A_eps is None else _checked_A_eps(A_eps, poles)
    if eta_eps0 is None:
        # From b the companion form reaches every mode, whatever the poles.
        eta_eps0 = b[:, 0] if A_eps is companion else _exciting_start(A_eps)
    else:
        eta_eps0 = _checked_start(A_eps, eta_eps0)

    G1 = np.kron(np.eye(blocks), companion) + 0.0
    G1[-order:, -order:] = A_eps
    G2 = np.kron(np.eye(blocks, blocks - 1), b).astype(float)
    eta0 = np.concatenate([np.zeros(len(G1) - order), eta_eps0])
    return FilterBank(G1, G2, eta0, order, inputs, outputs)


def default_poles(order: int) -> Array:
    """Distinct poles around 0.5: a disturbance is soon forgotten, without a deadbeat observer's gain.

    Above order 5 they move towards 0, since the companion form's condition number would grow as 3ⁿ.
    """
    return (0.3 + 0.4 * (np.arange(order) + 0.5) / order) * min(1.0, 5 / order)


def _checked_A_eps(value: Any, poles: Array) -> Array:
    A_eps = matrix("A_eps", value, len(poles), len(poles))
    wanted = np.poly(poles)
    with np.errstate(all="ignore"):
        mismatch = np.abs(np.poly(A_eps) - wanted).max()
    if not mismatch <= 1e-12 * np.abs(wanted).max():
        found = ", ".join(f"{np.real_if_close(value):.8g}" for value in np.sort(np.linalg.eigvals(A_eps)))
        raise BadInput(
            f"A_eps must have exactly the filter's poles {brief(poles.tolist())} as its eigenvalues; found "
            f"{found}. Leave it out, or make it triangular with the poles on its diagonal."
        )
    return A_eps


def _reach(A_eps: Array, start: Array) -> float:
    """How well η_ε spans its space from `start`: 0 if it misses a mode, and at most 1."""
    rows = [start / (np.abs(start).max() or 1.0)]
    with np.errstate(all="ignore"):
        for _ in range(8 * len(start)):
            rows.append(A_eps @ rows[-1])
        path = np.array(rows) / np.abs(rows).max(axis=0)
    return float(1 / np.linalg.cond(path)) if np.isfinite(path).all() else 0.0


def _exciting_start(A_eps: Array) -> Array:
    n = len(A_eps)
    candidates = [np.eye(n)[-1], np.ones(n), *np.random.default_rng(0).normal(size=(8, n))]
    best = max(candidates, key=lambda start: _reach(A_eps, start))
    if _reach(A_eps, best) < 1e-10:
        raise BadInput(
            "no eta_eps0 can excite every mode of this A_eps, as when it is diagonal with a repeated pole. "
            "Leave A_eps out, or use distinct poles."
        )
    return best


def _checked_start(A_eps: Array, value: Any) -> Array:
    start = vector("eta_eps0", value, len(A_eps))
    if _reach(A_eps, start) < 1e-10:
        working = _exciting_start(A_eps).round(2).tolist()
        raise BadInput(
            f"eta_eps0 = {brief(start.tolist())} does not excite every mode of A_eps, so it cannot stand "
            f"for the plant's initial state. Leave it out, or try {brief(working)}."
        )
    return start
