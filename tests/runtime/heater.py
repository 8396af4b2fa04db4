"""A heater block with a lagging sensor, on the wire, and the daemon that runs it in lockstep."""

import numpy as np

from tests.support.processes import wait_for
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
        assert words in status["fault"]
        wait_for(lambda: self.temperatures(-1) < SETPOINT and self.exchanges[-1].u == [0.0], "cooling")
        assert self.temperatures().max() < LIMIT
        return status
