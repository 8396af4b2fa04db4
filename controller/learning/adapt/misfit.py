"""How well each change of a plant would explain a stretch of its samples.

The error is linear in a few filtered signals, so one pass over the samples serves a whole grid of changes.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyfromroots, polyroots
from scipy.linalg import toeplitz

from controller.learning.adapt.channel import Channel, Stretch
from controller.model.change import QUICKEST, SLOWEST, Change, stretched
from protocol.arrays import Array

FLAW = 0.04  # of the signal: what any model of a real plant misses
READINGS = 15.0  # the independent ones that a stretch is worth, since its errors are the model's, not noise
_USUAL, _USUAL_HOLDING = 0.7, 0.25  # a priori standard deviations of the logarithms
_LONGEST = 1.3  # times the dead time and the loop's own lag: a dead time may have been fitted as lags
_LOAD_TIMES = 200  # in a stretch, at which a load is tried
_NEAR_TONES = np.linspace(-0.6, 0.6, 61)  # cycles in the stretch, around the strongest

Place = tuple[int, ...]  # in the grid


def _steps(least: float, most: float, step: float) -> Array:
    """Even in the logarithm, and through 1."""
    return np.exp(step * np.arange(np.ceil(np.log(least) / step), np.floor(np.log(most) / step) + 1))


class Grid:
    """The changes that are tried on a channel, with the `running` one among them.

    None needs more input to hold than the survey found. That is taken for a load, and so stays in sight.
    """

    def __init__(self, channel: Channel, running: Change) -> None:
        plant, j, self.channel = channel.plant, channel.j, channel
        own = plant.delay[j, plant.tables.paired.index(j)]
        self._reach = own + 1 / channel.bandwidth
        longer = _LONGEST * self._reach * np.linspace(0, 1, 14) ** 1.3
        added = np.rint(np.r_[-own * np.linspace(0, 1, 5), longer])
        lags = _steps(1 / QUICKEST, SLOWEST, 0.14) if len(channel.a) > 2 else np.ones(1)
        axes = _steps(1 / SLOWEST, QUICKEST, 0.07), lags, _steps(0.25, 1.0, 0.2), added
        self.axes = [np.union1d(axis, value) for axis, value in zip(axes, running, strict=True)]
        places = (tuple(map(int, map(np.searchsorted, self.axes, one))) for one in (running, Change()))
        self.running, self.surveyed = places
        polynomials, factors = zip(*(stretched(channel.a, lag) for lag in self.axes[1]), strict=True)
        self.a, self.factors = np.array(polynomials), np.array(factors)

    def at(self, place: Place) -> Change:
        return Change._make(float(axis[k]) for axis, k in zip(self.axes, place, strict=True))

    def deviance(self, misfits: list["Misfit"], need: float = 1.0) -> Array:
        """Of each change. `need` is the input that holds the output now, over the survey's."""
        pace, lag, holding, added = np.ix_(*self.axes)
        prior = (np.log(pace) ** 2 + np.log(lag) ** 2 + (2 * added / self._reach) ** 2) / _USUAL**2
        prior = prior + (np.log(holding / np.clip(need, holding.min(), 1)) / _USUAL_HOLDING) ** 2
        loose = lag == self.at(self.running).lag  # a sensor may fail on the slowest plant too
        possible = (pace / lag < QUICKEST) & ((pace / lag > 1 / SLOWEST) | loose)
        return np.where(possible, prior + READINGS * sum(misfit.logarithms for misfit in misfits), np.inf)

    def best(self, misfits: list["Misfit"], need: float = 1.0, least_holding: float = 0.0) -> Place:
        deviance = np.where(self.axes[2][:, None] < least_holding, np.inf, self.deviance(misfits, need))
        return tuple(map(int, np.unravel_index(deviance.argmin(), deviance.shape)))

    def doubt(self, misfits: list["Misfit"], need: float) -> Array:
        """Rows that are each a standard error of the logarithms of the best change's pace and lag."""
        deviance = self.deviance(misfits, need).min(axis=(2, 3))
        weights = np.exp((deviance.min() - deviance) / 2).ravel()
        errors = np.log(np.meshgrid(*self.axes[:2], indexing="ij")).reshape(2, -1)
        errors -= errors[:, [weights.argmax()]]
        sizes, directions = np.linalg.eigh(errors * weights @ errors.T / weights.sum())
        return np.sqrt(sizes + FLAW**2)[:, None] * directions.T


