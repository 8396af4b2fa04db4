"""Choosing the internal model: its order, its dead times and the form of its noise."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import linalg

from controller.learning.auto.model import Model, with_variances
from controller.learning.auto.refine import Fit, evaluate, nearest_stable, refine, with_best_offset
from controller.learning.auto.subspace import Subspace
from controller.learning.record import Record
from controller.learning.regression import Memory, longest_window
from protocol.arrays import Array
from protocol.errors import NeedMoreData

HIGHEST_ORDER = 24
STEPS = 15
PRICE = 0.6  # of each parameter in deviance, times the logarithm of the rows
FREE_NOISE_PRICE = 6.0  # a free L that wins by chance misplaces the disturbance, which costs a loop dearly
LEAST_PRICE = 0.0023  # times the rows: a long record shows friction and curves, which are no states
UNSTABLE_PRICE = 9.0  # three standard errors: under feedback, a drift passes for a plant that runs away
SLOW_POLES = (0.92, 0.985)


class Search:
    """A greedy search for the least deviance plus a price for each parameter."""

    def __init__(self, record: Record, memory: Memory, order: int | None) -> None:
        self._record, self._memory, self._order = record, memory, order
        self._data: dict[tuple[int, ...], Record] = {}
        self._fits: dict[tuple[tuple[int, ...], int, bool], Fit] = {}
        self._stays_stable = False
        self._rows = len(self.rows_for(memory.delays))
        self._price = max(PRICE * np.log(self._rows), LEAST_PRICE * self._rows)

    def run(self, stable: bool) -> Fit:
        """`stable` is the user's word that the plant does not run away by itself."""
        self._search()
        best = self._best()
        best = refine(best, self.rows_for(best.model.delays), 2 * STEPS, 0.05)
        price = np.inf if stable else UNSTABLE_PRICE
        stand_in = None if best.model.is_stable else self._stable_rival(best, price)
        self._stays_stable = stable or stand_in is not None
        return stand_in or best

    def _search(self) -> None:
        delays = self._memory.delays
        self._search_orders(delays)
        if any(delays):
            self._shorten_delays()
            if self._best().model.delays != delays or max(delays) <= 6:
                shorter = self._best().model.delays
                self._search_orders(shorter if shorter != delays else (0,) * len(delays))

    def _stable_rival(self, best: Fit, price: float) -> Fit | None:
        """The simplest stable model whose deviance is within `price` of the best one's."""
        for fit in (best, *sorted(self._fits.values(), key=self._score)):
            if (room := best.deviance + price - fit.deviance) > 0:
                found = nearest_stable(fit, self.rows_for(fit.model.delays), 2 * np.sqrt(room))
                if found and found.deviance < best.deviance + price:
                    return found
        return None

    def rows_for(self, delays: tuple[int, ...]) -> Record:
        if delays not in self._data:
            self._data[delays] = self._delayed(delays)
        return self._data[delays]

    def _delayed(self, delays: tuple[int, ...]) -> Record:
        """Every candidate predicts the same rows, so that their deviances compare."""
        return self._record.delayed(delays, max(self._memory.delays))

    def _penalty(self, model: Model) -> float:
        spare = self._rows * len(model.C) - model.parameters - 1
        crowding = 2 * model.parameters**2 / spare if spare > 0 else np.inf  # AICc's small-sample term
        penalty = self._price * model.parameters + crowding
        if model.variances is None:
            # A free predictor with a pole on the unit circle is mostly fitting its own starting state.
            lingers = model.predictor_radius > 1 - 2 / self._rows
            penalty += FREE_NOISE_PRICE * (1 + lingers)
        return penalty

    def _score(self, fit: Fit) -> float:
        return fit.deviance + self._penalty(fit.model)

    def _best(self) -> Fit:
        if not self._fits:
            raise NeedMoreData(
                "no model with a stable predictor fits these data. Record for longer, with more excitation."
            )
        return min(self._fits.values(), key=self._score)

    def _enter(self, start: Fit | None, patient: bool = False) -> Fit | None:
        """Refine a candidate and keep it, unless a better one of its kind is known."""
        if start is None:
            return None
        model = start.model
        goal = self._score(self._best()) - self._penalty(model) if self._fits and not patient else np.inf
        fit = refine(start, self.rows_for(model.delays), STEPS, 0.5, goal)
        kind = (model.delays, model.order, model.variances is None)
        if kind not in self._fits or fit.deviance < self._fits[kind].deviance:
            self._fits[kind] = fit
        return fit

    def _start(self, model: Model, innovation: Array) -> Fit | None:
        record = self.rows_for(model.delays)
        try:
            return evaluate(with_best_offset(model, record), record, innovation)
        except np.linalg.LinAlgError:
            return None

    def _subspace(self, record: Record, delays: tuple[int, ...]) -> Subspace:
        wanted = self._memory.window + max(self._memory.delays) - max(delays)
        least = -(-(self._order or 1) // record.y.shape[1])
        return Subspace(record, delays, max(min(max(wanted, 6), longest_window(record, 3)), least))

    def _search_orders(self, delays: tuple[int, ...]) -> None:
        subspace = self._subspace(self.rows_for(delays), delays)
        highest = min(HIGHEST_ORDER, subspace.highest_order)
        starts: dict[int, Fit] = {}
        for order in [min(self._order, subspace.highest_order)] if self._order else range(1, highest + 1):
            with suppress(np.linalg.LinAlgError):
                if start := self._start(subspace.model(order), subspace.innovation):
                    starts[order] = start
                    if order >= max(8, 4 + min(starts, key=lambda n: self._score(starts[n]))):
                        break
        if not starts:
            return
        scores: dict[int, float] = {}
        centre = min(starts, key=lambda n: self._score(starts[n]))
        while pending := [n for n in (centre, centre - 1, centre + 1) if n in starts and n not in scores]:
            free = self._enter(starts[pending[0]])
            # Tying the noise saves parameters but never fits better, so it cannot rescue a poor fit.
            hopeful = free and free.deviance < self._best().deviance + 10 * self._price
            tied = self._enter(self._tie_noise(free.model, free.innovation)) if free and hopeful else None
            scores[pending[0]] = min(self._score(fit) for fit in (free, tied) if fit)
            centre = min(scores, key=lambda n: scores[n])

    def _tie_noise(self, model: Model, innovation: Array) -> Fit | None:
        """The same plant, with its noise explained by input disturbances and sensor noise alone."""
        m, sensors = len(model.delays), np.diag(innovation)
        fits: dict[int, Fit | None] = {}

        def deviance(power: int) -> float:
            if power not in fits:
                fits[power] = None
                with suppress(np.linalg.LinAlgError):
                    variances = np.r_[np.full(m, 100.0**power * sensors.min()), sensors]
                    fits[power] = self._start(with_variances(model, variances), innovation)
            return fit.deviance if (fit := fits[power]) else np.inf

        power = 1
        while (better := min(power, max(power - 1, -2), min(power + 1, 4), key=deviance)) != power:
            power = better
        return fits[power]

    def with_slow_mode(self) -> Fit | None:
        """The best model with one slow state more, if the data at least hint at one."""
        best = self._best()
        model, record = best.model, self.rows_for(best.model.delays)
        row = ((0, 1), (0, 0))
        B, L = np.pad(model.B, row), np.pad(model.L, row)
        C = np.c_[model.C, np.linalg.svd(model.C)[0][:, 0] * np.abs(model.C).max()]
        trials = []
        for pole in SLOW_POLES:
            A = linalg.block_diag(model.G1, pole) + L @ C
            if start := evaluate(Model(A, B, C, L, model.offset, model.delays), record, best.innovation):
                trials.append(refine(start, record, 1))
        if not trials:
            return None
        free = refine(min(trials, key=self._score), record, STEPS)
        if free.deviance > best.deviance - self._price:
            return None
        tied = self._tie_noise(free.model, free.innovation)
        found = min(free, refine(tied, record, STEPS) if tied else free, key=self._score)
        return found if found.model.is_stable or not self._stays_stable else None

    def _shorten_delays(self) -> None:
        """A response that starts gently looks like dead time, so try less of it while that fits better."""
        tried = {self._best().model.delays}
        while True:
            best = self._best()
            delays = np.array(best.model.delays)
            cuts = [np.ones_like(delays), *np.eye(len(delays), dtype=int)]
            for shorter in (tuple(np.maximum(delays - cut, 0).tolist()) for cut in cuts):
                if shorter not in tried and self._best() is best:
                    tried.add(shorter)
                    self._enter(self._start(replace(best.model, delays=shorter), best.innovation))
            if self._best() is best:
                return
