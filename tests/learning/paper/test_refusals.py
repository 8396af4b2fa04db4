from dataclasses import replace

import numpy as np
import pytest

from controller.learning.paper import learn
from controller.learning.paper.bellman import FactoredBellman
from controller.learning.paper.iteration import stability_criterion, value_iteration
from controller.learning.paper.problem import Problem
from controller.model.gain import Gain, constant_gain
from protocol.errors import BadInput, NeedMoreData, Refusal
from tests.learning.paper.plants import (
    AIRCRAFT,
    AIRCRAFT_BANK,
    AIRCRAFT_UNSTABLE_GAIN,
    EXAMPLE1,
    EXAMPLE1_BANK,
    TWO_OUTPUTS,
    Plant,
    explore,
    feedback_error,
    learn_when_ready,
    on_bank,
    random_plant,
)


def refusal(plant, record, bank, method="si", **options):
    """The message of a refusal that more data would not lift."""
    with pytest.raises(Refusal) as caught:
        learn_when_ready(plant, record, bank, method, **options)
    assert not isinstance(caught.value, NeedMoreData)
    return str(caught.value)


def with_noise(record, level):
    return replace(record, y=record.y + level * np.random.default_rng(0).normal(size=record.y.shape))


@pytest.mark.parametrize("method", ["vi", "pi", "si"])
@pytest.mark.parametrize("level", [1e-2, 1e-5, 1e-8])
def test_noise_is_refused_with_a_pointer_to_auto(level, method):
    message = refusal(AIRCRAFT, with_noise(explore(AIRCRAFT, 100), level), AIRCRAFT_BANK, method)
    assert "noisy" in message
    assert '"auto"' in message


def test_faint_noise_gives_an_exact_gain_or_none():
    accepted = 0
    for seed in range(40):
        plant = random_plant(seed)
        record = with_noise(explore(plant, 400, seed), 10.0 ** -(6 + seed % 8))
        try:
            gain = learn_when_ready(plant, record, plant.bank(), "si")
        except Refusal:
            continue
        accepted += 1
        assert plant.radius(gain) < 1
        assert feedback_error(plant, plant.bank(), gain) < 1e-4
    assert 10 < accepted < 40


@pytest.mark.parametrize(
    ("plant", "order"), [(AIRCRAFT, 3), (AIRCRAFT, 4), (TWO_OUTPUTS, 3)], ids=["exact", "high", "two outputs"]
)
def test_an_offset_is_named(plant, order):
    record = explore(plant, 200)
    message = refusal(plant, replace(record, y=record.y + 0.01), plant.bank(order=order))
    assert "offset" in message
    assert "noisy" not in message
    assert '"auto"' in message


def test_too_low_an_order_is_named_with_the_right_one():
    message = refusal(AIRCRAFT, explore(AIRCRAFT, 100), AIRCRAFT.bank(order=2))
    assert "order 2 is too low: the data fit order 3" in message


def test_a_faint_unstable_mode_beyond_the_order_is_not_taken_for_rounding():
    plant = Plant(np.diag([0.5, 1.01]), [[1], [1]], [[1, 1e-8]], [0, 0], 1, 1)
    assert "order 1 is too low" in refusal(plant, explore(plant, 100), plant.bank(order=1))


def test_a_mode_that_no_input_moves_is_named():
    plant = Plant(np.diag([0.5, 1.05]), [[1], [0]], [[1, 1]], [1, 1], 1, 1)
    assert "magnitude 1.05" in refusal(plant, explore(plant, 100), plant.bank())


def test_filters_that_magnify_rounding_are_not_mistaken_for_noise():
    plant = random_plant(89)
    bank = plant.bank(poles=[-0.91, -0.92, -0.93, -0.94, -0.95])
    assert "filters magnify" in refusal(plant, explore(plant, 300, 89), bank)


def test_a_dead_sensor_is_named():
    plant = Plant(0.5, 1, 0, [0], 1, 1)
    assert "never left zero" in refusal(plant, explore(plant, 100), plant.bank())


def test_an_integrator_that_the_cost_ignores_has_no_stabilising_optimum():
    plant = Plant(np.diag([1, 0.5]), [[1], [1]], np.eye(2), [1, 1], np.diag([0, 1]), 1)
    assert "Qy weighs" in refusal(plant, explore(plant, 100), plant.bank())


@pytest.mark.parametrize(
    ("plant", "bank", "start"),
    [
        (EXAMPLE1, EXAMPLE1_BANK, None),
        (EXAMPLE1, EXAMPLE1_BANK, constant_gain(np.zeros(1), 1)),
        (AIRCRAFT, AIRCRAFT_BANK, on_bank(AIRCRAFT_BANK, AIRCRAFT_UNSTABLE_GAIN)),
        (EXAMPLE1, EXAMPLE1_BANK, Gain(np.zeros((1, 1)), np.eye(2)[1:], -np.eye(1), *np.zeros((2, 1)))),
    ],
)
def test_pi_refuses_a_start_that_does_not_stabilise_and_names_si(plant, bank, start):
    assert "Use SI" in refusal(plant, explore(plant, 60), bank, "pi", start=start)


def test_the_sound_test_is_right_where_the_papers_criterion_is_wrong():
    fooled = 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        A = random.normal(size=(2, 2))
        A *= 1.2 / np.abs(np.linalg.eigvals(A)).max()
        plant = Plant(A, random.normal(size=(2, 1)), random.normal(size=(1, 2)), random.normal(size=2), 1, 1)
        problem = Problem(explore(plant, 30, seed), plant.bank(), 1, 1)
        bellman, W, V = FactoredBellman(problem.dynamics, plant.Qy, plant.R), problem.data.W, problem.data.V
        for step in value_iteration(bellman, V.T @ V, 0.01 * V.T @ V):
            stable = plant.radius(on_bank(plant.bank(), step.K @ W)) < 1
            assert problem.stabilises(step.K) == stable
            if stability_criterion(bellman, step, W[:, -2:]) < 0 or stable:
                fooled += not stable
                break
    assert fooled > 0


def test_a_bad_weight_is_named():
    with pytest.raises(BadInput, match="R must be positive"):
        learn(explore(AIRCRAFT, 60), AIRCRAFT_BANK, 1, 0, "vi")
