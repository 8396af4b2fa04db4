"""One gain on one rig file, twice: as compiled C, and as the daemon's own parts.

Both have `u`, `step(y)`, which returns the cause of a fault, and `set_setpoint(values)`.
"""

import ctypes
import subprocess
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from controller.analysis.export.c_code import c_code
from controller.core.controller import Controller
from controller.core.governor import Governor
from controller.core.guard.guard import Guard
from controller.core.reference import Route
from controller.core.stepped import SteppedInputs
from controller.core.tick import Tick
from controller.design.governor import plan_governor
from controller.design.guard_plan import at_its_middle, main_inputs, plan_guard
from controller.design.ramps import lead_for, ramp_responses
from controller.design.setpoint import resting_state, tracking, with_integral_action
from controller.runtime.loop.sample_check import SampleCheck
from controller.runtime.supervisor.rig_setup import angles_of, levels_of, limits_of, response_ticks, suited
from protocol.rig import Rig
from tests.core.guard.scenarios import FROZEN, NO_ANSWER
from tests.hardware.toolchain import require

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
_SHIM = """
#include <stddef.h>
int facts[] = {
    sizeof(law_state), offsetof(law_state, cause), offsetof(law_state, culprit),
    offsetof(law_state, bad_samples),
    0, LAW_CAUSE_READING, LAW_CAUSE_OVERFLOW, LAW_CAUSE_FROZEN, LAW_CAUSE_NO_ANSWER,
};
"""


def rig_file(period, regulation=None, channels=None, **limits):
    tables = {"limits": limits, "regulation": regulation or {}, "channels": channels or {}}
    lines = [f"period = {period}", 'plant = {driver = "zmq", endpoint = "tcp://127.0.0.1:5601"}']
    lines.append("excitation = {amplitude = 0.01}")
    for name, table in tables.items():
        given = [item for item in table.items() if item[1] is not None]
        lines += [f"[{name}]", *(f"{key} = {np.asarray(value).tolist()}" for key, value in given)]
    return Rig(Path("rig.toml"), "\n".join(lines))


def exported(gain, rig, warnings=None):
    """(header, source). With no list for them, a warning is an error."""
    heard = [] if warnings is None else warnings
    files = c_code(replace(suited(gain, rig, gain.outputs), period=rig.period), rig, "law", heard.append)
    assert warnings is not None or not heard
    return files


@cache
def _compiled(source, real, main):
    require("gcc")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-shared", "-fPIC", f"-DETALOOP_REAL={real}", "-xc", "-", "-o", f"{folder}/law.so"]
        subprocess.run(["gcc", *STRICT, *flags], input=source + _SHIM + main, text=True, check=True)
        return ctypes.CDLL(f"{folder}/law.so")


class InC:
    """`main` is more C, for a test that needs its speed. Its functions are in `library`."""

    def __init__(self, gain, rig, real="double", warnings=None, main=""):
        self.header, self.source = exported(gain, rig, warnings)
        self.library = law = _compiled(self.source, real, main)
        self._real, self._m = getattr(ctypes, f"c_{real}"), gain.inputs
        size, cause, culprit, bad_samples, *causes = (ctypes.c_int * 9).in_dll(law, "facts")
        self.state = ctypes.create_string_buffer(size)
        self.inputs = (self._real * self._m).from_buffer(self.state)
        self._cause, self._culprit = (ctypes.c_int.from_buffer(self.state, at) for at in (cause, culprit))
        self._bad_samples = ctypes.c_ulong.from_buffer(self.state, bad_samples)
        self._causes = dict(zip(causes, (None, "reading", "overflow", FROZEN, NO_ANSWER), strict=True))
        self.init()

    @property
    def u(self):
        return self.inputs[: self._m]

    @property
    def culprit(self):
        return self._culprit.value

    @property
    def bad_samples(self):
        return self._bad_samples.value

    def _call(self, function, values):
        return getattr(self.library, f"law_{function}")(self.state, (self._real * len(values))(*values))

    def init(self):
        self.library.law_init(self.state)
        return self

    def step(self, y):
        assert self._call("step", y) == bool(self._cause.value)
        return self._causes[self._cause.value]

    def set_setpoint(self, values):
        return self._call("set_setpoint", values)

    def set_rate(self, rates):
        return self._call("set_rate", rates)


