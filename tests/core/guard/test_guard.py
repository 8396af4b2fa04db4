"""The guard on plants that are not heaters. tests/runtime/test_incidents.py has those, through the daemon."""

import numpy as np
import pytest

from controller.core.excitation import ExcitationPlan
from controller.design.pid import pid_gain
from controller.runtime.ipc.messages import Explore
from controller.runtime.supervisor.modes.events import SetSetpoint
from tests.design.regulated import aimed, bounds, lqg, siso
from tests.support.offline_loop import OfflineLoop

ONE = np.ones(1)


def run(loop, plant, ticks, sensor=lambda y, k: y, strength=1.0, noise=0.01, x=0.0):
    """The true outputs, up to a fault."""
    rng, true = np.random.default_rng(0), []
    while len(true) < ticks and not loop.fault:
        true.append(x)
        u = loop.u
        loop.take(u, ONE * sensor(x + noise * rng.normal(), len(true)))
        x = plant.A[0, 0] * x + plant.B[0, 0] * strength * u[0]
    return np.array(true)


@pytest.mark.parametrize("sign", [1, -1], ids=["direct", "reverse acting"])
@pytest.mark.parametrize("setpoint", [4.0, -4.0])
@pytest.mark.parametrize("modelled", [True, False])
def test_a_detached_sensor_ends_safe_whichever_way_the_plant_acts(sign, setpoint, modelled):
    plant = siso(0.99, 0.05 * sign)
    pid = pid_gain(sign * ONE, 0.03 * sign * ONE, 0 * ONE, period=1.0, u0=0 * ONE, y0=setpoint * ONE)
    gain = aimed(lqg(plant), setpoint * ONE) if modelled else pid
    loop = OfflineLoop(gain, bounds(gain, 3.0, 9.0), None if modelled else 10.0)
    true = run(loop, plant, 5000, lambda y, k: y * 0.9 ** max(k - 2000, 0))
    assert "does not answer" in loop.fault or "frozen" in loop.fault
    assert len(true) > 2000 and abs(true).max() < 9


def test_an_input_with_no_effect_is_a_fault_after_the_response_time():
    gain = pid_gain(5 * ONE, ONE, 0 * ONE, period=1.0, u0=0 * ONE, y0=4 * ONE)
    loop = OfflineLoop(gain, bounds(gain, 3.0, 9.0), 50.0)
    assert 50 < len(run(loop, siso(0.99, 0.05), 5000, strength=0.0)) < 60


def test_a_long_climb_at_the_limit_is_progress():
    plant = siso(0.9998, 0.001)
    loop = OfflineLoop(aimed(lqg(plant, effort=0.001)), bounds(lqg(plant), 3.0, 9.0))
    loop.handle(SetSetpoint(6 * ONE))
    assert run(loop, plant, 6000)[-1] == pytest.approx(6, abs=0.05) and loop.alarm is None


def test_a_coarse_sensor_that_rests_is_not_frozen_when_the_test_signal_starts():
    plant = siso(0.99, 0.01)
    loop = OfflineLoop(aimed(lqg(plant)), bounds(lqg(plant), 3.0, 9.0))
    run(loop, plant, 1000, lambda y, k: round(y * 4) / 4)
    loop.active.explore(Explore(ExcitationPlan("binary", ONE / 2, (0,)), 1))
    run(loop, plant, 2000, lambda y, k: round(y * 4) / 4)
    assert loop.alarm is None
