"""One gain on one rig file, twice: as compiled C, and as the daemon's own parts.

Both have `u`, `step(y)`, which returns the cause of a fault, and `set_setpoint(values)`.
"""

import ctypes
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.analysis.export.c_code import c_code
from controller.core.controller import Controller
from controller.core.guard.guard import Guard
from controller.core.reference import Route
from controller.core.stepped import SteppedInputs
from controller.core.tick import Tick
from controller.design.guard_plan import main_inputs, plan_guard
from controller.design.ramps import lead_for, ramp_responses
from controller.design.setpoint import state_at_rest, tracking, with_integral_action
from controller.runtime.loop.unwrapping import Unwrapping
from controller.runtime.supervisor.rig_setup import angles_of, levels_of, limits_of, response_ticks, suited
from protocol.rig import Rig
from tests.hardware.toolchain import require

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
_SHIM = """
#include "law.c"
law_state state;
ETALOOP_REAL *inputs = state.u;
int *cause = &state.cause, *culprit = &state.culprit;
int causes[] = {0, LAW_CAUSE_READING, LAW_CAUSE_OVERFLOW, LAW_CAUSE_FROZEN, LAW_CAUSE_NO_ANSWER};
"""
_CAUSES = (None, "reading", "overflow", "frozen", "no answer")


def rig_file(period, regulation=None, channels=None, **limits):
    tables = {"limits": limits, "regulation": regulation or {}, "channels": channels or {}}
    lines = [f"period = {period}", 'plant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}']
    lines.append("excitation = {amplitude = 0.01}")
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {np.asarray(value).tolist()}" for key, value in table.items())]
    return Rig(Path("rig.toml"), "\n".join(lines))


def exported(gain, rig, warnings=None):
    """(header, source). With no list for them, a warning is an error."""
    heard = [] if warnings is None else warnings
    files = c_code(replace(suited(gain, rig, gain.outputs), period=rig.period), rig, "law", heard.append)
    assert warnings is not None or not heard
    return files


class InC:
    def __init__(self, gain, rig, real="double", warnings=None):
        require("gcc")
        self.header, self.source = exported(gain, rig, warnings)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "law.c").write_text(self.source)
            Path(folder, "shim.c").write_text(_SHIM)
            flags = ["-shared", "-fPIC", f"-DETALOOP_REAL={real}"]
            subprocess.run(["gcc", *STRICT, *flags, "shim.c", "-o", "law.so"], cwd=folder, check=True)
            self._law = law = ctypes.CDLL(f"{folder}/law.so")
        self._real, self._m = getattr(ctypes, f"c_{real}"), gain.inputs
        self._state = ctypes.byref(ctypes.c_char.in_dll(law, "state"))
        self.inputs = ctypes.POINTER(self._real).in_dll(law, "inputs")
        self._cause, self._culprit = (
            ctypes.POINTER(ctypes.c_int).in_dll(law, n) for n in ("cause", "culprit")
        )
        self._causes = dict(zip((ctypes.c_int * len(_CAUSES)).in_dll(law, "causes"), _CAUSES, strict=True))
        self.init()

    @property
    def u(self):
        return self.inputs[: self._m]

    @property
    def culprit(self):
        return self._culprit[0]

    def _call(self, function, values):
        return getattr(self._law, f"law_{function}")(self._state, (self._real * len(values))(*values))

    def init(self):
        self._law.law_init(self._state)
        return self

    def step(self, y):
        assert self._call("step", y) == bool(self._cause[0])
        return self._causes[self._cause[0]]

    def set_setpoint(self, values):
        return self._call("set_setpoint", values)

    def set_rate(self, rates):
        return self._call("set_rate", rates)


