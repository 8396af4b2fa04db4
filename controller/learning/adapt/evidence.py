"""What the latest moves of one output say of a change of its plant.

Only a move with a known cause counts. A loop that answers a load shows its own inverse, and not the plant.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from controller.learning.adapt.channel import Channel, Stretch
from controller.learning.adapt.misfit import Grid, Misfit
from controller.model.change import Change, answer
from protocol.arrays import Array

EXPLAINED = 0.25  # of a move: the most that a change may miss, if the move is to count
MATTERS, WORTH_REFINING, GLARING = 0.27, 0.16, 0.5  # the same, that the running model misses
CLEARLY, AS_WELL = 2.0, 1.6  # factors between what two models miss
LEAST_MOVE, FAR_OFF = 0.03, 0.1  # of the range
PROMPTED = 0.3  # of the output's filtered move: the least for the reference's
BEYOND = 0.3  # of the range: further outside it the curves are a guess
WEAKER = 0.85  # of the running model's answer; and of the truth, that a sensor may show
MOST_MOVES = 6
_SWING_CYCLES, _SWING_MISS = 2.0, 0.15


class Seen(Enum):
    NOTHING = auto()
    UNCLEAR = auto()  # a move that was disturbed, or that no change explains
    SAME = auto()
    ONCE = auto()  # a change, that a second move must confirm
    CHANGED = auto()


@dataclass
class Move:
    stretch: Stretch
    missed: float  # by the change that fits it best
    share: float | None = None  # `Balance.share` when the output next rested


@dataclass
class Evidence:
    moves: list[Move] = field(default_factory=list)  # oldest first; the pool that `fitted` is from
    seen: Seen = Seen.NOTHING
    fitted: Change = field(default_factory=Change)
    doubt: Array = field(default_factory=lambda: np.zeros((2, 2)))
    need: float = 1.0  # the input that held it when it last rested, over the survey's
    is_at_ease = True  # that was no more than its model needs

    def weigh(self, grid: Grid, stretch: Stretch) -> None:
        """Take a stretch that has a cause."""
        misfit, moves = Misfit(grid, stretch), self.moves
        best, overlaps = grid.best([misfit], self.need), moves and moves[-1].stretch.end > stretch.start
        missed = misfit.missed(best)
        differs = misfit.missed(grid.running) > CLEARLY * missed
        if not missed < EXPLAINED or (
            differs and misfit.missed_beyond_a_tone(grid.running)[0] < CLEARLY * missed
        ):
            self.seen = Seen.UNCLEAR if self.seen is Seen.NOTHING else self.seen
            return
        if overlaps and missed >= moves[-1].missed:
            return
        self.moves = [*(moves[:-1] if overlaps else moves[1 - MOST_MOVES :]), Move(stretch, missed)]
        if differs and misfit.missed(grid.running) > _least_miss(grid):
            self._pool(grid, misfit)
        else:
            self.seen, self.fitted = Seen.SAME, grid.at(grid.running)

    def _pool(self, grid: Grid, newest: Misfit) -> None:
        """With as many of the moves before it as one change explains."""
        pool, best = [newest], grid.best([newest], self.need)
        for older in reversed(self.moves[:-1]):
            more = [*pool, Misfit(grid, older.stretch)]
            joint = grid.best(more, self.need)
            if any(
                one.missed(joint) > AS_WELL * move.missed
                for one, move in zip(more, self.moves[::-1], strict=False)
            ):
                break
            pool, best = more, joint
        self.moves, self.doubt = self.moves[-len(pool) :], grid.doubt(pool, self.need)
        surveyed = tuple(int(np.searchsorted(*pair)) for pair in zip(grid.axes, Change(), strict=True))
        if all(one.missed(surveyed) < max(AS_WELL * one.missed(best), WORTH_REFINING) for one in pool):
            best = surveyed
        misses = [one.missed(grid.running) for one in pool]
        telling = sum(
            miss > max(_least_miss(grid), CLEARLY * one.missed(best))
            for miss, one in zip(misses, pool, strict=True)
        )
        confirmed = telling > 1 or (telling and misses[0] > GLARING)
        self.seen, self.fitted = Seen.CHANGED if confirmed else Seen.ONCE, grid.at(best)

    def rested(self, share: float, need: float) -> None:
        self.need, self.is_at_ease = need, share > WEAKER
        for move in self.moves:
            move.share = share if move.share is None else move.share

    def weakening(self, channel: Channel, running: Change) -> float:
        """The fitted change's answer at the loop's bandwidth, over the running one's."""
        return answer(channel.a, self.fitted, channel.bandwidth) / answer(
            channel.a, running, channel.bandwidth
        )

    def sound_part(self, channel: Channel, running: Change) -> Change | None:
        """The fitted change, less what a loose sensor could explain. None until the output has rested.

        A heavier batch answers less, but needs no more input to hold. A loose sensor does both.
        """
        if (weaker := self.weakening(channel, running)) > WEAKER:
            return self.fitted
        if not (shares := [move.share for move in self.moves if move.share is not None]):
            return None
        if max(shares) > WEAKER:
            return self.fitted
        if weaker / max(shares) > 1 - MATTERS:
            return running
        return self.fitted._replace(pace=self.fitted.pace / max(shares), holding=running.holding)


def _least_miss(grid: Grid) -> float:
    return MATTERS if grid.at(grid.running) == Change() else WORTH_REFINING


def is_telling(channel: Channel, stretch: Stretch, saturates: bool, swung: bool) -> bool:
    """Whether the output made a move within the learned range, and for a cause that is known."""
    y, r, levels = stretch.y[:, channel.j], stretch.r[:, channel.j], channel.plant.tables.levels[:, channel.j]
    if not np.ptp(y) or abs(y.mean() - levels.mean()) > (0.5 + BEYOND) * channel.span:
        return False
    if swung or np.ptp(y) < LEAST_MOVE * channel.span:
        return swung
    moved, asked = np.linalg.norm(channel.a @ channel.filtered(np.array([y, r])).transpose(1, 0, 2), axis=1)
    return bool(asked > PROMPTED * moved or (saturates and abs(y[0] - r[0]) > FAR_OFF * channel.span))


def swings(grid: Grid, stretch: Stretch) -> bool:
    """Whether the loop cycles as it would around another plant. A gentler gain tells that from a load."""
    misfit = Misfit(grid, stretch)
    missed, (beyond, cycles) = misfit.missed(grid.running), misfit.missed_beyond_a_tone(grid.running)
    return (
        missed > max(MATTERS, CLEARLY * beyond)
        and cycles > _SWING_CYCLES
        and misfit.missed(grid.best([misfit])) < _SWING_MISS
    )
