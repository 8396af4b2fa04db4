"""What happened in a run, worked out once for all of the page's sections."""

import contextlib
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.analysis.report.lineage import by_gain, model_in
from controller.analysis.report.markup import duration, numbers, sentence
from controller.analysis.run_log import Event, RunLog
from controller.core.limits import Limits
from controller.model.gain import Gain
from controller.model.gain_file import gain_from_dict
from protocol.arrays import Array
from protocol.channels import travel
from protocol.errors import BadInput
from protocol.rig import Rig
from protocol.runlog_schemas import STATES

_SOURCES = {
    "start": "Armed",
    "learned": "Learned gain in",
    "operator": "Operator's gain in",
    "rollback": "Rolled back by the operator",
    "watch": "Rolled back by the monitor",
    "setpoint": "New setpoint",
}


class Moment(NamedTuple):
    event: Event
    kind: str  # a gain's source, or fault, idle, stalled or dropped
    title: str
    detail: str


class Tenure(NamedTuple):
    """A gain, and the rows from its swap to the next."""

    event: Event
    gain: Gain
    stop: int

    @property
    def surveyed(self) -> bool:
        gain = self.gain
        ranged = gain.learned_range is not None
        return gain.schedule is not None or (ranged and gain.inputs == len(gain.roles.fed_back))


