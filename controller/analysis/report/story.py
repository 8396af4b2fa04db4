"""What happened in a run, worked out once for all of the page's sections."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.analysis.report.markup import duration, numbers, sentence
from controller.analysis.run_log import Event, RunLog
from controller.analysis.swaps import Swap, read_swaps, subject_of
from controller.analysis.sweep_result import Sweep
from controller.core.limits import Limits
from protocol.arrays import Array
from protocol.channels import travel
from protocol.errors import BadInput
from protocol.names import Names
from protocol.rig import Rig

_TITLES = {
    "start": "Armed",
    "learned": "Learned gain in",
    "adapted": "Adapted gain in",
    "gentle": "Gentler gain in",
    "operator": "Operator's gain in",
    "rollback": "Rolled back by the operator",
    "watch": "Rolled back by the monitor",
    "setpoint": "New setpoint",
}


class Moment(NamedTuple):
    event: Event
    kind: str  # a gain's source, a state, or else profile, stalled, dropped or sweep
    title: str
    detail: str


class Story:
    def __init__(self, run: RunLog) -> None:
        self.run, self.lockstep = run, bool(run.header.get("lockstep"))
        by_the_wall = np.maximum.accumulate(run.time_ns - run.time_ns[:1]) / 1e9
        self.seconds = run.seconds() if self.lockstep else by_the_wall
        span = self.seconds.max(initial=0)
        per_unit, unit = (3600, "h") if span > 3 * 3600 else (60, "min") if span > 1200 else (1, "s")
        self.time, self.time_label = self.seconds / per_unit, f"{'plant ' * self.lockstep}time ({unit})"
        self.sweeps = list(_sweeps(run))
        swept = (Moment(event, "sweep", "Sweep begun", "") for event, _ in self.sweeps)
        self.moments = sorted([*_moments(run), *swept], key=lambda moment: moment.event.row)
        self.swaps = list(read_swaps(run))
        self.own = subject_of(self.swaps)
        self.subject = self.own[0] if self.own else None  # the page's gain, as it first went in
        self.gain = self.own[-1].last if self.own else None  # and as it last ran
        self.learned = self.subject if self.subject and self.subject.source == "learned" else None
        self.replaced = self.own[-1].end if self.own else None  # the swap that took it out for good
        self.probed = run.in_state("regulating") & np.nan_to_num(run.xi).any(axis=1)  # as in a sweep

    def swap_at(self, event: Event) -> Swap | None:
        """The gain in force at that event."""
        begun = [swap for swap in self.swaps if swap.event.row <= event.row]
        return begun[-1] if begun and (not begun[-1].end or event.row < begun[-1].end.row) else None

    def gain_at(self, event: Event) -> str:
        return swap.words if (swap := self.swap_at(event)) else "unknown"

    def of_kind(self, *kinds: str) -> list[Moment]:
        return [moment for moment in self.moments if moment.kind in kinds]

    def in_force(self, topic: str) -> Iterator[tuple[dict[str, Any], slice]]:
        """Each message of a topic, with the ticks from it until the next."""
        for event, later in zip_longest(events := self.run.on(topic), events[1:]):
            yield event.message, slice(event.row, later.row if later else None)

    def seconds_at(self, event: Event) -> float:
        run = self.run
        if event.row < len(run):
            return float(self.seconds[event.row])
        late = 0.0 if self.lockstep else (event.time_ns - int(run.time_ns.max(initial=0))) / 1e9
        return float(self.seconds[-1]) + max(late, run.period) if len(run) else 0.0

    def when(self, event: Event) -> str:
        return f"{duration(self.seconds_at(event))} (tick {event.message.get('k')})"

    def bounds(self, letter: str) -> Array:
        """The lower limits of "u", "y" or "keep", and the upper ones; infinite where there are none."""
        stated, signal = self.run.header.get("limits") or {}, self.run.u if letter == "u" else self.run.y
        ends = [np.resize(stated.get(f"{letter}_{end}") or np.nan, signal.shape[1]) for end in ("min", "max")]
        return np.where(np.isnan(given := np.array(ends, float)), [[-np.inf], [np.inf]], given)

    @cached_property
    def limits(self) -> Limits:
        run, (u_min, u_max) = self.run, self.bounds("u")
        (y_min, y_max), step = self.bounds("y"), np.full(len(u_min), np.inf)
        y_min, y_max = travel(y_min, y_max, run.roles)
        with suppress(BadInput, ValueError):  # the header has no rate limit
            step = Rig(Path(str(run.header.get("rig"))), run.rig_text).u_rate.reshape(len(u_min)) * run.period
        names = Names(*([channel.name for channel in side] for side in (run.inputs, run.outputs)))
        return Limits(u_min, u_max, np.clip(0.0, u_min, u_max), step, y_min, y_max, run.roles, names=names)

    def within_limits(self, u: Array) -> np.ndarray:
        return np.asarray(((self.limits.u_min <= u) & (u <= self.limits.u_max)).all(axis=-1))

    @cached_property
    def regulated(self) -> np.ndarray:
        """The ticks under the subject."""
        ticks = np.zeros(len(self.run), bool)
        for swap in self.own:
            ticks[swap.event.row : swap.end.row if swap.end else None] = True
        return ticks & self.run.in_state("regulating")

    @cached_property
    def modelling(self) -> Event | None:
        """The swap that first brought the learned gain's plant, which a retuned gain has from another."""
        if self.learned is None:
            return None
        plant, swaps = self.learned.gain.plant, self.swaps
        same = (s for s in swaps if plant and s.gain.plant and np.array_equal(s.gain.plant.A, plant.A))
        return next(same, self.learned).event

    @cached_property
    def exploration(self) -> slice:
        """The ticks that the subject was learned from, or an empty slice at its swap if the log has none."""
        before = self.modelling.row if self.modelling else 0
        swap = self.subject.event.row if self.subject else 0
        return [slice(swap, swap), *spells(self.run.in_state("exploring", "learning")[:before])][-1]

    @cached_property
    def witnesses(self) -> tuple[np.ndarray, str]:
        """The ticks with numbers that the subject's model is shown against, and what they are."""
        run, explored = self.run, np.zeros(len(self.run), bool)
        sound = np.isfinite(run.u).all(axis=1) & np.isfinite(run.y).all(axis=1)
        explored[self.exploration] = True
        if explored.any():
            return explored & sound, "of the exploration, which the learner may have fitted"
        return self.regulated & sound, "under this gain"


