"""The learner's jobs: one look at the data so far, and the check of an operator's gain."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.design.setpoint import choose_integral_rate
from controller.learning import auto, paper
from controller.learning.excitation import excitation_rank
from controller.learning.firm import Verdict
from controller.learning.paper import RankStatus
from controller.learning.paper.subspace import usable_rows
from controller.learning.survey.brief import Stage
from controller.learning.survey.conclusion import retuned
from controller.learning.survey.history import chained, has_one_way_spares
from controller.learning.survey.stages import finish_early, next_stage
from controller.model.gain import Gain
from controller.runtime.ipc.jobs import (
    LEAST_NOISY_RECORD,
    WORTH_EXPLORING,
    Assess,
    FitResult,
    Learn,
    PlanStage,
    Tune,
)
from protocol.errors import NeedMoreData, Refusal, Unanswered

_GROWTH = 0.3


def fit(job: Learn, tell: Callable[[RankStatus], None]) -> FitResult:
    return _fit_auto(job, tell) if job.method == "auto" else _fit_paper(job, tell)


def survey(job: PlanStage | Tune) -> Stage | FitResult:
    try:
        if isinstance(job, Tune):
            return FitResult("tuned anew", retuned(job.gain, job.goal), firm=True)
        step = (finish_early if job.last_fit else next_stage)(job.record, job.brief, job.progress)
    except Refusal as error:
        return FitResult(str(error), unanswered=isinstance(error, Unanswered))
    if isinstance(step, Stage):
        return step
    assert step.learned_range is not None
    spans = ", ".join(f"{low:.4g} to {high:.4g}" for low, high in step.learned_range.T)
    return FitResult(f"learned a firm gain for {spans} from {len(job.record.u)} samples", step, firm=True)


def _fit_paper(job: Learn, tell: Callable[[RankStatus], None]) -> FitResult:
    assert job.bank
    status = paper.rank_status(job.record, job.bank)
    tell(status)
    # Look often enough to show progress. Once the rank is overdue, that would only burn the processor.
    more = max(min(status.more, 1 + status.needed // 8), (len(job.record) - status.needed) // 8)
    if not status.holds:
        return FitResult(status.message, more=more)
    Qy = np.eye(job.bank.outputs) if job.Qy is None else job.Qy
    R = np.eye(job.bank.inputs) if job.R is None else job.R
    try:
        gain = paper.learn(
            job.record, job.bank, Qy, R, job.method, start=job.experiment_controller, period=job.period
        )
    except NeedMoreData as error:
        return FitResult(str(error), more=more)
    except Refusal as error:
        return FitResult(str(error), start_is_unstable=isinstance(error, paper.UnstableStart))
    gain = replace(gain, roles=job.experiment_controller.roles)
    with suppress(Refusal):
        gain = _with_checked_integral(gain, _judge(job))
    message = f"learned by {job.method.upper()} from {len(job.record)} samples"
    return FitResult(message, gain, firm=True, eta_row=usable_rows(job.record).start)


def _fit_auto(job: Learn, tell: Callable[[RankStatus], None]) -> FitResult:
    rank, needed = excitation_rank(job.record)
    tell(RankStatus(rank, needed, rank >= needed))
    more = int(_GROWTH * len(job.record)) + 1
    # The learner's advice would mislead someone whose rig has only just begun to move.
    early = len(job.record) < LEAST_NOISY_RECORD and not job.last_fit
    R = job.R if job.speed == 1 else np.diag((job.speed * job.record.u.std(axis=0)) ** -2.0)
    try:
        judge = _judge(job)
        gain, excess, advice = auto.design(judge, job.Qy, R, period=job.period, u0=job.u0, order=job.order)
    except Refusal as error:
        return FitResult("collecting data: too few to tell yet" if early else str(error), more=more)
    if job.Qy is None and job.R is None:
        gain = replace(gain, speed=job.speed, Qy=None, R=None, evidence=gain.evidence | {"speed": job.speed})
    if gain.grade != "firm":
        advice = "Collecting data." if early else advice
        return FitResult(f"the gain is still provisional. {advice}", expected_excess=excess, more=more)
    # Among many looks at noisy data one may pass by luck, so two in a row must.
    confirmed = job.was_firm and len(job.record) >= LEAST_NOISY_RECORD
    settled = judge.memory.exact or (confirmed and excess < WORTH_EXPLORING)
    if settled or job.last_fit:
        gain = _chained(gain, job) or _with_checked_integral(gain, judge)
        return FitResult(f"learned a firm gain from {len(job.record)} samples", gain, True, excess)
    if excess < WORTH_EXPLORING:
        return FitResult("the gain is firm; confirming it on more data", None, True, excess, more)
    return FitResult(
        f"the gain is firm, and more data may take {excess:.1%} off its cost", None, True, excess, more
    )


def _chained(linear: Gain, job: Learn) -> Gain | None:
    if job.goal and job.goal.limits and has_one_way_spares(job.goal.limits):
        with suppress(Refusal):
            return chained(job.record, job.goal, job.period, linear.setpoint)
    return None


def _judge(job: Learn | Assess) -> auto.Judge:
    in_force = job.experiment_controller
    return auto.Judge(job.record, in_force, in_force.roles, stable=job.stable)


def _with_checked_integral(gain: Gain, judge: auto.Judge) -> Gain:
    """Settle now, while the data are at hand, how much integral action a later setpoint may bring."""
    rate = choose_integral_rate(gain, lambda candidate: judge.assess(candidate).grade == "firm")
    rate = rate or choose_integral_rate(gain, lambda candidate: judge.assess(candidate).grade != "refused")
    return replace(gain, integral_rate=rate)


class Assessor:
    """Keeps the judge of the newest record, since building one costs more than asking it."""

    def __init__(self) -> None:
        self._judges: dict[tuple[int, int], auto.Judge] = {}

    def assess(self, job: Assess) -> Verdict | Refusal:
        if job.key not in self._judges:
            try:
                self._judges = {job.key: _judge(job)}
            except Refusal as error:
                return Refusal(str(error))
        return self._judges[job.key].assess(job.gain)
