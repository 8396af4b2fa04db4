"""The supervisor's decisions: arming, exploring, swapping, rolling back and faults."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from controller.core.tick import Limits
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.jobs import Failed, FitResult, Learn, Rank
from controller.runtime.supervisor.experiment import Experiment
from controller.runtime.supervisor.gain_history import Entry, GainHistory
from controller.runtime.supervisor.installer import Installer
from controller.runtime.supervisor.journal import Journal
from controller.runtime.supervisor.learner_handle import LearnerHandle
from controller.runtime.supervisor.lifecycle import ARMED, Event, State, after
from controller.runtime.supervisor.loop_handle import LoopHandle
from controller.runtime.supervisor.rig_setup import Start, budget_samples, excitation_plan
from protocol.arrays import Array
from protocol.errors import Refusal
from protocol.gain import Gain
from protocol.rig import Channels, Rig

_LEARNER_TRIES = 3


class Modes:
    """Each method either does all of its work, or raises Refusal and leaves the rig as it was."""

    def __init__(
        self,
        rig: Rig,
        channels: Channels,
        limits: Limits,
        start: Start,
        loop: LoopHandle,
        learner: LearnerHandle,
        installer: Installer,
        journal: Journal,
    ) -> None:
        self._rig, self._channels, self._start = rig, channels, start
        self._loop, self._learner, self._installer, self._journal = loop, learner, installer, journal
        self._first = Entry.of(start.gain, "start" if start.given else "none")
        self.gains = GainHistory(self._first, limits, rig.period)
        if rig.method == "none":
            with rig.blamed():
                self._first = self.gains.current = self._as_configured(self._first, channels.setpoint)
        self._configured = self._first
        self.state = State.IDLE
        self.fault: str | None = None
        self.changes = 0  # of gain, or to unarmed: lets a slow request notice that it has been overtaken
        self.gain_tick: int | None = None
        self.rollback: dict[str, Any] | None = None  # the monitor's last
        self.experiment: Experiment | None = None  # the latest, running or not
        self.finished: Experiment | None = None  # the latest that ran to its end
        self.exploring = False
        self._explorations = count(1)

    def _go(self, event: Event, k: int | None = None, cause: str | None = None) -> None:
        state = after(self.state, event)
        if state is not self.state:
            self._journal.state(state, self.state, k, cause)
        self.state = state
        self.exploring = state in (State.EXPLORING, State.LEARNING)
        self.changes += state not in ARMED

    def _as_configured(self, entry: Entry, setpoint: Array | None) -> Entry:
        wanted = setpoint is not None or self._rig.file.regulation.integral
        return self.gains.aimed(entry, setpoint) if wanted else entry

    def _standby(self, earlier: Entry, entry: Entry) -> Entry:
        return self.gains.standby(earlier, entry.setpoint)

    def _went_in(self, k: int, source: str, reason: str | None = None) -> int:
        self.gain_tick, self.changes = k, self.changes + 1
        self._journal.gain(k, source, reason, self.gains.current)
        return k

    def setpoint_of(self, serial: int) -> list[float] | None:
        """The setpoint under which a row of the ring was driven."""
        return self._installer.setpoints.get(serial)

    # Commands

    def arm(self, resume: bool = False) -> int:
        event = Event.ARM_ON_GAIN if resume or self._rig.method == "none" else Event.ARM
        after(self.state, event)
        gains = self.gains
        if resume and gains.current.source == "none":
            raise Refusal("there is no gain to resume. Send a plain `arm`, or set a gain first.")
        entry = gains.current if resume else self._first
        fallback = self._standby(gains.before(1), entry) if resume else gains.safe
        eta = self._start.eta if entry.gain is self._start.gain else np.zeros(entry.gain.states)
        experiment, explore = (
            self._plan_experiment(entry.gain) if event is Event.ARM else (self.experiment, None)
        )
        k = self._installer.arm(entry, None if resume else eta, fallback, explore)
        if not resume:
            gains.current = entry
            gains.earlier.clear()
        self.experiment, self.rollback = experiment, None
        self._go(event, k)
        return self._went_in(k, "start")

    def stop(self, cause: str | None = None) -> bool:
        """False if the link is down, so that only the plant can say whether it is safe."""
        if self.state is not State.FAULT:
            self._go(Event.STOP, self._loop.ask(m.Stop()), cause)
        return self._loop.linked

    def faulted(self, k: int | None, cause: str) -> None:
        if self.state is not State.FAULT:
            self.fault = cause
            self._go(Event.FAULT, k, cause)

    def cleared(self, k: int) -> None:
        self.fault = None
        self._go(Event.RESET, k)

    def relearn(self) -> int:
        after(self.state, Event.RELEARN)
        entry = self.gains.current
        if entry.source == self._configured.source == "none":
            entry = self._configured  # the safe input may leave no room for ξ
        experiment, explore = self._plan_experiment(entry.gain)
        if entry is self.gains.current:
            k = self._loop.ask(explore)
        else:
            k = self._installer.swap(entry, self.gains.safe, explore=explore)
        self.gains.current, self.experiment = entry, experiment
        self._go(Event.RELEARN, k)
        return k

    def prepare(self, gain: Gain, keep_setpoint: bool) -> Entry:
        """An operator's gain as it would run."""
        entry, setpoint = Entry.of(gain, "operator"), self.gains.current.setpoint
        if setpoint is None:
            return entry
        return self.gains.aimed(entry, setpoint) if keep_setpoint else replace(entry, setpoint=gain.y0)

    def set_gain(self, entry: Entry, blend: int) -> int:
        k = self._put(entry, self.gains.superseded, blend)
        self.gains.push(entry)
        return self._went_in(k, "operator")

    def roll_back(self, blend: int) -> int:
        gains = self.gains
        if not gains.earlier:
            raise Refusal("there is no previous gain to roll back to")
        entry = gains.returning(gains.before(1), gains.current.setpoint)
        k = self._put(entry, gains.before(2), blend)
        gains.pop(entry)
        return self._went_in(k, "rollback")

    def set_setpoint(self, setpoint: Array, blend: int) -> int:
        after(self.state, Event.SETPOINT)
        entry = self.gains.aimed(self.gains.current, setpoint)
        k = self._put(entry, self.gains.before(1), blend)
        self.gains.current = entry
        return self._went_in(k, "setpoint")

    def _put(self, entry: Entry, earlier: Entry, blend: int) -> int:
        if self.state not in ARMED:
            # It is what the next `arm` starts with.
            self._first = self._configured if entry.source == "none" else entry
            return self._journal.k + 1
        # The check needs to know the controller in force, so another gain means another record.
        experiment, explore = self._plan_experiment(entry.gain) if self.exploring else (self.experiment, None)
        k = self._installer.swap(entry, self._standby(earlier, entry), blend=blend, explore=explore)
        self.experiment = experiment
        if explore:
            self._go(Event.RELEARN, k)
        return k

    def rolled_back(self, event: m.RolledBack) -> None:
        """The monitor has acted. What was learned no longer describes the plant."""
        gains, entry = self.gains, self._installer.fell_back()
        gains.pop(entry)
        gains.model_source = self.finished = self.experiment = None
        self.rollback = {"tick": event.k, "reason": event.reason}
        self._went_in(event.k, "watch", event.reason)
        if self.state in ARMED:
            self._go(Event.REGULATE, event.k)
            with suppress(Refusal):  # only if a fault or a stop came first
                # It runs already. This gives it a monitor, and a fallback of its own.
                self._installer.swap(entry, self._standby(gains.before(1), entry), explore=m.Explore(None))

    # Exploring

    def _plan_experiment(self, experiment_controller: Gain) -> tuple[Experiment, m.Explore]:
        number = next(self._explorations)
        method = "auto" if self._rig.method == "none" else self._rig.method
        experiment = Experiment(number, method, experiment_controller, budget_samples(self._rig))
        return experiment, m.Explore(excitation_plan(self._rig, number), number, experiment.next_fit)

    def fit_if_due(self) -> None:
        experiment, rig = self.experiment, self._rig
        if not (self.exploring and experiment and experiment.due):
            return
        record = experiment.begin_fit()
        open_loop = self.gains.current.source == "none"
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
        answer: Callable[[Any], None] = partial(self._heard, experiment)
        self._learner.submit(job, answer)

    def _heard(self, experiment: Experiment, answer: Rank | FitResult | Failed) -> None:
        if experiment is not self.experiment or not self.exploring:
            return
        if isinstance(answer, Rank):
            experiment.rank = answer
            if answer.holds:
                self._go(Event.RANK_HOLDS)
            return
        experiment.failures = experiment.failures + 1 if isinstance(answer, Failed) else 0
        if isinstance(answer, Failed):
            if experiment.failures < _LEARNER_TRIES:
                experiment.waiting = False
                experiment.next_fit = min(experiment.fitted_at * 5 // 4, experiment.budget)
                self._go(Event.MORE_DATA)
                return
            answer = FitResult(answer.cause)
        if experiment.end_fit(answer):
            self._go(Event.MORE_DATA)
            self._journal.learning(experiment)
            return
        self.finished = experiment
        with suppress(Refusal):  # only if a fault came first, and its own report follows
            self._conclude(experiment, answer)

    def _conclude(self, experiment: Experiment, result: FitResult) -> None:
        problem = result.message
        if result.gain:
            self._journal.learning(experiment)
            try:
                self._take_learned(experiment, result.gain)
                return
            except Refusal as refusal:
                problem = str(refusal)
        elif result.more:
            problem = (
                f"the budget of {experiment.budget} samples ended without a firm gain: {problem} "
                "Raise learning.budget or excitation.amplitude, then learn again."
            )
        experiment.result, experiment.failed = FitResult(problem), True
        self._journal.learning(experiment)
        if self.gains.current.source == "none" or result.start_is_unstable:
            self.stop(problem)
        else:
            self._go(Event.REGULATE, self._loop.ask(m.Explore(None)), problem)

    def _take_learned(self, experiment: Experiment, gain: Gain) -> None:
        gains, bank = self.gains, self._start.bank
        entry = Entry.of(gain, "learned")
        setpoint = self._channels.setpoint if gains.current.setpoint is None else gains.current.setpoint
        try:
            entry = self._as_configured(entry, setpoint)
        except Refusal as refusal:
            if gains.current.setpoint is not None:
                raise  # the running gain holds the setpoint, and this one would let go of it
            self._journal.warn(f"the learned gain runs without its setpoint or integral action: {refusal}")
        origin = None
        if experiment.method != "auto" and bank:
            eta = np.zeros(entry.gain.states)
            eta[: len(bank.eta0)] = bank.eta0
            origin = experiment.ring_row(gain.evidence["eta_row"]), eta
        blend = self._rig.file.regulation.blend
        standby = self._standby(gains.superseded, entry)
        k = self._installer.swap(entry, standby, blend=blend, explore=m.Explore(None), origin=origin)
        gains.push(entry)
        gains.model_source, self.rollback = gain, None
        self._went_in(k, "learned", experiment.result.message)
        self._go(Event.REGULATE, k)
