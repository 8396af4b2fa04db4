"""The models that a long regression cannot rule out, and which of them a controller stabilises."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from controller.learning.regression import Regression
from controller.linalg import free_response, frequency_response
from protocol.arrays import Array

DRAWS = 400
_LOW_FREQUENCIES = np.r_[0, np.geomspace(1e-5, 0.1, 36, endpoint=False)]


# A controller at the points z: its response from y to u, as points x m x p, and its characteristic
# polynomial in 1/z, of which only the phase matters.
Feedback = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def state_space_feedback(A: Array, B: Array, C: Array, interval: int) -> Feedback:
    """From each reading, which it is fed for `interval` samples, to its mean input over them."""
    n, p = B.shape
    step = np.block([[A, B], [np.zeros((p, n)), np.eye(p)]])
    C, D = np.hsplit(free_response(step, np.pad(C, ((0, 0), (0, p))), interval).mean(axis=0), [n])
    A, B = np.hsplit(np.linalg.matrix_power(step, interval)[:n], [n])
    poles = np.linalg.eigvals(A)
    return lambda z: (
        frequency_response(A, B, C, z) + D,
        np.exp(1j * np.angle(1 - poles / z[:, None]).sum(axis=1)),
    )


def _determinants(M: np.ndarray) -> np.ndarray:
    if M.shape[-1] == 1:
        return M[..., 0, 0]
    if M.shape[-1] == 2:
        return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]
    return np.linalg.det(M)


class Ensemble:
    """Draws from the posterior of y(k) = θᵀ·terms(k) + e(k). The first is the best fit."""

    def __init__(self, fit: Regression, draws: int = DRAWS) -> None:
        self.terms, d, p = fit.terms, len(fit.terms), fit.outputs
        rng = np.random.default_rng(0)
        errors = rng.standard_normal((d, draws, p)) @ fit.noise_root()
        errors *= np.sqrt(fit.freedom / rng.chisquare(fit.freedom, (draws, 1)))  # the noise is estimated too
        errors[:, 0] = 0
        shifts = linalg.solve_triangular(fit.factor[:d, :d], errors.reshape(d, -1)).reshape(d, draws, p)
        self.theta = (fit.coefficients()[:, None] + shifts).transpose(1, 2, 0).copy()  # draws x p x terms

    def _close_loop(self, feedback: Feedback, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(what each term makes of y in the loop, as terms x points x p; the controller's polynomial)."""
        p = self.theta.shape[1]
        response, own = feedback(z)
        channels = np.concatenate([response, np.broadcast_to(np.eye(p), (len(z), p, p))], axis=1)
        return self.terms.response(z)[:, :, None] * channels.transpose(1, 0, 2)[self.terms.channel], own

    def stabilised_by(self, feedback: Feedback, radius: float = 1 + 1e-7) -> np.ndarray:
        """For each model, whether every pole of its loop lies within `radius`.

        By the argument principle that holds when the characteristic function does not wind round 0. The
        grid is halved wherever the phase moves fast on the first few models.
        """
        grid = np.r_[_LOW_FREQUENCIES, np.linspace(0.1, np.pi, max(100, 4 * self.terms.lag.max()))]
        seen, own = self._close_loop(feedback, radius * np.exp(1j * grid))
        for _ in range(8):
            fast = np.flatnonzero((np.abs(_turns(self.theta[:3], seen, own)) > 0.7).any(axis=0))[:200]
            if not len(fast):
                break
            middle = (grid[fast] + grid[fast + 1]) / 2
            more_seen, more_own = self._close_loop(feedback, radius * np.exp(1j * middle))
            grid, own = np.insert(grid, fast + 1, middle), np.insert(own, fast + 1, more_own)
            seen = np.insert(seen, fast + 1, more_seen, axis=1)
        step = max(1, 2**15 // (len(grid) * seen.shape[2] ** 2))  # small enough to stay in the cache
        parts = (self.theta[start : start + step] for start in range(0, len(self.theta), step))
        return np.abs(np.concatenate([_turns(part, seen, own).sum(axis=1) for part in parts])) < np.pi / 2


def _turns(theta: Array, seen: np.ndarray, own: np.ndarray) -> Array:
    """The phase steps of det(I − θᵀ·seen)·own. Its zeros are the loop's poles; its own poles are stable."""
    count, p, d = theta.shape
    flat = np.ascontiguousarray(seen).reshape(d, -1).view(float)
    loop = (theta.reshape(-1, d) @ flat).view(complex).reshape(count, p, len(own), p).transpose(0, 2, 1, 3)
    for output in range(p):
        loop[..., output, output] -= 1
    values = _determinants(loop) * own
    return np.angle(values[:, 1:] * values[:, :-1].conj())
