"""Slow loops in single precision. The plant runs in C too, in double, since they take a million ticks."""

import ctypes
from dataclasses import replace

import control
import numpy as np
import pytest

from controller import api
from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, tuning_of
from controller.design.pid import pid_gain
from tests.analysis.export.twins import InC, exported, rig_file
from tests.design.regulated import aimed, lqg, siso
from tests.support.range_models import SHAPE, plant_of, range_gain, range_model

ONE, PERIOD = np.ones(1), 0.01
LAG = """
double run(law_state *state, double y, double share, double ambient, double gain, long ticks) {
    while (ticks--) {
        ETALOOP_REAL reading = (ETALOOP_REAL)y;
        y += share * (ambient + gain * state->u[0] - y);
        if (law_step(state, &reading)) return -1;
    }
    return y;
}
"""


def rig_for(rate=None, **limits):
    limits = {
        "u_min": [0.0],
        "u_max": [10.0],
        "y_min": [0.0],
        "y_max": [300.0],
        "response_time": np.inf,
    } | limits
    return rig_file(PERIOD, {"setpoint_rate": [rate]} if rate else {}, **limits)


def after(law, ticks, y=20.0, share=2e-5, ambient=20.0, gain=10.0):
    """The output of a lag that goes that `share` of its way in a tick."""
    law.library.run.restype = ctypes.c_double
    return law.library.run(law.state, *map(ctypes.c_double, (y, share, ambient, gain)), ctypes.c_long(ticks))


def slow_pid(kd):
    """Ti = 1000 s."""
    return pid_gain(0.5 * ONE, 5e-4 * ONE, kd * ONE, period=PERIOD, u0=0 * ONE, y0=40 * ONE)


def imported(kd):
    """The same as one fraction, whose states each hold some of the integral."""
    s = control.tf("s")
    fraction = 0.5 + 5e-4 / s + (kd * s / (0.2 * s + 1) if kd else 0)
    return api.from_control(fraction, period=PERIOD, add_delay=True, y0=[40.0])


def slow_model():
    return aimed(replace(lqg(siso(1 - 2e-5, 2e-4), effort=300.0), u0=2 * ONE, y0=40 * ONE))


def slow_schedule():
    """The usual range model, with its ticks and its tuning a thousand times finer."""
    model = range_model(delay=0)
    model = replace(model, a=model.a / 1000, b=model.b / [1e6, 1e3])
    shape = SHAPE._replace(bandwidth=2.5e-4, observer_bandwidth=1.5e-4)
    return tuning_of(LevelPlants(plant_of(model)), Goal(), shape).gain()


SLOW = {
    "pi": lambda: slow_pid(0.0),
    "pid": lambda: slow_pid(1.0),
    "imported pi": lambda: imported(0.0),
    "imported pid": lambda: imported(1.0),
    "model": slow_model,
    "schedule": slow_schedule,
}


@pytest.mark.parametrize(
    "kind", [*list(SLOW)[:1], *(pytest.param(k, marks=pytest.mark.slow) for k in list(SLOW)[1:])]
)
def test_a_slow_loop_settles_on_its_setpoint(kind):
    law = InC(replace(SLOW[kind](), period=PERIOD), rig_for(), "float", main=LAG)
    assert law.set_setpoint([55.3])
    assert after(law, 1_500_000) == pytest.approx(55.3, abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["model", "schedule"])
def test_the_guard_of_a_slow_loop_lets_it_be_and_finds_a_dead_actuator(kind):
    law = InC(replace(SLOW[kind](), period=PERIOD), rig_for(response_time=None), "float", main=LAG)
    assert law.set_setpoint([45.0])
    assert after(law, 600_000) == pytest.approx(45, abs=0.01)
    assert after(law, 300_000, y=45.0, gain=0.0) == -1 and law.u == [0.0]


@pytest.mark.parametrize("kind", ["pid", pytest.param("schedule", marks=pytest.mark.slow)])
def test_a_ramp_whose_stride_is_below_the_precision_is_followed_as_in_double(kind):
    gain, stride, ends = replace(SLOW[kind](), period=PERIOD), 1e-6, []
    assert np.float32(40) + np.float32(stride) == 40
    for real in ("float", "double"):
        law = InC(gain, rig_for(stride / PERIOD), real, main=LAG)
        assert law.set_setpoint([50.0])
        ends.append(after(law, 500_000, y=40.0))
    assert ends[0] == pytest.approx(ends[1], abs=5e-4) and ends[0] == pytest.approx(40.5, abs=0.1)


def beyond_a_float():
    schedule = (gain := range_gain()).schedule
    levels = replace(schedule.tables, levels=schedule.tables.levels + 1e9)
    yield replace(pid := slow_pid(0.0), G2=pid.G2 * [1, 1e40]), {}
    yield replace(gain, schedule=replace(schedule, K=schedule.K * 1e40)), {}
    yield replace(gain, schedule=replace(schedule, tables=levels)), {}
    yield slow_pid(0.0), {"response_time": 1e6}


@pytest.mark.parametrize(("gain", "limits"), list(beyond_a_float()))
def test_what_is_beyond_a_float_is_warned_of(gain, limits):
    exported(replace(gain, period=PERIOD), rig_for(**limits), warnings := [])
    assert warnings == ["this gain needs double precision, which an AVR or ETALOOP_REAL=float does not have"]
