"""Between the running experiment and the learner: asking for a fit when one is due, and acting on it."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from controller.design.closed_loop import has_feedback
from controller.design.setpoint import with_setpoint
from controller.learning.record import Record
from controller.learning.silence import silent_output
from controller.learning.survey.brief import Stage
from controller.learning.survey.dose import DOSE
from controller.model.gain import Gain, shifted
from controller.runtime.ipc.jobs import Failed, FitResult, Learn, PlanStage, Rank
from controller.runtime.supervisor.control.server import Reply
from controller.runtime.supervisor.exploring.experiment import Experiment
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.exploring.survey import Survey
from controller.runtime.supervisor.journal.journal import Journal
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.rig_setup import Start
from protocol.channels import Channels
from protocol.errors import Refusal
from protocol.rig import Rig

_LEARNER_TRIES = 3
_LAST_LOOK = 0.75  # of the dose: by the learner's next look it would be spent
_LATEST_SAMPLES = 10  # whose mean is where the plant is


class Fitting:
    def __init__(
        self,
        rig: Rig,
        channels: Channels,
        start: Start,
        runner: ModeRunner,
        learner: LearnerHandle,
        journal: Journal,
    ) -> None:
        self._rig, self._channels, self._start = rig, channels, start
        self._runner, self._learner, self._journal = runner, learner, journal
        self._finished: Experiment | None = None
        self._latest: Experiment | None = None

    @property
    def evidence(self) -> Experiment | None:
        """The record that an operator's gain is checked on: the latest whole one, or else what there is."""
        experiment = self._finished or self._runner.experiment or self._latest
        return None if isinstance(experiment, Survey) else experiment  # whose model stands in for it

    def forget(self) -> None:
        self._finished = self._latest = None

    def fit_if_due(self) -> None:
        experiment = self._runner.exploring
        if not (experiment and experiment.due):
            return
        self._latest = experiment
        if isinstance(experiment, Survey):
            job = experiment.begin_planning()
            self._learner.submit(job, partial(self._planned, experiment, experiment.ended, job))
        else:
            record = experiment.begin_fit()
            if problem := self._unanswered(experiment, record):
                self._finish(experiment, FitResult(problem, unanswered=True))
                return
            learn = self.job_for(experiment, record, last_fit=len(record) >= experiment.budget)
            self._learner.submit(learn, partial(self._heard, experiment))

    def _unanswered(self, experiment: Experiment, record: Record) -> str | None:
        """Under feedback, or with a response time, the guard judges this."""
        if self._rig.file.limits.response_time is not None or has_feedback(experiment.controller):
            return None
        if (j := silent_output(record, self._runner.modes.rig.limits, _LAST_LOOK * DOSE)) is None:
            return None
        return (
            f"the sensor of {self._channels.outputs[j]['name']} showed no answer in {len(record)} ticks of "
            "input. Check that it is in place, and that the actuator has power. If both work, and the plant "
            "is that slow or noisy, set limits.response_time."
        )

    def job_for(self, experiment: Experiment, record: Record, last_fit: bool) -> Learn:
        rig, (Qy, R) = self._rig, (self._channels.Qy, self._channels.R)
        return Learn(
            experiment.method,
            record,
            experiment.controller,
            Qy,
            R,
            rig.period,
            rig.u0 if not has_feedback(experiment.controller) or rig.file.learning.u0 else None,
            self._start.bank,
            rig.file.internal_model.order,
            was_firm=experiment.result.firm,
            last_fit=last_fit,
            speed=rig.file.regulation.speed if Qy is None and R is None else 1.0,
            stable=rig.file.learning.stable,
        )

    def accept(self, reply: Reply) -> None:
        """End the exploration with the gain that the data so far give. If that is not firm, it goes on."""
        experiment = self._runner.exploring
        if experiment is None:
            raise Refusal(f"cannot accept while {self._runner.modes.state}: nothing is being explored.")
        if not experiment.samples or experiment.accepting:
            raise Refusal("there is nothing to accept yet. See the status, and try again shortly.")

        def answered(answer: Rank | FitResult | Failed) -> None:
            if isinstance(answer, Rank):
                return
            experiment.accepting = False
            if experiment is self._runner.exploring and isinstance(answer, FitResult) and answer.gain:
                self._finish(experiment, answer)
            if experiment.result.gain and not experiment.failed and experiment is not self._runner.exploring:
                reply({"tick": self._runner.gain_tick, "message": experiment.result.message})
            elif experiment is self._runner.exploring:
                why = answer.cause if isinstance(answer, Failed) else answer.message
                reply(Refusal(f"there is no firm gain to accept, so the exploration goes on: {why}"))
            else:
                reply(Refusal(f"the exploration has ended without a gain: {experiment.result.message}"))

        experiment.accepting = True
        if isinstance(experiment, Survey):
            self._learner.submit(experiment.job(last_fit=True), answered)
        else:
            record = experiment.record(experiment.samples)
            self._learner.submit(self.job_for(experiment, record, last_fit=True), answered)

    def _planned(
        self, survey: Survey, ended: object, job: PlanStage, answer: Stage | FitResult | Failed
    ) -> None:
        survey.waiting = False
        if survey is not self._runner.exploring or survey.ended != ended:  # it has tripped meanwhile
            return
        if isinstance(answer, Stage):
            if survey.has_outrun(answer):
                return
            try:
                event = e.NextStage(answer.script, answer.gain, answer.ramp, answer.start)
                survey.begin_stage(answer, self._runner.handle(event))
                self._journal.learning(survey)
                return
            except Refusal as refusal:  # most likely a trip, whose news is on its way
                answer = Failed(str(refusal))
        if isinstance(answer, Failed):
            survey.failures += 1
            if survey.failures < _LEARNER_TRIES:
                return
            answer = FitResult(answer.cause)
        elif job.last_fit and not answer.gain:
            answer = replace(answer, message=f"learning.budget is spent, and {answer.message}")
        self._finish(survey, answer)

    def _heard(self, experiment: Experiment, answer: Rank | FitResult | Failed) -> None:
        runner = self._runner
        if experiment is not runner.exploring:
            return
        if isinstance(answer, Rank):
            experiment.rank = answer
            if answer.holds:
                runner.handle(e.Progress(rank_holds=True))
            return
        experiment.failures = experiment.failures + 1 if isinstance(answer, Failed) else 0
        if isinstance(answer, Failed):
            if experiment.failures < _LEARNER_TRIES:
                experiment.waiting = False
                experiment.next_fit = min(experiment.fitted_at * 5 // 4, experiment.budget)
                runner.handle(e.Progress(rank_holds=False))
                return
            answer = FitResult(answer.cause)
        if experiment.end_fit(answer):
            runner.handle(e.Progress(rank_holds=False))
            self._journal.learning(experiment)
            return
        self._finish(experiment, answer)

    def _finish(self, experiment: Experiment, answer: FitResult) -> None:
        self._finished, experiment.result = experiment, answer
        with suppress(Refusal):  # only if a fault or a rollback came first, and its own report follows
            self._conclude(experiment, answer)

    def _conclude(self, experiment: Experiment, result: FitResult) -> None:
        problem = result.message
        if result.gain:
            self._journal.learning(experiment)
            try:
                self._runner.handle(
                    self._inside_the_limits(experiment, e.Learned(self._at_home(result.gain), result.message))
                )
                return
            except Refusal as refusal:
                problem = str(refusal)
        elif result.more:
            problem = (
                f"the budget of {experiment.budget} samples ended without a firm gain: {problem} "
                "Raise learning.budget or excitation.amplitude, then learn again."
            )
        self._runner.handle(e.LearningFailed(problem, result.start_is_unstable, result.unanswered))

    def _at_home(self, gain: Gain) -> Gain:
        """With each angle in the turn that the rig file or the sensor speaks of, however far it has gone."""
        roles, span = self._channels.roles, self._channels.working_range
        near = np.nan_to_num(self._journal.y or gain.y0)
        if span is not None:
            near[roles.held] = span.mean(axis=0)
        return shifted(gain, self._runner.modes.rig.limits.turns(gain.y0, near))

    def _inside_the_limits(self, experiment: Experiment, learned: e.Learned) -> e.Learned:
        """A strong heater would come to rest past a limit under the input that it was explored with."""
        gain, limits = learned.gain, self._runner.modes.rig.limits
        if ((limits.y_min <= gain.y0) & (gain.y0 <= limits.y_max))[limits.roles.held].all():
            return learned
        here = experiment.record(experiment.samples).y[-_LATEST_SAMPLES:].mean(axis=0)
        try:
            moved = with_setpoint(gain, here[limits.roles.held], limits)
        except Refusal:
            return learned  # which the state machine takes only with a setpoint
        return e.Learned(
            moved, f"{learned.message}, to rest where the plant is: learning.u0 leads past a limit"
        )
