"""Where the recorded input came from: feedback on the outputs, or a signal of its own."""

import numpy as np
from scipy import special

from controller.learning.auto.regression import Regression, Terms, regress
from controller.learning.record import Record
from protocol.arrays import Array

STILL = 1e-3  # of an input's spread


def input_news(fit: Regression) -> tuple[Array, Array]:
    """The spread of what is new in each u(k): given the past and y(k), and given past inputs alone."""
    now = len(fit.terms) + fit.outputs
    m = len(fit.factor) - now
    alone = np.linalg.qr(fit.factor[:, np.r_[np.flatnonzero(fit.terms.channel < m), now : now + m]], mode="r")
    return np.abs(np.diag(fit.factor)[-m:]) / np.sqrt(fit.rows), np.abs(np.diag(alone)[-m:]) / np.sqrt(
        fit.rows
    )


def p_value_of_no_feedback(fit: Regression, driven: int, same_row: bool = True) -> float:
    """Granger's test that the outputs add nothing to the driven inputs' past. It misses gentle feedback.

    Without `same_row`, only the outputs before u(k) count.
    """
    news, alone = input_news(fit)
    if not same_row:
        rest = fit.factor[len(fit.terms) :, -fit.inputs :]
        news = np.abs(np.diag(np.linalg.qr(rest, mode="r"))) / np.sqrt(fit.rows)
    extra = (fit.terms.channel >= len(news)).sum() + fit.outputs * same_row
    statistic = 2 * max(fit.freedom - fit.outputs, 0) * np.log(alone / news)[:driven].sum()
    return float(special.chdtrc(driven * extra, statistic))


def moves_in_steps(u: Array) -> bool:
    """Whether every input mostly stays where it is, which under linear feedback it does not.

    The outputs of a lagging plant tell how long ago it stepped, so a steady beat passes for feedback.
    """
    return bool(((np.abs(np.diff(u, axis=0)) < STILL * u.std(axis=0)).mean(axis=0) > 0.5).all())


def may_be_feedback(record: Record) -> bool:
    """Whether the input fails the test that u(k) depends on u(k − 1) alone, as noise and random steps do.

    Even gentle feedback fails it, since it reshapes the input's spectrum. So do some open-loop signals.
    """
    m, p = record.u.shape[1], record.y.shape[1]
    fit = regress(record, Terms.window([1] * m + [2] * p, (0.9,)))
    d = len(fit.terms)

    def misfit(terms: int) -> float:
        return float(np.linalg.slogdet(fit.factor[terms:, -m:].T @ fit.factor[terms:, -m:])[1])

    p_value = special.chdtrc(m * (d - m), max(fit.freedom, 0) * max(misfit(m) - misfit(d), 0))
    # A short record shows feedback only faintly, so there a hint is enough.
    return bool(p_value < np.clip(0.1 * (200 / len(record)) ** 2, 0.001, 0.5))
