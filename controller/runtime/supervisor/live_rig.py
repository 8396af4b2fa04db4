"""One run: everything that exists once the plant has said how many channels it has."""

import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.core.guard.drive import AT_LIMIT
from controller.design.closed_loop import has_feedback
from controller.design.period import missing_period
from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import Flag, Ring
from controller.runtime.supervisor.control.commands import Commands
from controller.runtime.supervisor.control.gain_check import GainCheck
from controller.runtime.supervisor.control.retuning import Retuning
from controller.runtime.supervisor.driving.installer import Installer
from controller.runtime.supervisor.driving.loop_handle import LoopHandle
from controller.runtime.supervisor.driving.recent_samples import RecentSamples
from controller.runtime.supervisor.driving.running_profile import cut_short_text
from controller.runtime.supervisor.exploring.fitting import Fitting
from controller.runtime.supervisor.exploring.learner_handle import LearnerHandle
from controller.runtime.supervisor.exploring.survey import Survey
from controller.runtime.supervisor.journal.console import Console
from controller.runtime.supervisor.journal.journal import Journal, run_header
from controller.runtime.supervisor.journal.telemetry import Telemetry
from controller.runtime.supervisor.mode_runner import ModeRunner
from controller.runtime.supervisor.modes.events import Arrived, Cleared, GaveWay, MovedOn
from controller.runtime.supervisor.modes.restart import restarted
from controller.runtime.supervisor.modes.value import DRIVEN
from controller.runtime.supervisor.rig_setup import (
    angles_of,
    first_guard,
    first_modes,
    levels_of,
    response_ticks,
    start_of,
)
from controller.runtime.supervisor.saved.rig_memory import RigMemory
from controller.runtime.supervisor.start_up import StartUp, start_up
from drivers.link import PlantInfo
from protocol.arrays import Array, plain
from protocol.control_messages import State
from protocol.rig import Rig

LOCKSTEP_LEAD = 2048  # rows that the loop may run ahead of the log
UNGUARDED = (
    "the rig is unguarded: with no model of it, a sensor that fails within the limits goes unseen. "
    "Set limits.response_time to the seconds in which full input must move the output."
)
_STATUS_EVERY = 5.0
_SAVE_EVERY = 0.5  # seconds of the plant's time, on a ramp or a profile
_SWITCHING_TICKS = 2000  # over which the switching rate is taken
_BULKY = ("response", "convergence", "model")  # evidence that is left to `get_gain`


