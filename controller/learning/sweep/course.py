"""The course of a sweep: two periods on each input that size it, and then the periods that are measured."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.core.limits import Limits
from controller.core.script import ScriptPlan
from controller.design.levels.gentle import bandwidth_of
from controller.learning.sweep.multisine import flattest, harmonics, waves
from controller.learning.sweep.response import answers_to_xi, around_phase_crossover, measured, result
from controller.learning.sweep.sizing import AIM, FEWEST_LINES, Room, Samples, Trial
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import Refusal

FIRST_PEAK = 0.02  # of an input's range
FIRST_SHARE, SHARE = 0.5, 0.72  # of the outputs' band: for the second period, and for those that are measured
RETRIES, SHRINKING = 3, 0.4  # after an output has left its band
_TICKS, _OVER_BANDWIDTH = 450.0, 160.0  # a whole sweep lasts the first, plus the second over the bandwidth
_SIZING_PERIODS = 2
_SHARED = 0.5  # the power of the count of inputs by which that grows
_PID_TIMES, _PID_PERIOD = 3.0, 150.0  # with no model, a period is that times kp/ki, and at least these ticks

Course = Generator[ScriptPlan, Samples | None, Any]  # it is sent None for a stage that was cut short


@dataclass(frozen=True)
class Wish:
    period: float  # of the rig
    f_min: float | None = None
    f_max: float | None = None
    amplitude: Array | None = None  # the RMS of ξ, for each input


class Sweep:
    def __init__(self, wish: Wish, gain: Gain, model: Gain | None, limits: Limits, before: Samples) -> None:
        """Raises Refusal if the loop is in no state to be swept."""
        self._wish, self._gain, self._model = wish, gain, model
        self._y, self._retries = before.y.mean(axis=0), 0
        self._room = room = Room(limits, gain, model, before, any_move=wish.amplitude is not None)
        self._first = np.minimum(FIRST_PEAK * (limits.u_max - limits.u_min), room.of_inputs(before.u) / 2)
        self._rounds = 4 if len(room.swept) == 1 else 3
        periods = len(room.swept) * (_SIZING_PERIODS + self._rounds)
        if model:
            usual = (_TICKS + _OVER_BANDWIDTH / bandwidth_of(model)) / periods * len(room.swept) ** _SHARED
        else:
            usual = max(_PID_TIMES / max(1 - spectral_radius(gain.G1), 1e-4), _PID_PERIOD) / len(room.swept)
        self._ticks, self._lines = harmonics(usual, wish.f_min, wish.f_max, wish.period)
        self.length = periods * self._ticks

    def course(self) -> Course:
        """Returns the measurement. Raises Refusal if there is none."""
        lines, room, swept, trials = self._lines, self._room, self._room.swept, []
        plant = self._model.plant.at(self._y) if self._model and self._model.plant else None
        flat, frequency = flattest(lines, np.ones(len(lines)), self._ticks), 2 * np.pi * lines / self._ticks
        foreseen = answers_to_xi(self._gain, frequency, swept, plant) if plant else None
        for i in swept:
            xi = flat * self._first[i] / np.abs(waves(lines, flat, self._ticks)).max()
            for _ in range(_SIZING_PERIODS):
                played, samples = yield from self._played([i], xi[:, None], 1)
                trial = Trial(i, lines, played[:, 0], samples, room, foreseen)
                xi = trial.grown(trial.xi, FIRST_SHARE)
            trials.append(trial)
        records, sizes = [], np.zeros(self._gain.inputs)
        needed = around_phase_crossover(self._gain, frequency, swept, plant) if plant else lines < 0
        # All the inputs move in each experiment, in phases that tell them apart.
        for xi in self._chosen(trials, needed) * np.fft.fft(np.eye(len(swept)))[:, None]:
            together = np.sum([trial.answer(one) for trial, one in zip(trials, xi.T, strict=True)], axis=0)
            shrinking = min(room.factor(together, trials[-1].u, SHARE), 1)
            xi, samples = yield from self._played(swept, xi * shrinking, self._rounds)
            sizes[swept], kept = np.linalg.norm(xi, axis=0) / np.sqrt(2), xi.any(axis=1)
            records.append(samples)
        u, y = (np.stack(part, axis=-1) for part in zip(*records, strict=True))
        found = measured(u[:, swept], y, lines[kept], self._rounds)
        facts = {"frequency": lines[kept] / self._ticks / self._wish.period, "amplitude": sizes}
        return facts | result(self._gain, frequency[kept], swept, found, plant)

    def _chosen(self, trials: list[Trial], needed: np.ndarray) -> np.ndarray:
        """ξ as lines x inputs. By default it leaves out the highest lines, until the rest come out well."""
        most = len(needed) if self._wish.f_max else max(trial.seen for trial in trials)
        for count in range(most, min(FEWEST_LINES, most) - 1, -1):
            kept = needed | (np.arange(len(needed)) < count)
            chosen = [trial.grown(trial.shaped(kept), SHARE) for trial in trials]
            errors = [trial.expected(xi, self._rounds) for trial, xi in zip(trials, chosen, strict=True)]
            if self._wish.f_max or np.median(errors) < AIM:
                break
        return np.transpose(chosen)

    def _played(self, inputs: list[int], xi: np.ndarray, rounds: int) -> Course:
        """Returns the phasors that were played to the end, and their samples."""
        given, free = self._wish.amplitude, np.full(self._gain.outputs, np.inf)
        xi = xi if given is None else xi * given[inputs] * np.sqrt(2) / np.linalg.norm(xi, axis=0)
        while True:
            rows = waves(self._lines, xi, self._ticks) @ np.eye(self._gain.inputs)[inputs]
            if samples := (yield ScriptPlan(rows, *self._room.band, free, free, passing=rounds)):
                return xi, samples
            if given is not None:
                raise Refusal("an output came near a limit. Give a smaller amplitude, or none.")
            if self._retries == RETRIES:
                raise Refusal(
                    "an output kept leaving its band. Sweep while it is settled and no load changes."
                )
            xi, self._retries = xi * SHRINKING, self._retries + 1
