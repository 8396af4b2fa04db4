"""Bad readings in the exported C, beside the loop's own sample check."""

from dataclasses import replace

import numpy as np
import pytest

from controller.design.levels.plants import LevelPlants
from controller.design.levels.tuning import Goal, tuning_of
from tests.analysis.export.test_c_setpoint import GAINS, PID, rig_for, with_monitor_and_load
from tests.analysis.export.twins import Both, InC, ModelPlant, closed_loop
from tests.core.guard.scenarios import NO_ANSWER
from tests.support.range_models import SHAPE, plant_of, range_gain, range_model

KINDS = ["scheduled", "two scheduled", "integrating", "pid"]
IMPOSSIBLE = [np.nan, np.inf, -np.inf, 90.001]
SPIKE = 1.0  # inside the limits


def settled(kind, bad_samples=2):
    """The twins and their plant, after 200 noisy readings; and the sensor that gave them."""
    (gain, model), rng = GAINS[kind](), np.random.default_rng(0)
    both, plant = Both(gain, rig_for(gain, 1e9, bad_samples=bad_samples)), ModelPlant(model, gain.y0)

    def noisy(k, y):
        return y + 0.01 * rng.normal(size=len(y))

    closed_loop(both, plant, 200, sensor=noisy)
    return both, plant, noisy


@pytest.mark.parametrize("bad", [*IMPOSSIBLE, SPIKE])
@pytest.mark.parametrize("kind", KINDS)
def test_two_in_a_row_are_bridged_and_the_third_latches_the_safe_input(kind, bad):
    both, plant, noisy = settled(kind)
    u, _ = closed_loop(both, plant, 30, sensor=lambda k, y: [*y[:-1], bad] if k % 9 > 6 else noisy(k, y))
    assert np.ptp(u, axis=0).max() < 0.5 and both.c.bad_samples == 6
    y = plant.read()
    assert [both.step([*y[:-1], bad]) for _ in range(3)] == [None, None, "reading"]
    assert both.agreed and both.gap < 1e-9 and both.c.culprit == len(y) - 1
    assert both.c.step(y) == "reading" and not any(both.u)


@pytest.mark.parametrize("kind", KINDS)
def test_with_none_allowed_an_impossible_reading_is_a_fault_and_a_spike_is_believed(kind):
    both, plant, _ = settled(kind, 0)
    assert both.step(plant.read() * 0 + SPIKE) is None and max(both.u) > 6
    assert both.step(plant.read() * np.nan) == "reading" and both.agreed and not any(both.u)


@pytest.mark.parametrize(
    ("offsets", "cause"), [((8, 8, 8), None), ((20, 23, 26), None), ((20, 20, 20), "reading")]
)
@pytest.mark.parametrize("kind", ["scheduled", "pid"])
def test_a_jump_that_lasts_is_believed_if_it_is_small_or_goes_on(kind, offsets, cause):
    both, plant, _ = settled(kind)
    assert [both.step(plant.read() - offset) for offset in offsets] == [None, None, cause]
    assert both.agreed and both.gap < 1e-9 and both.c.bad_samples == 2


def first_order_gain(lag):
    """For a plant of first order with that time constant, in ticks."""
    model = replace(range_model(curved=False), a=np.zeros((1, 1)), b=np.full((1, 1, 1), 1 / (0.3 * lag)))
    return replace(tuning_of(LevelPlants(plant_of(model)), Goal(), SHAPE).gain(), period=0.1, grade="firm")


@pytest.mark.parametrize(
    ("lag", "sensor", "expected"),
    [
        (1.5, lambda y, noise: y - 20 + noise, None),
        (1.5, lambda y, noise: y + 20 + noise, None),
        (8.0, lambda y, noise: y - 20 + noise, "reading"),
        (1.5, lambda y, noise: 0 * y + 20, "reading"),
        (1.5, lambda y, noise: 20 + noise, NO_ANSWER),
    ],
    ids=["a load", "the other way", "with a lag", "stuck", "detached"],
)
def test_a_step_is_believed_only_of_a_plant_with_no_lag_and_while_it_answers(lag, sensor, expected):
    gain, random = first_order_gain(lag), np.random.default_rng(0)
    # The safe input holds the plant still, so that it has made no large step before.
    both, plant = Both(gain, rig_for(gain, 1e9, bad_samples=2, u_safe=gain.u0)), ModelPlant(gain, gain.y0)
    closed_loop(both, plant, 200, sensor=lambda k, y: y + random.normal(0, 0.01, 1))
    for _ in range(200):
        y = plant.read()
        plant.hold(both.u)
        if cause := both.step(sensor(y, random.normal(0, 0.01, 1))):
            break
    assert cause == expected and both.agreed and both.gap < 1e-9
    assert both.u == gain.u0 if cause else abs(sensor(y, 0) - gain.y0) < 0.1
    assert y < 90 and both.c.bad_samples == 2


@pytest.mark.parametrize("gain", [PID, range_gain()], ids=["pid", "scheduled"])
def test_the_input_is_safe_until_a_first_good_reading(gain):
    law = InC(gain, rig_for(gain, bad_samples=2))
    assert [(law.step([np.nan]), law.u) for _ in range(2)] == [(None, [0.0])] * 2
    assert law.step([30.0]) is None and law.u[0] > 0
    law.init()
    assert [law.step([np.nan]) for _ in range(3)] == [None, None, "reading"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["pid", "roles"])
def test_random_glitches_are_judged_as_in_the_loop(kind, seed):
    gain, model = (with_monitor_and_load(1, 2), range_gain()) if kind == "roles" else GAINS[kind]()
    channels = {"roles": gain.roles.names, "wrap": [90.0 * (kind == "pid") * (seed % 2)] * gain.outputs}
    both, plant = Both(gain, rig_for(gain, 2.0, channels, bad_samples=3)), ModelPlant(model, [30.0])
    rng = np.random.default_rng(seed)

    def sensor(k, y):
        y = np.r_[5.0, y, 20.0] if kind == "roles" else y
        errors = rng.choice([np.nan, 100, -15, 1, 0.3], len(y)) * (k % 4 > 0)
        return y + np.where(rng.random(len(y)) < (0.2 if k > 300 else 0), errors, 0.01 * rng.normal())

    for k in range(800):  # or until a glitch that was believed makes the truth look like a jump
        if k == 400:
            both.set_setpoint([50.0])
        y = sensor(k, plant.read())
        plant.hold(both.u)
        if both.step(y):
            break
    assert both.agreed and both.gap < 5e-3 and both.c.bad_samples >= 5


def test_an_applied_input_that_is_not_finite_is_a_fault():
    law = InC(PID, rig_for(PID, bad_samples=2))
    law.inputs[0] = np.nan
    assert law.step([40.0]) == "overflow" and law.u == [0.0]
