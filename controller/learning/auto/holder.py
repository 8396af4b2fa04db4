"""Where the recorded input came from: feedback on the outputs, and what was added to it."""

import numpy as np
from scipy import special

from controller.learning.auto.ensemble import Feedback, determinants
from controller.learning.auto.regression import Regression
from protocol.arrays import Array

SIGNIFICANCE = 1e-4


class InputLaw:
    """The regression of u(k) on the past and on y(k)."""

    def __init__(self, fit: Regression) -> None:
        self._terms, d, p = fit.terms, len(fit.terms), fit.outputs
        m = len(fit.factor) - d - p
        own = np.flatnonzero(fit.terms.channel < m)
        self._theta = np.linalg.solve(fit.factor[:-m, :-m], fit.factor[:-m, -m:])
        alone = np.linalg.qr(fit.factor[:, np.r_[own, d + p : d + p + m]], mode="r")
        # What is new in each input: given all that came before, and given the inputs' own past alone.
        self.news: Array = np.abs(np.diag(fit.factor)[-m:]) / np.sqrt(fit.rows)
        self.news_without_outputs: Array = np.abs(np.diag(alone)[-m:]) / np.sqrt(fit.rows)
        statistic = 2 * max(fit.freedom - p, 0) * np.log(self.news_without_outputs / self.news).sum()
        self.closed_loop = bool(special.chdtrc(m * (d + p - len(own)), statistic) < SIGNIFICANCE)

    def feedback(self) -> Feedback:
        terms, (past, present) = self._terms, np.split(self._theta, [len(self._terms)])
        p, m = present.shape
        by_channel = past[:, :, None] * (terms.channel[:, None] == np.arange(m + p))[:, None]

        def at(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            law = (terms.response(z).T @ by_channel.reshape(len(terms), -1)).reshape(len(z), m, m + p)
            own = np.eye(m) - law[..., :m]
            return np.linalg.solve(own, law[..., m:] + present.T), determinants(own)

        return at
