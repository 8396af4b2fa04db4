"""The guard on plants that are not heaters. tests/runtime/test_incidents.py has those, through the daemon."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from controller.core.excitation import ExcitationPlan
from controller.core.guard.response import SAFE_ROOM
from controller.design.pid import pid_gain
from controller.model.gain import constant_gain
from controller.runtime.ipc.messages import Explore
from controller.runtime.supervisor.modes.commands import set_gain, set_setpoint
from controller.runtime.supervisor.modes.value import Entry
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


def test_with_no_limits_and_no_working_range_the_data_give_the_room():
    plant = siso(0.99, 0.2)
    gain = aimed(lqg(plant), 4 * ONE)
    loop = OfflineLoop(gain, bounds(gain, 3.0, np.inf))
    true = run(loop, plant, 5000, lambda y, k: y * 0.9 ** max(k - 2000, 0))
    assert "does not answer" in loop.fault
    assert len(true) > 2000 and true[1000:].max() < 4 + 10 * gain.plant.y_spread


def test_a_heater_with_neither_gets_less_room():
    plant = siso(0.99, 0.2)
    gain = aimed(lqg(plant), 4 * ONE)
    loop = OfflineLoop(gain, replace(bounds(gain, 3.0, np.inf), u_min=0 * ONE))
    true = run(loop, plant, 5000, lambda y, k: y * 0.9 ** max(k - 2000, 0))
    assert "does not answer" in loop.fault
    assert len(true) > 2000 and true[1000:].max() < 4 + 3 * gain.plant.y_spread


@pytest.mark.parametrize("pole", [0.05, 0.5, 0.9, 0.99])
@pytest.mark.parametrize("strength", [0.6, 1.0, 1.3])
def test_a_quick_plant_that_is_pushed_one_way_may_be_armed_from_cold(pole, strength):
    plant = siso(pole, max(3 * (1 - pole), 0.2))
    gain = aimed(lqg(plant, effort=10.0), 4 * ONE)
    loop = OfflineLoop(gain, replace(bounds(gain, 3.0, 9.0), u_min=0 * ONE))
    true = run(loop, plant, 600, strength=strength)
    assert loop.fault is None and true[-1] == pytest.approx(4, abs=0.1)


def test_an_input_with_no_effect_is_a_fault_after_the_response_time():
    gain = pid_gain(5 * ONE, ONE, 0 * ONE, period=1.0, u0=0 * ONE, y0=4 * ONE)
    loop = OfflineLoop(gain, bounds(gain, 3.0, 9.0), 50.0)
    assert 50 < len(run(loop, siso(0.99, 0.05), 5000, strength=0.0)) < 60


def test_a_long_climb_at_the_limit_is_progress():
    plant = siso(0.9998, 0.001)
    loop = OfflineLoop(aimed(lqg(plant, effort=0.001)), bounds(lqg(plant), 3.0, 9.0))
    loop.handle(set_setpoint, 6 * ONE)
    true = run(loop, plant, 6000, noise=2e-4)  # as much as the model has
    assert loop.alarm is None
    assert true[-1] == pytest.approx(6, abs=0.05)


@pytest.mark.parametrize("moment", range(700, 1400, 70))
def test_a_step_after_a_spell_of_changing_weather_is_no_fault(moment):
    plant, x, random = siso(0.998, 0.02), 0.0, np.random.default_rng(0)
    loop = OfflineLoop(aimed(lqg(plant, effort=10.0)), bounds(lqg(plant), 3.0, 4.0))
    for k in range(moment + 200):
        if k == moment:
            loop.handle(set_setpoint, 2 * ONE)
        loop.take(u := loop.u, ONE * (x + 0.01 * random.normal()))
        x = 0.998 * x + 0.02 * (u[0] + 2 * np.sin(2 * np.pi * k / 700))
    assert loop.alarm is None
    assert x == pytest.approx(2, abs=0.5)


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


def test_a_coarse_sensor_that_rests_is_not_frozen_when_the_test_signal_starts():
    plant = siso(0.99, 0.01)
    loop = OfflineLoop(aimed(lqg(plant)), bounds(lqg(plant), 3.0, 9.0))
    run(loop, plant, 1000, lambda y, k: round(y * 4) / 4)
    loop.active.explore(Explore(ExcitationPlan("binary", ONE / 2, (0,)), 1))
    run(loop, plant, 2000, lambda y, k: round(y * 4) / 4)
    assert loop.alarm is None


HEATER = siso(0.998, 0.03)


def heater_limits(gain, **more):
    return replace(bounds(gain, 1.0, 9.0), u_min=0 * ONE, y_min=-ONE, **more)


def pi(kp, ki, setpoint):
    return pid_gain(kp * ONE, ki * ONE, 0 * ONE, period=1.0, u0=0 * ONE, y0=setpoint * ONE)


def test_a_swap_to_another_model_does_not_wipe_the_evidence():
    gain = aimed(lqg(HEATER), 6 * ONE)
    loop, since = OfflineLoop(gain, heater_limits(gain)), count()
    x = run(loop, HEATER, 3000)[-1]

    def loose(y, k):
        return y * (0.1 + 0.9 * 0.9 ** next(since))

    x = run(loop, HEATER, 40, loose, x=x)[-1]
    loop.handle(set_gain, Entry(lqg(HEATER, sensor_noise=0.05), "operator"))
    assert run(loop, HEATER, 3000, loose, x=x).max() < 9 and loop.fault


def test_a_slow_integral_that_winds_up_on_a_detached_sensor_is_stopped_before_it_saturates():
    gain = pi(0.1, 0.0005, 0.5)
    loop = OfflineLoop(gain, heater_limits(gain), 30.0)
    assert run(loop, HEATER, 30_000, lambda y, k: y if k < 5000 else 0.02 * (k % 2)).max() < 9 and loop.fault


def test_a_sensor_that_never_answers_a_constant_input():
    gain = constant_gain(0.5 * ONE, 1)
    loop = OfflineLoop(gain, heater_limits(gain), 20.0)
    assert len(run(loop, HEATER, 1000, strength=0.0)) < 100 and "first value" in loop.fault


def test_a_rate_limit_is_not_taken_for_a_dead_actuator():
    gain = pi(1.0, 0.002, 5.0)
    loop = OfflineLoop(gain, heater_limits(gain, u_step=0.002 * ONE), 15.0)
    assert len(run(loop, HEATER, 400)) == 400


def test_heat_from_elsewhere_while_the_heater_is_rightly_off():
    gain = aimed(lqg(HEATER, effort=0.01), 6 * ONE)
    loop = OfflineLoop(gain, heater_limits(gain), 20.0)
    x = run(loop, HEATER, 3000)[-1]
    loop.handle(set_setpoint, 2 * ONE)
    assert len(run(loop, siso(1.0, 0.03), 3000, x=x)) == 3000 and loop.u == 0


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


def test_a_motor_that_is_told_to_stop_may_read_exactly_zero():
    motor, gain = siso(0.5, 2.0), pi(0.1, 0.05, 3.0)
    loop = OfflineLoop(gain, bounds(gain, 1.0, 9.0), 20.0)
    x = run(loop, motor, 500)[-1]
    loop.handle(set_setpoint, 0 * ONE)
    assert len(run(loop, motor, 500, lambda y, k: y if y > 1 else 0.0, x=x)) == 500
    loop.handle(set_setpoint, 3 * ONE)
    assert len(run(loop, motor, 500, lambda y, k: y if y > 1 else 0.0)) == 500


@pytest.mark.parametrize("pole", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("effort", [0.01, 1.0])
def test_a_simulation_without_noise_may_come_to_rest_and_move_again(pole, effort):
    plant = siso(pole, 1 - pole)
    loop, x = OfflineLoop(lqg(plant, effort=effort), bounds(lqg(plant), 3.0, 9.0)), 1.0
    for setpoint in (0.5, 0.0, -0.3, 0.0):
        x = run(loop, plant, 1000, noise=0.0, x=x)[-1]
        assert loop.alarm is None
        loop.handle(set_setpoint, setpoint * ONE)
