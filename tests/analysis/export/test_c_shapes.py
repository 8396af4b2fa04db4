"""Keep limits, spare inputs, free outputs and a dead time on each path, in the exported C."""

import numpy as np
import pytest

from controller.design.setpoint import with_setpoint
from sim_plant.rigs import Simulation
from tests.analysis.export.test_c_setpoint import rig_for
from tests.analysis.export.twins import Both, InC, ModelPlant, closed_loop
from tests.benchmarks.c_failures import file_of
from tests.benchmarks.c_uno import on_uno
from tests.support.governed import true_gain
from tests.support.learned import surveyed
from tests.support.offline_survey import limits_of
from tests.support.range_models import range_gain
from tests.support.shapes import SHAPES


def crossing(law, sim):
    """(u, the true y), to one end of the working range, then to the other, and then under load."""
    plant, (low, high), us, ys = Simulation(sim, 1), sim.bounds["setpoint"], [], []
    for k in range(4 * sim.dwell):
        if k in (0, sim.dwell):
            law.set_setpoint(high if k else low)
        plant.load, y = k >= 3 * sim.dwell, plant.read()
        us.append(law.u)
        ys.append(plant.true)
        plant.hold(np.array(law.u))
        assert law.step(y) is None, k
    return np.array(us), np.array(ys)


@pytest.mark.slow
@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-6), ("float", 0.01)])
@pytest.mark.parametrize(
    ("name", "gain_for"),
    [
        *((name, surveyed) for name in ("chamber", "vat", "drive", "column")),
        *((name, true_gain) for name in ("vat", "crane")),
    ],
)
def test_a_rig_of_any_shape_gets_the_core_s_inputs_and_keeps_its_limits(name, gain_for, real, tolerance):
    sim = SHAPES[name]
    rig = file_of(sim, regulation={"setpoint_rate": [1e9]})  # a step, from the first reading
    both = Both(gain_for(name), rig, real)
    u, y = crossing(both, sim)
    assert both.agreed and both.gap < tolerance * sim.u_limits.width
    settled = y[3 * sim.dwell - 20 : 3 * sim.dwell, sim.held].mean(axis=0)
    assert settled == pytest.approx(sim.bounds["setpoint"][1], abs=0.02 * sim.working_range.width)
    if sim.keep:
        assert y[:, 1].max() == pytest.approx(sim.keep.high[1], abs=0.05 * sim.keep.width[1])
    if name == "chamber":
        assert (u.max(axis=0) == pytest.approx(1)) and u.min(axis=1).max() < 1e-6


@pytest.mark.parametrize("m", [1, 2])
def test_a_held_output_s_keep_limit_stops_an_overshoot_and_refuses_a_setpoint(m):
    gain, peaks = range_gain(m), []
    for keep in (np.inf, 50.0):
        rig = rig_for(gain, response_time=np.inf, regulation={"keep_max": [keep] * m})
        both, plant = Both(gain, rig), ModelPlant(gain, [30.0] * m)
        plant.load = 1.5
        _, y = closed_loop(both, plant, 300, {0: [49.9] * m})
        assert both.gap < 1e-9 and y[-1] == pytest.approx(49.9, abs=0.05)
        assert bool(both.c.set_setpoint([50.1] * m)) == (keep > 50)
        peaks.append(y.max())
    assert peaks[1] - 50 < (peaks[0] - 50) / 2 and peaks[0] > 50.1


def test_the_state_says_which_limit_holds_the_rig_back():
    sim, seen = SHAPES["drive"], []
    law = InC(true_gain("drive"), file_of(sim), main="int limiting(law_state *s) { return s->limiting; }")
    plant = Simulation(sim)
    for setpoint in (350.0, 50.0):
        law.set_setpoint([setpoint])
        for ticks in (60, 2 * sim.dwell):
            closed_loop(law, plant, ticks)
            seen.append(law.library.limiting(law.state))
    assert seen == [2, 0, -2, 0]


@pytest.mark.slow
def test_an_emulated_uno_rides_a_limit_as_this_machine_does():
    sim = SHAPES["vat"]
    gain = with_setpoint(true_gain("vat"), np.array([70.0]), limits_of(sim))
    law = InC(gain, file_of(sim, regulation={"setpoint_rate": [1e9]}), "float")
    u, y = closed_loop(law, Simulation(sim), 160)
    run = on_uno(law, y)
    assert y[:, 1].max() == pytest.approx(82, abs=1) and np.abs(run.u[:-1] - u[1:]).max() < 0.01
    assert not run.causes.any() and run.flash < 32_000 and run.ram + run.stack < 1500
