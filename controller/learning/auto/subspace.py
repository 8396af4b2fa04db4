"""First models of every order, from the long regression: the few directions of the past that predict."""

import numpy as np

from controller.learning.auto.model import Model, whitener, with_extra_drive
from controller.learning.record import Record
from controller.learning.regression import Terms, regress


class Subspace:
    """Predictor-based subspace identification, on a record whose inputs are already delayed."""

    def __init__(self, record: Record, delays: tuple[int, ...], window: int, *, exact: bool = False) -> None:
        m, p = record.u.shape[1], record.y.shape[1]
        self._delays = delays
        fit = regress(record, Terms.window([window] * (m + p)))
        d = len(fit.terms)
        self.innovation = fit.noise_root().T @ fit.noise_root()
        theta = fit.coefficients().T
        weighted = theta if exact else whitener(self.innovation) @ theta
        # Row block i holds what the past before k adds to the prediction of y(k + i).
        hankel = np.zeros((window, p, d))
        for ahead in range(window):
            hankel[ahead, :, : d - ahead * (m + p)] = weighted[:, ahead * (m + p) :]
        columns = fit.factor / np.sqrt(fit.rows)
        past, self._y, self._u = columns[:, :d], columns[:, d : d + p], columns[:, d + p :]
        left, self._strengths, _ = np.linalg.svd(hankel.reshape(-1, d) @ past.T, full_matrices=False)
        to_state = (left.T @ hankel.reshape(-1, d)).T / np.maximum(self._strengths, 1e-300)
        self._x = past @ to_state
        self._next = np.hstack([self._u, self._y, past[:, : d - m - p]]) @ to_state

    @property
    def highest_order(self) -> int:
        return max(1, int((self._strengths > 1e-13 * self._strengths[0]).sum()))

    def exact_model(self, order: int | None) -> Model:
        """The minimal model of noise-free data, where y(k) adds nothing to x(k) and u(k). L is 0."""
        least = max(10 * np.sqrt(np.trace(self.innovation)), 1e-9 * self._strengths[0])
        found = max(1, int((self._strengths > least).sum()))
        x = self._x[:, : (order := min(order or found, found))]
        A, B = np.hsplit(np.linalg.lstsq(np.hstack([x, self._u]), self._next[:, :order])[0].T, [order])
        C = np.linalg.lstsq(x, self._y)[0].T
        return Model(A, B, C, np.zeros_like(C.T), np.zeros(len(C)), self._delays)

    def model(self, order: int) -> Model:
        """The model on the `order` strongest directions. Its predictor is stable."""
        x, m = self._x[:, :order], len(self._delays)
        C = np.linalg.lstsq(x, self._y)[0].T
        causes = np.hstack([x, self._u, self._y - x @ C.T])
        A, B, L = np.split(np.linalg.lstsq(causes, self._next[:, :order], 1e-9)[0].T, [order, order + m], 1)
        model = Model(A, B, C, L, np.zeros(len(C)), self._delays)
        if model.predictor_radius > 0.9999:
            noise = np.linalg.inv(whitener(self.innovation))
            model = with_extra_drive(model, noise @ noise.T, 1e-4 * np.trace(noise @ noise.T) * np.eye(order))
        return model
