"""What the table of scenarios cannot stage: samples that no closed loop gives, and a rate limit."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from controller.core.guard.unconfirmed import SAFE_ROOM
from controller.design.pid import pid_gain
from controller.runtime.supervisor.modes.commands import set_setpoint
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


def test_what_the_model_did_while_a_still_reading_was_believed_is_not_held_against_it():
    plant = siso(0.998, 0.02)
    gain = aimed(lqg(plant, effort=0.01))
    loop = OfflineLoop(gain, replace(bounds(gain, 3.0, 9.0), u_min=0 * ONE, y_min=-30 * ONE))
    for k in range(200):  # the input only meets a load that has come on, and the reading stays on its target
        loop.take(ONE * (k > 50), 0 * ONE)
    loop.handle(set_setpoint, 5 * ONE)
    moved = 0.0  # by the new input alone, while the sensor shows nothing of it
    for k in count():
        loop.take(u := loop.u, 0.001 * ONE * (k % 2))
        if loop.fault:
            break
        moved = 0.998 * moved + 0.02 * u[0]
    assert "does not answer" in loop.fault
    assert moved == pytest.approx(SAFE_ROOM * 9, rel=0.15)


HEATER = siso(0.998, 0.03)


def heater_limits(gain, **more):
    return replace(bounds(gain, 1.0, 9.0), u_min=0 * ONE, y_min=-ONE, **more)


def pi(kp, ki, setpoint):
    return pid_gain(kp * ONE, ki * ONE, 0 * ONE, period=1.0, u0=0 * ONE, y0=setpoint * ONE)


def test_a_rate_limit_is_not_taken_for_a_dead_actuator():
    gain = pi(1.0, 0.002, 5.0)
    loop = OfflineLoop(gain, heater_limits(gain, u_step=0.002 * ONE), 15.0)
    assert len(run(loop, HEATER, 400)) == 400


@pytest.mark.parametrize("sign", [1, -1], ids=["filled", "pumped out"])
@pytest.mark.parametrize(("u", "frozen"), [(0.2, False), (0.8, True)])
def test_a_still_reading_is_let_be_near_the_limit_that_the_safe_input_leads_to(sign, u, frozen):
    """By the model the output moves by 0.3 either way. The nearer limit is 0.2 off, and the other 9."""
    gain = replace(lqg(siso(0.9, 0.1 * sign)), u0=0.5 * ONE)

    def fault(near_side):
        low, high = sorted([0.2 * near_side * ONE, -9 * near_side * ONE])
        loop = OfflineLoop(gain, replace(heater_limits(gain), y_min=low, y_max=high))
        for _ in range(100):
            loop.take(u * ONE, 0 * ONE)
        return loop.fault or ""

    assert ("frozen" in fault(np.sign(sign * (u - 0.5)))) == frozen
