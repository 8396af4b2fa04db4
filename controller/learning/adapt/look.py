"""One look at the latest samples of a regulating loop, and what should be done about them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from controller.core.guard.drive import AT_LIMIT
from controller.core.limits import Limits
from controller.design.levels.gentle import bandwidth_of, gentler, holds
from controller.design.levels.tuning import Goal
from controller.learning.adapt import words
from controller.learning.adapt.balance import Balance, balances
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.evidence import FAR_OFF, Evidence, Seen, is_telling, relative_answer, swings
from controller.learning.adapt.misfit import Grid
from controller.learning.adapt.sliding import Suspicion, measured_answer, pulse
from controller.learning.survey.conclusion import retuned
from controller.model.change import QUICKEST, SLOWEST, Change, changed, has_surveyed_form
from controller.model.gain import Gain, at_level
from protocol.arrays import Array
from protocol.errors import Refusal

HOPS = 3  # looks in each window
ON_TRIAL = 3  # windows: until an update has a gentle fallback, and until a gentle gain gives way again
CALM = 10  # windows with no swing, after which setbacks are forgotten
MOST_SETBACKS = 3  # in a row, after which nothing more is put in until it is calm
SPARE_PACE = 1.3  # of the new model: the gain before must hold that too, to be the fallback
PACE_ERROR = 1.2  # of a pace that a recent move has shown
_LEAST_WINDOW, _WINDOW = 100, 20.0  # ticks; and over the bandwidth
_AT_REST = 0.25  # of the input that holds an output: the most that its speed may take


def window_of(model: Gain) -> int:
    """Ticks in which its loop has finished a step."""
    return int(_LEAST_WINDOW + _WINDOW / bandwidth_of(model))


@dataclass
class Memory:
    """All that one look leaves for the next. Its times are row numbers."""

    evidence: list[Evidence]
    suspicions: list[Suspicion]
    looked: int
    rolled_back: int | None = None
    setbacks: int = 0
    swinging: int = 0  # looks in a row
    uneasy: int = 0  # when it last swung
    on_trial_until: int = 0
    refused: Array | None = None  # a change for which no gain was firm

    @classmethod
    def fresh(cls, outputs: int, row: int) -> "Memory":
        return cls([Evidence() for _ in range(outputs)], [Suspicion() for _ in range(outputs)], row)

    def note_rollback(self, row: int) -> None:
        self.evidence = [Evidence(need=one.need) for one in self.evidence]
        self.rolled_back, self.uneasy, self.setbacks, self.on_trial_until = row, row, self.setbacks + 1, 0


@dataclass(frozen=True, eq=False)
class Look:
    """Answered by an Outcome."""

    model: Gain
    limits: Limits
    names: list[str]
    samples: Stretch  # a window before those that are new, as far as there is one
    memory: Memory
    barred: str | None  # why the running gain may not be replaced
    running: Gain
    is_gentle: bool  # the running gain
    has_gentle: bool  # one stands by, or none can
    may_pulse: bool


@dataclass
class Outcome:
    memory: Memory
    due: int = 0  # the row of the next look
    message: str = ""
    finding: str | None = None
    fault: str | None = None
    pulse: Array | None = None
    swings: bool = False
    gain: Gain | None = None
    is_update: bool = False  # else it is the full gain again, for the same model
    outgrown: bool = False  # the running gain is no fallback for `gain`
    gentle: list[Gain | None] = field(default_factory=list)  # for `gain` or the running one, once sought


@np.errstate(all="ignore")
def look(job: Look) -> Outcome:
    return _Looking(job).outcome()


class _Looking:
    def __init__(self, job: Look) -> None:
        assert job.model.plant
        self._job, self._memory, self._outcome = job, job.memory, Outcome(job.memory)
        self._plant, self._window, held = job.model.plant, window_of(job.model), job.model.roles.held
        self._surveyed, bandwidth = job.model.surveyed or self._plant, bandwidth_of(job.model)
        self._channels = [Channel(self._plant, j, bandwidth) for j in held]
        self._as_surveyed = [Channel(self._surveyed, j, bandwidth) for j in held]
        self._changes = (
            [Change()] * len(held)
            if job.model.change is None
            else [*map(Change._make, job.model.change.tolist())]
        )
        self._names = [job.names[j] for j in held]

    @cached_property
    def _grids(self) -> list[Grid]:
        return list(map(Grid, self._as_surveyed, self._changes))

    def outcome(self) -> Outcome:
        memory, samples, hop = self._memory, self._job.samples, self._window // HOPS
        for end in range(max(memory.looked, samples.start) + hop, samples.end + 1, hop):
            if not self._outcome.fault:
                self._follow_moves(window := samples.ending(end, self._window))
                self._follow_inputs(window, hop)
            memory.looked = end
        self._outcome.due = memory.looked + hop
        if self._job.is_gentle and samples.end < (memory.rolled_back or 0) + self._window:  # it cannot wait
            self._outcome.due = min(self._outcome.due, samples.end + hop // HOPS)
            if memory.looked < samples.end:
                self._follow_moves(samples.ending(samples.end, self._window))
        if not self._outcome.fault:
            self._decide()
        return self._outcome

    def _follow_moves(self, window: Stretch) -> None:
        memory, limits, back = self._memory, self._job.limits, self._memory.rolled_back
        at_limit = _at_limit(window.u, limits)
        saturates, swinging = bool((at_limit.any(axis=0) & ~at_limit.all(axis=0)).any()), False
        swung = back is not None and window.start <= back < window.end
        for i, evidence in enumerate(memory.evidence):
            if is_telling(self._as_surveyed[i], window, saturates, swung):
                evidence.weigh(self._grids[i], window)
            elif saturates and len(window.u) == self._window:
                swinging = swinging or swings(self._grids[i], window)
        memory.swinging, memory.uneasy = (memory.swinging + 1, window.end) if swinging else (0, memory.uneasy)
        if window.end > memory.uneasy + CALM * self._window:
            memory.setbacks = 0

    def _follow_inputs(self, window: Stretch, hop: int) -> None:
        limits, memory = self._job.limits, self._memory
        for i, at in enumerate(balances(self._channels, limits, window, hop)):
            evidence, suspicion, change, j = (
                memory.evidence[i],
                memory.suspicions[i],
                self._changes[i],
                self._channels[i].j,
            )
            pace = evidence.fitted.pace / change.pace if evidence.moves else 1.0
            if np.isnan(at.way):
                evidence.rested(1.0, change.holding)
                continue
            if abs(at.moving) / pace + abs(at.lagging) < _AT_REST * abs(at.way):
                unexplained = at.unexplained(pace)
                evidence.rested(at.share(unexplained), change.holding * (1 + unexplained / at.way))
            if abs(window.y[-1, j] - window.y[-hop, j]) > FAR_OFF * abs(at.way):  # a sensor may have slipped
                suspicion.excess = None
            is_known = evidence.moves and evidence.moves[-1].stretch.end > window.end - self._window
            paces = (
                (pace / PACE_ERROR, pace * PACE_ERROR)
                if is_known
                else (1 / SLOWEST / max(change.pace, 1), QUICKEST)
            )
            suspicion.follow(at, paces, hop, bounds := np.array([limits.y_min[j], limits.y_max[j]]))
            self._test(i, window, at, suspicion.critical_share(at, bounds) if self._job.may_pulse else None)

    def _test(self, i: int, window: Stretch, at: Balance, critical: float | None) -> None:
        suspicion, channel, outcome = self._memory.suspicions[i], self._channels[i], self._outcome
        if critical is None:
            suspicion.answers, suspicion.pulsed = [], None
            return
        if suspicion.pulsed is not None:
            since = window.ending(window.end, window.end - suspicion.pulsed + self._window // 4)
            if since.xi[: -self._window // 4].any():
                suspicion.answers.append(measured_answer(channel, self._job.model, since))
                if suspicion.judge(at, critical):
                    outcome.fault = words.loose_sensor(self._names[i], at.y, at.cold, suspicion.share)
            elif window.end < suspicion.pulsed + self._window:
                return
            suspicion.pulsed = None
            if not suspicion.answers or outcome.fault:
                return
        if all(one.pulsed is None for one in self._memory.suspicions):
            job, newest = self._job, window.ending(window.end, self._window // HOPS)
            law, suspicion.pulsed = job.model, job.samples.end
            if job.barred or job.is_gentle or _at_limit(newest.u, job.limits).any():
                # No feedback can be counted on to undo it.
                law = replace(law := at_level(law, newest.y[-1]), K=0 * law.K, schedule=None)
            outcome.pulse = pulse(channel, law, job.limits, newest, suspicion.pulse_share(channel))

    def _decide(self) -> None:
        job, memory, outcome, now = self._job, self._memory, self._outcome, self._job.samples.end
        barred = job.barred or (None if has_surveyed_form(self._surveyed) else words.NOT_SURVEYED)
        barred = barred or (words.KEEPS_SWINGING if memory.setbacks > MOST_SETBACKS else None)
        changes, notes = list(self._changes), []
        for i, (evidence, name) in enumerate(zip(memory.evidence, self._names, strict=True)):
            confirmed = evidence.seen is Seen.CHANGED or (
                evidence.seen is Seen.ONCE and evidence.moves[-1].stretch.start <= (memory.rolled_back or -1)
            )
            if (share := memory.suspicions[i].share) < 1:
                outcome.finding = words.weak_answer(name, share)
            if not confirmed or evidence.fitted == changes[i]:
                notes.append(words.seen(name, evidence, changes[i]))
                continue
            sound = evidence.sound_part(self._as_surveyed[i], changes[i])
            if sound == changes[i] and evidence.is_at_ease:  # so its cause has gone
                memory.evidence[i] = Evidence(need=evidence.need)
            elif sound == changes[i]:
                outcome.finding = words.weak_answer(
                    name, relative_answer(self._as_surveyed[i], evidence.fitted, changes[i])
                )
            elif barred or memory.refused is not None:
                outcome.finding = words.unfollowed(
                    name, evidence.fitted, changes[i], self._lead_delay(i), barred or words.NOT_FIRM
                )
            notes.append(
                words.WAITS_FOR_REST
                if sound is None
                else words.NOT_A_PLANT
                if sound == changes[i]
                else words.NOT_FIRM
            )
            changes[i] = sound or changes[i]
        if not barred and (changes != self._changes or (job.is_gentle and self._may_return(now))):
            self._redesign(np.array(changes))
        if not barred and not job.is_gentle:
            outcome.swings = memory.swinging > 1 and not memory.setbacks and not outcome.gain
        wants_gentle = (
            outcome.outgrown if outcome.gain else not job.has_gentle and now >= memory.on_trial_until
        )
        if wants_gentle and not barred:
            outcome.gentle = [gentler(outcome.gain or job.model)]
        learned = changes if outcome.gain else self._changes
        told = [
            words.learned(name, one, self._lead_delay(i))
            for i, (name, one) in enumerate(zip(self._names, learned, strict=True))
        ]
        outcome.message = words.summary(
            told, [] if outcome.gain else notes, barred, job.is_gentle and not outcome.gain
        )

    def _lead_delay(self, i: int) -> float:
        return float(self._surveyed.delay[self._channels[i].j].min())

    def _may_return(self, now: int) -> bool:
        """To the full gain, with no change found: once in any case, else when a move bears its model out."""
        back, evidence = self._memory.rolled_back or 0, self._memory.evidence
        same = [one.moves[-1].stretch for one in evidence if one.seen is Seen.SAME]
        wait = self._window * (1 if same else ON_TRIAL)
        is_due = any(move.start > back for move in same) or (self._memory.setbacks == 1 and now > back + wait)
        return is_due and not any(one.seen is Seen.CHANGED for one in evidence)

    def _redesign(self, changes: Array) -> None:
        job, memory, outcome, model = self._job, self._memory, self._outcome, self._job.model
        if memory.refused is not None and np.array_equal(changes, memory.refused):
            return
        doubt = np.zeros((len(changes), 2, *changes.shape))
        for i, evidence in enumerate(memory.evidence):
            doubt[i, :, i, :2] = evidence.doubt
        if (changes == Change()).all():
            base = replace(model, plant=self._surveyed, surveyed=None, change=None)
        else:
            plant = changed(self._surveyed, changes, doubt.reshape(-1, changes.size))
            base = replace(model, plant=plant, surveyed=self._surveyed, change=changes)
        weights = None if model.Qy is None or model.R is None else (model.Qy, model.R)
        try:
            outcome.gain = retuned(base, Goal(model.speed or 1.0, weights, limits=job.limits))
        except Refusal:
            memory.refused = changes
            return
        outcome.is_update = not np.array_equal(changes, self._changes)
        trials = (changed(self._surveyed, changes * [spare, 1, 1, 1]) for spare in (1.0, SPARE_PACE))
        outcome.outgrown = not all(holds(job.running, plant) for plant in trials)
        memory.refused, memory.on_trial_until = None, job.samples.end + ON_TRIAL * self._window


def _at_limit(u: Array, limits: Limits) -> np.ndarray:
    return np.asarray(
        np.minimum(u - limits.u_min, limits.u_max - u) < AT_LIMIT * (limits.u_max - limits.u_min)
    )
