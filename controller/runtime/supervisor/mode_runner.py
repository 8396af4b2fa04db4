"""Carrying out what the state machine decides."""

from contextlib import suppress
from itertools import count

import numpy as np

from controller.core.script import silence
from controller.runtime.ipc import messages as m
from controller.runtime.supervisor.driving.installer import Installer, Origin
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.driving.running_profile import RunningProfile, cut_short_text
from controller.runtime.supervisor.exploring.experiment import Experiment
from controller.runtime.supervisor.exploring.survey import Survey
from controller.runtime.supervisor.journal.journal import Journal
from controller.runtime.supervisor.modes import events as e
from controller.runtime.supervisor.modes.decide import decide
from controller.runtime.supervisor.modes.value import ARMED, DRIVEN, EXPERIMENTING, Modes, Present
from controller.runtime.supervisor.rig_setup import (
    Start,
    budget_samples,
    excitation_plan,
    survey_brief,
    survey_budget,
)
from protocol.arrays import Array
from protocol.control_messages import State
from protocol.errors import Refusal
from protocol.rig import PAPER_METHODS, Rig


class ModeRunner:
    """Holds the present value. The next one counts only once the loop has taken it."""

    def __init__(
        self,
        rig: Rig,
        start: Start,
        modes: Modes,
        loop: LoopHandle,
        installer: Installer,
        journal: Journal,
        recent: RecentSamples,
    ) -> None:
        self._rig, self._start, self._loop = rig, start, loop
        self._installer, self._journal, self._recent = installer, journal, recent
        self.modes = modes
        self.gain_tick: int | None = None
        self.last_driven = -1  # the last input before the safe ones
        self.experiment: Experiment | None = None  # the latest, unless the monitor has made it old news
        self.profile: RunningProfile | None = None
        self._explorations = count(1)

    @property
    def exploring(self) -> Experiment | None:
        return self.experiment if self.modes.state in EXPERIMENTING else None

    @property
    def present(self) -> Present:
        held = self.modes.rig.limits.roles.held
        rows = self._recent.since(self._recent.end - 1)
        return Present(rows["y"][-1][held] if len(rows) else None, self._journal.latest_reference)

    def handle(self, event: e.Event) -> int:
        """Returns the first input that it affects. If it raises Refusal, nothing has changed."""
        present = self.present
        old, (new, effects) = self.modes, decide(self.modes, event, present)
        k = self._journal.k + 1
        if isinstance(event, e.RolledBack | e.GaveWay):
            k, self.experiment = event.k, self.experiment if isinstance(event, e.GaveWay) else None
            fallen_back = self._installer.fell_back(old.as_run)
            with suppress(Refusal):  # only if a fault came first, and its own report follows
                self._move_loop(event, effects, new, fallen_back)
        elif isinstance(event, e.Faulted | e.Cleared) and event.k is not None:
            k = event.k
        elif (moved := self._move_loop(event, effects, new, old.as_run)) is not None:
            k = moved
        self.modes = new
        if old.state in DRIVEN and new.state not in DRIVEN:
            self.last_driven = k - 1
        self._report(k, old, effects)
        if new.profile is not old.profile:
            start = present.y if old.held is None else present.reference if old.profile else old.held
            self.profile = RunningProfile(new, start, k, self._rig.period) if new.profile else None
            for text in self.profile.warnings if self.profile else ():
                self._journal.say(f"warning: {text}")
        return k

    def _move_loop(self, event: e.Event, effects: tuple[e.Effect, ...], new: Modes, old: Modes) -> int | None:
        for effect in effects:
            if isinstance(effect, e.MakeSafe):
                return self._loop.ask(m.Stop(is_fault=new.state is State.FAULT))
            if isinstance(effect, e.Drive):
                experiment, explore = self._experiment_for(event, effect, old, new)
                origin = self._origin(event, effect, old, new)
                k = self._installer.drive(old, new.as_run, effect, explore, origin)
                self.experiment = experiment
                return k
        return None

    def _experiment_for(
        self, event: e.Event, drive: e.Drive, old: Modes, new: Modes
    ) -> tuple[Experiment | None, m.Explore | None]:
        if drive.new_experiment:
            return self._new_experiment(new, event.amplitude if isinstance(event, e.Relearn) else None)
        if isinstance(event, e.NextStage) and self.experiment:
            return self.experiment, m.Explore(
                event.script, self.experiment.number, gives_way=bool(event.gain)
            )
        if isinstance(event, e.GaveWay):
            return self.experiment, None
        if old.state in EXPERIMENTING:
            return self.experiment, m.Explore(None)
        failure_is_old_news = old.state not in ARMED and self.experiment and self.experiment.failed
        return None if failure_is_old_news else self.experiment, None

    def _new_experiment(self, modes: Modes, amplitude: Array | None) -> tuple[Experiment, m.Explore]:
        rig, number, gain = self._rig, next(self._explorations), modes.current.gain
        if rig.surveys(gain.outputs):
            survey = Survey(
                number, gain, survey_budget(rig), survey_brief(rig, modes, number, amplitude, self._recent.y)
            )
            # The first sample may answer an input that went out before, and so be no part of the record.
            return survey, m.Explore(silence(2, gain.inputs, gain.outputs), number)
        experiment = Experiment(
            number, "auto" if rig.method == "none" else rig.method, gain, budget_samples(rig)
        )
        return experiment, m.Explore(excitation_plan(rig, number, amplitude), number, experiment.next_fit)

    def _origin(self, event: e.Event, drive: e.Drive, old: Modes, new: Modes) -> Origin | None:
        """The paper's gains and those with no model are defined by the η that they start from."""
        gain, start, experiment = new.as_run.current.gain, self._start, self.experiment
        if old.state not in ARMED:
            for_paper = drive.new_experiment and self._rig.method in PAPER_METHODS
            if drive.resumes or (gain.predictor and not for_paper):
                return None
            return Origin(start.eta if gain is start.gain else np.zeros(gain.states))
        learned = isinstance(event, e.Learned) and new.current.entry.base is event.gain
        if learned and experiment and experiment.method != "auto" and start.bank:
            eta = np.pad(start.bank.eta0, (0, gain.states - len(start.bank.eta0)))
            return Origin(eta, experiment.ring_row(gain.evidence["eta_row"]))
        return None

    def _report(self, k: int, old: Modes, effects: tuple[e.Effect, ...]) -> None:
        new, journal, cause = self.modes, self._journal, self.modes.fault
        for effect in effects:
            match effect:
                case e.Announce(source, reason):
                    if source != "setpoint" or not new.current.is_same_law(old.current):
                        self.gain_tick = k
                    journal.gain(k, source, reason, new)
                case e.SaveLatest():
                    journal.memory.keep_latest(effect)
                case e.ForgetSaved():
                    self.experiment = self.gain_tick = None
                    journal.memory.forget()
                    journal.say(
                        "the gain, the model and the setpoint are forgotten. `arm` learns the rig anew."
                    )
                case e.Warn(text):
                    journal.warn(text)
                case e.GiveUp(cause) if self.experiment:
                    self.experiment.give_up(cause)
                    journal.learning(self.experiment)
                case e.GiveUp(cause):
                    journal.warn(cause)
        journal.memory.keep_state(new)
        if new.cut_short is not None and old.cut_short is None:
            journal.say(f"warning: {cut_short_text(new)}")
        if new.state is not old.state:
            journal.state(new.state, old.state, k, cause)
