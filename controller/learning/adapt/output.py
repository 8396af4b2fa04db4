"""One held output during one look: its moves, the input that holds it, and the test of its sensor."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.design.levels.gentle import bandwidth_of
from controller.learning.adapt import words
from controller.learning.adapt.balance import Balance, drives_both_ways
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.evidence import AS_BEFORE, Evidence, Seen, is_telling, relative_answer, swings
from controller.learning.adapt.job import HOPS, Look, Outcome, window_of
from controller.learning.adapt.misfit import Grid
from controller.learning.adapt.sliding import measured_answer, pulse
from controller.model.change import QUICKEST, SLOWEST, Change
from controller.model.gain import at_level

PACE_ERROR = 1.2  # of a pace that a recent move has shown
AT_REST = 0.25  # of the input that holds an output: the most that its speed and its lags may take
VOUCHED_FOR = 150  # windows, over which a test is forgotten: a load may fade while the sensor slides
SLIP = 0.1  # of the way from cold: such a fall between two looks, against the input, may be the sensor's


class Verdict(NamedTuple):
    change: Change  # that its model should have
    note: str
    finding: str | None = None


class Output:
    def __init__(self, job: Look, i: int) -> None:
        model, j, bandwidth = job.model, job.model.roles.held[i], bandwidth_of(job.model)
        assert model.plant
        self.channel = Channel(model.plant, j, bandwidth)
        self._surveyed = Channel(model.surveyed, j, bandwidth) if model.surveyed else self.channel
        self.change = Change() if model.change is None else Change(*model.change[i].tolist())
        self.evidence, self._suspicion = job.memory.evidence[i], job.memory.suspicions[i]
        self._job, self._i, self._window, self._name = job, i, window_of(model), job.limits.names.output(j)
        limits = np.array([job.limits.y_min[j], job.limits.y_max[j]])
        beyond = model.plant.tables.levels[[0, -1], j] + np.array([-1, 1]) * self.channel.span
        self._bounds, self._may_be_loose = np.where(np.isinf(limits), beyond, limits), False

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self._surveyed, self.change)

    def follow_move(self, window: Stretch) -> bool:
        """True if it swings for no known cause."""
        limits, memory = self._job.limits, self._job.memory
        if is_telling(self._surveyed, window, limits, memory.rolled_back):
            self.evidence.weigh(self._grid, window)
            return False
        is_unprompted = len(window.u) == self._window and not window.xi.any()
        return is_unprompted and swings(self._grid, window, limits, memory.swinging > 0)

    def follow_input(self, window: Stretch, at: Balance, outcome: Outcome) -> None:
        evidence, suspicion, change, hop = self.evidence, self._suspicion, self.change, self._window // HOPS
        if np.isnan(at.way):
            self._follow_integrator(window, outcome)
            return
        pace = evidence.fitted.pace / change.pace if evidence.moves else 1.0
        if abs(at.moving) / pace + abs(at.lagging) < AT_REST * abs(at.way):
            extra, doubt = at.unexplained(pace) / at.way, SLOWEST * (abs(at.moving) + abs(at.lagging))
            suspicion.ease = at.way * min(0, suspicion.ease / at.way, extra + doubt / abs(at.way))
            evidence.rested(at.share(extra * at.way - suspicion.ease), change.holding * (1 + extra))
        fall = (window.y[-hop, self.channel.j] - window.y[-1, self.channel.j]) / at.way
        if fall > SLIP and at.surplus / at.way > 0:
            suspicion.excess = None
        paces = 1 / SLOWEST / max(change.pace, 1), QUICKEST
        if evidence.moves and evidence.moves[-1].stretch.end > window.start:
            paces = pace / PACE_ERROR, pace * PACE_ERROR
        suspicion.follow(at, paces, hop, self._bounds)
        kept, room = 1 - 1 / (HOPS * VOUCHED_FOR), float(self._bounds[int(at.way > 0)] - at.y)
        suspicion.vouched, suspicion.ease = kept * suspicion.vouched, kept * suspicion.ease
        if self._job.may_pulse and at.share(room) < 1 and suspicion.is_due(room):
            self._test(window, at, room, outcome)
        else:
            suspicion.asked, suspicion.pulsed = 0, None

    def _follow_integrator(self, window: Stretch, outcome: Outcome) -> None:
        """Only an axis can tell: a wider tank or a heavier flywheel answers just as a loose sensor does."""
        evidence = self.evidence
        evidence.rested(1.0, self.change.holding)
        if not (drives_both_ways(self._job.limits) and self._surveyed.coasts):
            self._may_be_loose = self.change.pace < AS_BEFORE
            return
        share, zero = evidence.axis_share(self._surveyed, self.change), float(np.clip(0, *self._bounds))
        true = zero + (window.y[:, self.channel.j] - zero) / share
        past = np.abs(true - np.clip(true, *self._bounds))
        if share < 1 and past.any() and evidence.seen is Seen.CHANGED and self._job.may_pulse:
            outcome.fault = words.slow_axis(self._name, share, true[past.argmax()])

    def _test(self, window: Stretch, at: Balance, room: float, outcome: Outcome) -> None:
        job, suspicion, margin = self._job, self._suspicion, self._window // 4
        if suspicion.pulsed is not None:
            around = window.ending(window.end, window.end - suspicion.pulsed + margin)
            if around.xi[:-margin].any():
                model = relative_answer(self._surveyed, self.change, Change())  # so answers outlast an update
                answer, error = measured_answer(self.channel, job.model, around)
                pinned = window.is_pinned(job.limits)
                if suspicion.judge(at, room, model * answer, model * error, model, pinned):
                    outcome.fault = words.loose_sensor(self._name, at.y, at.cold, suspicion.share)
            elif window.end < suspicion.pulsed + self._window:  # after that, it has been lost
                return
            suspicion.pulsed = None
            if outcome.fault or not suspicion.asked:
                return
        if all(one.pulsed is None for one in job.memory.suspicions):
            newest, suspicion.pulsed = window.ending(window.end, margin), job.samples.end
            law = at_level(job.model, newest.y.mean(axis=0))
            if job.barred or job.gentle:
                law = replace(law, K=0 * law.K)  # no feedback can be counted on to undo it
            outcome.pulse = pulse(self.channel, law, job.limits, newest, suspicion.pulse_share(self.channel))

    def verdict(self) -> Verdict:
        """The finding is one that stands if the change is not learned."""
        evidence, running, share = self.evidence, self.change, self._suspicion.share
        weak = words.weak_answer(self._name, share) if share < 1 else None
        rolled_back = self._job.memory.rolled_back
        swung = evidence.seen is Seen.ONCE and evidence.moves[-1].stretch.start <= rolled_back
        if evidence.fitted == running or not (swung or evidence.seen is Seen.CHANGED):
            return Verdict(running, words.seen(self._name, evidence, running), weak)
        if (is_the_plants := evidence.is_the_plants(self._surveyed, running)) is None:
            return Verdict(running, words.WAITS_FOR_REST, weak)
        if is_the_plants:
            finding = words.changed(self._name, self._described(evidence.fitted, running))
            return Verdict(evidence.fitted, words.NOT_FIRM, finding)
        if evidence.is_at_ease:  # so the cause has gone
            self._job.memory.evidence[self._i] = Evidence(need=evidence.need)
        share = relative_answer(self._surveyed, evidence.fitted, running)
        return Verdict(running, words.NOT_A_PLANT, words.weak_answer(self._name, share))

    def learned(self, change: Change) -> str:
        told = f"{self._name} {self._described(change, Change())}" + words.MAY_BE_LOOSE * self._may_be_loose
        return told * (change != Change())

    def _described(self, now: Change, before: Change) -> str:
        dead_time = float(self._surveyed.plant.delay[self.channel.j].min())
        return words.differences(relative_answer(self._surveyed, now, before), now, before, dead_time)