def _sweeps(run: RunLog) -> Iterator[tuple[Event, Sweep]]:
    """Each at its first tick, if the log has that. One that is damaged is left out."""
    for event in run.on("/sweep"):
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            tick = int(event.message["tick"])
            row = max(np.flatnonzero(run.k[: event.row + 1] == tick), default=0)
            yield event._replace(row=int(row), message={"k": tick}), Sweep(event.message)


def _moments(run: RunLog) -> Iterator[Moment]:
    state = "idle"
    for event in run.events:
        message = event.message
        detail = sentence(text) if (text := message.get("cause") or message.get("reason")) else ""
        if event.topic == "/gain":
            source = str(message.get("source"))
            title = _TITLES.get(source, source)
            if source == "setpoint":  # the ticks have only the start of a ramp to it
                with suppress(KeyError, TypeError, OverflowError, IndexError):
                    detail = numbers([message["gain"]["y0"][j] for j in run.roles.held])
                if message.get("reason") == "profile":
                    source, title, detail = "profile", "Profile begun", f"It ends at {detail}."
            yield Moment(event, source, title, detail)
        elif event.topic == "/dropped":
            yield Moment(event, "dropped", f"{message.get('count')} ticks not logged", detail)
        elif event.topic == "/state":
            previous, state = state, str(message.get("state"))
            if state in ("fault", "manual"):
                yield Moment(event, state, state.capitalize(), detail)
            elif detail and previous in ("exploring", "learning") and state != "exploring":
                yield Moment(event, "stalled", "Exploration ended with no gain", detail)
            elif state == "idle" and previous != "idle":
                yield Moment(event, state, "Reset" if previous == "fault" else "Stopped", detail)
            elif state == "exploring" and previous == "regulating":
                yield Moment(event, state, "Exploring again", detail)


def spells(ticks: np.ndarray) -> list[slice]:
    """Each unbroken run of true values."""
    edges = np.flatnonzero(np.diff(ticks, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def whole_turns(offset: Array, wrap: Array) -> Array:
    """The part of each offset that is whole turns of an angle, which leaves under half a turn."""
    return wrap * np.nan_to_num(np.round(offset / np.where(wrap > 0, wrap, np.inf)))


def finite(values: Array) -> Array:
    return values[np.isfinite(values)]
