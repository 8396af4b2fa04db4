"""Findings about a regulating gain, from the ring's rows. They are judged in blocks of a fixed length."""

from collections.abc import Iterator

import numpy as np

from controller.core.limits import Limits
from controller.core.stepped import Levels
from controller.design.monitor_plan import plan_monitor
from controller.linalg import spectral_radius
from controller.runtime.ipc.ring import HOLDING_SHIFT, Flag, Rows
from controller.runtime.supervisor.health.symptoms import Cycles, Spell
from controller.runtime.supervisor.modes.value import Aimed
from protocol.arrays import Array

BLOCK, LEAST_PATIENCE, MOST_PATIENCE = 25, 100, 600  # ticks; the last two, for which an error may stand
MOST_SECONDS = 60.0  # in place of MOST_PATIENCE, if that is longer
LONGEST_CYCLE, WEATHER = 10.0, 6 * 3600.0  # settling times, and seconds: a longer cycle is the load's
BAND, LEAST_SWING = 0.005, 0.01  # of the working range, as are the next two
TRAILING, COARSEST = 0.05, 0.02  # by which integral action may trail a slow load; a sensor's largest step
RELIEF = 0.7  # of a standing error: once under it, the output is on its way again
AT_LIMIT, MOSTLY = 1e-3, 0.6  # of an input's range; of a block's ticks, as noise may lift it off
RIPPLE = 20.0  # holds: a relay's own ripple may take that long, and longer at a small duty