class InCore:
    """Wired as the loop wires them, for a gain that holds a setpoint and starts from its first reading."""

    def __init__(self, gain, rig):
        self._model = gain = suited(gain, rig, gain.outputs)
        self._gain, self._rig, channels = with_integral_action(gain), rig, rig.channels(gain.outputs)
        self._limits = limits = limits_of(rig, channels)
        levels, angles = levels_of(rig), angles_of(channels, gain)
        self._stepped = SteppedInputs(limits, levels) if levels else None
        self._unwrapping = Unwrapping(limits, angles) if angles else None
        self._drivers, self._stride = main_inputs(gain, limits), channels.setpoint_rate * rig.period
        self._goal, self.tick, self._guard, self.u = gain.setpoint, None, None, limits.u_safe.tolist()

    def set_setpoint(self, values):
        self._goal = np.array(values, dtype=float)

    def set_rate(self, rates):
        """For the setpoints after it."""
        self._stride = np.array(rates) * self._rig.period

    def _start(self, y):
        gain, limits = self._gain, self._limits
        follows = None if gain.schedule else tracking(gain)
        self.tick = Tick(limits, Controller(gain, at_rest(gain, y), follows))
        if plan := plan_guard(self._model, limits, response_ticks(self._rig)):
            model = replace(self._model, schedule=None)
            predictor = Controller(model, at_rest(model, y)) if plan.model else None
            self._guard = Guard(plan, limits, [""] * len(y), predictor)
        return y[gain.roles.held]

    def step(self, y):
        if self._unwrapping:
            y = self._unwrapping.last = self._unwrapping.unwrapped([float(one) for one in y])
        start = np.array(self.tick.reference.value) if self.tick else self._start(np.array(y))
        tick = self.tick
        if self._goal is not None:
            tick.reference.moving = False  # the new route takes this tick's step
        tick.prepare()
        if self._goal is not None:
            goal, self._goal = self._goal + self._limits.of_held.turns(self._goal, start), None
            ramps = np.isfinite(self._stride).any()
            lead = lead_for(ramp_responses(self._gain, np.array([start, goal]))) if ramps else 0.0
            tick.move(replace(Route.to(goal), step=self._stride, lead=lead), start)
        np.asarray(tick.sample)[:] = [*self.u, *y]
        if self._guard and (cause := self._guard.update(tick, self._drivers, False, True)):
            self.u = self._limits.u_safe.tolist()
            return "frozen" if "seems frozen" in cause else "no answer"
        assert tick.step()
        self.u = list(self._stepped.levels_for(tick.u, tick.demand) if self._stepped else tick.u)
        return None


class Both:
    """The C drives, and the core is shown the same samples. `gap` is the most that their inputs differed."""

    def __init__(self, gain, rig, real="double"):
        self.c, self.core, self.gap, self.agreed = InC(gain, rig, real), InCore(gain, rig), 0.0, True

    @property
    def u(self):
        return self.c.u

    def set_setpoint(self, values):
        assert self.c.set_setpoint(values)
        self.core.set_setpoint(values)

    def step(self, y):
        self.core.u = self.c.u
        if (cause := self.c.step(y)) != "reading":  # the loop checks that before the core sees a sample
            self.agreed &= cause == self.core.step(y)
            self.gap = max(self.gap, np.abs(np.subtract(self.c.u, self.core.u)).max())
        return cause


def at_rest(gain, y):
    if gain.schedule:
        return gain.schedule.state_at_rest(y)
    return state_at_rest(gain) @ (y - gain.y0) if gain.plant else np.zeros(gain.states)


class ModelPlant:
    """A gain's own model as the plant, from rest at y."""

    def __init__(self, gain, y):
        self._model, self.load = Controller(gain, at_rest(gain, np.array(y, dtype=float))), 0.0

    def read(self):
        return np.array(self._model.predicted)

    def hold(self, u):
        self._model.observe(np.r_[np.add(u, self.load), self.read()].data)


def closed_loop(law, plant, ticks, setpoints=None, sensor=lambda k, y: y):
    """The rows of u and of y, of a run that must have no fault. `setpoints` is by tick."""
    us, ys = [], []
    for k in range(ticks):
        if k in (setpoints or {}):
            law.set_setpoint(setpoints[k])
        us.append(law.u)
        ys.append(plant.read())
        plant.hold(us[-1])
        assert law.step(sensor(k, ys[-1])) is None, k
    return np.array(us), np.array(ys)
