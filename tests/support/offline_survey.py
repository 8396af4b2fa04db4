"""The survey's own stages and the tick on a simulated rig, in one process and with no link or guard."""

from dataclasses import replace

import numpy as np

from controller.core.controller import Controller
from controller.core.governor import Governor
from controller.core.limits import Limits
from controller.core.reference import Route
from controller.core.script import Script
from controller.core.tick import Tick
from controller.design.governor import plan_governor
from controller.design.levels.tuning import Goal
from controller.design.moves import shaped_ramp
from controller.design.pid import pid_gain
from controller.design.setpoint import resting_state, tracking, with_integral_action, with_setpoint
from controller.design.warm_start import warm_state
from controller.learning.survey.brief import Brief, Progress, Stage, SurveyRecord
from controller.learning.survey.stages import next_stage
from protocol.names import Names
from protocol.roles import checked_roles
from sim_plant.rigs import Simulation


def limits_of(rig, u_step=np.inf):
    (low, high), roles = rig.bounds["u"], checked_roles(rig.roles or None, None, rig.outputs)
    limits = Limits(low, high, np.clip(0.0, low, high), np.full(len(low), u_step), *rig.bounds["y"], roles)
    limits = replace(
        limits, names=Names([f"u{i + 1}" for i in range(len(low))], [f"y{j + 1}" for j in range(rig.outputs)])
    )
    return (
        replace(limits, keep_min=rig.bounds["keep"][0], keep_max=rig.bounds["keep"][1])
        if rig.keep
        else limits
    )


class OfflineSurvey:
    """`sensor(k, y)` may spoil the readings. The rows of `u`, `y` and `true` grow with each tick."""

    def __init__(self, rig, seed=0, sensor=None, u_step=np.inf, **briefing):
        self.rig, self.plant, self.limits = rig, Simulation(rig, seed), limits_of(rig, u_step)
        self._sensor, self.u, self.y, self.true, self.stages = sensor or (lambda k, y: y), [], [], [], []
        working_range, held = rig.bounds["setpoint"], rig.start_pid is not None
        briefing = ({"goal": Goal(limits=self.limits)} if rig.keep else {}) | briefing
        self.brief = Brief(self.limits, working_range, rig.period, held=held, seed=(seed, 1), **briefing)
        self._start = self._start_gain()
        self._tick = Tick(self.limits, Controller(self._start, np.zeros(self._start.states)))
        self._standby = self._tick.active
        self._tick.command()
        self.gain, self.setpoint = None, None

    def _start_gain(self):
        rig, pid = self.rig, self.rig.start_pid
        kp, ki, kd, u0, y0 = (pid.kp, pid.ki, pid.kd, pid.u0, pid.setpoint) if pid else (0, 0, 0, 0, 0)
        is_held = np.isin(range(rig.outputs), rig.held)
        pairing = np.eye(rig.channels, len(rig.held)) @ np.eye(rig.outputs)[is_held]
        terms = (np.array([term]) if np.ndim(term) else term * pairing for term in (kp, ki, kd))
        gain = pid_gain(*terms, period=rig.period, u0=np.clip(u0, *rig.bounds["u"]), y0=y0 * is_held)
        return replace(gain, roles=self.limits.roles)

    @property
    def next_input(self):
        return np.array(self._tick.u)

    def run(self, ticks):
        tick, m = self._tick, self.rig.channels
        for _ in range(ticks):
            self.true.append(self.plant.true)
            self.y.append(self._sensor(len(self.y), self.plant.read()))
            self.u.append(self.plant.hold(np.array(tick.u)))
            tick.prepare()
            np.asarray(tick.sample)[:m], np.asarray(tick.sample)[m:] = self.u[-1], self.y[-1]
            assert tick.step()

    def learn(self, most_ticks=20_000, until=lambda stage: False):
        """Survey, and put the gain in at the middle of what it has learned. Raises the survey's Refusal.

        It ends early, with no gain, before the first stage for which `until` holds.
        """
        self.run(1)
        progress, began, tripped = Progress(), 0, False
        while True:
            record = SurveyRecord(np.array(self.u), np.array(self.y), began, len(self.u), tripped)
            if not isinstance(stage := next_stage(record, self.brief, progress), Stage):
                break
            if until(stage):
                return None
            progress, began, script = stage.progress, len(self.u), Script(stage.script)
            self.stages.append((began, stage))
            self._tick.explore(script)
            self.put_in(stage.gain, stage.ramp, stage.start)
            while not script.finished:
                self.run(1)
            tripped = script.tripped
            if len(self.u) > most_ticks:
                raise TimeoutError("the survey does not end")
        self._tick.explore(None)
        self.put_in(stage)
        return stage

    def put_in(self, gain, ramp=0, start=None):
        """None is the start gain."""
        tick, u, y = self._tick, np.array(self.u), np.array(self.y)
        if gain is None and self.gain is not None:
            eta = warm_state(self._start, u, y)
            tick.swap(Controller(self._start, eta), None)
        elif gain is not None:
            held = with_setpoint(with_integral_action(gain), gain.setpoint, self.limits, forced=True)
            eta = warm_state(held, u, y, resting_state(held, y[0]))
            law, plan = Controller(held, eta, tracking(held)), plan_governor(held, self.limits)
            tick.swap(law, None, 0, plan and Governor(plan, law))
            tick.move(Route.to(gain.setpoint, ramp), start)
            self.setpoint = gain.setpoint
        self.gain = gain
        tick.command()

    def go_to(self, setpoint):
        """`setpoint` has a value for each held output."""
        goal = np.array(setpoint, dtype=float)
        self._tick.move(Route.to(goal, shaped_ramp(self.gain, self.setpoint, goal, self.limits)))
        self.setpoint = goal
        self._tick.command()
