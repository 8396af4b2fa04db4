"""Between the running experiment and the learner: asking for a fit when one is due, and acting on it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from controller.core.guard.dose import DOSE
from controller.design.closed_loop import has_feedback
from controller.design.setpoint import with_setpoint
from controller.learning.paper import RankStatus
from controller.learning.record import Record
from controller.learning.silence import silent_output
from controller.learning.survey.brief import Stage
from controller.model.gain import Gain, shifted
from controller.runtime.ipc.jobs import Failed, FitResult, Job, Learn
from controller.runtime.supervisor.exploring.experiment import Experiment
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.exploring.survey import Survey
from controller.runtime.supervisor.modes import news
from controller.runtime.supervisor.modes.decision import Origin
from controller.runtime.supervisor.rig_setup import goal_of
from controller.runtime.supervisor.run import Run
from controller.runtime.supervisor.tasks import Tasks, next_turn
from protocol.errors import Refusal

_LEARNER_TRIES = 3
_LAST_LOOK = 0.75  # of the dose: by the learner's next look it would be spent
_LATEST_SAMPLES = 10  # whose mean is where the plant is


class Fitting:
    def __init__(self, run: Run, learner: LearnerHandle) -> None:
        self._run, self.learner = run, learner
        self._finished: Experiment | None = None
        self._latest: Experiment | None = None
        self._looking: Experiment | None = None

    @property
    def recorded(self) -> Experiment | None:
        """The record that an operator's gain is checked on: the latest whole one, or else what there is."""
        experiment = self._finished or self._run.experiment or self._latest
        if isinstance(experiment, Survey):  # whose model stands in for it
            return None
        return experiment if experiment and experiment.samples else None

    def forget(self) -> None:
        self._finished = self._latest = None

    async def keep_fitting(self, tasks: Tasks) -> None:
        """Each look is a task of its own, so that a new exploration never waits for an old one's."""
        while True:
            await next_turn()
            if (experiment := self._run.exploring) and experiment.due and experiment is not self._looking:
                self._latest = self._looking = experiment
                tasks.start(self._look(experiment))

    async def _look(self, experiment: Experiment) -> None:
        if result := await (
            self._plan(experiment) if isinstance(experiment, Survey) else self._fit(experiment)
        ):
            self._finish(experiment, result)
        if self._looking is experiment:
            self._looking = None

    async def _ask(self, job: Job, *on_rank: Callable[[RankStatus], object]) -> Any:
        answer = await self.learner.ask(job, *on_rank)
        return replace(answer, message=self._run.channels.names.put_into(answer.message))

    async def _plan(self, survey: Survey) -> FitResult | None:
        """Start the next stage, or return what ends the survey."""
        job, ended = survey.begin_planning(), survey.ended
        answer: Stage | FitResult = await self._ask(job)
        if survey is not self._run.exploring or survey.ended != ended:  # it has tripped meanwhile
            return None
        if isinstance(answer, Stage):
            try:
                if not survey.has_outrun(answer):
                    survey.begin_stage(answer, self._run.handle(news.next_stage, answer))
                    self._run.journal.learning(survey)
                return None
            except Refusal as refusal:  # most likely a trip, whose news is on its way
                answer = Failed(str(refusal))
        if isinstance(answer, Failed):
            survey.failures += 1
            return answer if survey.failures >= _LEARNER_TRIES else None
        if job.last_fit and not answer.gain:
            return replace(answer, message=f"learning.budget is spent, and {answer.message}")
        return answer

    async def _fit(self, experiment: Experiment) -> FitResult | None:
        """One look at the data so far. Returns what ends the experiment, if anything does."""
        record = experiment.begin_fit()
        if problem := self._unanswered(experiment, record):
            return FitResult(problem, unanswered=True)
        job = self.job_for(experiment, record, last_fit=len(record) >= experiment.budget)
        answer: FitResult = await self._ask(job, partial(self._ranked, experiment))
        if experiment is not self._run.exploring:
            return None
        experiment.failures = experiment.failures + 1 if isinstance(answer, Failed) else 0
        if 0 < experiment.failures < _LEARNER_TRIES:
            experiment.next_fit = min(experiment.fitted_at * 5 // 4, experiment.budget)
        elif experiment.end_fit(answer):
            self._run.journal.learning(experiment)
        else:
            return answer
        self._run.handle(news.progress, rank_holds=False)
        return None

    def _ranked(self, experiment: Experiment, rank: RankStatus) -> None:
        if experiment is self._run.exploring:
            experiment.rank = rank
            self._run.handle(news.progress, rank.holds)

    def _unanswered(self, experiment: Experiment, record: Record) -> str | None:
        """Under feedback, or with a response time, the guard judges this."""
        run = self._run
        if run.rig.file.limits.response_time is not None or has_feedback(experiment.controller):
            return None
        if (j := silent_output(record, run.modes.rig.limits, _LAST_LOOK * DOSE)) is None:
            return None
        return (
            f"the sensor of {run.channels.outputs[j]['name']} showed no answer in {len(record)} ticks of "
            "input. Check that it is in place, and that the actuator has power. If both work, and the plant "
            "is that slow or noisy, set limits.response_time."
        )

    def job_for(self, experiment: Experiment, record: Record, last_fit: bool) -> Learn:
        rig, Qy, R = self._run.rig, self._run.channels.Qy, self._run.channels.R
        return Learn(
            experiment.method,
            record,
            experiment.controller,
            Qy,
            R,
            rig.period,
            rig.u0 if not has_feedback(experiment.controller) or rig.file.learning.u0 else None,
            self._run.bank,
            rig.file.internal_model.order,
            was_firm=experiment.result.firm,
            last_fit=last_fit,
            speed=rig.file.regulation.speed if Qy is None and R is None else 1.0,
            stable=rig.file.learning.stable,
            goal=goal_of(rig, self._run.channels, Qy, R, rig.file.regulation.speed),
        )

    async def accept(self) -> str:
        """End the exploration with the gain that the data so far give. If that is not firm, it goes on."""
        run = self._run
        if (experiment := run.exploring) is None:
            raise Refusal(f"cannot accept while {run.modes.state}: nothing is being explored.")
        if not experiment.samples or experiment.accepting:
            raise Refusal("there is nothing to accept yet. See the status, and try again shortly.")
        experiment.accepting = True
        if isinstance(experiment, Survey):
            answer = await self._ask(experiment.job(last_fit=True))
        else:
            answer = await self._ask(self.job_for(experiment, experiment.record(), last_fit=True))
        experiment.accepting = False
        if experiment is run.exploring and answer.gain:
            self._finish(experiment, answer)
        if experiment is run.exploring:
            raise Refusal(f"there is no firm gain to accept, so the exploration goes on: {answer.message}")
        if not experiment.result.gain:
            raise Refusal(f"the exploration has ended without a gain: {experiment.result.message}")
        return experiment.result.message

    def _finish(self, experiment: Experiment, result: FitResult) -> None:
        self._finished, experiment.result, problem = experiment, result, result.message
        if result.gain:
            self._run.journal.learning(experiment)
            try:
                self._put_in(experiment, result.gain, result)
                return
            except Refusal as refusal:
                problem = str(refusal)
        elif result.more:
            problem = (
                f"the budget of {experiment.budget} samples ended without a firm gain: {problem} "
                "Raise learning.budget or excitation.amplitude, then learn again."
            )
        with suppress(Refusal):  # only if a fault or a rollback came first, and its own report follows
            self._run.handle(news.learning_failed, problem, result.start_is_unstable, result.unanswered)

    def _put_in(self, experiment: Experiment, gain: Gain, result: FitResult) -> None:
        run, message, origin = self._run, result.message, None
        limits, held, span = run.modes.rig.limits, run.channels.roles.held, run.channels.working_range
        # Each angle goes to the turn that the rig file or the sensor speaks of, however far it has gone.
        near = np.nan_to_num(run.journal.y or gain.y0)
        if span is not None:
            near[held] = span.mean(axis=0)
        gain = shifted(gain, limits.turns(gain.y0, near))
        # A strong heater would come to rest past a limit under the input that it was explored with.
        if not ((limits.y_min <= gain.y0) & (gain.y0 <= limits.y_max))[held].all():
            with suppress(Refusal):  # the state machine then takes it only with a setpoint
                here = experiment.record().y[-_LATEST_SAMPLES:, held].mean(axis=0)
                gain = with_setpoint(gain, here, limits)
                message += ", to rest where the plant is: learning.u0 leads past a limit"
        if run.bank and result.eta_row is not None:
            origin = Origin(run.bank.eta0, experiment.ring_row(result.eta_row))
        run.handle(news.learned, gain, message, origin)
