"""Of the PIDs with sound margins at every level, the one that rehearses best."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

from controller.design.levels.tuning import HIGHEST_PEAK, NEAR_BEST_PEAK
from controller.design.pid_fit.forms import SHORTEST_FILTER, Form
from controller.design.pid_fit.law import Pids
from controller.design.pid_fit.margins import Responses, is_stable, radii
from controller.design.pid_fit.rehearsal import PidRehearsal, demerit
from protocol.arrays import Array

DIGITS = 4  # significant: the numbers that are checked are the ones that are typed in
_SHORTEST = 0.05  # ticks: a derivative time below this does nothing
# Bounds on kp: the first over the plant's greatest gain, and the second over its least.
_LOOP_GAINS = (0.01, 3.0)
_HIGHEST_KP = 300.0  # input spans for each range
_SCANNED, _POPULATION, _TOLERANCE = 512, 32, 0.003
_TICKS_PLAYED, _GENERATIONS = 15_000, (12, 45)  # a slow plant gets fewer generations, within these bounds
_STRIDES = np.sqrt([2, 3, 5, 7])  # their multiples fill a cube evenly; scipy.stats is slow to import
_BATCHES = 2  # of the scan, to keep the arrays small
_POINTS = 120  # frequencies, while searching
_GRID_SLACK = 1.02  # by which a finer grid may show a higher peak
# Any sound PID ranks before any other that is stable, and any stable one before the rest.
_UNSOUND, _UNSTABLE = 1e3, 1e6


@dataclass(frozen=True, eq=False)
class Found:
    pid: Pids | None  # one PID, or none if none is sound
    peak: float  # its sensitivity's, or else the least that was seen; infinite if no PID was stable


def best_pid(rehearsal: PidRehearsal, forms: tuple[Form, ...], peak: float) -> Found:
    """With the sensitivity at most `peak` in every form. If a plant allows none, nearly the best must do."""
    search = _Search(rehearsal, forms)
    found = search.within(peak)
    if found.pid is None and peak < found.peak <= HIGHEST_PEAK:
        return search.within(min(NEAR_BEST_PEAK * found.peak, HIGHEST_PEAK))
    return found


class _Search:
    """A candidate is a column: each loop's log kp, log Ti and log Td, then the log lag."""

    def __init__(self, rehearsal: PidRehearsal, forms: tuple[Form, ...]) -> None:
        self._forms = forms
        self._rehearsal, self._plant, ticks = rehearsal, rehearsal.loops, rehearsal.ticks
        plant, m = self._plant, len(self._plant.outputs)
        self._coarse, self._fine = Responses(plant.levels, _POINTS, 0.1 / ticks), Responses(plant.levels)
        sizes = np.abs(np.diagonal(self._coarse.plant, axis1=2, axis2=3))
        highest = np.minimum(
            _LOOP_GAINS[1] / sizes.min(axis=(0, 1)), _HIGHEST_KP * plant.u_span / plant.y_span
        )
        lowest = np.minimum(_LOOP_GAINS[0] / sizes.max(axis=(0, 1)), highest / 100)
        # The integral is empty at the edge of a band, so kp alone must hold the output there.
        holding = plant.model.rest(plant.zone[1])[1] - plant.limits.u_min
        lowest = np.clip(holding / min(form.band for form in forms), lowest, highest / 2)
        times = np.log([[1.0, 2 * ticks], [_SHORTEST, ticks / 2], [SHORTEST_FILTER, ticks / 10]])
        rows = [np.log([lowest, highest]).T, np.repeat(times[:2], m, axis=0), times[2:]]
        self._bounds = np.vstack(rows)
        # The scan treats all the loops alike, and the evolution then tells them apart.
        shares = np.outer(1 + np.arange(_SCANNED), np.repeat(_STRIDES, [m, m, m, 1])) % 1
        self._starts = self._bounds[:, 0] + shares * np.ptp(self._bounds, axis=1)

    def within(self, peak: float) -> Found:
        tried: dict[tuple[float, ...], float] = {}

        def ranked(candidates: Array) -> Array:
            ranks = self._ranks(candidates, peak)
            # The search would settle in any gap of its coarse check, so a new best gets the whole one.
            to_beat = min([_UNSOUND, *tried.values()])
            while ranks[first := ranks.argmin()] < to_beat:
                if (own := self._checked(candidates[:, first]).peak) <= peak:
                    break
                ranks[first] = min(_UNSOUND + np.log(own), _UNSTABLE)
            tried.update(zip(map(tuple, candidates.T), ranks, strict=True))
            return ranks

        def best() -> Array:
            return np.array(sorted(tried, key=tried.__getitem__)[:_POPULATION])

        ranks = np.concatenate([ranked(part.T) for part in np.array_split(self._starts, _BATCHES)])
        differential_evolution(
            ranked,
            self._bounds,
            init=best(),
            maxiter=int(np.clip(_TICKS_PLAYED / self._rehearsal.ticks, *_GENERATIONS)),
            tol=_TOLERANCE if ranks.min() < _UNSOUND else 0.0,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        self._starts, least = np.vstack([best(), self._starts]), np.inf
        for found in map(self._checked, best()):
            if found.peak <= peak:
                return found
            least = min(least, found.peak)
        return Found(None, least)

    def _checked(self, candidate: Array) -> Found:
        pid = self._typed_in(self._pids(candidate[:, None]))
        if not is_stable(self._plant.levels, pid.in_forms(self._forms)):
            return Found(None, np.inf)
        return Found(pid, float(self._fine.peaks(pid.in_forms(self._forms)).max()))

    def _pids(self, candidates: Array) -> Pids:
        size, integral_time, derivative_time = np.split(candidates[:-1], 3)
        kp = self._plant.signs[:, None] * np.exp(size)
        lag = np.exp(candidates[-1]) * np.ones_like(kp)
        return Pids(kp, kp / np.exp(integral_time), kp * np.exp(derivative_time), lag)

    def _typed_in(self, pid: Pids) -> Pids:
        """Rounded as it will be written, in seconds."""
        period = self._plant.gain.period or 1.0
        units = ((pid.kp, 1.0), (pid.ki, 1 / period), (pid.kd, period), (pid.lag, period))
        return Pids(*(rounded(value * unit) / unit for value, unit in units))

    def _ranks(self, candidates: Array, peak: float) -> Array:
        pids, levels, forms = self._pids(candidates), self._plant.levels, self._forms
        peaks = _GRID_SLACK * self._coarse.peaks(pids.in_forms(forms)).reshape(len(forms), -1).max(axis=0)
        # With sound margins at each level, stability can hardly change from one to the next.
        radius = radii(levels[:: max(len(levels) // 2, 1)], pids.in_forms(forms[:1]))
        ranks = np.where(radius < 1, _UNSOUND + np.log(peaks), _UNSTABLE + np.log(radius))
        if (sound := (radius < 1) & (peaks <= peak)).any():
            pids = pids.chosen(sound)
            integral_time = np.tile((pids.kp / pids.ki).mean(axis=0), len(forms))
            demerits = demerit(self._rehearsal.of_pids(pids, forms), integral_time)
            ranks[sound] = demerits.reshape(len(forms), -1).mean(axis=0)
        return ranks


def rounded(values: Array) -> Array:
    return np.reshape([float(f"{value:.{DIGITS}g}") for value in np.ravel(values)], np.shape(values))
