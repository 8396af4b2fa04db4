"""Makes a release's fixtures with that release's own daemon. It never replaces one that exists.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record.py COMMIT

Each case leaves NAME.json, the gain file, and NAME.golden.gz: JSON with the `rig` file's text, the `steps`
of a noise-free run with the reply to each command, and that run's samples `y` and inputs `u`.
"""

import gzip
import json
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from session import ETALOOP, session


class Linear:
    """A second-order plant with two ticks of dead time."""

    inputs = outputs = 1

    def __init__(self, noisy, offset=20.0):
        self.load, self._x, self._noise, self._offset = False, np.zeros(3), 0.02 * noisy, offset
        self._random = np.random.default_rng(0)

    def step(self, u):
        noise, disturbance = self._noise * self._random.standard_normal(2)
        a, b, c = self._x
        self._x = np.array([0.9 * a + 0.2 * b, 0.7 * b + 0.5 * c, u[0] + 5 * disturbance + 0.3 * self.load])
        return [float(a + noise + self._offset)], u


def rig_named(name):
    from sim_plant.rigs import RIGS  # the first release has none

    if name != "two_tanks":
        return RIGS[name]
    tank = RIGS["cone_tank"]

    def physics(x, u, load, dt):
        """The first pump also feeds the second tank."""
        return *tank.physics(x[:2], u[:1], load, dt), *tank.physics(x[2:], u[1:] + 0.1 * u[0], 0.0, dt)

    return replace(tank, channels=2, physics=physics, sensors=lambda x, *_: x[1::2], x0=tank.x0 * 2)


class Simulated:
    """One of the release's rigs. It may be read only `every` few ticks, or report its load as a `fan`."""

    def __init__(self, name, noisy, every=1, fan=False):
        from sim_plant.rigs import Simulation

        rig = rig_named(name) if noisy else replace(rig_named(name), noise=0.0, quantisation=0.0)
        self.load, self.inputs, self.outputs = False, rig.channels, rig.channels + fan
        self._rig, self._every, self._fan, self._k = Simulation(rig), every, fan, 0
        self._switches = fan and noisy

    def step(self, u):
        self._rig.load = self._k // 170 % 2 == 1 if self._switches else self.load
        y, applied = self._rig.step(u)
        if self._k % self._every == 0:
            self._reading = y
        self._k += 1
        return self._reading + [float(self._rig.load)] * self._fan, applied


class Taped:
    """Keeps what passes, rounded so that it is short to store."""

    def __init__(self, plant):
        self.plant, self.inputs, self.outputs, self.u, self.y = plant, plant.inputs, plant.outputs, [], []

    def step(self, u):
        self.u.append([float(f"{value:.12g}") for value in u])
        self.y.append([float(f"{value:.9g}") for value in self.plant.step(self.u[-1])[0]])
        return self.y[-1], self.u[-1]


@dataclass
class Case:
    plant: object  # given whether it is noisy
    rig: str
    setpoints: list  # after a small step, a large one, and a ramp
    dwell: int
    learning: str = ""  # more of the rig file, only while the gain is made
    afterwards: dict | None = None  # a command before the gain is kept
    weights: dict | None = None  # for `tune`, of a surveyed gain
    keeps_log: bool = False
    ramps: bool = True


def surveyed(name, limits="", more="", every=1, fan=False, **options):
    rig = rig_named(name)
    n, span = rig.channels, rig.working_range
    text = f"""period = {rig.period}
limits = {{u_min = {[rig.u_limits.low] * n}, u_max = {[rig.u_limits.high] * n}, \
y_min = {[rig.y_limits.low] * n + [-1.0] * fan}, y_max = {[rig.y_limits.high] * n + [2.0] * fan}{limits}}}
regulation = {{setpoint_min = {[span.low] * n}, setpoint_max = {[span.high] * n}}}
{more}"""
    setpoints = [[span.at(share - 0.05 * i) for i in range(n)] for share in (0.56, 0.9, 0.2)]
    weights = {"Qy": 1 / (0.02 * span.width) ** 2, "R": 1 / (0.2 * rig.u_limits.width) ** 2}
    return Case(
        lambda noisy: Simulated(name, noisy, every, fan),
        text,
        setpoints,
        rig.dwell,
        weights=weights,
        **options,
    )


def linear(learning, plant=Linear, offset=20.0, **options):
    rig = "period = 0.1\nlimits = {u_min = [-4.0], u_max = [4.0], y_min = [-30.0], y_max = [50.0]}\n"
    return Case(plant, rig, [[offset + 1], [offset + 8], [offset - 3]], 100, learning, **options)