class Story:
    def __init__(self, run: RunLog) -> None:
        self.run = run
        real_time = np.maximum.accumulate(run.time_ns - run.time_ns[:1]) / 1e9
        self.seconds = run.seconds() if run.header.get("lockstep") else real_time
        span = self.seconds[-1] if len(run) else 0.0
        self._per_unit, unit = (3600, "h") if span > 3 * 3600 else (60, "min") if span > 1200 else (1, "s")
        self.time = self.seconds / self._per_unit
        self.time_label = f"{'plant time' if run.header.get('lockstep') else 'time'} ({unit})"
        self.moments = self._find_moments()

    def of_kind(self, *kinds: str) -> list[Moment]:
        return [moment for moment in self.moments if moment.kind in kinds]

    def seconds_at(self, event: Event) -> float:
        run = self.run
        if event.row < len(run):
            return float(self.seconds[event.row])
        if not len(run):
            return 0.0
        late = 0.0 if run.header.get("lockstep") else (event.time_ns - int(run.time_ns[-1])) / 1e9
        return float(self.seconds[-1]) + max(late, run.period)

    def time_at(self, event: Event) -> float:
        """Where the event stands on a time axis."""
        return float(self.time[min(event.row, len(self.run) - 1)])

    def when(self, event: Event) -> str:
        return f"{duration(self.seconds_at(event))} (tick {event.message.get('k')})"

    def bounds(self, letter: str, column: int) -> list[float]:
        """The lower and upper limit of a "u" or a "y", with NaN for none."""
        limits = self.run.header.get("limits") or {}
        bounds = [(limits.get(f"{letter}_{end}") or [])[column : column + 1] for end in ("min", "max")]
        return [np.nan if bound in ([], [None]) else float(bound[0]) for bound in bounds]

    @cached_property
    def _rig(self) -> Rig | None:
        try:
            return Rig(Path(str(self.run.header.get("rig"))), self.run.rig_text)
        except BadInput:
            return None

    @cached_property
    def limits(self) -> Limits:
        run, m = self.run, len(self.run.inputs)
        u, y = (
            np.array([self.bounds(c, i) for i in range(n)]).T for c, n in (("u", m), ("y", len(run.outputs)))
        )
        (u_min, u_max), (y_min, y_max) = (np.where(np.isnan(x), [[-np.inf], [np.inf]], x) for x in (u, y))
        rig = self._rig  # the header has no rate limit
        step = rig.u_rate * run.period if rig and rig.inputs == m else np.full(m, np.inf)
        y_min, y_max = travel(y_min, y_max, run.roles)
        return Limits(u_min, u_max, np.clip(0.0, u_min, u_max), step, y_min, y_max, run.roles)

    def within_limits(self, u: Array) -> bool:
        return bool(((self.limits.u_min <= u) & (u <= self.limits.u_max)).all())

    @cached_property
    def surveys(self) -> bool:
        """Whether the run explored by a survey, which has stages and no rank."""
        if self.learned:
            return self.learned.surveyed
        explored = self.run.in_state("exploring", "learning").any()
        return bool(explored and self._rig and self._rig.surveys(len(self.run.outputs)))

    @property
    def learned_from_ticks(self) -> bool:
        """Whether the log has the learned gain's exploration. A retuned gain may come from an earlier run."""
        return self.learned is not None and self.exploration.stop > self.exploration.start

    @cached_property
    def final_state(self) -> str:
        changes = self.run.on("/state")
        if changes and (
            not len(self.run)
            or changes[-1].message.get("state") == "fault"
            or changes[-1].row >= len(self.run)
        ):
            return str(changes[-1].message.get("state"))
        return STATES[self.run.state[-1]] if len(self.run) else "idle"

    @cached_property
    def _events(self) -> list[Event]:
        return self.run.on("/gain")

    @cached_property
    def _own(self) -> list[int]:
        """The subject's events. It is the last gain with a model or learned here, or else the last."""
        given: list[int] = []
        for own in reversed(by_gain(self._events)):
            if first := self._tenure(own[0]):
                if first.gain.plant or first.event.message.get("source") == "learned":
                    return own
                given = given or (own if first.gain.K.any() else [])
        return given

    def _tenure(self, index: int) -> Tenure | None:
        run, event = self.run, self._events[index]
        with contextlib.suppress(BadInput, KeyError, TypeError, ValueError, AttributeError):
            gain = gain_from_dict(event.message["gain"])
            if (gain.inputs, gain.outputs) == (len(run.inputs), len(run.outputs)):
                return Tenure(event, gain, self._stop(index))
        return None

    def _stop(self, index: int) -> int:
        return self._events[index + 1].row if index + 1 < len(self._events) else len(self.run)

    @cached_property
    def subject(self) -> Tenure | None:
        """The one gain that the page is about, as it first went in."""
        return self._tenure(self._own[0]) if self._own else None

    @property
    def learned(self) -> Tenure | None:
        """The subject, if this run learned it."""
        subject = self.subject
        return subject if subject and subject.event.message.get("source") == "learned" else None

    @cached_property
    def modelled(self) -> Tenure | None:
        """The subject as it last ran, perhaps with integral action, if it has a model of the plant."""
        last = self._tenure(self._own[-1]) if self._own else None
        return last if last and last.gain.plant else None

    @property
    def replaced(self) -> Event | None:
        """The swap that took the subject out for good."""
        return next(iter(self._events[self._own[-1] + 1 :]), None) if self._own else None

    @property
    def regulated(self) -> int:
        """Ticks under the subject."""
        regulating = self.run.in_state("regulating")
        return sum(int(regulating[self._events[i].row : self._stop(i)].sum()) for i in self._own)

    @cached_property
    def modelling(self) -> Event | None:
        """The swap that first brought the learned gain's model, which a retuned gain has from another."""
        if self.learned is None:
            return None
        model = model_in(self.learned.event)
        same = (event for event in self._events if model and model_in(event) == model)
        return next(same, self.learned.event)

    @cached_property
    def exploration(self) -> slice:
        """The exploration that gave the learned gain, or the last of all if there is none."""
        stop = self.modelling.row if self.modelling else len(self.run)
        exploring = self.run.in_state("exploring", "learning")[:stop]
        if not exploring.any():
            return slice(stop, stop)
        stop -= int(np.argmax(exploring[::-1]))
        earlier = np.flatnonzero(~exploring[:stop])
        return slice(int(earlier[-1]) + 1 if len(earlier) else 0, stop)

    def _find_moments(self) -> list[Moment]:
        moments, state = [], "idle"
        for event in self.run.events:
            message = event.message
            detail = sentence(text) if (text := message.get("cause") or message.get("reason")) else ""
            if event.topic == "/gain":
                source = str(message.get("source"))
                title = _SOURCES.get(source, source)
                if source == "setpoint":  # the ticks have only the start of a ramp to it
                    with contextlib.suppress(KeyError, TypeError, OverflowError, IndexError):
                        detail = numbers([message["gain"]["y0"][j] for j in self.run.roles.held])
                    if message.get("reason") == "profile":
                        title, detail = "Profile begun", f"It ends at {detail}."
                moments.append(Moment(event, source, title, detail))
            elif event.topic == "/dropped":
                title = f"{message.get('count')} ticks not logged"
                moments.append(Moment(event, "dropped", title, detail))
            elif event.topic == "/state":
                previous, state = state, str(message.get("state"))
                if state == "fault":
                    moments.append(Moment(event, "fault", "Fault", detail))
                elif state == "manual":
                    moments.append(Moment(event, "manual", "Manual", detail))
                elif detail and previous in ("exploring", "learning") and state != "exploring":
                    moments.append(Moment(event, "stalled", "Exploration ended with no gain", detail))
                elif state == "idle" and previous != "idle":
                    moments.append(
                        Moment(event, "idle", "Reset" if previous == "fault" else "Stopped", detail)
                    )
                elif state == "exploring" and previous == "regulating":
                    moments.append(Moment(event, "relearn", "Exploring again", detail))
        return sorted(moments, key=lambda moment: moment.event.row)


def finite(values: Array) -> Array:
    return values[np.isfinite(values)]
