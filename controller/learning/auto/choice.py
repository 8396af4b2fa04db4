"""Which gain to hand over: the optimal one if it is firm, or else the nearest one that is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.design import lq
from controller.design.closed_loop import PlantModel
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.judge import Judge
from controller.learning.auto.refine import SHRINK
from controller.learning.firm import FIRM_SHARE, Verdict
from controller.linalg import propagate, riccati
from protocol.arrays import Array
from protocol.errors import NeedMoreData

BACK_OFFS = (0.0003, 0.003, 0.03, 0.3, 3.0)
# The extra cost worth paying to make a provisional gain firm: this many times the expected excess, since
# an unsure optimum is little loss, and within these bounds.
DOUBT_FACTOR = 10.0
AFFORDABLE = (0.015, 0.3)
HEAVY_TAILS = 1.5  # a margin, since the Gaussian posterior has lighter tails than the real error
_AT_ODDS = (
    "So the best low-order model is at odds with the data, as when the plant is nonlinear or of very high "
    "order, or the inputs are too smooth. Record near one operating point, with a fast random signal on "
    "every input."
)
_MIXED = (
    "The check sees the plant only when its slowest sensor is read, so it cannot vouch for a gain that "
    "needs a faster one. Leave the slow output out, read it more often, or record for longer."
)


@dataclass(frozen=True, eq=False)
class Choice:
    estimate: Estimate
    K: Array
    verdict: Verdict
    shares: dict[str, float]
    back_off: float = 0.0
    extra_cost: float = 0.0  # as a share of the optimal gain's, on the fitted model


def choose_gain(judge: Judge, estimates: Iterator[Estimate], Qy: Array, R: Array) -> Choice:
    """Try each estimate's optimal gain, then gentler ones. Raises NeedMoreData if all are refused."""
    tried: list[Choice] = []
    for estimate in estimates:
        plant = estimate.used.model.plant()
        K = lq.optimal_gain(plant, lq.stage_cost(plant, Qy, R))
        # Among several tries one may pass by luck, so only the first gets any lenience.
        tried.append(_assessed(judge, estimate, K, FIRM_SHARE if tried else 0.0))
        if tried[-1].verdict.grade == "firm":
            return tried[-1]
    for choice in (_backed_off(judge, tried[0], Qy, R), *tried):
        if choice.verdict.grade != "refused":
            return choice
    verdict, at_odds = tried[0].verdict, tried[0].shares["plain_share"] < 1 - FIRM_SHARE
    raise NeedMoreData(
        f"no gain passes the check, not even a gentle one. With the optimal gain {verdict.reason}. "
        + (_AT_ODDS if at_odds else verdict.advice)
    )


def _assessed(judge: Judge, estimate: Estimate, K: Array, least: float) -> Choice:
    plant, (_, error, _, repeat_error) = estimate.used.model.plant(), estimate.held_out
    feedback = lq.feedback_of(plant, K)
    errors = np.delete(error, judge.unresponsive), np.delete(repeat_error, judge.unresponsive)
    verdict, shares = judge.check(feedback, plant.A, least, errors, estimate.doubts)
    # The judge takes every sensor to be as slow as the slowest. Only the fitted model tells them apart.
    if estimate.held_cost and np.isinf(estimate.cost(feedback, np.eye(len(plant.C)), np.eye(len(K)))):
        verdict = replace(verdict, grade="refused", reason="the loop would be unstable between the readings")
    elif verdict.grade == "refused" and len(set(judge.cleaned.intervals)) > 1:
        verdict = replace(verdict, grade="provisional", advice=_MIXED)
    return Choice(estimate, K, verdict, shares)


def _backed_off(judge: Judge, optimal: Choice, Qy: Array, R: Array) -> Choice:
    """Charge more and more for leaving the recorded data, until the gain is firm or too dear."""
    estimate, plant, record = optimal.estimate, optimal.estimate.used.model.plant(), judge.scaled.liveliest()

    def avoidable_cost(K: Array) -> Array:
        cost = lq.mean_cost(plant, estimate.innovation, lq.feedback_of(plant, K), Qy, R)
        return cost - (Qy * estimate.sensor_noise).sum()

    affordable = np.clip(DOUBT_FACTOR * costs(estimate, optimal.K, Qy, R)["expected_excess"], *AFFORDABLE)
    W, best, least = lq.stage_cost(plant, Qy, R), optimal, avoidable_cost(optimal.K)
    # Σ⁻¹ for the recorded covariance Σ of col(η, u), scaled so that the record costs as much by it as by W.
    eta = propagate((plant.A - plant.L @ plant.C).T, record.u @ plant.B.T + record.y @ plant.L.T)
    covariance = np.cov(np.hstack([eta, record.u])[len(record) // 20 :].T)
    covariance += np.diag(1e-9 * np.diag(covariance) + 1e-14)
    straying = np.linalg.inv(covariance) * np.trace(W @ covariance) / len(W)
    for back_off in BACK_OFFS:
        K = lq.optimal_gain(plant, W + back_off * straying)
        extra = float(avoidable_cost(K) / least - 1)
        if best.verdict.grade == "provisional" and not extra < best.extra_cost + affordable:
            break
        gentler = replace(_assessed(judge, estimate, K, FIRM_SHARE), back_off=back_off, extra_cost=extra)
        if gentler.verdict.grade == "firm":
            return gentler
        if gentler.verdict.grade == "provisional" and best.verdict.grade == "refused":
            best = gentler
    return best


def costs(estimate: Estimate, K: Array, Qy: Array, R: Array) -> dict[str, float]:
    """The predicted mean cost of a sample, its 10 to 90 % range, and the excess.

    That is the mean, over the posterior, of how much more this gain costs than each model's own optimal one.
    The sensors' own noise, which no gain can change, is left out of that ratio.
    """
    plants = [model.plant() for model in estimate.treated]
    feedback, innovation = lq.feedback_of(plants[0], K), estimate.innovation
    cost, spread, expected = estimate.cost(feedback, Qy, R), 1.0, 0.0
    if estimate.draws:
        A, B, C, L = stack = PlantModel(*map(np.array, zip(*plants, strict=True)))
        ours, P = lq.mean_cost(stack, innovation, feedback, Qy, R), riccati(A, B, C.mT @ Qy @ C, R)[1]
        least = (P * (L @ innovation @ L.mT)).sum(axis=(-1, -2)) + (Qy * innovation).sum()
        excess = (ours - least) / (least - (Qy * estimate.sensor_noise).sum())
        expected = max(excess[0], 0) + HEAVY_TAILS * max(excess[1:].mean() - excess[0], 0) / SHRINK**2
        slope = np.log(ours[1::2] / ours[2::2]) / (2 * SHRINK)
        spread = np.exp(1.28 * np.sqrt(np.mean(slope**2) + 2 / len(estimate.rows)))
    return {
        "cost": cost,
        "cost_low": cost / spread,
        "cost_high": cost * spread * (1 + expected),
        "expected_excess": float(expected) if expected < 1 else 1.0,
    }
