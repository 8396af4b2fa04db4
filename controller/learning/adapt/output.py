"""One held output during one look: its moves, and what should be made of them."""

from functools import cached_property
from typing import NamedTuple

from controller.design.levels.gentle import bandwidth_of
from controller.learning.adapt import words
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.evidence import Evidence, Seen, is_telling, relative_answer, swings
from controller.learning.adapt.job import Look, window_of
from controller.learning.adapt.misfit import Grid
from controller.learning.adapt.sensor import Sensor
from controller.learning.adapt.sliding import SOUND
from controller.model.change import Change


class Verdict(NamedTuple):
    change: Change  # that its model should have
    note: str
    finding: str | None = None


class Output:
    def __init__(self, job: Look, i: int) -> None:
        model, j, bandwidth = job.model, job.model.roles.held[i], bandwidth_of(job.model)
        assert model.plant
        plant = (
            model.surveyed if model.surveyed and model.change is None else model.plant
        )  # it has fewer modes
        self.channel = Channel(plant, j, bandwidth)
        self._surveyed = Channel(model.surveyed, j, bandwidth) if model.surveyed else self.channel
        self.change = Change() if model.change is None else Change(*model.change[i].tolist())
        self.evidence = job.memory.evidence[i]
        self.sensor = Sensor(job, i, self.channel, self._surveyed, self.change)
        self._job, self._i, self._window, self._name = job, i, window_of(model), job.limits.names.output(j)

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

    def verdict(self) -> Verdict:
        """The finding is one that stands if the change is not learned."""
        evidence, running, share = self.evidence, self.change, self._job.memory.inquiries[self._i].share
        weak = words.weak_answer(self._name, share) if share < SOUND else None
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
        return f"{self._name} {self._described(change, Change())}" * (change != Change())

    def _described(self, now: Change, before: Change) -> str:
        dead_time = float(self._surveyed.plant.delay[self.channel.j].min())
        return words.differences(relative_answer(self._surveyed, now, before), now, before, dead_time)
