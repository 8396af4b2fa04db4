"""Where everything that happens is told: the log, the telemetry and the console."""

import math
import re
import time
from collections import deque
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from controller.model.gain import Gain
from controller.model.gain_file import gain_to_dict
from controller.runtime.ipc.messages import Report
from controller.runtime.ipc.ring import Flag, Rows, setpoints
from controller.runtime.supervisor.adapting.standing import Standing
from controller.runtime.supervisor.exploring.experiment import Experiment
from controller.runtime.supervisor.journal.console import Console
from controller.runtime.supervisor.journal.limiting import Limiting
from controller.runtime.supervisor.journal.recorder import Recorder
from controller.runtime.supervisor.journal.telemetry import Telemetry
from controller.runtime.supervisor.journal.timing import Percentiles
from controller.runtime.supervisor.modes.value import Modes
from controller.runtime.supervisor.saved.rig_memory import RigMemory
from drivers.link import PlantInfo
from protocol.arrays import Array, plain
from protocol.channels import Channels
from protocol.control_messages import State
from protocol.rig import Rig
from protocol.runlog import TickRow

_PROGRESS_EVERY = 1.0  # seconds between console lines about learning
STREAMED = 10  # ticks: setpoints that follow each other sooner are a stream, and the ticks have them all
_STATUS_EVERY = 5.0
_EVENTS_KEPT = 100
_NUMBERS = re.compile(r"[\d.,]")
_BEFORE_A_STREAM = 2  # such setpoints that are still told one by one


def run_header(rig: Rig, channels: Channels, plant: PlantInfo, lockstep: bool) -> dict[str, Any]:
    limits = {"u_min": rig.u_min, "u_max": rig.u_max, "u_safe": rig.u_safe}
    limits |= {"y_min": channels.y_min, "y_max": channels.y_max}
    limits |= {"keep_min": channels.keep_min, "keep_max": channels.keep_max}
    return plain(
        {
            "version": version("etaloop"),
            "rig": str(rig.folder / rig.path.name),
            "period": rig.period,
            "clock": plant.clock,
            "lockstep": lockstep,
            "driver": rig.file.plant.driver,
            "inputs": channels.inputs,
            "outputs": channels.outputs,
            "limits": {
                name: values if np.isfinite(values).any() else None for name, values in limits.items()
            },
            "roles": channels.roles.names,
            "wrap": channels.roles.wrap,
            "u_resolution": rig.u_resolution,
            "Qy": channels.Qy,
            "R": channels.R,
        }
    )


def speed_of(gain: Gain) -> float | None:
    """As far as the margins allowed. A file's evidence may hold anything."""
    return speed if isinstance(speed := gain.evidence.get("speed"), float) else None


