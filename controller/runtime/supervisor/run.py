"""One run, from the plant's first answer on: the state machine's value, and carrying out its decisions."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np

from controller.core.guard.drive import AT_LIMIT
from controller.core.reference import Route
from controller.learning.adapt.words import OFF
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import Flag, Ring
from controller.runtime.supervisor import rig_setup
from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.driving.installer import Installer
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.driving.running_profile import (
    RunningProfile,
    cut_short_text,
    warnings_about,
)
from controller.runtime.supervisor.driving.running_sweep import RunningSweep
from controller.runtime.supervisor.exploring.experiment import Experiment
from controller.runtime.supervisor.exploring.survey import Survey
from controller.runtime.supervisor.health.findings import findings
from controller.runtime.supervisor.health.health import Health
from controller.runtime.supervisor.journal.console import Console
from controller.runtime.supervisor.journal.journal import Journal, run_header
from controller.runtime.supervisor.journal.telemetry import Telemetry
from controller.runtime.supervisor.modes import adaptation, commands, news
from controller.runtime.supervisor.modes.decide import Event, Facts, decide
from controller.runtime.supervisor.modes.decision import Decision, Drive, Origin
from controller.runtime.supervisor.modes.gains import doubt_of
from controller.runtime.supervisor.modes.routes import origin
from controller.runtime.supervisor.modes.value import ARMED, DRIVEN, EXPERIMENTING, Modes, Present
from controller.runtime.supervisor.saved.rig_memory import RigMemory
from drivers.link import PlantInfo
from protocol.arrays import plain
from protocol.control_messages import Message, State
from protocol.errors import Refusal
from protocol.rig import PAPER_METHODS, Rig

LOCKSTEP_LEAD = 2048  # rows that the loop may run ahead of the log
_SAVE_EVERY = 0.5  # seconds of the plant's time, on a ramp or a profile
_BESIDE_A_SWEEP = (commands.sweep, adaptation.stands_by)  # any other event ends it
_OVERTAKERS: dict[object, str] = {
    commands.end_sweep: "it was cancelled",
    adaptation.pulse: "a sensor had to be tested",
}


class Run:
    def __init__(
        self, rig: Rig, plant: PlantInfo, loop: LoopHandle, console: Console, telemetry: Telemetry | None
    ) -> None:
        self.rig, self.plant, self.loop = rig, plant, loop
        start, self.bank = rig_setup.start_of(rig, plant.outputs)
        self.channels = rig.channels(plant.outputs)
        self.modes = rig_setup.first_modes(rig, self.channels, start)
        self.ring = Ring(loop.memory, rig.inputs, plant.outputs)
        self.recent, self.memory = RecentSamples(rig.inputs, plant.outputs), RigMemory(rig, self.modes)
        header = run_header(rig, self.channels, plant, loop.link.lockstep)
        self.journal = Journal(rig, header, self.memory, console, telemetry)
        guarding = rig_setup.response_ticks(rig), rig_setup.first_guard(rig, self.modes)
        self._installer = Installer(loop, self.recent, self.read_ring, *guarding, rig.file.learning.adapt)
        self.gain_tick: int | None = None
        self.experiment: Experiment | None = None  # the latest, unless the monitor has made it old news
        self.profile: RunningProfile | None = None
        self.adaptation = self._unstarted = Standing() if rig.file.learning.adapt else Standing(message=OFF)
        self._health: Health | None = None  # while regulating
        self.next_look = m.FOREVER  # the ring row at which adaptation is due
        self.spells = 0  # of regulating
        self.sweep: RunningSweep | None = None  # the latest
        self.swept: Message | None = None  # the latest that has finished
        self.strays: list[str] = []  # where the rig may not keep to the ramp or the profile
        self.caveat: str | None = None  # that came with the current gain
        self._route: Route | None = None  # the latest
        self._routed_at = 0  # its first tick
        self._explorations = count(1)
        self._last_driven = -1  # the last input before the safe ones
        self._has_answered = False  # on this link
        self._saved_at = 0  # the tick, on a ramp or a profile

    @property
    def exploring(self) -> Experiment | None:
        return self.experiment if self.modes.state in EXPERIMENTING else None

    @property
    def sweeping(self) -> RunningSweep | None:
        return self.sweep if self.sweep and self.sweep.state == "running" else None

    @property
    def shows_safe_input(self) -> bool:
        """Whether the plant itself has said so, with no other input still on its way there."""
        if not self._has_answered or self.modes.state in DRIVEN or self.journal.k < self._last_driven:
            return False
        off_by = np.abs(np.array(self.journal.u) - self.rig.u_safe)
        return bool((off_by <= AT_LIMIT * (self.rig.u_max - self.rig.u_min)).all())

    @property
    def now(self) -> Modes:
        """With the latest sample."""
        latest = self.recent.since(self.recent.end - 1)["y"][:, self.channels.roles.held]
        return replace(
            self.modes, present=Present(latest[-1] if len(latest) else None, self.journal.latest_reference)
        )

    @property
    def findings(self) -> list[Message] | None:
        changed = [{"kind": "changed", "output": None, "text": t} for t in [self.adaptation.changed] if t]
        return [*findings(self._health, self.journal.header), *changed] if self._health else None

    @property
    def ramp(self) -> Message | None:
        """Of the reference, on its way to the setpoint."""
        route, goal, here = self._route, self.modes.held, self.journal.latest_reference
        runs = self.modes.state is State.REGULATING and not self.profile
        if not (runs and route) or goal is None or here is None:
            return None
        gap = np.abs(here + self.modes.rig.limits.of_held.turns(here, goal) - goal)
        timed = route.ticks[-1] - max(self.journal.k - self._routed_at, 0) if len(route.ticks) == 1 else 0
        if (ticks := np.maximum(gap / route.step, timed) * (gap > 0)).max() < 1:
            return None
        return {
            "rate": gap / np.maximum(ticks, 1) / self.rig.period,
            "seconds_left": ticks.max() * self.rig.period,
        }

    # Events

    def handle(self, event: Event[Facts], *facts: Facts.args, **named: Facts.kwargs) -> int:
        """Returns the first input that it affects. If it raises Refusal, nothing has changed."""
        old = self.now
        decision = decide(old, event, *facts, **named)
        ended = None if event in _BESIDE_A_SWEEP else self.sweeping
        if begins := decision.modes.state is State.REGULATING and old.state is not State.REGULATING:
            self.next_look = self.recent.end  # in lockstep, adaptation then starts at the same row each time
            self.loop.allow(m.Allow(self.next_look, m.FOREVER))
        if event in (news.rolled_back, news.gave_way):
            fallen_back = self._installer.fell_back(old.as_run)
            with suppress(Refusal):  # only if a fault came first, and its own report follows
                self._move_loop(fallen_back, decision)
            k = decision.k
        else:
            k = self._move_loop(old.as_run, decision, ends_sweep=bool(ended))
        k = self.journal.k + 1 if k is None else k
        self.modes = decision.modes  # which counts only now that the loop has taken it
        self.spells += begins
        if old.state in DRIVEN and self.modes.state not in DRIVEN:
            self._last_driven = k - 1
        self._report(k, old, decision)
        if ended:
            ended.end(self.modes.fault or decision.reason or _OVERTAKERS.get(event, "another command came"))
            self.journal.tell(self.journal.k, "sweep", ended.message)
        return k

    def _move_loop(self, old: Modes, decision: Decision, ends_sweep: bool = False) -> int | None:
        new, drive, experiment, explore = decision.modes, decision.drive, self.experiment, None
        if decision.makes_safe:
            return self.loop.ask(m.Stop(is_fault=new.state is State.FAULT))
        if drive is None:
            return decision.k
        if drive.new_experiment:
            number, gain = next(self._explorations), new.current.gain
            if self.rig.surveys(gain.outputs):
                brief = rig_setup.survey_brief(self.rig, new, number, drive.amplitude, self.recent.y)
                experiment = Survey(self.rig, number, gain, brief)
            else:
                experiment = Experiment(self.rig, number, gain)
            explore = experiment.first_signal(drive.amplitude)
        elif drive.script and drive.script.passing:
            explore = m.Explore(drive.script)
        elif drive.script and experiment:
            explore = m.Explore(drive.script, experiment.number, bool(new.survey) and drive.script.gives_way)
        elif ends_sweep or new.manual or (old.state in EXPERIMENTING and new.state not in EXPERIMENTING):
            explore = m.Explore(None)
        elif old.state not in ARMED and experiment and experiment.failed:
            experiment = None  # its failure is old news
        drive = drive if old.state in ARMED else self._arming(drive, new)
        k = self._installer.drive(old, new.as_run, drive, explore)
        self.experiment = experiment
        return k

    def _arming(self, drive: Drive, modes: Modes) -> Drive:
        """The paper's gains and those with no model are defined by the η that they start from."""
        gain, for_paper = modes.as_run.current.gain, drive.new_experiment and self.rig.method in PAPER_METHODS
        if drive.resumes or (gain.plant and not for_paper):
            return drive
        bank = self.bank if gain is modes.rig.start.base else None
        eta = bank.eta0 if bank and gain.G1 is bank.G1 else np.zeros(gain.states)
        return replace(drive, origin=Origin(eta))

    def _report(self, k: int, old: Modes, decision: Decision) -> None:
        new, journal = self.modes, self.journal
        if new.current.entry is not old.current.entry:
            self.caveat = None
        if decision.source:
            if decision.source != "setpoint" or not new.current.is_same_law(old.current):
                self.gain_tick = k
            journal.gain(k, decision.source, decision.reason, new)
        if decision.problem and self.experiment:
            self.experiment.give_up(decision.problem)
            journal.learning(self.experiment)
        elif warning := decision.problem or decision.warning:
            self.caveat = warning
            journal.say(f"warning: {warning}")
        if decision.source in ("setpoint", "learned") and (doubt := doubt_of(new)):
            journal.say(f"warning: {doubt}")
        self.memory.keep(new, decision.saved)
        if new.cut_short is not None and old.cut_short is None:
            journal.say(f"warning: {cut_short_text(new)}")
        if new.state is not old.state:
            journal.state(new.state, old.state, k, decision.problem or new.fault)
            facts = new.rig.limits, rig_setup.levels_of(self.rig), self.rig.period, new.current
            self._health = Health(*facts) if new.state is State.REGULATING else None
            self.adaptation = self._unstarted._replace(updates=self.adaptation.updates)
            journal.health(k, self.findings, self.adaptation)
        if new.profile is not old.profile:
            self.profile = RunningProfile(new, k, self.rig.period) if new.profile else None
        if not new.on_its_way:
            self.strays = []
        if decision.drive and (route := decision.drive.route):
            self._route, self._routed_at, before = route, k, self.strays
            self.strays = warnings_about(new, route, origin(old), self.rig.period) if new.under_way else []
            for text in self.strays if new.profile or not before else ():  # ramps may stream in
                journal.say(f"warning: {text}")

    # The loop

    def configure_loop(self) -> None:
        """For a link that has just been opened: what came before it says nothing about the plant's state."""
        self.read_ring()
        self.recent.clear()
        self._has_answered, self._last_driven = False, -1  # a plant's own clock counts anew
        bounds, limits = self.modes.rig.limits, self.rig.file.limits
        left_running = limits.response_time == math.inf
        if angles := rig_setup.angles_of(self.channels, self.modes.current.gain):
            self.recent.y = angles.near
        row, k, levels = self.ring.read_to, self.journal.k + 1, rig_setup.levels_of(self.rig)
        self.loop.tell(m.Configure(bounds, limits.bad_samples, left_running, row, k, angles, levels))

    def hear(self, message: object) -> None:
        match message:
            case m.Faulted(k, cause, finding, lasts):
                self.handle(news.faulted, k, cause, finding, lasts)
            case PlantInfo():  # a new link, of which the last one's samples say nothing
                self.read_ring()
                self._has_answered = False
            case m.Cleared(k):
                self.recent.clear()  # what a failed sensor read must not warm the next gain
                self.handle(commands.reset, k)
            case m.RolledBack(k, reason):
                self.experiment = None
                self.handle(news.rolled_back, k, reason)
            case m.StageEnded(k, tripped, gave_way):
                if gave_way:
                    self.handle(news.gave_way, k)
                if isinstance(survey := self.exploring, Survey):
                    survey.end_stage(k, tripped)

    def read_ring(self) -> None:
        lost = self.ring.lost
        for _ in range(64):  # bounded, or a loop faster than this would keep us here
            if not len(rows := self.ring.read()):
                break
            self.recent.add(rows)
            self._has_answered |= bool((rows["flags"] & Flag.BRIDGED == 0).any())
            self.journal.ticks(rows, self.modes.state)
            if experiment := self.exploring:
                experiment.add(rows)
            for k in self._health.add(rows, self.modes.current) if self._health else ():
                self.journal.health(k, self.findings, self.adaptation)
            if len(rows) < 100 and self.ring.read_to % self.ring.capacity:
                break
        if self.ring.lost > lost:
            self.journal.recorder.drop(self.ring.lost - lost, "the supervisor fell behind the loop")

    def follow_reference(self) -> None:
        modes, profile = self.modes, self.profile
        k, reference, goal = self.journal.k, self.journal.latest_reference, modes.setpoint
        if not modes.on_its_way or k < self._routed_at or reference is None or goal is None:
            return
        here = reference + modes.rig.limits.of_held.turns(reference, goal)
        if profile.has_ended(k, reference) if profile else np.allclose(here, goal, rtol=1e-9, atol=1e-12):
            self.handle(news.arrived)
            if profile:
                self.journal.tell(k, "profile", "the profile has ended, and its last point is held")
        elif modes.under_way and abs(k - self._saved_at) * self.rig.period >= _SAVE_EVERY:
            self._saved_at = k
            self.handle(news.moved_on)

    def follow_sweep(self) -> None:
        if not (sweep := self.sweeping):
            return
        try:
            if sweep.advance(self.recent):
                sweep.begin_stage(self.handle(commands.sweep, sweep.script))
            elif sweep.result:
                header, facts = self.journal.header, Message(tick=sweep.tick, seconds=sweep.seconds)
                facts |= {key: header[key] for key in ("period", "inputs", "outputs")}
                facts |= {"setpoint": self.modes.current.gain.setpoint, "gain_id": self.modes.current.id}
                self.swept = plain(facts | sweep.result)
                self.journal.recorder.event("/sweep", {"k": self.journal.k} | self.swept)
        except Refusal as refusal:
            sweep.end(str(refusal))
        if not self.sweeping:
            self.journal.tell(self.journal.k, "sweep", sweep.message)

    def turn(self) -> None:
        self.follow_reference()
        self.follow_sweep()
        self.journal.health(self.journal.k, self.findings, self.adaptation)
        self.journal.turn(self.loop.report)
        rows = self.ring.read_to + LOCKSTEP_LEAD * (self.journal.recorder.backlog < 8 * LOCKSTEP_LEAD)
        rows = min(rows, self.next_look, self.sweep.due(self.recent) if self.sweep else m.FOREVER)
        self.loop.allow(m.Allow(rows, self.exploring.next_fit if self.exploring else m.FOREVER))

    def close(self) -> None:
        self.read_ring()
        if self.modes.under_way:
            self.handle(news.moved_on)
        self.journal.close(self.loop.report)
