"""From a record to a checked gain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller.learning.auto.choice import Choice, choose_gain, costs
from controller.learning.auto.estimate import estimates
from controller.learning.auto.evidence import facts_of
from controller.learning.auto.judge import Judge
from controller.learning.auto.model import Model
from controller.learning.auto.per_output import per_output
from controller.learning.auto.search import HIGHEST_ORDER
from controller.learning.excitation import guarded
from controller.learning.left_out import AllOutputs
from controller.learning.record import Record
from controller.model.gain import Gain, Grade, observing
from protocol.arrays import Array, plain
from protocol.errors import BadInput, NeedMoreData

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
    return design(Judge(record, experiment_controller), Qy, R, **options).gain


def design(
    judge: Judge,
    Qy: Array | None,
    R: Array | None,
    *,
    period: float | None = None,
    u0: Array | None = None,
    order: int | None = None,
) -> Learned:
    """The gain u = u0 − K·η that minimises the mean of yᵀQy·y + uᵀRu, with its grade and evidence.

    Qy is p x p and R is m x m; each defaults to one over its channels' variances, less any warm-up.
    `u0` is the preferred operating input, and `order` the number of states besides dead time.

    Raises NeedMoreData, with the reason and the remedy.
    """
    if order is not None and not 1 <= order <= HIGHEST_ORDER:
        raise BadInput(f"the order must be from 1 to {HIGHEST_ORDER}; found {order}")
    m, kept = judge.inputs, np.ix_(judge.roles.fed_back, judge.roles.fed_back)
    u_spread, y_spread = judge.u_spread, judge.y_spread
    with guarded():
        tighter = _share_without_warm_up(judge.scaled.y) ** -2
        on_y = np.diag(tighter) if Qy is None else Qy[kept] * y_spread * y_spread[:, None]
        on_u = np.eye(m) if R is None else R * u_spread * u_spread[:, None]
        on_u = block_diag(on_u, _IMMOVABLE * max(on_y.max(), on_u.max()) * np.eye(len(judge.loads)))
        choice = choose_gain(judge, estimates(judge, order, on_y, on_u), on_y, on_u)
        gain = _assembled(judge, choice, u0)
        weight = np.zeros((gain.outputs, gain.outputs))
        weight[kept] = np.diag(tighter * y_spread**-2) if Qy is None else Qy[kept]
        facts = facts_of(judge, choice, gain) | costs(choice.estimate, choice.K, on_y, on_u)
        facts |= {"Qy": weight, "R": np.diag(u_spread**-2) if R is None else R}
        is_square = m == len(judge.roles.held) == len(judge.roles.fed_back) and not judge.loads
        if is_square and m * choice.estimate.used.model.order <= HIGHEST_ORDER:  # so it can adapt
            asked: dict[str, Any] = {} if Qy is None and R is None else {"Qy": weight[kept], "R": facts["R"]}
            assert gain.plant
            gain = replace(gain, surveyed=per_output(gain.plant, choice.estimate.treated), **asked)
        if in_force := judge.experiment_controller:
            before = judge.controller(in_force)
            facts["cost_before"] = choice.estimate.cost(before, on_y, on_u)
    gain = replace(gain, period=period, evidence=plain(facts))
    return Learned(gain, facts["expected_excess"], choice.verdict.advice)


def _assembled(judge: Judge, choice: Choice, u0: Array | None) -> Gain:
    """The gain and its plant in the rig's own channels and units. One more state keeps each load's value."""
    m, loads, centre, spread = judge.inputs, judge.loads, judge.centre, judge.spread
    model, outputs = choice.estimate.used.model, AllOutputs.of(judge.record.y, judge.roles)
    (A, B, C, L), K, wide = model.plant(), choice.K, outputs.with_fed_back
    u_spread, load_spread, y_spread = np.split(spread, [m, m + len(loads)])
    channels = [*range(m), *(m + j for j in loads + judge.roles.fed_back)]  # the judge's, in the rig's
    # Under u = −K·η − F·d, a steady load d leaves the held outputs where they are.
    moves = C[judge.roles.of(judge.roles.fed_back).held] @ np.linalg.solve(np.eye(len(A)) - A + B @ K, B)
    F = np.linalg.pinv(moves[:, :m]) @ moves[:, m:] / load_spread
    G2, rest = np.zeros((len(A) + len(loads), m + len(outputs.centre))), np.r_[np.zeros(m), outputs.centre]
    G2[: len(A), channels] = np.hstack([B, L]) / spread
    G2[len(A) :, m:] = np.eye(len(outputs.centre))[loads]
    preferred = None if u0 is None else np.r_[(u0 - centre[:m]) / u_spread, np.zeros(len(loads))]
    point = _operating_point(model, judge.scaled, preferred)
    rest[channels] = centre + spread * point
    if preferred is not None and np.array_equal(point[:m], preferred[:m]):
        rest[:m] = u0
    G1, K = np.pad(A - L @ C, (0, len(loads))), np.hstack([K[:m], F]) * u_spread[:, None]
    C = np.pad(wide(C.T * y_spread).T, ((0, 0), (0, len(loads))))
    innovation = wide(wide(choice.estimate.used.innovation * y_spread * y_spread[:, None]).T)
    if not all(np.isfinite(part).all() for part in (G2, K, C, innovation, rest)):
        raise NeedMoreData("the gain does not fit in floating-point numbers. Record in less extreme units.")
    grade: Grade = "firm" if choice.verdict.grade == "firm" else "provisional"
    gain = Gain(G1, G2, K, rest[:m], rest[m:], grade=grade, roles=judge.roles)
    holds = wide(judge.record.longest_holds()[judge.roles.fed_back])
    gain = observing(gain, C, innovation, u_spread, wide(y_spread, outputs.spread), holds)
    assert gain.plant
    delay, B = np.tile(model.delays[:m], (gain.outputs, 1)), model.B[:, :m] / u_spread
    return replace(gain, plant=replace(gain.plant, A=model.A, B=B, C=C[:, : model.order], delay=delay))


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
