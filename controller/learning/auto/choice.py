"""Which gain to hand over: the optimal one if it is firm, or else the nearest one that is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from controller.design import lq
from controller.learning.auto import evidence, explored
from controller.learning.auto.estimate import Estimate
from controller.learning.auto.judge import SHORT_RECORD, USUAL_SHARE, Judge, Verdict
from controller.learning.auto.samples import liveliest
from protocol.arrays import Array
from protocol.errors import NeedMoreData

BACK_OFFS = (0.0003, 0.003, 0.03, 0.3, 3.0)
# The extra cost worth paying to make a provisional gain firm: this many times the expected excess, since
# an unsure optimum is little loss, and within these bounds.
DOUBT_FACTOR = 10.0
AFFORDABLE = (0.015, 0.3)


@dataclass(frozen=True, eq=False)
class Choice:
    estimate: Estimate
    K: Array
    verdict: Verdict
    back_off: float = 0.0
    extra_cost: float = 0.0  # as a share of the optimal gain's, on the fitted model


def choose_gain(judge: Judge, estimates: Iterator[Estimate], Qy: Array, R: Array) -> Choice:
    """Try each estimate's optimal gain, then gentler ones. Raises NeedMoreData if all are refused."""
    tried: list[Choice] = []
    for estimate in estimates:
        plant = estimate.model.plant()
        K = lq.optimal_gain(plant, lq.stage_cost(plant, Qy, R))
        # Among several tries one may pass by luck, so only the first gets any lenience.
        verdict = _assess(judge, estimate, K, USUAL_SHARE if tried else 0.0)
        tried.append(Choice(estimate, K, verdict))
        if verdict.grade == "firm":
            return tried[-1]
    choice = _back_off(judge, tried[0], Qy, R)
    for candidate in (choice, *tried):
        if candidate.verdict.grade != "refused":
            return candidate
    verdict = tried[0].verdict
    remedy = advice(judge, tried[0].estimate)
    if verdict.evidence["plain_share"] < 1 - USUAL_SHARE:
        remedy = (
            "So the best low-order model is at odds with the data, as when the plant is nonlinear or of very "
            "high order, or the inputs are too smooth. Record near one operating point, with a fast random "
            "signal on every input."
        )
    raise NeedMoreData(
        f"no gain passes the check, not even a gentle one. With the optimal gain {verdict.reason}. {remedy}"
    )


def _assess(judge: Judge, estimate: Estimate, K: Array, least: float) -> Verdict:
    plant = estimate.model.plant()
    feedback = lq.feedback_of(plant, K)
    verdict = judge.assess_scaled(feedback, plant.A, least)
    if not estimate.held:
        return verdict
    # The judge takes every sensor to be as slow as the slowest. Only the fitted model tells them apart.
    if np.isinf(estimate.cost(feedback, np.eye(len(plant.C)), np.eye(len(K)))):
        return replace(verdict, grade="refused", reason="the loop would be unstable between the readings")
    if (verdict.grade == "refused" and judge.cleaned.mixed) or (
        verdict.grade == "firm" and not estimate.complete
    ):
        return replace(verdict, grade="provisional")
    return verdict


def _back_off(judge: Judge, optimal: Choice, Qy: Array, R: Array) -> Choice:
    """Charge more and more for leaving the recorded data, until the gain is firm or too dear."""
    estimate, plant = optimal.estimate, optimal.estimate.model.plant()

    def avoidable_cost(K: Array) -> Array:
        cost = lq.mean_cost(plant, estimate.innovation, lq.feedback_of(plant, K), Qy, R)
        return cost - (Qy * estimate.sensor_noise).sum()

    doubt = evidence.costs(estimate, optimal.K, Qy, R)["expected_excess"]
    affordable, least = np.clip(DOUBT_FACTOR * doubt, *AFFORDABLE), avoidable_cost(optimal.K)
    W = lq.stage_cost(plant, Qy, R)
    straying = explored.straying_cost(plant, liveliest(judge.scaled), W)
    best = optimal
    for back_off in BACK_OFFS:
        K = lq.optimal_gain(plant, W + back_off * straying)
        extra = float(avoidable_cost(K) / least - 1)
        if best.verdict.grade == "provisional" and not extra < best.extra_cost + affordable:
            break
        verdict = _assess(judge, estimate, K, USUAL_SHARE)
        if verdict.grade == "firm":
            return Choice(estimate, K, verdict, back_off, extra)
        if verdict.grade == "provisional" and best.verdict.grade == "refused":
            best = Choice(estimate, K, verdict, back_off, extra)
    return best


def advice(judge: Judge, estimate: Estimate) -> str:
    """What to record next, for a gain that is not firm."""
    if judge.start_differs:
        return (
            "The start of this record disagrees with the rest, as when the dead time outlasts a step of the "
            "inputs' pattern. Hold each level several times as long, or use random steps."
        )
    if judge.halves_differ:
        return (
            "The halves of this record disagree, as when a plant is nonlinear or has changed. Record again, "
            "for longer, near one operating point and with a random signal on every input."
        )
    if not estimate.complete:
        return (
            "The plant moves between its sensor's readings in a way that they cannot show. Read the sensor "
            f"more often, or make the period {judge.cleaned.interval} times as long."
        )
    if judge.cleaned.mixed:
        return (
            "The check sees the plant only when its slowest sensor is read, so it cannot vouch for a gain "
            "that needs a faster one. Leave the slow output out, read it more often, or record for longer."
        )
    wanted = max(
        2 * len(judge.scaled), SHORT_RECORD * judge.cleaned.interval if judge.cleaned.readings else 0
    )
    return (
        f"Record at least {wanted:,} samples, with a larger amplitude and with slow steps "
        "added to every input, so that slow modes show."
    )
