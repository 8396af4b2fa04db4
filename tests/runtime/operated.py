"""Rigs that need more than a constant setpoint on every output, each with its operator."""

import math

import numpy as np

from sim_plant.rigs import RIGS, Simulation
from tests.support.learned import surveyed_file
from tests.support.lockstep import LONGEST_SILENCE, Lockstep, rig_tables


class Operated(Lockstep):
    """`plant.advance(u)` lets a period pass, and `plant.true` and `plant.read()` give its outputs."""

    def __init__(self, bench, plant, tables, flags=("--arm",), **changes):
        self.plant, self.inputs, self.outputs = plant, 1, len(plant.true)
        self._true, self._u = [], []
        tables = {
            "plant": {"timeout": LONGEST_SILENCE},
            "realtime": {"priority": 0},
            "excitation": {},
        } | tables
        for name, table in changes.items():
            tables[name] = tables.get(name, {}) | table
        super().__init__(bench, self, tables, flags)

    def step(self, u):
        self._true.append(list(self.plant.true))
        self._u.append(u[0])
        y = [float(value) for value in self.plant.read()]
        self.plant.advance(u[0])
        return y, u

    def true(self, ticks=None, output=0):
        return np.array(self._true[-(ticks or self.ticks) :])[:, output]

    def u(self, ticks=None):
        return np.array(self._u[-(ticks or self.ticks) :])

    def freeze(self, by=0.0):
        """The sensor stays at what it reads now, and `by` more."""
        frozen = self.plant.read() + by
        self.plant.read = lambda: frozen

    def detach(self):
        """The sensor falls out of its block, and cools to the room's temperature."""
        self._loose, random = self.plant.read()[0], np.random.default_rng(0)

        def read():
            self._loose += (25 - self._loose) / 20
            return [round(self._loose + 0.06 * random.normal(), 1)]

        self.plant.read = read

    def drift(self, ticks):
        """As `run`, for a daemon that need not be armed or sound."""
        for _ in range(ticks):
            self._await_input(sound=False)
            self._server.turn()
            self.ticks += 1
        self._await_input(sound=False)
        return self.do("status")

    def do(self, command, **fields):
        return self.daemon.do(command, **fields)


class FieldRig:
    def __init__(self, name, seed=0, rigs=RIGS):
        self.rig, self.simulation = rigs[name], Simulation(rigs[name], seed)
        self.tables = rig_tables(self.rig, 1, seed, with_range=True)

    @property
    def true(self):
        return self.simulation.true

    def read(self):
        return self.simulation.read()

    def advance(self, u):
        self.simulation.hold([u])


def on_its_gain(bench, name, seed=0, **changes):
    """A field rig that has settled on the gain from an earlier survey."""
    plant, learning = FieldRig(name, seed), {"method": "none", "start_gain": surveyed_file(name)}
    rig = Operated(bench, plant, plant.tables, learning=learning, **changes)
    rig.run(2 * plant.rig.dwell)
    return rig


class HotendWithFan(FieldRig):
    """The outputs are the fan's state, the temperature, and the board's temperature."""

    ROLES = ("disturbance", "held", "monitor")

    def __init__(self, seed=0, switches=True):
        super().__init__("hotend", seed)
        self.switches, self._random = switches, np.random.default_rng(seed)
        self.tables["limits"] |= {"y_min": [-1.0, 0.0, 0.0], "y_max": [2.0, 290.0, 60.0]}
        self.tables["channels"] = {"roles": list(self.ROLES), "outputs": ["fan", "nozzle", "board"]}
        self.board = 30.0

    @property
    def true(self):
        return [float(self.simulation.load), self.simulation.true[0], self.board]

    def read(self):
        return [float(self.simulation.load), self.simulation.read()[0], self.board + self._random.normal()]

    def advance(self, u):
        super().advance(u)
        if self.switches and self._random.random() < 1 / 120:
            self.simulation.load = not self.simulation.load


class Turntable:
    """A geared motor whose encoder reads 0 to 360°. `true` counts the turns."""

    PERIOD = 0.02

    def __init__(self, angle=200.0, seed=0):
        self.angle, self._speed, self._random = angle, 0.0, np.random.default_rng(seed)
        limits = {"u_min": [-1.0], "u_max": [1.0], "y_min": [0.0], "y_max": [360.0], "bad_samples": 2}
        self.tables = {"period": self.PERIOD, "limits": limits, "channels": {"wrap": [360.0]}}

    @property
    def true(self):
        return [self.angle]

    def read(self):
        return [(self.angle + 0.05 * self._random.normal()) % 360]

    def advance(self, u):
        for _ in range(4):
            self._speed += (400 * u - self._speed) / 0.2 * self.PERIOD / 4
            self.angle += self._speed * self.PERIOD / 4


class CartPole:
    """A 0.5 m pole of 0.1 kg on a 1 kg cart, in m, rad and N. The angle's sensor is 1° off."""

    PERIOD = 0.02

    def __init__(self, seed=0):
        self._x, self._random = np.zeros(4), np.random.default_rng(seed)
        self.tables = {
            "period": self.PERIOD,
            "limits": {"u_min": [-10.0], "u_max": [10.0], "y_min": [-2.4, -0.4], "y_max": [2.4, 0.4]},
            "channels": {"roles": ["held", "free"]},
            "excitation": {"amplitude": 1.0, "seed": seed},
            "learning": {"pid": {"kp": [-2.0, -40.0], "kd": [-3.0, -8.0], "derivative_filter": 0.02}},
        }

    @property
    def true(self):
        return self._x[:2]

    def read(self):
        return self._x[:2] + [0.0, math.radians(1)] + 5e-4 * self._random.normal(size=2)

    def advance(self, u):
        for _ in range(4):
            _, angle, speed, swing = self._x
            push = (u - 0.1 * speed + 0.05 * swing**2 * math.sin(angle)) / 1.1
            turning = (9.81 * math.sin(angle) - math.cos(angle) * push) / (
                0.5 * (4 / 3 - math.cos(angle) ** 2 / 11)
            )
            self._x[2:] += (
                np.array([push - 0.05 * turning * math.cos(angle) / 1.1, turning]) * self.PERIOD / 4
            )
            self._x[:2] += self._x[2:] * self.PERIOD / 4


def moves_through_a_day(room, stays):
    """For each stay in manual, in ticks: the most that it moves the room, as a share of the working range.

    Each is tried at eight times of day, and compared with the same hours of a day without manual.
    """
    span, day = room.plant.rig.working_range, round(86_400 / room.plant.rig.period)
    room.set_setpoint([span.at(0.5)])
    room.run(2 * day)
    usual, apart, moves = room.true(day), 3 * day // 8, []
    for stay in stays:
        for _ in range(8):
            room.do("manual")
            room.run(stay)
            room.do("arm", resume=True)
            room.run(apart - stay)
        moves.append(np.abs(room.true(3 * day) - np.tile(usual, 3)).max() / span.width)
    return moves


def fan_dip(rig):
    rig.plant.switches = rig.plant.simulation.load = False
    rig.set_setpoint([215.0])
    rig.run(900)
    rig.plant.simulation.load = True
    status = rig.run(300)
    return np.abs(rig.true(300, 1) - 215).max(), status
