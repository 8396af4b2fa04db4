"""Designs for a range model, against python-control on the model made linear."""

from dataclasses import replace

import control
import numpy as np
import pytest

from controller.design.levels import laws
from controller.design.levels.plants import FREQUENCIES, LevelPlants
from controller.design.levels.tuning import HIGHEST_PEAK, SOUND_PEAK, Goal, tuned, tuning_of
from controller.design.moves import LIMIT_ROOM, OVERSHOOT, predicted_response, shaped_ramp
from controller.model.gain import at_level
from tests.support.range_models import SHAPE, limits_for, plant_of, range_gain, range_model


def peaks_by_control(gain):
    """Of the sensitivity at the inputs, at each level."""
    m, peaks = gain.inputs, []
    for y in gain.plant.tables.levels:
        law = at_level(gain, y)
        controller = control.ss(law.G1 - law.G2[:, :m] @ law.K, law.G2[:, m:], law.K, 0, True)
        loop = controller * control.ss(*gain.plant.at(y), 0, True)
        S = control.feedback(control.ss([], [], [], np.eye(m), True), loop)
        assert np.abs(S.poles()).max() < 1
        peaks.append(np.abs(np.diagonal(S(np.exp(1j * FREQUENCIES), squeeze=False))).max())
    return np.array(peaks)


@pytest.mark.parametrize(("channels", "delay"), [(1, 0), (1, 3), (2, 1)])
def test_weights_give_the_lq_optimum_at_every_level(channels, delay):
    plants = LevelPlants(plant := plant_of(range_model(channels, delay)))
    Qy, R = np.diag([2.0, 0.5][:channels]), np.diag([3.0, 7.0][:channels])
    feedback = laws.feedback_by_weights(plants, Qy, R)
    for level, y in enumerate(plant.tables.levels):
        (A, B, C), per_effort = plant.at(y), 1 / plants.effort_slope[level]
        on_inputs = feedback.on_efforts[0, level] / np.tile(per_effort, max(delay, 1))
        K = per_effort[:, None] * np.hstack([feedback.on_state[0, level], on_inputs[:, : delay * channels]])
        assert pytest.approx(control.dlqr(A, B, C.T @ Qy @ C, R)[0], rel=1e-5, abs=1e-8) == K


@pytest.mark.parametrize(("channels", "delay", "curved"), [(1, 0, False), (1, 4, True), (2, 1, True)])
def test_the_margins_that_are_claimed_are_those_of_the_gain(channels, delay, curved):
    tuning = tuned(plant_of(range_model(channels, delay, curved)), Goal())
    assert (tuning.gain().schedule is not None) == curved
    assert tuning.peaks.max() <= SOUND_PEAK
    assert peaks_by_control(tuning.gain()) == pytest.approx(tuning.peaks, rel=1e-6)


def test_speed_orders_the_responses_and_stops_at_the_margins():
    plant, errors = plant_of(range_model()), []
    for speed in (0.25, 0.5, 1.0):
        gain = tuned(plant, Goal(speed)).gain()
        y = predicted_response(gain, limits_for(), gain.y0, gain.y0 + 1, 300)[1]
        errors.append(np.abs(y - gain.y0 - 1).sum())
    assert errors[0] > 1.2 * errors[1] > 1.4 * errors[2]
    brisk = tuned(plant, Goal(2.0)).gain()
    assert shaped_ramp(brisk, brisk.y0, brisk.y0 + 4, limits_for()) == 0
    reckless = tuned(plant, Goal(10.0))
    assert 1 <= reckless.speed < 10
    assert peaks_by_control(reckless.gain()).max() <= HIGHEST_PEAK


def test_the_shape_in_use_stays_unless_another_is_clearly_better():
    plant = plant_of(range_model())
    best = tuned(plant, Goal()).gain().tuning
    near, sluggish = best * [0.98, 1, 1, 0.98, 1], best * [0.2, 1, 1, 0.2, 1]
    assert np.array_equal(tuned(plant, Goal(0.5), near).gain().tuning, near)
    assert np.array_equal(tuned(plant, Goal(), sluggish).gain().tuning, best)


def test_a_noisier_sensor_gets_a_quieter_gain():
    def noise_gain(noise):
        model = range_model()
        plant = plant_of(replace(model, sensors=replace(model.sensors, noise=np.array([noise]))))
        law = tuned(plant, Goal()).gain()
        return abs(control.ss(law.G1 - law.G2[:, :1] @ law.K, law.G2[:, 1:], law.K, 0, True)(-1.0))

    assert noise_gain(0.03) < noise_gain(0.0003) / 3


def test_a_large_step_uses_the_whole_actuator_and_needs_no_ramp():
    gain, start, goal = range_gain(), np.array([22.0]), np.array([58.0])
    assert shaped_ramp(gain, start, goal, limits_for()) == 0
    u, y = predicted_response(gain, limits_for(), start, goal, 200)
    assert (u == 10).sum() > 10 and y.max() < 58 + OVERSHOOT * 36
    assert y[-1] == pytest.approx(58)


def test_a_move_that_would_come_near_a_limit_is_slowed():
    gain = tuning_of(
        LevelPlants(plant_of(range_model())), Goal(), SHAPE._replace(lead=0.0, bandwidth=0.15)
    ).gain()
    start, goal, limits = np.array([30.0]), np.array([45.0]), replace(limits_for(), y_max=np.array([45.5]))
    ramp = shaped_ramp(gain, start, goal, limits)
    plain, shaped = (predicted_response(gain, limits, start, goal, 600, ticks)[1] for ticks in (0, ramp))
    assert plain.max() > 45 + LIMIT_ROOM * 0.5 >= shaped.max()