class InCore:
    """Wired as the loop wires them, for a gain that starts from its first reading."""

    def __init__(self, gain, rig, holds):
        self._model = gain = suited(gain, rig, gain.outputs)
        self._gain = with_integral_action(gain) if holds else gain
        self._holds, self._rig, channels = holds, rig, rig.channels(gain.outputs)
        self._limits = limits = limits_of(rig, channels)
        levels = levels_of(rig)
        self._stepped = SteppedInputs(limits, levels) if levels else None
        self._check = SampleCheck(limits, rig.file.limits.bad_samples, angles_of(channels, gain))
        self._drivers, self._stride = main_inputs(gain, limits), channels.setpoint_rate * rig.period
        self._goal, self.tick, self._guard, self.u = gain.setpoint, None, None, limits.u_safe.tolist()
        self.bad_samples = 0

    def set_setpoint(self, values):
        self._goal = np.array(values, dtype=float)

    def _start(self, y):
        gain, limits, model = self._gain, self._limits, replace(at_its_middle(self._model), schedule=None)
        self.tick = Tick(limits, Controller(gain, at_rest(gain, y), tracking(gain) if self._holds else None))
        if plan := plan_guard(model, limits, response_ticks(self._rig)):
            predictor = Controller(model, at_rest(model, y)) if plan.model else None
            self._guard = Guard(plan, limits, predictor)
            self._guard.put_on_probation(None)
        return y[gain.roles.held]

    def step(self, y):
        check, y = self._check, [float(one) for one in y]
        predicted = self.tick.active.predicted if self.tick and self._gain.plant else None
        y = check.unwrapping.unwrapped(y) if check.unwrapping else y
        sample, bridged, fault = check.judge(
            self.u, y, predicted, True, self._guard.lagless if self._guard else ()
        )
        if fault:
            return self._fail("reading")
        self.bad_samples += bridged
        check.miss() if bridged else check.accept(sample, predicted is not None)
        return self._take(sample, not bridged) if self.tick or not bridged else None

    def _take(self, sample, measured):
        y = np.array(sample[len(self.u) :])
        start = np.array(self.tick.reference.value) if self.tick else self._start(y)
        tick = self.tick
        if not self._stepped:
            tick.u[:] = self.u  # a twin's input stands for its own
        tick.prepare()
        if self._goal is not None:
            goal, self._goal = self._goal + self._limits.of_held.turns(self._goal, start), None
            ramps = np.isfinite(self._stride).any()
            lead = lead_for(ramp_responses(self._gain, np.array([start, goal]))) if ramps else 0.0
            tick.move(replace(Route.to(goal), step=self._stride, lead=lead), start)
        if tick.governor is None and self._holds and (plan := plan_governor(self._gain, self._limits)):
            tick.swap(tick.active, None, 0, Governor(plan, tick.active))
        np.asarray(tick.sample)[:] = sample
        if self._guard and (cause := self._guard.update(tick, self._drivers, False, measured)):
            return self._fail(FROZEN if FROZEN in cause else NO_ANSWER)
        assert tick.step()
        self.u = list(self._stepped.levels_for(tick.u, tick.demand) if self._stepped else tick.u)
        return None

    def _fail(self, cause):
        self.u = self._limits.u_safe.tolist()
        return cause


class Both:
    """The C drives, and the core is shown the same samples. `gap` is the most that their inputs differed."""

    def __init__(self, gain, rig, real="double", warnings=None):
        self.c, self.gap, self.agreed = InC(gain, rig, real, warnings), 0.0, True
        self.core = InCore(gain, rig, holds=not warnings)

    @property
    def u(self):
        return self.c.u

    def set_setpoint(self, values):
        assert self.c.set_setpoint(values)
        self.core.set_setpoint(values)

    def step(self, y):
        self.core.u, cause = self.c.u, self.c.step(y)
        self.agreed &= cause == self.core.step(y) and self.c.bad_samples == self.core.bad_samples
        self.gap = max(self.gap, np.abs(np.subtract(self.c.u, self.core.u)).max())
        return cause


def at_rest(gain, y):
    return resting_state(gain, y) if gain.plant else np.zeros(gain.states)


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
        assert (cause := law.step(sensor(k, ys[-1]))) is None, (k, cause)
    return np.array(us), np.array(ys)
