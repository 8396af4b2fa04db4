"""The course of a sweep: two periods on each input that size it, and then the periods that are measured."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.core.limits import Limits
from controller.core.script import ScriptPlan
from controller.design.levels.gentle import bandwidth_of
from controller.learning.sweep.multisine import flattest, harmonics, waves
from controller.learning.sweep.response import measured, result
from controller.learning.sweep.sizing import AIM, FEWEST_LINES, Room, Samples, Trial
from controller.linalg import spectral_radius
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.errors import Refusal

FIRST_PEAK = 0.02  # of an input's range
FIRST_SHARE, SHARE = 0.5, 0.72  # of the outputs' band: for the second period, and for those that are measured
MOST_GROWTH = 15.0  # from one stage to the next
RETRIES, SHRINKING = 3, 0.4  # after an output has left its band
_TICKS, _OVER_BANDWIDTH = 450.0, 160.0  # a whole sweep lasts the first, plus the second over the bandwidth
_SHARED = 1 / 3  # the power of the count of inputs by which that grows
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
        self._wish, self._gain, self._model, self._y, self._retries = (
            wish,
            gain,
            model,
            before.y.mean(axis=0),
            0,
        )
        self._room = room = Room(limits, gain, model, before, any_move=wish.amplitude is not None)
        self._first = np.minimum(FIRST_PEAK * (limits.u_max - limits.u_min), room.of_inputs(before.u) / 2)
        self._rounds = 4 if len(room.swept) == 1 else 3
        periods = len(room.swept) * (2 + self._rounds)
        usual = max(_PID_TIMES / max(1 - spectral_radius(gain.G1), 1e-4), _PID_PERIOD) / len(room.swept)
        usual = (
            (_TICKS + _OVER_BANDWIDTH / bandwidth_of(model)) / periods * len(room.swept) ** _SHARED
            if model
            else usual
        )
        self._ticks, self._lines = harmonics(usual, wish.f_min, wish.f_max, wish.period)
        self.length = periods * self._ticks

    def course(self) -> Course:
        """Returns the measurement. Raises Refusal if there is none."""
        lines, room, trials = self._lines, self._room, []
        flat, held = flattest(lines, np.ones(len(lines)), self._ticks), self._gain.roles.held
        for i in room.swept:
            xi = flat * self._first[i] / np.abs(waves(lines, flat, self._ticks)).max()
            first = Trial(i, lines, *(yield from self._played(i, xi, 1)), held)
            xi = first.grown(first.xi, room, FIRST_SHARE, MOST_GROWTH)
            trials.append(Trial(i, lines, *(yield from self._played(i, xi, 1)), held))
        records, sizes = [], np.zeros(self._gain.inputs)
        for i, xi in zip(room.swept, self._chosen(trials), strict=True):
            xi, samples = yield from self._played(i, xi, self._rounds)
            sizes[i], lines = np.linalg.norm(xi) / np.sqrt(2), lines[: len(xi)]
            records.append(samples)
        u, y = (np.stack(part, axis=-1) for part in zip(*records, strict=True))
        found, cycles = measured(u[:, room.swept], y, lines, self._rounds), lines / self._ticks
        plant = self._model.plant.at(self._y) if self._model and self._model.plant else None
        facts = {"frequency": cycles / self._wish.period, "amplitude": sizes}
        return facts | result(self._gain, 2 * np.pi * cycles, room.swept, found, plant)

    def _chosen(self, trials: list[Trial]) -> list[np.ndarray]:
        """ξ for each input. By default it leaves out the highest lines, until the rest come out well."""
        most = len(self._lines) if self._wish.f_max else max(trial.seen for trial in trials)
        for count in range(most, min(FEWEST_LINES, most) - 1, -1):
            chosen = [trial.grown(trial.shaped(count), self._room, SHARE, MOST_GROWTH) for trial in trials]
            errors = [trial.expected(xi, self._rounds) for trial, xi in zip(trials, chosen, strict=True)]
            if self._wish.f_max or np.median(errors) < AIM:
                break
        return chosen

    def _played(self, i: int, xi: np.ndarray, rounds: int) -> Course:
        """Returns the phasors that were played to the end, and their samples."""
        given, free = self._wish.amplitude, np.full(self._gain.outputs, np.inf)
        xi = xi if given is None else xi * given[i] * np.sqrt(2) / np.linalg.norm(xi)
        while True:
            rows = np.outer(waves(self._lines[: len(xi)], xi, self._ticks), np.eye(self._gain.inputs)[i])
            if samples := (yield ScriptPlan(rows, *self._room.band, free, free, passing=rounds)):
                return xi, samples
            if given is not None:
                raise Refusal("an output came near a limit. Give a smaller amplitude, or none.")
            if self._retries == RETRIES:
                raise Refusal(
                    "an output kept leaving its band. Sweep while it is settled and no load changes."
                )
            xi, self._retries = xi * SHRINKING, self._retries + 1