class Misfit:
    """Behind a filter at `band` times the loop's bandwidth."""

    def __init__(self, grid: Grid, stretch: Stretch, band: float = 1.0) -> None:
        self._grid, self.band, usual = grid, band, grid.channel
        self._channel = Channel(usual.plant, usual.j, band * usual.bandwidth)
        levels, self._pushes, self._holding, _ = self._channel.signals(stretch, grid.axes[3])
        self._moves = grid.a @ levels  # for each lag

    @cached_property
    def logarithms(self) -> Array:
        """Of the error's energy, over the whole grid."""
        moves, pushes, holding = self._moves, self._pushes, self._holding
        pace, _, held, _ = np.ix_(*self._grid.axes)
        gain, moved = pace * self._grid.factors[:, None, None], (moves**2).sum(axis=1)[:, None, None]
        across = (moves @ pushes.T)[:, None] - held * (moves @ holding)[:, None, None]
        pushed = (pushes**2).sum(axis=1) - 2 * held * (pushes @ holding) + held**2 * (holding @ holding)
        return np.log((1 + FLAW**2) * moved - 2 * gain * across + gain**2 * pushed)

    def errors(self, place: Place) -> Array:
        """As shares of the output's own filtered move."""
        change, moves = self._grid.at(place), self._moves[place[1]]
        push = self._grid.factors[place[1]] * (self._pushes[place[3]] - change.holding * self._holding)
        return (moves - change.pace * push) / np.linalg.norm(moves)

    def missed(self, place: Place) -> float:
        return float(np.hypot(FLAW, np.linalg.norm(self.errors(place))))

    def missed_beyond_a_load(self, place: Place) -> float:
        """`missed`, less the step of a load that explains most. It may bypass the quicker lags."""
        errors, channel, taken = self.errors(place), self._channel, 0.0
        steps, lags = channel.filtered(np.sign(np.arange(len(errors)))), np.sort(polyroots(channel.a[1:]))
        for bypassed in range(len(lags) + 1):
            step = polyfromroots(lags[:bypassed]).real @ steps[: bypassed + 1]
            loads = channel.settled(toeplitz(0 * step, step)[: -len(steps) : 1 + len(step) // _LOAD_TIMES])
            taken = np.nanmax((loads @ errors) ** 2 / (loads**2).sum(axis=1), initial=taken)
        return float(np.sqrt(FLAW**2 + abs(errors @ errors - taken)))

    def missed_beyond_a_tone(self, place: Place) -> tuple[float, float]:
        """(`missed`, less the steady sine that explains most; its cycles)

        Under feedback, a load that repeats looks exactly like a plant that makes the loop swing.
        """
        errors, settled = self.errors(place), self._channel.settled
        cycles = np.abs(np.fft.rfft(errors, 4 * len(errors))).argmax() / 4 + _NEAR_TONES
        angles = 2 * np.pi * np.outer(cycles, np.arange(len(errors)) / len(errors))
        tones = settled(np.stack([np.cos(angles), np.sin(angles)], axis=1))
        along = (tones @ errors)[..., None]
        taken = (along * (np.linalg.pinv(tones @ tones.transpose(0, 2, 1)) @ along)).sum(axis=(1, 2))
        return float(np.sqrt(FLAW**2 + abs(errors @ errors - taken.max()))), float(cycles[taken.argmax()])
