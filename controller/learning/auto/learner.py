"""From a record to a checked gain."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller.learning.auto import evidence
from controller.learning.auto.choice import Choice, choose_gain
from controller.learning.auto.estimate import estimates
from controller.learning.auto.loads import FedBackView
from controller.learning.auto.model import Model
from controller.learning.auto.plant_figures import plant_figures
from controller.learning.auto.search import HIGHEST_ORDER
from controller.learning.excitation import guarded
from controller.learning.record import Record
from controller.model.gain import Gain, observing
from protocol.arrays import Array, plain
from protocol.errors import BadInput, NeedMoreData
from protocol.roles import Roles

_IMMOVABLE = 1e10  # the weight of a measured load, against the largest of the others
_WARM_UP_DEGREE = 3  # of the polynomial in time that stands for it
_MOST_SPREAD = 10.0  # times the spread around that polynomial
_LEAST_SHARE = 0.1


class Learned(NamedTuple):
    gain: Gain
    expected_excess: float  # the share of its cost that more data can be expected to remove
    advice: str  # what to record next, if it is not firm


def learn(
    record: Record,
    Qy: Array | None = None,
    R: Array | None = None,
    *,
    experiment_controller: Gain | None = None,
    **options: Any,
) -> Gain:
    """`design`, for a record whose outputs are all held."""
    return design(FedBackView(record, Roles(), experiment_controller), Qy, R, **options).gain


def design(
    view: FedBackView,
    Qy: Array | None,
    R: Array | None,
    *,
    period: float | None = None,
    u0: Array | None = None,
    order: int | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Learned:
    """The gain u = u0 − K·η that minimises the mean of yᵀQy·y + uᵀRu, with its grade and evidence.

    Qy is p x p and R is m x m; each defaults to one over its channels' variances, less any warm-up.
    `u0` is the preferred operating input, and `order` the number of states besides dead time.

    Raises NeedMoreData, with the reason and the remedy.
    """
    if order is not None and not 1 <= order <= HIGHEST_ORDER:
        raise BadInput(f"the order must be from 1 to {HIGHEST_ORDER}; found {order}")
    judge, driven, kept = view.judge, view.inputs, np.ix_(view.roles.fed_back, view.roles.fed_back)
    scaling, m = judge.scaling, judge.scaling.inputs
    u_spread, y_spread = scaling.spread[:m], scaling.spread[m:]
    progress(f"fitting {len(judge.scaled):,} samples")
    with guarded():
        tighter = _share_without_warm_up(judge.scaled.y) ** -2
        on_y = np.diag(tighter) if Qy is None else Qy[kept] * y_spread * y_spread[:, None]
        on_u = np.eye(driven) if R is None else R * u_spread[:driven] * u_spread[:driven, None]
        on_u = block_diag(on_u, _IMMOVABLE * max(on_y.max(), on_u.max()) * np.eye(m - driven))
        choice = choose_gain(judge, estimates(judge, order, on_y, on_u), on_y, on_u)
        found, in_force, weight = (
            choice.estimate,
            view.experiment_controller,
            np.zeros((len(view.roles.names),) * 2),
        )
        weight[kept] = np.diag(tighter * y_spread**-2) if Qy is None else Qy[kept]
        costs, plant = evidence.costs(found, choice.K, on_y, on_u), found.used.model.plant()
        facts = _facts(view, choice) | costs._asdict()
        facts |= {"Qy": weight, "R": np.diag(u_spread[:driven] ** -2) if R is None else R}
        if in_force:
            facts["cost_before"] = found.cost(scaling.feedback(in_force), on_y, on_u)
        wanted = None if u0 is None else np.r_[u0, scaling.centre[driven:m]]
        preferred = None if wanted is None else (wanted - scaling.centre[:m]) / u_spread
        point = _operating_point(found.used.model, judge.scaled, preferred)
        rest = scaling.centre + scaling.spread * point
        if preferred is not None and np.array_equal(point[:m], preferred):
            rest[:m] = wanted
        C, innovation = plant.C * y_spread[:, None], found.used.innovation * y_spread * y_spread[:, None]
        G2, K = np.hstack([plant.B, plant.L]) / scaling.spread, choice.K * u_spread[:, None]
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
    gain = observing(gain, C, innovation, u_spread, y_spread, view.record.longest_holds())
    return Learned(view.outward(gain), costs.expected_excess, choice.verdict.advice)


def _operating_point(model: Model, record: Record, preferred: Array | None) -> Array:
    """An equilibrium col(u, y) of the model: at the preferred input, or else the nearest to the data."""
    m, p = len(model.delays), len(model.C)
    # At rest the prediction error is zero, which is p equations: balance·col(u, y) = offset.
    settled = model.C @ np.linalg.solve(np.eye(model.order) - model.G1, np.hstack([model.B, model.L]))
    balance = np.eye(p, m + p, m) - settled
    target = np.r_[np.zeros(m) if preferred is None else preferred, np.zeros(p)]
    miss = model.offset - balance @ target
    # A mode slower than the record acts as an integrator: it fixes the input and leaves the output free.
    integrates = np.abs(1 - np.linalg.eigvals(model.A)).min() * len(record) < 1
    if preferred is not None and not integrates:
        y = np.linalg.lstsq(balance[:, m:], miss)[0]
        low, high = record.y.min(axis=0), record.y.max(axis=0)
        if (np.abs(y - (low + high) / 2) < 1.5 * (high - low)).all():
            return np.r_[preferred, y]
    freedom = np.r_[np.full(m, 0.2), np.ones(p)]
    return target + freedom * np.linalg.lstsq(balance * freedom, miss)[0]


def _share_without_warm_up(y: Array) -> Array:
    """The share of each output's spread, which is 1 in `y`, that sets its default weight.

    A warm-up from cold is no measure of an acceptable error. Taken as one, it leaves the loop almost open.
    """
    time = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(y)), _WARM_UP_DEGREE)
    wander = (y - time @ np.linalg.lstsq(time, y, rcond=None)[0]).std(axis=0)
    return np.clip(_MOST_SPREAD * wander, _LEAST_SHARE, 1.0)


def _facts(view: FedBackView, choice: Choice) -> dict[str, Any]:
    judge, found, m = view.judge, choice.estimate, view.inputs
    scale = judge.scaling.spread[judge.scaling.inputs :, None] / judge.scaling.spread[:m]
    late, error, trained_error, repeat_error = found.held_out
    return {
        "method": "auto",
        "samples": len(judge.scaled),
        "order": found.used.model.order,
        "dead_time": found.used.model.delays[:m],
        "spikes": judge.cleaned.spikes,
        "reading_interval": judge.cleaned.intervals,
        "noise_free": judge.memory.exact,
        "closed_loop": judge.closed_loop,
        "feedback": judge.feedback,
        "dead_time_limit": judge.pattern and judge.pattern.delay * judge.cleaned.interval,
        "unresponsive": [view.roles.fed_back[j] + 1 for j in judge.unresponsive],
        "plant": plant_figures(found, scale),
        "response": evidence.response(found, scale),
        "disturbance_assumed": found.disturbance_assumed,
        "held_out": {
            "samples": len(late),
            "fit": 1 - error / late.y.std(axis=0),
            "repeat_fit": 1 - repeat_error / late.y.std(axis=0),
            "error_ratio": error / trained_error,
        },
        "margins": evidence.margins(found.used.model.plant(), choice.K),
        "back_off": choice.back_off,
        "back_off_cost": choice.extra_cost,
        "check": choice.shares,
        "advice": None if choice.verdict.grade == "firm" else choice.verdict.advice,
    }
