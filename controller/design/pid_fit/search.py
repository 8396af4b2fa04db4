"""Of the PIDs with sound margins at every level, the one that rehearses best."""

import numpy as np
from scipy.optimize import differential_evolution

from controller.design.pid_fit.forms import SHORTEST_FILTER, Form
from controller.design.pid_fit.law import Pids, Responses
from controller.design.pid_fit.loops import Loops
from controller.design.rehearsal import EXERCISES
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
# A long move winds the integral up, which then acts as a load does. So loads count as much as steps.
_WEIGHTS = [1 / sum(other.loaded == one.loaded for other in EXERCISES) for one in EXERCISES]


class Search:
    """A candidate is a column: each loop's log kp, log Ti and log Td, then the log lag."""

    def __init__(self, loops: Loops, forms: tuple[Form, ...]) -> None:
        self._loops, self._forms, ticks, m = loops, forms, loops.ticks, len(loops.outputs)
        self._coarse, self.fine = Responses(loops.levels, _POINTS, 0.1 / ticks), Responses(loops.levels)
        sizes = np.abs(np.diagonal(self._coarse.plant, axis1=2, axis2=3))
        highest = np.minimum(_LOOP_GAINS[1] / sizes.min(axis=(0, 1)), _HIGHEST_KP * loops.unit_kp)
        lowest = np.minimum(_LOOP_GAINS[0] / sizes.max(axis=(0, 1)), highest / 100)
        # The integral is empty at the edge of a band, so kp alone must hold the output there.
        holding = loops.plant.rest(loops.zone[1])[1] - loops.limits.u_min
        lowest = np.clip(holding / min(form.band for form in forms), lowest, highest / 2)
        times = np.log([[1.0, 2 * ticks], [_SHORTEST, ticks / 2], [SHORTEST_FILTER, ticks / 10]])
        self._bounds = np.vstack([np.log([lowest, highest]).T, np.repeat(times, [m, m, 1], axis=0)])
        # The scan treats all the loops alike, and the evolution then tells them apart.
        shares = np.outer(1 + np.arange(_SCANNED), np.repeat(_STRIDES, [m, m, m, 1])) % 1
        self._starts = self._bounds[:, 0] + shares * np.ptp(self._bounds, axis=1)

    def within(self, peak: float) -> tuple[Pids, float]:
        """The best PID that keeps to that sensitivity in every form, or else the nearest; and its peak."""
        best, to_beat = [], _UNSOUND

        def ranked(candidates: Array) -> Array:
            nonlocal best, to_beat
            ranks = self._ranks(candidates, peak)
            # The search would settle in any gap of its coarse check, so a new best gets the whole one.
            while ranks[first := ranks.argmin()] < to_beat:
                if (found := self._checked(candidates[:, first]))[1] <= peak:
                    best, to_beat = [found], ranks[first]
                else:
                    ranks[first] = min(_UNSOUND + np.log(found[1]), _UNSTABLE)
            return ranks

        ranks = np.concatenate([ranked(part.T) for part in np.array_split(self._starts, _BATCHES)])
        last = differential_evolution(
            ranked,
            self._bounds,
            init=self._starts[ranks.argsort(kind="stable")[:_POPULATION]],
            maxiter=int(np.clip(_TICKS_PLAYED / self._loops.ticks, *_GENERATIONS)),
            tol=_TOLERANCE if best else 0.0,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        ).population
        self._starts = np.vstack([last, self._starts])
        return min(best or map(self._checked, last), key=lambda found: found[1])

    def _checked(self, candidate: Array) -> tuple[Pids, float]:
        """Rounded as it will be written, in seconds."""
        units = (self._loops.gain.period or 1.0) ** np.array([0, -1, 1, 1])[:, None, None]
        pid = Pids(*rounded(np.array(self._pids(candidate[:, None])) * units) / units)
        return pid, self.fine.peak(pid.in_forms(self._forms))

    def _pids(self, candidates: Array) -> Pids:
        size, integral_time, derivative_time = np.split(np.exp(candidates[:-1]), 3)
        kp = self._loops.signs[:, None] * size
        return Pids(kp, kp / integral_time, kp * derivative_time, np.exp(candidates[-1]) * np.ones_like(kp))

    def _ranks(self, candidates: Array, peak: float) -> Array:
        pids, levels, forms = self._pids(candidates), self._loops.levels, self._forms
        sizes = np.abs(self._coarse.sensitivities(pids.in_forms(forms)))
        peaks = _GRID_SLACK * sizes.reshape(len(forms), pids.number, -1).max(axis=(0, 2))
        # With sound margins at each level, stability can hardly change from one to the next.
        radius = pids.in_forms(forms[:1]).radii(levels[:: max(len(levels) // 2, 1)])
        ranks = np.where(radius < 1, _UNSOUND + np.log(peaks), _UNSTABLE + np.log(radius))
        if (sound := (radius < 1) & (peaks <= peak)).any():
            pids = self._pids(candidates[:, sound])
            outcome = self._loops.of_pids(pids, forms)
            # What error is left fades in about the integral time. Unpriced, it favours a creeping PID.
            fading = outcome.left * np.tile((pids.kp / pids.ki).mean(axis=0), len(forms))[:, None]
            overshoot, straying = outcome.surcharges
            costs = np.exp(np.average(np.log((outcome.costs + fading) * straying), axis=1, weights=_WEIGHTS))
            ranks[sound] = (costs * overshoot.max(axis=1)).reshape(len(forms), -1).mean(axis=0)
        return ranks


def rounded(values: Array | float) -> Array:
    return np.char.mod(f"%.{DIGITS}g", np.asarray(values)).astype(float)
