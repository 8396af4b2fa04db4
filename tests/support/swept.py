"""A sweep of a simulated rig through the real daemon, and what python-control says it should find."""

import control
import numpy as np

from sim_plant.rigs import Simulation
from tests.support.learned import as_saved
from tests.support.lockstep import Lockstep, rig_tables
from tests.support.traced import Traced

TABLES = ("plant", "loop", "sensitivity")


class Swept(Lockstep):
    """It has settled at the middle of its range, on a saved gain or on the `pid` table."""

    def __init__(self, bench, rig, gain_file=None, seed=0, pid=None, **changes):
        self.simulation = Simulation(rig, seed)
        self.trace, tables = (
            Traced(self.simulation, lambda: self.simulation.true),
            rig_tables(rig, rig.channels, seed, True),
        )
        self.trace.setpoint = self.setpoint = [rig.working_range.at(0.5)] * len(rig.held)
        if pid:
            tables["learning"] = {"method": "none", "pid": pid | {"setpoint": self.setpoint}}
        else:
            as_saved(bench, gain_file)
        super().__init__(
            bench,
            self.trace,
            tables | {name: tables.get(name, {}) | table for name, table in changes.items()},
        )
        self.run(4 * rig.dwell)

    def sweep(self, **fields):
        """The reply to `get_sweep`. `promised` and `took` are then in ticks."""
        began, self._rest = (
            self.ticks,
            np.r_[np.ravel(self.simulation.x), self.trace.latest("u", 100).mean(axis=1)],
        )
        self.promised = self.daemon.do("sweep", **fields)["seconds"] / self.simulation.rig.period
        status = self.run(round(self.promised) - 5)
        while status["sweep"]["state"] == "running":
            status = self.run(3)
        assert status["sweep"]["state"] == "finished", status["sweep"]["message"]
        self.took = self.ticks - began
        return self.daemon.do("get_sweep")

    def moved(self):
        """During the sweep, as a share of the working range."""
        rig, true = self.simulation.rig, self.trace.latest("true", self.took)
        return np.abs(true[rig.held].T - self.setpoint).max() / rig.working_range.width

    def truth(self, frequency):
        """The three tables, from the rig's physics made linear where it rested, and the running gain."""
        rig, gain = self.simulation.rig, self.daemon.do("get_gain")["gain"]
        at, n = self._rest, len(rig.x0)

        def after(point):
            x = list(point[:n])
            for _ in range(rig.substeps):
                x = rig.physics(x, point[n:], 0.0, rig.period / rig.substeps)
            return np.r_[x, rig.sensors(point[:n], point[:n], rig.period)]

        slopes = (
            np.array([after(at + 1e-6 * one) - after(at - 1e-6 * one) for one in np.eye(len(at))]).T / 2e-6
        )
        plant = control.ss(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], 0, rig.period)
        G1, G2, K = (np.array(gain[name]) for name in ("G1", "G2", "K"))
        law = control.ss(G1 - G2[:, : len(K)] @ K, G2[:, len(K) :], K, 0, rig.period)
        z = np.exp(2j * np.pi * np.array(frequency) * rig.period)
        P = np.moveaxis(plant(z, squeeze=False) * z**-rig.delay, 2, 0)
        loop = np.moveaxis(law(z, squeeze=False), 2, 0) @ P
        return dict(zip(TABLES, (P, loop, np.linalg.inv(np.eye(len(K)) + loop)), strict=True))


def response(table):
    magnitude, phase = (np.array(table[key], dtype=float) for key in ("magnitude", "phase"))
    return magnitude * np.exp(1j * np.radians(phase))


def misses(found, truth, name):
    """(each point's error over the true magnitude; over its stated error)"""
    table = found[name]
    miss = np.abs(response(table) - truth[name])
    stated = np.array(table["error"], dtype=float) * np.array(table["magnitude"], dtype=float)
    measured = np.isfinite(miss)
    return (miss / np.abs(truth[name]))[measured], (miss / stated)[measured]
