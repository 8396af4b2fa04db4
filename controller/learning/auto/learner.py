"""From a record to a checked gain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from controller.learning.auto import evidence, explored
from controller.learning.auto.choice import Choice, advice, choose_gain
from controller.learning.auto.estimate import estimates
from controller.learning.auto.judge import Judge
from controller.learning.auto.loads import FedBackView
from controller.learning.auto.numerics import guarded
from controller.learning.auto.plant_figures import plant_figures
from controller.learning.auto.search import HIGHEST_ORDER
from controller.learning.auto.slow_design import slow_estimate
from controller.learning.record import Record
from controller.model.gain import Gain, observing
from protocol.arrays import Array, plain
from protocol.errors import BadInput, NeedMoreData
from protocol.roles import Roles

_WARM_UP_DEGREE = 3  # of the polynomial in time that stands for it
_MOST_SPREAD = 10.0  # times the spread around that polynomial
_LEAST_SHARE = 0.1


def learn(
    record: Record,
    Qy: Array | None = None,
    R: Array | None = None,
    *,
    period: float | None = None,
    experiment_controller: Gain | None = None,
    u0: Array | None = None,
    order: int | None = None,
    stable: bool = False,
    open_loop: bool = False,
    roles: Roles | None = None,
    progress: Callable[[str], None] | None = None,
) -> Gain:
    """The gain u = u0 − K·η that minimises the mean of yᵀQy·y + uᵀRu, with its grade and evidence.

    Qy is p x p and R is m x m; each defaults to one over its channels' variances, less any warm-up.
    `experiment_controller` was in force during the record, `u0` is the preferred operating input, and
    `order` the number of states besides dead time. `stable` is the user's word that the plant does not run
    away by itself, so that a slow drift is a disturbance, and `open_loop` that no controller set the inputs.
    An angle in the record must be unwrapped.

    Raises NeedMoreData or Refusal, with the reason and the remedy.
    """
    if order is not None and not 1 <= order <= HIGHEST_ORDER:
        raise BadInput(f"the order must be from 1 to {HIGHEST_ORDER}; found {order}")
    tell = progress or (lambda _: None)
    tell(f"regressing on {len(record):,} samples")
    with guarded():
        view, driven = (
            FedBackView(record, roles or Roles(), experiment_controller, stable=stable, open_loop=open_loop),
            record.u.shape[1],
        )
        judge, record, experiment_controller = view.judge, view.record, view.experiment_controller
        units, m, kept = judge.units, record.u.shape[1], view.roles.fed_back
        u_spread, y_spread = units.spread[:m], units.spread[m:]
        Qy, u0 = (
            None if Qy is None else Qy[np.ix_(kept, kept)],
            None if u0 is None else np.r_[u0, units.centre[driven:m]],
        )
        tighter = _share_without_warm_up(judge.scaled.y) ** -2
        scaled_Qy = np.diag(tighter) if Qy is None else Qy * y_spread * y_spread[:, None]
        scaled_R = view.with_immovable_loads(
            np.eye(driven) if R is None else R * u_spread[:driven] * u_spread[:driven, None], scaled_Qy
        )
        candidates = estimates(judge.scaled, judge.memory, order, tell)
        if readings := judge.cleaned.readings:
            tell(f"fitting {len(judge.seen):,} readings")
            candidates = iter([slow_estimate(judge, readings, order, scaled_Qy, scaled_R)])
        choice = choose_gain(judge, candidates, scaled_Qy, scaled_R)
        found = choice.estimate
        facts: dict[str, Any] = {
            "method": "auto",
            "samples": len(record),
            "Qy": np.diag(tighter * y_spread**-2) if Qy is None else Qy,
            "R": np.diag(u_spread**-2) if R is None else R,
            **_facts(judge, choice),
            **evidence.costs(found, choice.K, scaled_Qy, scaled_R),
        }
        unsure = evidence.excess_from_runners_up(found, choice.K, scaled_Qy, scaled_R)
        facts["expected_excess"] = min(facts["expected_excess"] + unsure, 1.0)
        plant = found.model.plant()
        if experiment_controller:
            facts["cost_before"] = found.cost(units.feedback(experiment_controller), scaled_Qy, scaled_R)
        facts["response"] = evidence.response(found, units)
        preferred = None if u0 is None else (u0 - units.centre[:m]) / u_spread
        point = explored.operating_point(found.model, judge.scaled, preferred)
        rest = units.centre + units.spread * point
        if preferred is not None and np.array_equal(point[:m], preferred):
            rest[:m] = u0
        C, innovation = plant.C * y_spread[:, None], found.measured * y_spread * y_spread[:, None]
        G2, K = np.hstack([plant.B, plant.L]) / units.spread, choice.K * u_spread[:, None]
    if not all(np.isfinite(part).all() for part in (G2, K, C, innovation, rest)):
        raise NeedMoreData("the gain does not fit in floating-point numbers. Record in less extreme units.")
    gain = Gain(
        plant.A - plant.L @ plant.C,
        G2,
        K,
        rest[:m],
        rest[m:],
        period,
        "firm" if choice.verdict.grade == "firm" else "provisional",
        plain(facts),
    )
    return view.outward(observing(gain, C, innovation, u_spread, y_spread, record.longest_holds()))


def _share_without_warm_up(y: Array) -> Array:
    """The share of each output's spread, which is 1 in `y`, that sets its default weight.

    A warm-up from cold is no measure of an acceptable error. Taken as one, it leaves the loop almost open.
    """
    time = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(y)), _WARM_UP_DEGREE)
    wander = (y - time @ np.linalg.lstsq(time, y, rcond=None)[0]).std(axis=0)
    return np.clip(_MOST_SPREAD * wander, _LEAST_SHARE, 1.0)


def _facts(judge: Judge, choice: Choice) -> dict[str, Any]:
    found, exact = choice.estimate, judge.memory.exact
    readings = judge.cleaned.readings
    return {
        "order": found.model.order,
        "dead_time": found.model.delays,
        "spikes": judge.cleaned.spikes,
        "reading_interval": readings.intervals if readings else (1,) * len(found.model.C),
        "noise_free": exact,
        "closed_loop": judge.closed_loop,
        "feedback": judge.feedback,
        "dead_time_limit": judge.pattern and judge.pattern.delay * judge.cleaned.interval,
        "unresponsive": [j + 1 for j in judge.unresponsive],
        "plant": plant_figures(found, judge.scaled, judge.units),
        "disturbance_assumed": found.disturbance_assumed,
        "held_out": None if readings else evidence.held_out_fit(found, judge.scaled),
        "residuals": None if exact or readings else evidence.residual_tests(found, judge.scaled),
        "margins": evidence.margins(found.model.plant(), choice.K),
        "back_off": choice.back_off,
        "back_off_cost": choice.extra_cost,
        "check": choice.verdict.evidence,
        "advice": None if choice.verdict.grade == "firm" else advice(judge, found),
    }
