"""Between the running experiment and the learner: asking for a fit when one is due, and acting on it."""

from contextlib import suppress
from functools import partial

from controller.design.setpoint import with_setpoint
from controller.runtime.ipc.jobs import Failed, FitResult, Learn, Rank
from controller.runtime.supervisor.experiment import Experiment
from controller.runtime.supervisor.journal import Journal
from controller.runtime.supervisor.learner_handle import LearnerHandle
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.rig_setup import Start
from protocol.errors import Refusal
from protocol.rig import Channels, Rig

_LEARNER_TRIES = 3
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
        return self._finished or self._runner.experiment or self._latest

    def fit_if_due(self) -> None:
        experiment, rig = self._runner.exploring, self._rig
        if not (experiment and experiment.due):
            return
        self._latest, record = experiment, experiment.begin_fit()
        open_loop = self._runner.modes.current.entry.source == "none"
        job = Learn(
            experiment.method,
            record,
            experiment.controller,
            self._channels.Qy,
            self._channels.R,
            rig.period,
            rig.u0 if open_loop or rig.file.learning.u0 else None,
            self._start.bank,
            rig.file.internal_model.order,
            was_firm=experiment.result.firm,
            last_fit=len(record) >= experiment.budget,
        )
        self._learner.submit(job, partial(self._heard, experiment))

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
        self._finished = experiment
        with suppress(Refusal):  # only if a fault or a rollback came first, and its own report follows
            self._conclude(experiment, answer)

    def _conclude(self, experiment: Experiment, result: FitResult) -> None:
        problem = result.message
        if result.gain:
            self._journal.learning(experiment)
            try:
                self._runner.handle(
                    self._inside_the_limits(experiment, e.Learned(result.gain, result.message))
                )
                return
            except Refusal as refusal:
                problem = str(refusal)
        elif result.more:
            problem = (
                f"the budget of {experiment.budget} samples ended without a firm gain: {problem} "
                "Raise learning.budget or excitation.amplitude, then learn again."
            )
        self._runner.handle(e.LearningFailed(problem, result.start_is_unstable))

    def _inside_the_limits(self, experiment: Experiment, learned: e.Learned) -> e.Learned:
        """A strong heater would come to rest past a limit under the input that it was explored with."""
        gain, limits = learned.gain, self._runner.modes.rig.limits
        if ((limits.y_min <= gain.y0) & (gain.y0 <= limits.y_max)).all():
            return learned
        here = experiment.record(experiment.samples).y[-_LATEST_SAMPLES:].mean(axis=0)
        try:
            moved = with_setpoint(gain, here, limits)
        except Refusal:
            return learned  # which the state machine takes only with a setpoint
        return e.Learned(
            moved, f"{learned.message}, to rest where the plant is: learning.u0 leads past a limit"
        )