class Journal:
    def __init__(
        self,
        rig: Rig,
        header: dict[str, Any],
        memory: RigMemory,
        console: Console,
        telemetry: Telemetry | None,
    ) -> None:
        self.header, self.say, self._telemetry = header, console.say, telemetry
        self.memory, self.recorder = memory, Recorder(rig, header, memory.run_stem)
        self.limiting = Limiting(header["limits"])
        self.lateness, self.turnaround = Percentiles(), Percentiles()
        self.warnings: deque[str] = deque(maxlen=8)
        self.events: deque[dict[str, Any]] = deque(maxlen=_EVENTS_KEPT)  # for a live view
        self.k = -1  # the newest sample
        self.u: list[float] | None = None
        self.y: list[float] | None = None
        self.reference: list[float] | None = None  # of the held outputs, in the newest sample
        self.latest_reference: Array | None = None  # in the newest that was driven
        self._held = [j for j, role in enumerate(header["roles"]) if role == "held"]
        self._setpoint_tick, self._streamed = -STREAMED, 0
        self._untold: tuple[int, Modes] | None = None  # the last of a stream
        self._number = 0
        self._speed: float | None = None  # of the latest gain that had one
        self._health: tuple[Any, ...] = None, []  # as last logged
        self._progress_told, self._status_logged = 0.0, time.monotonic()
        self._problems: dict[str, str | None] = {}  # as last told, by the words for their end
        self.recorder.event("/state", {"k": 0, "state": State.IDLE.value, "cause": None})

    def ticks(self, rows: Rows, state: State) -> None:
        numbers, self._number = np.append(self._number, rows["number"]), int(rows["number"][-1])
        follows = (np.diff(numbers) == 1) & (rows["flags"] & (Flag.AFTER_GAP | Flag.STRETCHED) == 0)
        measured = rows["flags"] & Flag.BRIDGED == 0
        rows, follows = rows[measured], follows[measured]
        if not len(rows):
            return
        lateness, turnaround = (np.round(1e6 * rows[name], 2) for name in ("lateness", "turnaround"))
        self.lateness.add(lateness)
        self.turnaround.add(turnaround)
        flags, references = rows["flags"], setpoints(rows)
        states = np.select(
            [
                flags & Flag.FAULTED != 0,
                flags & Flag.DRIVING == 0,
                flags & Flag.MANUAL != 0,
                rows["exploration"] == 0,
            ],
            ["fault", "idle", "manual", "regulating"],
            "learning" if state is State.LEARNING else "exploring",
        )
        ticks: list[TickRow] = list(
            zip(
                (rows["time_ns"] + self.recorder.epoch_ns).tolist(),
                rows["k"].tolist(),
                states.tolist(),
                follows.tolist(),
                [None if math.isnan(value) else value for value in lateness.tolist()],
                turnaround.tolist(),
                rows["u"].tolist(),
                rows["reading"].tolist(),
                rows["xi"].tolist(),
                references,
                strict=True,
            )
        )
        self.k, self.u, self.y = int(rows["k"][-1]), rows["u"][-1].tolist(), rows["reading"][-1].tolist()
        self.reference = references[-1] and [references[-1][j] for j in self._held]
        for row in np.flatnonzero(flags & Flag.DRIVING)[-1:]:
            self.latest_reference = (
                np.array([references[row][j] for j in self._held]) if references[row] else None
            )
        if self.k >= self._setpoint_tick + STREAMED:
            self._end_stream()
        for message in self.limiting.changes(rows):
            self.recorder.event("/limit", message)
        self.recorder.ticks(ticks)
        if self._telemetry:
            self._telemetry.publish(ticks, self.header["inputs"], self.header["outputs"])

    def state(self, state: State, previous: State, k: int, cause: str | None) -> None:
        self._end_stream()
        self.recorder.event("/state", {"k": k, "state": state.value, "cause": cause})
        if {state, previous} == {State.EXPLORING, State.LEARNING}:
            return
        self.events.append({"k": k, "kind": state.value, "text": cause})
        if state is State.FAULT:
            self.say(
                f"FAULT at tick {k}: {cause}\n"
                "         To go on: `etaloop ctl reset`, then `arm --resume`, or `arm` to learn."
            )
        else:
            self.say(f"{state} from tick {k}")

    def gain(self, k: int, source: str, reason: str | None, modes: Modes) -> None:
        if source == "setpoint" and not modes.profile:
            self._streamed = self._streamed + 1 if k < self._setpoint_tick + STREAMED else 0
            self._setpoint_tick = k
            if self._streamed >= _BEFORE_A_STREAM:
                self._untold = k, modes
                return
        self._end_stream()
        self._tell_gain(k, source, reason, modes)

    def _end_stream(self) -> None:
        if untold := self._untold:
            self._untold = None
            self._tell_gain(untold[0], "setpoint", None, untold[1])

    def _tell_gain(self, k: int, source: str, reason: str | None, modes: Modes) -> None:
        current, gain = modes.current, self.memory.stamped(modes.current.gain)
        if source == "setpoint" and gain.plant:  # its bulk is in the log already
            gain = replace(gain, plant=replace(gain.plant, doubt=None), surveyed=None, change=None)
        event = {"k": k, "source": source, "reason": reason, "gain": gain_to_dict(gain)}
        if source == "setpoint" and modes.profile and modes.profile.lap is None:
            event["duration"] = float(modes.profile.ticks[-1] * self.header["period"])
        self.recorder.event("/gain", event)
        if source in ("learned", "adapted", "operator"):
            self.memory.keep_copy(gain, k)
        previous = "no gain" if current.entry.source == "none" else f"the {current.entry.source} gain"
        speed, before = speed_of(gain), self._speed
        at, self._speed = f", at speed {speed:.2g}" if speed else "", speed or before
        changed = f". The speed is now {speed:.2g}, and was {before:.2g}." if speed and before else ""
        told = {
            "learned": (reason or "a new gain is in").rstrip(".") + changed * (speed != before),
            "adapted": f"adaptation has put a gain in. {reason}",
            "operator": (reason or "the operator's gain is in") + at,
            "rollback": f"rolled back to {previous}{at}",
            "watch": f"ROLLED BACK to {previous}: {reason}",
            "setpoint": "following a profile" if modes.profile else f"setpoint {plain(modes.setpoint)}",
        }
        if source in told:
            self.tell(k, source, told[source], f"; saving it as {self.memory.latest}" * (source == "learned"))

    def tell(self, k: int, kind: str, text: str, aside: str = "") -> None:
        """An event for a live view, and a line on the console."""
        self.events.append({"k": k, "kind": kind, "text": text})
        self.say(f"tick {k}: {text}{aside}")

    def learning(self, experiment: Experiment) -> None:
        status = experiment.status()
        keys = ("rank", "rank_needed", "message", "expected_excess")
        self.recorder.event(
            "/learning", {"k": self.k, "samples": experiment.fitted_at} | {k: status[k] for k in keys}
        )
        if experiment.failed:
            self.say(f"NO GAIN: {status['message']}")
        elif time.monotonic() - self._progress_told > _PROGRESS_EVERY and not experiment.result.gain:
            self._progress_told = time.monotonic()
            rank = f", rank {status['rank']} of {status['rank_needed']}" if status["rank_needed"] else ""
            self.say(f"{experiment.fitted_at} samples{rank}: {status['message']}")

    def health(self, k: int, findings: list[dict[str, Any]] | None, standing: Standing) -> None:
        """Texts have live numbers, so only a change in anything else is news."""
        now = {(one["kind"], one["output"]): one["text"] for one in findings or ()}
        gist = findings is None, [*now], standing.updates, _NUMBERS.sub("", standing.message)
        if gist == self._health:
            return
        adaptation = {"updates": standing.updates, "message": standing.message}
        self.recorder.event("/health", {"k": max(k, 0), "findings": findings} | adaptation)
        before, self._health = () if findings is None else self._health[1], gist
        for kind, j in (key for key in (*before, *now) if (key in now) != (key in before)):
            where = "" if j is None else f" on {self.header['outputs'][j]['name']}"
            label, text = (kind, now[kind, j]) if (kind, j) in now else ("cleared", kind + where)
            self.tell(k, label, f"{label}: {text}")

    def warn(self, text: str) -> None:
        self.warnings.append(f"tick {self.k + 1}: {text}")
        self.say(f"warning: {text}")

    def timing(self, report: Report) -> dict[str, Any]:
        percentiles = {"lateness_us": self.lateness.summary(), "turnaround_us": self.turnaround.summary()}
        return percentiles | {"overruns": report.overruns}

    def _log_status(self, report: Report) -> None:
        self._status_logged = time.monotonic()
        self.recorder.event("/status", {"k": self.k, "timing": self.timing(report), "link": report.counters})

    def turn(self, report: Report) -> None:
        if time.monotonic() - self._status_logged > _STATUS_EVERY:
            self._log_status(report)
        for writer, mended in (
            (self.recorder, "the log is being written again"),
            (self.memory.files, "the gain has been saved"),
        ):
            writer.turn()
            if (problem := writer.problem) != self._problems.get(mended):
                self._problems[mended] = problem
                self.say(f"warning: {problem}" if problem else mended)

    def close(self, report: Report) -> None:
        self._log_status(report)
        self._end_stream()
        self.recorder.close()
        self.memory.files.close()
