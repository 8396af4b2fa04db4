"""Ring rows from a closed loop in this process, and what `Health` finds in them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.core.limits import Limits
from controller.core.stepped import Levels, SteppedInputs
from controller.runtime.ipc.ring import HOLDING_SHIFT, Flag, row_type
from controller.runtime.supervisor.health.findings import findings
from controller.runtime.supervisor.health.health import Health
from controller.runtime.supervisor.modes import commands
from controller.runtime.supervisor.modes.value import Aimed
from sim_plant.rigs import Simulation
from tests.benchmarks.task import steps
from tests.support.offline_loop import OfflineLoop
from tests.support.offline_survey import limits_of


class Recording(NamedTuple):
    rows: np.ndarray
    law: Aimed
    limits: Limits
    levels: Levels | None
    period: float

    def findings(self, cuts=()):
        """[kind, output, first tick, last tick, its last text] for each, with the rows read in batches."""
        header = {
            "period": self.period,
            "inputs": [{"name": f"heater{i + 1}", "unit": "W"} for i in range(self.law.gain.inputs)],
            "outputs": [{"name": f"zone{j + 1}", "unit": "°C"} for j in range(self.law.gain.outputs)],
        }
        health, spells, present = Health(self.limits, self.levels, self.period, self.law), [], {}
        for rows in np.split(self.rows, cuts):
            for k in health.add(rows, self.law):
                before, present = present, {}
                for found in findings(health, header):
                    if (key := (found["kind"], found["output"])) not in before:
                        spells.append([*key, k])
                    present[key] = before.get(key, spells[-1])
                    present[key][3:] = k, found["text"]
        return spells


class Played:
    """A gain on a simulated rig. Only an output past its limit stops it: the guard is off."""

    def __init__(self, rig, gain, seed=0, hold=None, ranged=True):
        self.rig, self.plant, self._rows = rig, Simulation(rig, seed), []
        self.limits = replace(limits_of(rig), working_range=rig.bounds["setpoint"] if ranged else None)
        self.loop = OfflineLoop(gain, self.limits, np.inf)
        ones = np.ones(rig.channels)
        self.levels = hold and Levels(self.limits.u_max - self.limits.u_min, ones, hold * ones)
        self._relays = hold and SteppedInputs(self.limits, self.levels)

    def go_to(self, setpoint, ramp=0):
        self.loop.handle(commands.set_setpoint, np.array(setpoint, float, ndmin=1), ramp, True)

    def run(self, ticks, load=None):
        """`load` is a number, or a function of the tick."""
        for _ in range(ticks):
            k, active, u = len(self._rows), self.loop.active, self.loop.u
            if load is not None:
                self.plant.load = load(k) if callable(load) else load
            if self._relays:
                u = np.array(self._relays.levels_for(u.tolist(), active.feedback_demand))
            flags, r, y = (
                int(Flag.DRIVING) | active.tick.holding << HOLDING_SHIFT,
                active.reference,
                self.plant.read(),
            )
            self.plant.hold(u)
            self.loop.take(u, y)
            assert not self.loop.fault, (k, self.loop.fault)
            self._rows.append((k + 1, k, 0, flags, 0, 0.0, 0.0, u, y, 0 * u, r, y, 0))

    def take_the_trial(self):
        for step in steps(self.rig):
            if step.corners:
                ticks, points = (np.array(part, float) for part in zip(*step.corners[1:], strict=True))
                self.loop.handle(commands.follow_profile, points, ticks)
            else:
                self.go_to(step.setpoint)
            self.run(step.ticks, step.load)

    @property
    def recording(self):
        rows = np.array(self._rows, row_type(self.rig.channels, self.rig.outputs))
        return Recording(rows, self.loop.modes.current, self.limits, self.levels, self.rig.period)
