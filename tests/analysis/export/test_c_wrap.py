"""Angles in the exported C."""

import numpy as np
import pytest

from controller.design.pid import pid_gain
from sim_plant.rigs import RIGS, Simulation
from tests.analysis.export.twins import Both, InC, ModelPlant, closed_loop, rig_file
from tests.design.regulated import aimed, lqg, siso
from tests.support.learned import surveyed

ONE = np.ones(1)
TURNTABLE = lqg(siso(1.0, 1.0), effort=0.1)
GAINS = {
    "plain": TURNTABLE,
    "integrating": aimed(TURNTABLE),
    "leaky model": aimed(lqg(siso(0.999, 1.0), effort=0.1)),
    "pid": pid_gain(0.2 * ONE, 1.0 * ONE, 0 * ONE, period=0.01, u0=0 * ONE, y0=0 * ONE),
}


def rig_for(rate=None, wrap=360.0, u=30.0, y=(0.0, 360.0), **limits):
    regulation = {"setpoint_rate": [rate]} if rate else {}
    limits |= {"u_min": [-u], "u_max": [u], "u_safe": [0.0], "y_min": [y[0]], "y_max": [y[1]]}
    return rig_file(0.01, regulation, {"wrap": [wrap]}, **limits)


def wrapped(k, y):
    return y % 360


@pytest.mark.parametrize("rate", [None, 200.0])
@pytest.mark.parametrize("kind", GAINS)
def test_a_setpoint_takes_the_short_way_across_the_wrap(kind, rate):
    law = InC(GAINS[kind], rig_for(rate))
    _, y = closed_loop(law, ModelPlant(TURNTABLE, [350.0]), 800, {0: [20.0], 400: [-750.0]}, wrapped)
    assert y[399] == pytest.approx(380, abs=0.01) and y[-1] == pytest.approx(330, abs=0.01)
    assert y.min() > 310 and y.max() < 400


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("rate", [None, 900.0])
@pytest.mark.parametrize("kind", GAINS)
def test_the_core_is_matched_over_many_turns(kind, rate, direction):
    both = Both(GAINS[kind], rig_for(rate, response_time=1.0))
    setpoints = {k: [direction * 5.0 * k % 360] for k in range(0, 1500, 20)}
    _, y = closed_loop(both, ModelPlant(TURNTABLE, [10.0]), 1500, setpoints, wrapped)
    assert both.gap < 1e-7 and both.agreed and direction * y[-1] > 20 * 360


@pytest.mark.slow
@pytest.mark.parametrize("direction", [1, -1])
def test_a_schedule_and_its_guard_match_the_core_over_many_turns(direction):
    turn, gain = 2 * np.pi, surveyed("servo")
    both, plant = Both(gain, rig_for(None, turn, 1.0, (0.0, turn))), Simulation(RIGS["servo"])
    setpoints = {k: [direction * 0.05 * k % turn] for k in range(0, 2000, 20)}
    _, y = closed_loop(both, plant, 2000, setpoints, lambda k, y: y % turn)
    assert gain.schedule and both.gap < 1e-7 and direction * y[-1] > 15 * turn
    both.set_setpoint((y[-1] + 2) % turn)
    assert any(both.step(y[-1] % turn) for _ in range(500)) and both.agreed


@pytest.mark.parametrize("kind", ["plain", "pid"])
def test_single_precision_is_as_good_after_a_thousand_turns(kind):
    law, y = InC(GAINS[kind], rig_for(), "float"), 0.0
    for k in range(18_500):
        if k <= 18_000:
            law.set_setpoint([(20.0 * k + 0.123) % 360])
        reading, y = y % 360, y + law.u[0]
        assert law.step([reading]) is None
    assert y == pytest.approx(1000 * 360.0 + 0.123, abs=1e-3)  # a float would resolve only 0.03 there


def test_an_angle_with_limits_goes_the_long_way_round():
    law = InC(GAINS["integrating"], rig_for(y=(-170.0, 170.0)))
    assert not law.set_setpoint([180.0])
    _, y = closed_loop(law, ModelPlant(TURNTABLE, [140.0]), 300, {0: [220.0]}, wrapped)
    assert y[-1] == pytest.approx(-140, abs=0.01)
    assert law.step([185.0]) == "reading"


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30, 360.5])
def test_a_reading_that_is_no_angle_is_a_fault(bad):
    law = InC(GAINS["pid"], rig_for(y=(0.0, 360.0 if bad == 360.5 else 1e35)))
    assert law.set_setpoint([bad]) == (bad == 360.5)
    assert law.step([bad]) == "reading" and law.u == [0.0]
