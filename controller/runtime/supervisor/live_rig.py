"""One run: everything that exists once the plant has said how many channels it has."""

import time
from collections.abc import Iterator
from typing import Any

from controller.runtime.ipc import messages as m
from controller.runtime.ipc.ring import Ring
from controller.runtime.supervisor.commands import Commands
from controller.runtime.supervisor.console import Console
from controller.runtime.supervisor.installer import Installer
from controller.runtime.supervisor.journal import Journal, run_header
from controller.runtime.supervisor.learner_handle import LearnerHandle
from controller.runtime.supervisor.loop_handle import LoopHandle
from controller.runtime.supervisor.modes import Modes
from controller.runtime.supervisor.recent_samples import RecentSamples
from controller.runtime.supervisor.rig_setup import limits_of, start_of
from controller.runtime.supervisor.telemetry import Telemetry
from drivers.link import PlantInfo
from protocol.control_messages import State
from protocol.gain import plain
from protocol.rig import Rig

LOCKSTEP_LEAD = 2048  # rows that the loop may run ahead of the log
_STATUS_EVERY = 5.0
_BULKY = ("response", "convergence")  # evidence that is left to `get_gain`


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
        self._loop, self._console = loop, console
        self.outputs = plant.outputs
        self._channels = channels = rig.channels(plant.outputs)
        self._limits = limits = limits_of(rig, channels)
        start = start_of(rig, plant.outputs)
        self._ring = Ring(memory, rig.inputs, plant.outputs)
        self._recent = RecentSamples(rig.inputs, plant.outputs)
        self.journal = Journal(rig, run_header(rig, channels, plant, lockstep), console, telemetry)
        installer = Installer(loop, self._recent, limits, self.read_ring)
        self.modes = Modes(rig, channels, limits, start, loop, learner, installer, self.journal)
        self.commands = Commands(rig, self.modes, learner, self._recent)
        self._status_logged = time.monotonic()
        self._log_problem: str | None = None

    def configure_loop(self) -> None:
        """For a link that has just been opened: what came before it says nothing about the plant's state."""
        self.read_ring()
        self._recent.clear()
        names = [output["name"] for output in self._channels.outputs]
        self._loop.tell(m.Configure(self._limits, names, self._ring.read_to, self.journal.k + 1))

    def read_ring(self) -> None:
        modes, lost = self.modes, self._ring.lost
        for _ in range(64):  # bounded, or a loop faster than this would keep us here
            rows = self._ring.read()
            if not len(rows):
                break
            self._recent.add(rows)
            self.journal.ticks(rows, modes.state, modes.setpoint_of)
            if modes.exploring and modes.experiment:
                modes.experiment.add(rows)
            if len(rows) < 100 and self._ring.read_to % self._ring.capacity:
                break
        if self._ring.lost > lost:
            self.journal.recorder.drop(self._ring.lost - lost, "the supervisor fell behind the loop")

    def turn(self) -> None:
        recorder = self.journal.recorder
        self.modes.fit_if_due()
        if time.monotonic() - self._status_logged > _STATUS_EVERY:
            self._log_status()
        recorder.turn()
        if (problem := recorder.problem) != self._log_problem:
            self._console.say(f"warning: {problem}" if problem else "the log is being written again")
            self._log_problem = problem

    def allowance(self) -> m.Allow:
        experiment = self.modes.experiment if self.modes.exploring else None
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
        modes, journal = self.modes, self.journal
        yield from journal.warnings
        if problem := journal.recorder.problem:
            yield problem
        if modes.state is State.REGULATING and modes.gains.current.source == "none":
            yield "there is no gain, and the plant has its safe input. Send `relearn`, or set a gain."
        if (late := self._loop.report.counters.get("late_inputs", 0)) > 10 + self._ring.read_to / 20:
            yield f"{late} inputs came late for the plant's clock, which adds delay. Use a longer period."

    def status(self) -> dict[str, Any]:
        modes, journal, report = self.modes, self.journal, self._loop.report
        entry, recorder, experiment = modes.gains.current, journal.recorder, modes.experiment
        evidence = {key: value for key, value in entry.gain.evidence.items() if key not in _BULKY}
        learning: dict[str, Any] = experiment.status() if experiment else {}
        learning["excitation_scale"] = report.excitation_scale
        if modes.exploring and report.excitation_scale < 0.5:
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
                "setpoint": entry.held,
                "learning": learning if experiment else None,
                "gain": {
                    "source": entry.source,
                    "tick": modes.gain_tick,
                    "grade": entry.gain.grade,
                    "states": entry.gain.states,
                    "evidence": evidence,
                },
                "rollback": modes.rollback,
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
        self._log_status()
        self.journal.recorder.close()
