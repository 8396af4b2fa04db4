"""What the latest moves of one output say of a change of its plant.

Only a move with a known cause counts. A loop that answers a load shows its own inverse, and not the plant.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from controller.core.limits import Limits
from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.misfit import Grid, Misfit
from controller.model.change import Change, answer
from protocol.arrays import Array

EXPLAINED, NOISY = 0.25, 0.4  # of a move: the most that a change may miss; and if it wins overwhelmingly
MATTERS, WORTH_REFINING, GLARING = 0.27, 0.16, 0.5  # the same, that the running model misses
OVERWHELMINGLY, CLEARLY, AS_WELL = 5.0, 2.0, 1.6  # factors between what two models miss
LEAST_MOVE, FAR_OFF = 0.03, 0.1  # of the range
PROMPTED = 0.3  # of the output's filtered move: the least for the reference's
BEYOND = 0.3  # of the range: further outside it the curves are a guess
AS_BEFORE = 0.9  # of the running model's answer; and `Balance.share`
FAR_QUICKER = 3.0
MOST_MOVES = 6
RULED_OUT = 12.0  # a deviance, over the best
_RINGING, _RINGING_NOISES = 0.08, 5.0  # of the range, and of the noise: the RMS of a quick swing
_SWING_CYCLES, _SWING_MISS = 1.5, 0.15
_BANDS = (1.0, 0.5, 2.0)  # of the bandwidth
_SURVEY_FIRST = 1.3  # times what the survey's model misses: an adapted one that does worse is in doubt


class Seen(Enum):
    NOTHING = auto()
    UNCLEAR = auto()  # a move that was disturbed, or that no change explains
    SAME = auto()
    ONCE = auto()  # a change, that a second move must confirm
    CHANGED = auto()


@dataclass
class Move:
    stretch: Stretch
    band: float
    missed: float  # by the change that fits it best
    mattered: bool  # the model that ran then missed clearly more
    is_whole: bool
    was_at_ease: bool | None = None  # when the output next rested


@dataclass
class Evidence:
    moves: list[Move] = field(default_factory=list)  # oldest first; the pool that `fitted` is from
    seen: Seen = Seen.NOTHING
    fitted: Change = field(default_factory=Change)
    doubt: Array = field(default_factory=lambda: np.zeros((2, 2)))
    hindrance: float = 0.0  # the size of that doubt when it made the latest design timid, or fail
    need: float = 1.0  # the input that held it when it last rested, over the survey's
    is_at_ease = True  # that was no more than its model needs
    lost_speed = False  # no added mass explains the pool: the same input gives less speed, even in the end

    @property
    def is_surer(self) -> bool:
        """Whether later moves have made a change worth designing for again."""
        is_confirmed = len(self.moves) > 1 and self.fitted != Change()
        return is_confirmed and bool(CLEARLY * np.linalg.norm(self.doubt) < self.hindrance)

    def weigh(self, grid: Grid, stretch: Stretch) -> None:
        """Take a stretch that has a cause."""
        misfit, moves = _clearest(grid, stretch, self.need), self.moves
        best, overlaps = grid.best([misfit], self.need), moves and moves[-1].stretch.end > stretch.start
        missed, running = misfit.missed(best), misfit.missed(grid.running)
        differs = running > CLEARLY * missed
        is_explained = missed < np.clip(running / OVERWHELMINGLY, EXPLAINED, NOISY)
        if not is_explained or (differs and misfit.missed_beyond_a_tone(grid.running)[0] < AS_WELL * missed):
            self.seen = self.seen if overlaps or self.seen in (Seen.ONCE, Seen.CHANGED) else Seen.UNCLEAR
            return
        matters = differs and running > _least_miss(grid)
        matters = matters or running > _SURVEY_FIRST * misfit.missed(grid.surveyed)
        # A move is first seen as it begins, and once more when it is whole.
        is_whole = bool(overlaps) and (moves[-1].mattered, moves[-1].band) == (matters, misfit.band)
        if is_whole and moves[-1].is_whole:
            return
        older = moves[:-1] if overlaps else moves[1 - MOST_MOVES :]
        self.moves = [*older, Move(stretch, misfit.band, missed, matters, is_whole)]
        if matters or self.hindrance:
            self._pool(grid, misfit, is_whole)
        if not matters and self.is_surer:
            self.seen = Seen.CHANGED
        elif not matters:
            self.seen, self.fitted, self.lost_speed = Seen.SAME, grid.at(grid.running), False

    def _pool(self, grid: Grid, newest: Misfit, is_whole: bool) -> None:
        """With as many of the moves before it as one change explains."""
        pool, best = [newest], grid.best([newest], self.need)
        for older in reversed(self.moves[:-1]):
            more = [*pool, Misfit(grid, older.stretch, older.band)]
            joint = grid.best(more, self.need)
            paired = zip(more, reversed(self.moves), strict=False)
            if any(one.missed(joint) > AS_WELL * move.missed for one, move in paired):
                break
            pool, best = more, joint
        self.moves, self.doubt = self.moves[-len(pool) :], grid.doubt(pool, self.need)
        by_pace = grid.deviance(pool, self.need).min(axis=(1, 2, 3))
        self.lost_speed = bool(by_pace[grid.axes[0] > AS_BEFORE].min() > by_pace.min() + RULED_OUT)
        if any(move.was_at_ease is not None for move in self.moves):  # a rest shows the holding input best
            best = grid.best(pool, self.need, AS_BEFORE * min(self.need, 1))
        if all(one.missed(grid.surveyed) < max(AS_WELL * one.missed(best), WORTH_REFINING) for one in pool):
            best = grid.surveyed
        least = [max(_least_miss(grid), CLEARLY * one.missed(best)) for one in pool]
        telling = [
            one.missed(grid.running) > miss and not _may_be_a_load(grid, one, move.stretch, one.missed(best))
            for one, move, miss in zip(pool, self.moves[::-1], least, strict=True)
        ]
        # One move may have been disturbed unseen. But a far quicker plant cannot wait for a second.
        quicker = relative_answer(grid.channel, grid.at(best), grid.at(grid.running))
        is_plain = newest.band == 1 and newest.missed_beyond_a_tone(grid.running)[0] > WORTH_REFINING
        is_sure = quicker > FAR_QUICKER or (telling[0] and is_plain and (is_whole or quicker > CLEARLY))
        stands = len(pool) > 1 and (best == grid.surveyed or self.seen is Seen.CHANGED)
        glares = is_sure and newest.missed(grid.running) > max(GLARING, least[0])
        confirmed = stands or sum(telling) > 1 or glares
        self.seen, self.fitted = Seen.CHANGED if confirmed else Seen.ONCE, grid.at(best)

    def rested(self, share: float, need: float, for_all: bool = False) -> None:
        """`share` is the least of the truth that the sensor may be showing."""
        self.need, self.is_at_ease = need, share > AS_BEFORE
        for move in self.moves:
            move.was_at_ease = self.is_at_ease if for_all or move.was_at_ease is None else move.was_at_ease

    def is_the_plants(self, channel: Channel, running: Change) -> bool | None:
        """Whether no loose sensor could explain the fitted change. None until the output has rested.

        A heavier batch answers less, but needs no more input to hold. A loose sensor does both.
        """
        rests = {move.was_at_ease for move in self.moves}
        if True in rests or relative_answer(channel, self.fitted, running) > AS_BEFORE:
            return True
        return False if False in rests else None


def relative_answer(channel: Channel, change: Change, running: Change) -> float:
    """The answer at the loop's bandwidth, over the running model's."""
    return answer(channel.a, change, channel.bandwidth) / answer(channel.a, running, channel.bandwidth)


def _clearest(grid: Grid, stretch: Stretch, need: float) -> Misfit:
    """In the first band that explains it. Noise hides less in a lower one, and the weather in a higher."""
    misfits = (Misfit(grid, stretch, band) for band in _BANDS)
    explained = (one for one in misfits if one.missed(grid.best([one], need)) < EXPLAINED)
    return next(explained, None) or Misfit(grid, stretch)


def _may_be_a_load(grid: Grid, misfit: Misfit, stretch: Stretch, missed: float) -> bool:
    """Many a rig switches a load with each step of its setpoint. None does so just as the output arrives."""
    was_asked = bool(np.ptp(stretch.r[:, grid.channel.j]))
    return was_asked and misfit.missed_beyond_a_load(grid.running) < AS_WELL * missed


def _least_miss(grid: Grid) -> float:
    return MATTERS if grid.at(grid.running) == Change() else WORTH_REFINING


def is_telling(channel: Channel, stretch: Stretch, limits: Limits, rolled_back: int) -> bool:
    """Whether the output made a move within the learned range, and for a cause that is known."""
    y, r, levels = stretch.y[:, channel.j], stretch.r[:, channel.j], channel.plant.tables.levels[:, channel.j]
    is_far = abs(y.mean() - levels.mean()) > (0.5 + BEYOND) * channel.span
    if not np.ptp(y) or (is_far and channel.plant.learned_range is not None):
        return False
    if stretch.start <= rolled_back < stretch.end:
        return True
    if np.ptp(y) < LEAST_MOVE * channel.span:
        return False
    moved, asked = np.linalg.norm(channel.a @ channel.filtered(np.array([y, r])).transpose(1, 0, 2), axis=1)
    is_rushing = stretch.saturates(limits) and abs(y[0] - r[0]) > FAR_OFF * channel.span
    return bool(asked > PROMPTED * moved or is_rushing)


def _rings(channel: Channel, stretch: Stretch) -> bool:
    """Whether the error swings widely above the bandwidth, where a gentler gain cannot make a load worse."""
    error = (stretch.y - stretch.r)[:, channel.j]
    power = 2 * np.abs(np.fft.rfft((error - error.mean()) * np.hanning(len(error)) / len(error))) ** 2
    quick = 2 * np.pi * np.fft.rfftfreq(len(error)) > channel.bandwidth
    rms = np.sqrt(power[quick].sum() / np.mean(np.hanning(len(error)) ** 2))
    least = max(_RINGING * channel.span, _RINGING_NOISES * channel.plant.sensors.noise[channel.j])
    return bool(rms > least and not np.ptp(stretch.r[:, channel.j]))


def swings(grid: Grid, stretch: Stretch, limits: Limits, has_begun: bool) -> bool:
    """Whether the loop cycles as it would around another plant. A gentler gain will tell that from a load.

    Until one `has_begun`, a steady sine is no such cycle: a loop's own starts by growing.
    """
    if (rings := _rings(grid.channel, stretch)) or not stretch.is_wide(limits):
        return rings
    misfit = Misfit(grid, stretch)
    if not misfit.missed(grid.running) > GLARING:
        return False
    if not (missed := misfit.missed(grid.best([misfit]))) < _SWING_MISS:
        return False
    beyond, cycles = misfit.missed_beyond_a_tone(grid.running)
    return cycles > _SWING_CYCLES and (has_begun or beyond > AS_WELL * missed)