class Health:
    """For one stay in `regulating`. Its lists have an entry for each held output."""

    def __init__(self, limits: Limits, levels: Levels | None, period: float, law: Aimed) -> None:
        held, width = limits.roles.held, limits.u_max - limits.u_min
        self._limits, self._period, self._most = limits, period, max(MOST_PATIENCE, MOST_SECONDS / period)
        self._step = np.where(levels.step > 0, levels.step, width) if levels else width
        self._hold = levels.hold * (levels.step > 0) if levels else 0 * width
        self.ends = limits.u_min + np.outer([0, 1], self._step * (np.maximum(levels.top, 1) if levels else 1))
        self.at_end, self._duty = np.zeros_like(self.ends), 0.0 * width  # the first in ticks, at either end
        self.spells = [Spell() for _ in held]
        self.pinned = [list[int]() for _ in held]  # the inputs whose limits hold it back
        self._noise, self._resolution, self._reach = np.outer([0, np.inf, 1e-300], np.ones(len(held)))
        self._waiting, self._r = b"", np.zeros((0, len(held)))
        self._plan_for(law)

    def _plan_for(self, law: Aimed) -> None:
        self.law, self.plan = law, plan_monitor(law.gain, self._limits)
        self.cycles = [Cycles() for _ in self.spells]  # a swing was the last law's
        modelled, self.integrates = (self.plan.settling, self.plan.integrates) if self.plan else (0, False)
        self._settling = modelled or 1 / max(1 - spectral_radius(law.gain.G1), 1e-9)  # a PID's kp/ki
        guess = LONGEST_CYCLE * max(self._settling, LEAST_PATIENCE) / 2 if self.integrates else self._most
        self._longest = min(LONGEST_CYCLE * modelled or guess, WEATHER / self._period)

    def add(self, rows: Rows, law: Aimed) -> Iterator[int]:
        """Yields the last tick of each block that it has judged. Ticks with a test signal are left out."""
        if not self.law.is_same_law(law):
            self._plan_for(law)
        driven = rows["flags"] & int(Flag.DRIVING | Flag.MANUAL | Flag.BRIDGED | Flag.INVALID) == Flag.DRIVING
        fit, size = driven & (rows["exploration"] == 0) & ~rows["xi"].any(axis=1), BLOCK * rows.itemsize
        data = self._waiting + (rows if fit.all() else rows[fit]).tobytes()
        self._waiting = data[len(data) - len(data) % size :]
        for start in range(0, len(data) - size + 1, size):
            self._judge(block := np.frombuffer(data, rows.dtype, BLOCK, start), law.gain.setpoint)
            yield int(block["k"][-1])

    def _judge(self, rows: Rows, y0: Array) -> None:
        if (plan := self.plan) is None:  # with no feedback there is no loop to judge
            return
        limits, y, r = self._limits.of_held, *(rows[name][:, self._limits.roles.held] for name in "yr")
        r = np.where(np.isnan(r), y0 + limits.turns(y0, y[-1]), r)
        moved, self._r = np.abs(np.diff(np.vstack([self._r, r]), axis=0)).sum(axis=0), r[-1]
        periods, scale = (self._follow_inputs(rows["u"]), self._longest), self._follow_outputs(y, r)
        resolution = np.where(self._resolution <= COARSEST * scale, self._resolution, 0.0)
        bands = np.max([BAND * scale, resolution, 2 * self._noise], axis=0)
        swings = np.max([LEAST_SWING * scale, 2.5 * resolution, 6 * self._noise], axis=0)
        travels, kept = (moved / scale).sum() * scale / BLOCK, (rows["flags"] >> HOLDING_SHIFT).any()
        for i, (spell, band, errors) in enumerate(zip(self.spells, bands, (r - y).T.tolist(), strict=True)):
            self.cycles[i].add(errors, float(travels[i]), float(swings[i]), periods)
            error = sum(errors) / BLOCK
            needed = np.maximum(np.minimum(RIPPLE * self._hold, spell.ticks / 2), 2 * BLOCK)
            pinned = np.flatnonzero(self.at_end.max(axis=0) >= needed).tolist()
            if not plan.settling or len(self._step) > len(self.spells):  # else every input serves it
                team = plan.outputs[self._limits.roles.held[i]].inputs
                pinned = list(team) if set(team) <= set(pinned) else []
            relieved = spell.stalled and self.pinned[i] and not (pinned and abs(error) > RELIEF * spell.error)
            inside, self.pinned[i] = error * spell.side <= band * (RELIEF if spell.stalled else 1), pinned
            if kept or relieved or inside or moved[i] > max(band, abs(error) / 4):
                self.spells[i] = Spell(1 if error > 0 else -1)
                continue
            times = max(TRAILING * scale[i] / abs(error), 1.0) if plan.integrates and not pinned else 1.0
            patience = min(max(LEAST_PATIENCE, 2 * self._settling) * times, self._most)
            hope = band if pinned or plan.integrates else np.inf  # else nothing is at work on the error
            spell.add(BLOCK, error, y[:, i].mean(), self._noise[i], hope, patience)

    def _follow_inputs(self, u: Array) -> float:
        """Returns the longest period of a relay's own ripple."""
        there = (np.abs(u[:, None] - self.ends) <= AT_LIMIT * self._step).sum(axis=0)
        self.at_end = (self.at_end + BLOCK) * (there >= np.where(self._hold, BLOCK, MOSTLY * BLOCK))
        self._duty += ((u.mean(axis=0) - self.ends[0]) / self._step - self._duty) / (1 + 2 * self._hold)
        rarer = np.abs(self._duty - self._duty.round())
        return float((self._hold * np.maximum(RIPPLE, 2 * (rarer > AT_LIMIT) / (rarer + AT_LIMIT))).max())

    def _follow_outputs(self, y: Array, r: Array) -> Array:
        """Note each sensor's noise and resolution. Returns the working range, or what stands in for it."""
        steps, limits = y[1:] - y[:-1], self._limits.of_held
        inner, outer, bends = steps[1:-1], steps[2:] + steps[:-2], steps[1:] - steps[:-1]
        # Bends tell noise from a slow move. A quick sine bends too, but each of its steps foretells the next.
        missed = outer - inner * (outer * inner).sum(axis=0) / ((inner * inner).sum(axis=0) + 1e-300)
        noise = np.sqrt(np.minimum((bends**2).sum(axis=0) / 6, (missed**2).sum(axis=0) / 2) / len(bends))
        self._noise += np.where(self._noise, (np.minimum(noise, 3 * self._noise) - self._noise) / 4, noise)
        self._resolution = np.minimum(self._resolution, np.where(steps, np.abs(steps), np.inf).min(axis=0))
        if limits.working_range is not None:
            return np.asarray(limits.working_range[1] - limits.working_range[0])
        self._reach = np.max([self._reach, np.abs(y[-1]), np.abs(r[-1])], axis=0)
        return np.minimum(limits.y_span / 4, np.where(limits.roles.wrap, np.inf, self._reach))
