"""From a record to a checked gain."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.learning.auto import design, evidence
from controller.learning.auto.ensemble import state_space_feedback
from controller.learning.auto.estimate import Estimate, estimate
from controller.learning.auto.judge import Judge, Verdict
from controller.learning.auto.numerics import guarded
from controller.learning.auto.samples import liveliest
from controller.learning.auto.search import HIGHEST_ORDER
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import BadInput, NeedMoreData
from protocol.gain import Gain, Predictor, plain

BACK_OFFS = (0.003, 0.03, 0.3, 3.0)


@dataclass(frozen=True, eq=False)
class Choice:
    K: Array
    back_off: float
    verdict: Verdict
    extra_cost: float  # as a share of the optimal gain's, on the fitted model


def learn(
    record: Record,
    Qy: Array | None = None,
    R: Array | None = None,
    *,
    period: float | None = None,
    holder: Gain | None = None,
    u0: Array | None = None,
    order: int | None = None,
    progress: Callable[[str], None] | None = None,
) -> Gain:
    """The gain u = u0 − K·η that minimises the mean of yᵀQy·y + uᵀRu, with its grade and evidence.

    Qy is p x p and R is m x m; each defaults to one over its channels' variances. `holder` is the
    controller that was in force during the record, `u0` the preferred operating input, and `order` the
    number of states besides dead time. Raises NeedMoreData or Refusal, with the reason and the remedy.
    """
    if order is not None and not 1 <= order <= HIGHEST_ORDER:
        raise BadInput(f"the order must be from 1 to {HIGHEST_ORDER}; found {order}")
    tell = progress or (lambda _: None)
    tell(f"regressing on {len(record):,} samples")
    judge = Judge(record, holder)
    with guarded():
        units, m = judge.units, record.u.shape[1]
        u_spread, y_spread = units.spread[:m], units.spread[m:]
        scaled_Qy = np.eye(len(y_spread)) if Qy is None else Qy * y_spread * y_spread[:, None]
        scaled_R = np.eye(m) if R is None else R * u_spread * u_spread[:, None]
        found = estimate(judge.scaled, judge.memory, order, tell)
        tell("checking the gain")
        choice = _choose_gain(judge, found, scaled_Qy, scaled_R)
        facts = {
            "method": "auto",
            "samples": len(record),
            "Qy": np.diag(y_spread**-2) if Qy is None else Qy,
            "R": np.diag(u_spread**-2) if R is None else R,
            **_facts(judge, found, choice),
            **evidence.costs(found, choice.K, scaled_Qy, scaled_R),
        }
        plant = found.model.plant()
        if holder:
            before = design.mean_cost(plant, found.innovation, units.feedback(holder), scaled_Qy, scaled_R)
            facts["cost_before"] = float(before)
        facts["response"] = evidence.response(found, units, len(record))
        preferred = None if u0 is None else (u0 - units.centre[:m]) / u_spread
        point = design.operating_point(found.model, judge.scaled, preferred)
        rest = units.centre + units.spread * point
        if u0 is not None and np.array_equal(point[:m], preferred):
            rest[:m] = u0
        C, innovation = plant.C * y_spread[:, None], found.measured * y_spread * y_spread[:, None]
        G2, K = np.hstack([plant.B, plant.L]) / units.spread, choice.K * u_spread[:, None]
    if not all(np.isfinite(part).all() for part in (G2, K, C, innovation, rest)):
        raise NeedMoreData("the gain does not fit in floating-point numbers. Record in less extreme units.")
    return Gain(
        plant.A - plant.L @ plant.C,
        G2,
        K,
        rest[:m],
        rest[m:],
        period,
        "firm" if choice.verdict.grade == "firm" else "provisional",
        Predictor(C, innovation, u_spread, y_spread),
        plain(facts),
    )


def _choose_gain(judge: Judge, found: Estimate, Qy: Array, R: Array) -> Choice:
    """The optimal gain if it passes the check, or else the least gentler one that does."""
    plant = found.model.plant()
    W = design.stage_cost(plant, Qy, R)
    straying = design.straying_cost(plant, liveliest(judge.scaled), W)
    noise = float((Qy * found.sensor_noise).sum())
    choices: list[Choice] = []
    for back_off in (0.0, *BACK_OFFS):
        K = design.optimal_gain(plant, W + back_off * straying)
        feedback = design.feedback_of(plant, K)
        cost = float(design.mean_cost(plant, found.innovation, feedback, Qy, R)) - noise
        if not choices:
            least = cost
        extra = cost / least - 1
        usable = [choice for choice in choices if choice.verdict.grade != "refused"]
        if usable and extra > usable[0].extra_cost + 0.01:
            break
        choices.append(Choice(K, back_off, judge.assess_feedback(state_space_feedback(*feedback)), extra))
        if choices[-1].verdict.grade == "firm":
            return choices[-1]
    for choice in choices:
        if choice.verdict.grade == "provisional":
            return choice
    raise NeedMoreData(
        f"no gain passes the check, not even a gentle one. For the optimal gain, {choices[0].verdict.reason}. "
        f"{_advice(judge)}"
    )


def _advice(judge: Judge) -> str:
    return (
        f"Record at least {2 * len(judge.scaled):,} samples, with a larger amplitude and some slow steps "
        "on every input, so that slow modes show."
    )


def _facts(judge: Judge, found: Estimate, choice: Choice) -> dict[str, Any]:
    exact = judge.memory.exact
    return {
        "order": found.model.order,
        "dead_time": found.model.delays,
        "noise_free": exact,
        "closed_loop": judge.closed_loop,
        "disturbance_assumed": found.disturbance_assumed,
        "held_out": evidence.held_out_fit(found, judge.scaled),
        "residuals": None if exact else evidence.residual_tests(found, judge.scaled),
        "margins": evidence.margins(found.model.plant(), choice.K),
        "back_off": choice.back_off,
        "back_off_cost": choice.extra_cost,
        "check": choice.verdict.evidence,
        "advice": None if choice.verdict.grade == "firm" else _advice(judge),
    }
