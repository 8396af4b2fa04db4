"""A heater block with a lagging sensor, on the wire, and the daemon that runs it in lockstep."""

import json
import signal
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from controller.model.gain_file import load_gain
from tests.support.learned import LATEST, as_saved, learned_once
from tests.support.processes import Bench, is_running, wait_for
from tests.support.wire_plant import WirePlant

ROOM, LIMIT, SETPOINT = 20.0, 260.0, 180.0
TAU = 150  # ticks, of a second each
PID = {"kp": 0.015, "ki": 0.0002, "setpoint": SETPOINT}


class Heater(WirePlant):
    """Full power would take it to 420 degrees. `sensor(y, k)` gives the reading for a true one."""

    def __init__(self, bench):
        A, B = [[1 - 1 / TAU, 0], [0.25, 0.75]], [[400 / TAU], [0]]
        super().__init__(bench, A, B, [[0, 1]], noise=0.05, offset=ROOM)
        self._bench, self.sensor, self.daemon = bench, lambda y, k: y, None
        self.tamper = lambda s: [s | {"y": [self.sensor(round(s["y"][0], 1), len(self.exchanges))]}]

    def start(self, limits=None, **learning):
        if self.daemon:
            self.daemon.end()
        limits = {"u_min": [0.0], "u_max": [1.0], "y_min": 0.0, "y_max": LIMIT, "bad_samples": 2} | (
            limits or {}
        )
        tables = {"limits": limits, "excitation": {"amplitude": 0.1}, "cost": {"Qy": 1.0, "R": 2000.0}}
        tables["regulation"] = {"setpoint": learning.pop("setpoint", None)}
        self.daemon = self._bench.daemon(
            "--arm", "--lockstep", period=1.0, learning={"u0": [0.3]} | learning, **tables
        )
        return self.daemon

    def regulate(self, limits=None, **learning):
        """Start, and wait until the block has settled at the setpoint."""
        daemon = self.start(limits, **learning)
        if daemon.wait_for_state("regulating", timeout=300)["setpoint"] != [SETPOINT]:
            daemon.do("setpoint", y=[SETPOINT])
        self.assert_holds(SETPOINT)
        return daemon

    def regulate_on_a_start_gain(self, limits=None):
        return self.regulate(limits, method="none", start_gain=saved_gain(Heater))

    def resume(self, **learning):
        """On the gain that an earlier daemon learned."""
        as_saved(self._bench, saved_gain(Heater))
        return self.regulate(**learning)

    def learn(self):
        self.regulate()
        return SETPOINT

    def temperatures(self, since=0):
        return ROOM + np.array([exchange.x[0] for exchange in self.exchanges[since:]])

    def assert_holds(self, setpoint):
        self.wait_ticks(8 * TAU)
        status = self.daemon.status()
        assert (status["state"], status["rollback"], status["setpoint"]) == (
            "regulating",
            None,
            [setpoint],
        ), status
        assert abs(self.temperatures(-TAU) - setpoint).max() < 1.0

    def assert_ends_safe(self, words):
        status = self.daemon.wait_until(lambda status: status["fault"])
        assert words in status["fault"], status["fault"]
        wait_for(lambda: self.temperatures(-1) < SETPOINT and self.exchanges[-1].u == [0.0], "cooling")
        assert self.temperatures().max() < LIMIT
        return status


HELD, RANGE = 130.0, (100.0, 200.0)
TABLES = {
    "limits": {"u_min": [0.0], "u_max": [1.0], "y_min": 0.0, "y_max": LIMIT, "bad_samples": 2},
    "regulation": {"setpoint_min": RANGE[0], "setpoint_max": RANGE[1]},
    "channels": {"outputs": ["block"], "output_units": ["°C"]},
    "excitation": {},
}


class Oven(Heater):
    def power_up(self, flag="--arm", ending=signal.SIGKILL, **changes):
        """Returns the first status. `since` is the first exchange of this daemon."""
        if self.daemon:
            loop = self.daemon.status()["processes"]["loop"]
            self.daemon.end(ending)
            wait_for(lambda: not is_running(loop))
        period = changes.pop("period", 1.0)
        tables = TABLES | {name: TABLES.get(name, {}) | table for name, table in changes.items()}
        self.since = len(self.exchanges)
        self.daemon = self._bench.daemon(*filter(None, [flag]), "--lockstep", period=period, **tables)
        return self.daemon.wait_until(lambda status: status["connected"])

    def learn(self):
        self.power_up()
        self.daemon.wait_for_state("regulating", 300)
        self.daemon.do("setpoint", y=[HELD])
        return HELD

    def assert_is_left_cold(self):
        self.wait_ticks(20)
        assert not self.column("u")[self.since :].any()


def detach(heater):
    """The sensor slips out, and cools to nearly the room's temperature."""
    since = len(heater.exchanges)
    heater.sensor = lambda y, k: ROOM + (y - ROOM) * (0.1 + 0.9 * 0.96 ** max(k - since, 0))


def freeze(heater):
    reading = round(heater.exchanges[-1].y[0], 1) - 0.5
    heater.sensor = lambda y, k: reading


def latest_gain(bench, setpoint):
    path = bench.folder / LATEST
    return wait_for(
        lambda: path.exists() and (gain := json.loads(path.read_text()))["y0"] == [setpoint] and gain
    )


def saved_gain(kind):
    """The file that a daemon saves once it has learned a Heater or an Oven, and holds its setpoint."""

    def learn():
        with tempfile.TemporaryDirectory(prefix="eta") as folder, closing(Bench(Path(folder))) as bench:
            latest_gain(bench, kind(bench).learn())
            return load_gain(bench.folder / LATEST)

    return learned_once(kind.__name__, learn)
