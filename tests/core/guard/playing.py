"""Playing a scenario against a law: the daemon's, or any other with its `u`, `step` and `set_setpoint`."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from controller.core.excitation import ExcitationPlan
from controller.core.stepped import Levels, SteppedInputs
from controller.design.pid import pid_gain
from controller.model.gain import constant_gain
from controller.model.gain_file import load_gain
from controller.runtime.ipc.messages import Explore
from controller.runtime.supervisor.modes import commands
from controller.runtime.supervisor.modes.value import Entry
from sim_plant.rigs import RIGS, Simulation
from tests.core.guard.scenarios import EXACT, STUCK, SURVEYED, Constant, Loose, Wave
from tests.design.regulated import aimed, lqg, siso
from tests.support.learned import learned_once, surveyed
from tests.support.offline_loop import OfflineLoop
from tests.support.offline_survey import OfflineSurvey, limits_of

ONE = np.ones(1)
ORDERS = ("manual", "explore", "swap")  # that only the daemon takes
AFTERMATH = 100  # ticks for which the plant is followed after a verdict


class Run(NamedTuple):
    """A row for each tick up to the verdict, so that another guard can be shown the same samples."""

    verdict: str | None
    u: np.ndarray
    y: np.ndarray
    setpoint: np.ndarray
    true: np.ndarray  # of every output; this goes on through the aftermath

    @property
    def tick(self):
        return len(self.y) - 1


def needs_the_daemon(scenario):
    return isinstance(scenario.law, Constant) or any(set(ORDERS) & set(c) for c in scenario.story.values())


def gain_of(scenario, law=None, sensor_noise=0.02):
    """It holds the middle of the working range."""
    rig, law = scenario.rig, law or scenario.law
    middle = rig.working_range.at(0.5) * ONE
    if law == SURVEYED:
        own = rig.name not in RIGS
        return load_gain(learned_once(rig.name, OfflineSurvey(rig).learn)) if own else surveyed(rig.name)
    if law == EXACT:
        (pole,), (gain,) = rig.physics([1], [0], 0, 1), rig.physics([0], [1], 0, 1)
        return aimed(lqg(siso(pole, gain), sensor_noise, effort=scenario.effort), middle)
    if isinstance(law, Constant):
        return replace(constant_gain(np.multiply(law.u, ONE), rig.outputs), roles=limits_of(rig).roles)
    terms = (np.outer(np.multiply(term, np.ones(rig.channels)), np.eye(rig.outputs)[0]) for term in law)
    gain = pid_gain(*terms, period=1.0, u0=np.zeros(rig.channels), y0=np.resize(middle, rig.outputs))
    return replace(gain, period=rig.period, roles=limits_of(rig).roles)


class InLoop:
    """The daemon's state machine, law, guard and monitor."""

    def __init__(self, scenario):
        self._scenario, limits = scenario, limits_of(scenario.rig)
        self.loop = OfflineLoop(gain_of(scenario), limits, scenario.response_time)
        levels = Levels(limits.u_max, ONE, scenario.relay * ONE)
        self._relay, self.u = SteppedInputs(limits, levels) if scenario.relay else None, limits.u_safe

    def step(self, y):
        loop = self.loop
        loop.take(self.u, y)
        self.u = loop.u
        if self._relay and not loop.fault:
            self.u = np.array(self._relay.levels_for(loop.u.tolist(), loop.active.feedback_demand))
        return loop.fault or loop.finding

    def set_setpoint(self, values):
        self.loop.handle(commands.set_setpoint, np.array(values, dtype=float), force=True)

    def manual(self, u):
        self.loop.handle(commands.manual, np.multiply(u, ONE))

    def explore(self, size):
        self.loop.active.explore(Explore(ExcitationPlan("binary", size * ONE, (0,)), 1))

    def swap(self, law):
        self.loop.handle(commands.set_gain, Entry(gain_of(self._scenario, law, 0.05), "operator"))


def _at(value, ticks):
    if not isinstance(value, Wave):
        return value
    phase = np.sin(2 * np.pi * (ticks + 0.5) / value.period)
    return value.low + (value.high - value.low) * (phase > 0 if value.square else (1 + phase) / 2)


def play(scenario, law, seed=1):
    rig, rows, true, verdict = scenario.rig, [], [], None
    world = {"physics": rig.physics, "load": 0, "push": 0, "strength": 1, "delay": 0, "sensor": None}
    since, now = dict.fromkeys(world, 0), dict(world)

    def physics(x, u, load, dt):
        return now["physics"](x, np.multiply(now["strength"], u) + now["push"], now["load"], dt)

    plant, setpoint = Simulation(replace(rig, physics=physics), seed), rig.working_range.at(0.5)
    cold, sent, y, shown = plant.true, deque(maxlen=100), plant.read(), 1.0
    fails = np.arange(rig.outputs) == scenario.output
    while len(true) < (len(rows) + AFTERMATH if verdict else scenario.between[1] + 1):
        k, changes = len(true), {} if verdict else scenario.story.get(len(true), {})
        world, since = world | changes, since | dict.fromkeys(changes, k)
        now = {name: _at(value, k - since[name]) for name, value in world.items()}
        if "shove" in changes:
            plant.x = tuple(np.add(plant.x, changes["shove"]))
        for order in set(ORDERS) & set(changes):
            getattr(law, order)(changes[order])
        streamed = k % 5 == 0 and now.get("setpoint", setpoint) != setpoint
        if not verdict and ("setpoint" in changes or streamed):
            law.set_setpoint([setpoint := now["setpoint"]])
        true.append(plant.true)
        if isinstance(sensor := now["sensor"], Loose):
            shown += (sensor.share - shown) / sensor.lag
        read = _read(plant, cold + np.where(fails, shown, 1.0) * (plant.true - cold))
        y = np.where(fails, y, read) if sensor is STUCK else read
        sent.append(np.array(law.u))
        plant.hold(sent[max(len(sent) - 1 - now["delay"], 0)])
        if not verdict:
            rows.append((sent[-1], y, setpoint))
            verdict = law.step(y)
    return Run(verdict, *map(np.array, zip(*rows, strict=True)), np.array(true))


def _read(plant, value):
    """With the rig's noise and resolution, wherever the sensor is."""
    y, step = plant.read() - plant.true + value, np.array(plant.rig.quantisation)
    return step * np.rint(y / step) if np.any(step) else y


def check(scenario, run):
    first, last = scenario.between
    if scenario.verdict:
        assert scenario.verdict in (run.verdict or "no verdict") and first <= run.tick <= last
    else:
        assert run.verdict is None, run.tick
    low, high = scenario.rig.y_limits
    assert (low <= run.true).all() and (run.true <= (scenario.peak or high)).all()