class LiveRig:
    def __init__(
        self,
        rig: Rig,
        plant: PlantInfo,
        lockstep: bool,
        memory: int,
        loop: LoopHandle,
        learner: LearnerHandle,
        console: Console,
        telemetry: Telemetry | None,
    ) -> None:
        self._rig, self._loop, self._console = rig, loop, console
        self.outputs, self.clock, self.lockstep = plant.outputs, plant.clock, lockstep
        self._applied: tuple[int, Array] | None = None  # k and u, of this link's newest sample
        self._channels = channels = rig.channels(plant.outputs)
        start = start_of(rig, plant.outputs)
        modes = first_modes(rig, channels, start)
        self._ring = Ring(memory, rig.inputs, plant.outputs)
        self._recent = RecentSamples(rig.inputs, plant.outputs)
        self._memory = RigMemory(rig, modes)
        self._recalled = self._memory.recall()
        modes = restarted(modes, self._recalled)
        self.journal = Journal(
            rig, run_header(rig, channels, plant, lockstep), self._memory, console, telemetry
        )
        installer = Installer(
            loop, self._recent, self.read_ring, response_ticks(rig), first_guard(rig, modes)
        )
        self.runner = ModeRunner(rig, start, modes, loop, installer, self.journal, self._recent)
        self._fitting = Fitting(rig, channels, start, self.runner, learner, self.journal)
        check = GainCheck(rig, self.runner, self._fitting, learner)
        retuning = Retuning(rig, self.runner, self._fitting, learner)
        self.commands = Commands(rig, self.runner, self._fitting, check, retuning, self._recent, self.journal)
        if warning := missing_period(start.gain, rig.period):
            console.say(f"warning: {warning}")
        self._status_logged = time.monotonic()
        self._log_problem: str | None = None
        self._gain_problem: str | None = None
        self._saved_at = 0  # the tick, on a ramp or a profile
        self._not_armed: tuple[str, int] | None = None  # why, and `Modes.changes` for as long as that stands

    @property
    def state(self) -> State:
        return self.runner.modes.state

    @property
    def shows_safe_input(self) -> bool:
        """Whether the plant itself has said so, with no other input still on its way there."""
        if self._applied is None or self.state in DRIVEN:
            return False
        (k, u), rig = self._applied, self._rig
        is_safe = (np.abs(u - rig.u_safe) <= AT_LIMIT * (rig.u_max - rig.u_min)).all()
        return k >= self.runner.last_driven and bool(is_safe)

    def configure_loop(self) -> None:
        """For a link that has just been opened: what came before it says nothing about the plant's state."""
        self.read_ring()
        self._recent.clear()
        self._applied, self.runner.last_driven = None, -1  # a plant's own clock counts anew
        names, limits = [output["name"] for output in self._channels.outputs], self._rig.file.limits
        bounds, left_running = self.runner.modes.rig.limits, limits.response_time == math.inf
        if angles := angles_of(self._channels, self.runner.modes.current.gain):
            self._recent.y = angles.near
        row, k, levels = self._ring.read_to, self.journal.k + 1, levels_of(self._rig)
        self._loop.tell(m.Configure(bounds, names, limits.bad_samples, left_running, row, k, angles, levels))

    def begin(self, how: StartUp) -> None:
        if doubt := start_up(how, self._recalled, self.runner, self._loop, self.journal):
            self._not_armed = doubt, self.runner.modes.changes

    @property
    def not_armed(self) -> str | None:
        why, changes = self._not_armed or (None, None)
        return why if changes == self.runner.modes.changes else None

    def cleared(self, k: int) -> None:
        """What a failed sensor read must not warm the next gain."""
        self._recent.clear()
        self.runner.handle(Cleared(k))

    def stage_ended(self, news: m.StageEnded) -> None:
        if news.gave_way:
            self.runner.handle(GaveWay(news.k))
        if isinstance(survey := self.runner.exploring, Survey):
            survey.end_stage(news.k, news.tripped)

    def read_ring(self) -> None:
        lost = self._ring.lost
        for _ in range(64):  # bounded, or a loop faster than this would keep us here
            rows = self._ring.read()
            if not len(rows):
                break
            self._recent.add(rows)
            for row in rows[rows["flags"] & Flag.BRIDGED == 0][-1:]:
                self._applied = int(row["k"]), row["u"].copy()
            self.journal.ticks(rows, self.state)
            if experiment := self.runner.exploring:
                experiment.add(rows)
            if len(rows) < 100 and self._ring.read_to % self._ring.capacity:
                break
        if self._ring.lost > lost:
            self.journal.recorder.drop(self._ring.lost - lost, "the supervisor fell behind the loop")

    def turn(self) -> None:
        recorder = self.journal.recorder
        self._fitting.fit_if_due()
        self._follow_reference()
        if time.monotonic() - self._status_logged > _STATUS_EVERY:
            self._log_status()
        recorder.turn()
        self._memory.files.turn()
        if (problem := recorder.problem) != self._log_problem:
            self._console.say(f"warning: {problem}" if problem else "the log is being written again")
            self._log_problem = problem
        if (problem := self._memory.files.problem) != self._gain_problem:
            self._console.say(f"warning: {problem}" if problem else "the gain has been saved")
            self._gain_problem = problem

    def _follow_reference(self) -> None:
        modes, profile = self.runner.modes, self.runner.profile
        k, reference, goal = self.journal.k, self.journal.latest_reference, modes.setpoint
        if not modes.under_way or reference is None or goal is None:
            return
        here = reference + modes.rig.limits.of_held.turns(reference, goal)
        if profile.has_ended(k, reference) if profile else np.allclose(here, goal, rtol=1e-9, atol=1e-12):
            self.runner.handle(Arrived())
            if profile:
                self.journal.say(f"tick {k}: the profile has ended, and its last point is held")
        elif abs(k - self._saved_at) * self._rig.period >= _SAVE_EVERY:
            self._saved_at = k
            self.runner.handle(MovedOn())

    def allowance(self) -> m.Allow:
        experiment = self.runner.exploring
        rows = self._ring.read_to + LOCKSTEP_LEAD * (self.journal.recorder.backlog < 8 * LOCKSTEP_LEAD)
        return m.Allow(rows, experiment.next_fit if experiment else m.FOREVER)

    def _timing(self) -> dict[str, Any]:
        return {
            "lateness_us": self.journal.lateness.summary(),
            "turnaround_us": self.journal.turnaround.summary(),
            "overruns": self._loop.report.overruns,
        }

    def _log_status(self) -> None:
        self._status_logged = time.monotonic()
        status = {"k": self.journal.k, "timing": self._timing(), "link": self._loop.report.counters}
        self.journal.recorder.event("/status", status)

    def troubles(self) -> Iterator[str]:
        """What an operator should know, though the loop runs on."""
        modes, journal = self.runner.modes, self.journal
        yield from filter(None, [self.not_armed])
        yield from journal.warnings
        if modes.cut_short is not None:
            yield cut_short_text(modes)
        yield from self.runner.profile.warnings if self.runner.profile else ()
        yield from filter(None, (journal.recorder.problem, self._memory.files.problem))
        if modes.state is State.REGULATING and not has_feedback(modes.current.gain):
            yield "the gain has no feedback, so the input is constant and nothing is regulated."
        elif modes.state is State.REGULATING and modes.setpoint is not None and not modes.current.holds:
            yield f"the gain has no integral action, so the setpoint {modes.setpoint.tolist()} is not held."
        if (late := self._loop.report.counters.get("late_inputs", 0)) > 10 + self._ring.read_to / 20:
            yield f"{late} inputs came late for the plant's clock, which adds delay. Use a longer period."
        experiment = self.runner.exploring
        if advice := experiment.advice if experiment else modes.current.gain.evidence.get("period_advice"):
            yield str(advice)
        if isinstance(unused := modes.current.gain.evidence.get("unused_loads"), dict):
            for j in modes.current.gain.roles.loads:
                if why := unused.get(str(j + 1)):
                    yield f"the load {self._channels.outputs[j]['name']} is not fed forward: {why}"
        if isinstance(unresponsive := modes.current.gain.evidence.get("unresponsive"), list):
            for number, output in enumerate(self._channels.outputs, 1):
                if number in unresponsive:
                    yield f"the inputs explain next to nothing of {output['name']}. Check its sensor."
        if warning := missing_period(modes.current.entry.base, self._rig.period):
            yield warning
        if modes.current.gain.evidence.get("scheduled") and not modes.current.gain.schedule:
            yield "an edit has cost the gain its schedule, so it suits only the level that it was saved at."
        if self._rig.may_survey and not self._rig.surveys(self.outputs):
            yield "the working range is not surveyed, since that needs as many inputs as fed-back outputs."
        if self.guard == "none":
            yield UNGUARDED

    @property
    def guard(self) -> str:
        """Where the guard against a failed sensor takes its time from."""
        if (seconds := self._rig.file.limits.response_time) is not None:
            return "off" if seconds == math.inf else "response_time"
        modes = self.runner.modes
        return "model" if modes.as_run.model else "default" if modes.rig.learns else "none"

    def _switches_per_hour(self) -> list[float | None] | None:
        """For each input that has levels."""
        if not self._rig.u_resolution.any():
            return None
        u = self._recent.since(self._recent.end - _SWITCHING_TICKS)["u"]
        rates = (u[1:] != u[:-1]).sum(axis=0) * 3600 / (max(len(u) - 1, 1) * self._rig.period)
        return [rate if step else None for rate, step in zip(rates, self._rig.u_resolution, strict=True)]

    def status(self) -> dict[str, Any]:
        self._follow_reference()
        modes, journal, report = self.runner.modes, self.journal, self._loop.report
        gain, recorder, experiment = modes.current.gain, journal.recorder, self.runner.experiment
        evidence = {key: value for key, value in gain.evidence.items() if key not in _BULKY}
        learning: dict[str, Any] = experiment.status() if experiment else {}
        learning["excitation_scale"] = report.excitation_scale
        if self.runner.exploring and report.excitation_scale < 0.5:
            learning["message"] += (
                f" ξ is down to {report.excitation_scale:.0%}, because an output is near its limit: "
                "lower excitation.amplitude, or move learning.u0."
            )
        return plain(
            {
                "state": modes.state.value,
                "tick": max(journal.k, 0),
                "fault": modes.fault,
                **{key: journal.header[key] for key in ("clock", "lockstep", "inputs", "outputs", "limits")},
                "u": journal.u,
                "y": journal.y,
                "roles": self._channels.roles.names,
                "wrap": self._channels.roles.wrap,
                "not_armed": self.not_armed,
                "learns": modes.rig.learns,
                "manual": modes.manual and modes.manual.gain.u0,
                "earlier": modes.earlier[-1].source if modes.earlier else None,
                "working_range": self._channels.working_range,
                "setpoint": modes.held,
                "reference": journal.reference,
                "profile": self.runner.profile and self.runner.profile.status(journal.k),
                "switches_per_hour": self._switches_per_hour(),
                "learning": learning if experiment else None,
                "gain": {
                    "source": modes.current.entry.source,
                    "tick": self.runner.gain_tick,
                    "grade": gain.grade,
                    "states": gain.states,
                    "evidence": evidence,
                },
                "fallback": modes.fallback and modes.fallback.entry.source,
                "dropped": modes.dropped and modes.dropped.source,
                "rollback": modes.rollback and modes.rollback._asdict(),
                "guard": self.guard,
                "timing": self._timing() | {"realtime": vars(report.scheduling)},
                "link": report.counters,
                "log": {
                    "path": recorder.path and str(recorder.path),
                    "dropped": recorder.dropped,
                    "problem": recorder.problem,
                },
            }
        )

    def close(self) -> None:
        self.read_ring()
        if self.runner.modes.under_way:
            self.runner.handle(MovedOn())
        self._log_status()
        self.journal.close()