AUTO = "excitation = {amplitude = 1.0}\n"
PAPER = AUTO + 'learning = {method = "si"}\ninternal_model = {order = 3}\ncost = {Qy = 1.0, R = 1.0}\n'
PID = 'learning = {method = "none", pid = {kp = 0.3, ki = 0.25, kd = 0.04, setpoint = 21.5}}\n'
WITH_A_LOAD = 'channels = {roles = ["held", "disturbance"]}\n'
AT_A_SETPOINT = {"command": "setpoint", "y": [22.0]}


def cases(commit):
    if commit == "cc62aef":
        return {
            "auto": linear(AUTO, ramps=False, keeps_log=True),
            "auto-integral": linear(AUTO, ramps=False, afterwards=AT_A_SETPOINT),
            "paper": linear(PAPER, lambda _: Linear(False, offset=0.0), offset=0.0, ramps=False),
            "pid": linear(PID, ramps=False),
        }
    return {
        "auto-integral": linear(AUTO, afterwards=AT_A_SETPOINT),
        "pid": linear(PID),
        "kettle": surveyed("kettle"),
        "cone-tank": surveyed("cone_tank", keeps_log=True),
        "gearmotor": surveyed("gearmotor"),
        "twin-heaters": surveyed("twin_heaters"),
        "kettle-relay": surveyed("kettle", limits=", u_resolution = [1.0], u_hold = 20.0"),
        "boiler-slow-sensor": surveyed("boiler", every=4),
        "hotend-fan": surveyed("hotend", more=WITH_A_LOAD, fan=True),
        "cone-tank-load": surveyed("cone_tank", more=WITH_A_LOAD, fan=True),
        "two-tanks": surveyed("two_tanks"),
        "servo-tuned": surveyed("servo", afterwards={"command": "tune", "speed": 0.6}),
    }


def make_gain(case, path):
    with session(case.rig + case.learning, case.plant(True)) as daemon:
        daemon.run(20)
        while (status := daemon.ask("status"))["state"] != "regulating":
            assert status["state"] in ("exploring", "learning"), daemon.output
            daemon.run(20)
        if case.afterwards:
            daemon.ask(**case.afterwards)
        daemon.run(50)
        ask = [*ETALOOP, "ctl", "--rig", "rig.toml", "get-gain"]
        printed = subprocess.check_output(ask, cwd=daemon.folder)
        daemon.end()
        saved = daemon.folder / "runs/rig-latest-gain.json"
        path.write_bytes(saved.read_bytes() if saved.exists() else printed)
        if case.keeps_log:
            shutil.copy(next(daemon.folder.glob("runs/*.mcap")), path.with_suffix(".mcap"))


def script(case, period):
    small, large, far = case.setpoints
    rate = abs(large[0] - far[0]) / (0.5 * case.dwell * period)
    ramp = {"rate": rate} if case.ramps else {"blend": case.dwell // 2}
    yield from ({"run": case.dwell * 3 // 2}, {"command": "get_gain"})
    yield from ({"command": "setpoint", "y": small}, {"run": case.dwell // 3})
    yield from ({"run": case.dwell // 3, "load": True}, {"command": "setpoint", "y": large})
    yield from ({"run": case.dwell // 2}, {"command": "get_gain"})
    yield from ({"command": "setpoint", "y": far} | ramp, {"run": case.dwell})
    if case.weights:
        yield {"command": "tune", "speed": 0.5, "preview": True}
        for request, setpoint in (({"speed": 1.5}, small), (case.weights, far)):
            yield from ({"command": "tune"} | request, {"command": "get_gain"})
            yield from ({"command": "setpoint", "y": setpoint}, {"run": case.dwell // 3})


def brief(reply):
    """Without the curves of a preview, and of a gain only its linear law."""
    if "gain" in reply:
        return {"gain": {key: reply["gain"][key] for key in ("G1", "G2", "K", "u0", "y0")}}
    return {
        key: brief(value) if isinstance(value, dict) else value
        for key, value in reply.items()
        if key not in ("ok", "t", "step", "load")
    }


def make_golden(case, path):
    tape, steps, gain = Taped(case.plant(False)), [], path.read_bytes()
    with session(case.rig, tape, gain) as daemon:
        for step in script(case, json.loads(gain)["period"]):
            if "run" in step:
                tape.plant.load = step.get("load", False)
                daemon.run(step["run"])
                steps.append({"run": step["run"]})
            else:
                steps.append({"ask": step, "reply": brief(daemon.ask(**step))})
        status = daemon.ask("status")
        assert status["state"] == "regulating" and not status["rollback"], daemon.output
    golden = {"rig": case.rig, "steps": steps, "y": tape.y, "u": tape.u}
    path.with_suffix(".golden.gz").write_bytes(gzip.compress(json.dumps(golden).encode(), mtime=0))


if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name, case in cases(sys.argv[1]).items():
        path = folder / f"{name}.json"
        if not path.exists():
            make_gain(case, path)
        if not path.with_suffix(".golden.gz").exists():
            make_golden(case, path)
        print(name, flush=True)
