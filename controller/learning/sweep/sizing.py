"""How large a sweep may be, and which of its lines are worth the input's room."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from controller.core.limits import Limits
from controller.design.guard_plan import spans
from controller.learning.sweep.multisine import flattest, waves
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import Refusal

BAND, UNSETTLED = 0.04, 0.1  # of the working range: ξ stops beyond the first
OTHERS_ROOM, MOST_ROOM = 0.25, 0.75  # of the way to a limit: BAND for an output that is not held; for any
INPUT_ROOM, LEAST_ROOM = 0.85, 0.01  # of the way to an input's limit; of its range, for it to be swept
UNSEEN = 0.5  # a line's error in one period, if it is lost in the noise
AIM = 0.02  # the median line's error in the end
FEWEST_LINES = 6
MOST_GROWTH = 15.0  # from one stage to the next
EVENING, MOST_BOOST = 0.65, 4.0  # a line's size goes with that power of its error, up to that factor


class Samples(NamedTuple):
    u: Array
    y: Array


class Room:
    """What the signals may do, from how the rig rested `before`. With `any_move`, only the limits count."""

    def __init__(
        self, limits: Limits, gain: Gain, model: Gain | None, before: Samples, any_move: bool
    ) -> None:
        self._limits, self._noise = limits, before.u.std(axis=0)
        self._u_step = np.minimum(limits.u_step, gain.u_step)
        y, held = before.y.mean(axis=0), limits.roles.held
        self.held, self._before = held, np.hstack(before)
        has_room = self.of_inputs(before.u) > LEAST_ROOM * (limits.u_max - limits.u_min)
        self.swept = np.flatnonzero(has_room).tolist()
        if not self.swept:
            raise Refusal(
                "the input rests at a limit, so it cannot be swept. Go to a setpoint that it can hold."
            )
        sides = np.array([y - limits.y_min, limits.y_max - y, y - limits.keep_min, limits.keep_max - y])
        room = np.where((sides > 0) & ~np.isin(range(len(y)), limits.roles.loads), sides, np.inf).min(axis=0)
        self.reach = (MOST_ROOM if any_move else OTHERS_ROOM) * room
        if not any_move:
            span = _span(limits, model, y)
            self.reach[held] = np.minimum(BAND * span, MOST_ROOM * room[held])
            first, last = (half.mean(axis=0)[held] for half in np.array_split(before.y, 2))
            if (np.abs(last - first) > UNSETTLED * span).any():
                raise Refusal("the output is still on its way. Wait until it has settled, then sweep.")
        self.band = before.y.min(axis=0) - self.reach, before.y.max(axis=0) + self.reach

    def of_inputs(self, u: Array) -> Array:
        return np.minimum(u.mean(axis=0) - self._limits.u_min, self._limits.u_max - u.mean(axis=0))

    def factor(self, signals: Array, u: Array, share: float) -> float:
        """By which the rows of col(u, y) may grow around the mean of `u`, for a `share` of the band."""
        m, room = len(self._noise), INPUT_ROOM * self.of_inputs(u)
        room = np.where(np.isin(range(m), self.swept), np.maximum(room - 3 * self._noise, room / 3), np.inf)
        peaks = np.r_[np.abs(signals).max(axis=0), np.abs(np.diff(signals[:, :m], axis=0)).max(axis=0)]
        return float((np.r_[room, share * self.reach, self._u_step / 2] / (peaks + 1e-300)).min())

    def at_rest(self, lines: np.ndarray, ticks: int) -> Array:
        """The `_sizes` that a period would have at those lines with no ξ."""
        sizes, rows = maximum_filter1d(_sizes(self._before), 3, axis=0), len(self._before)
        return sizes[np.rint(lines * rows / ticks).astype(int)] * np.sqrt(ticks / rows)


def _sizes(signals: Array) -> Array:
    """A window keeps the start from leaking into the quiet harmonics."""
    return np.abs(np.fft.rfft((signals - signals.mean(axis=0)) * np.hanning(len(signals))[:, None], axis=0))


def _span(limits: Limits, model: Gain | None, y: Array) -> Array:
    """The working range, or else a quarter of the way between the limits, or what the data covered."""
    if limits.working_range is not None:
        return np.ptp(limits.working_range, axis=0)
    covered = np.ptp(model.plant.tables.levels, axis=0) if model and model.plant else np.abs(y)
    if not (span := spans(limits, 4 * covered)[limits.roles.held] / 4).all():
        raise Refusal(
            "nothing says how far the output may move. Give the sweep an amplitude, or the rig limits."
        )
    return span


class Trial:
    """One period with ξ on input i, and what it says of each line. `foreseen` is the model's answer to ξ."""

    def __init__(
        self,
        i: int,
        lines: np.ndarray,
        xi: np.ndarray,
        samples: Samples,
        room: Room,
        foreseen: np.ndarray | None,
    ) -> None:
        self.lines, self.xi, self.u, signals = lines, xi, samples.u, np.hstack(samples)
        ticks, self._own, self._room = len(signals), np.eye(signals.shape[1])[i], room
        phasors = np.fft.rfft(signals - signals[0], axis=0)[lines] * 2 / ticks
        sizes = _sizes(signals)
        quiet = np.setdiff1d(np.arange(2, len(sizes)), lines[:, None] + [-1, 0, 1])
        quiet = np.union1d(quiet, len(sizes) - 1)
        near = quiet[np.argsort(np.abs(quiet - lines[:, None]), axis=1)[:, :FEWEST_LINES]]
        apart = ~(np.isin(lines - 1, [0, *lines]) | np.isin(lines + 1, lines))[:, None]
        answers = np.where(apart, sizes[lines], np.abs(phasors) * ticks / 4)
        errors = np.nan_to_num(np.median(sizes[near], axis=1) / answers, nan=1.0).clip(1e-9, 1)
        self._answers = phasors * (1 - errors**2) / xi[:, None]  # noise must not pass for an answer
        if foreseen is not None:  # nor the hunting of a coarse sensor's last digit, where a model can tell
            doubt = np.nan_to_num(room.at_rest(lines, ticks) / answers, nan=1.0).clip(errors, 1) ** 2
            self._answers = (1 - doubt) * phasors / xi[:, None] + doubt * foreseen[..., i]
        self.errors = errors[:, samples.u.shape[1] :][:, room.held]
        self._least_errors = median_filter(self.errors.min(axis=1), 3)

    def answer(self, xi: np.ndarray) -> Array:
        """The rows of col(u, y) that `xi` would cause."""
        signals = waves(self.lines, self._answers * xi[:, None], len(self.u))
        if len(self._room.swept) == self.u.shape[1]:
            return signals
        # A law that asks past its input's limit calls on a spare one.
        return np.vstack([signals, signals - np.outer(waves(self.lines, xi, len(self.u)), self._own)])

    def grown(self, xi: np.ndarray, share: float) -> np.ndarray:
        """`xi`, as large as the room allows."""
        return xi * min(MOST_GROWTH, self._room.factor(self.answer(xi), self.u, share))

    def shaped(self, kept: np.ndarray) -> np.ndarray:
        """ξ on those lines alone, with more for the noisy ones."""
        errors = self._least_errors
        boost = kept * ((errors / errors[kept].min()) ** EVENING).clip(1, MOST_BOOST)
        return flattest(self.lines, np.abs(self.xi) * boost / boost.max(), len(self.u))

    @property
    def seen(self) -> int:
        """How many lines, from the lowest, before the answer is lost in the noise."""
        errors = self._least_errors
        lost = (errors > UNSEEN) & (np.arange(len(errors)) >= max(int(errors.argmin()), FEWEST_LINES))
        return int(lost.argmax()) if lost.any() else len(errors)

    def expected(self, xi: np.ndarray, rounds: int) -> Array:
        return self.errors[xi != 0] * np.abs(self.xi[xi != 0] / xi[xi != 0])[:, None] / np.sqrt(rounds)
