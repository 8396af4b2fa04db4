import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

from controller.design.closed_loop import loop_matrix, plant_model
from controller.learning.paper import learn
from controller.learning.paper.model_based import parameterisation
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import Gain, constant_gain
from controller.model.gain_file import gain_from_dict, gain_to_dict
from tests.learning.paper.plants import (
    AIRCRAFT,
    AIRCRAFT_BANK,
    AIRCRAFT_GAIN,
    AIRCRAFT_UNSTABLE_GAIN,
    EXAMPLE1,
    EXAMPLE1_BANK,
    EXAMPLE1_GAIN,
    TWO_INPUTS,
    TWO_OUTPUTS,
    Plant,
    explore,
    feedback_error,
    learn_when_ready,
    observer_controller,
    on_bank,
    random_plant,
    relative_error,
    simulate,
)


@pytest.mark.parametrize("method", ["vi", "pi", "si"])
def test_learns_the_aircraft_from_55_samples(method):
    for seed in range(5):
        start = constant_gain(np.zeros(1), 1)
        gain = learn_when_ready(AIRCRAFT, explore(AIRCRAFT, 60, seed), AIRCRAFT_BANK, method, start=start)
        assert gain.evidence["samples"] == 55
        assert relative_error(gain.K, AIRCRAFT_GAIN) < 1e-6


@pytest.mark.parametrize("limit", [3, 25, np.inf])
@pytest.mark.parametrize("method", ["vi", "si"])
def test_learns_the_aircraft_under_the_destabilising_gain(method, limit):
    start = on_bank(AIRCRAFT_BANK, AIRCRAFT_UNSTABLE_GAIN)
    assert AIRCRAFT.radius(start) > 1
    for seed in range(3):
        record = explore(AIRCRAFT, 60, seed, gain=start, eta0=AIRCRAFT_BANK.eta0, limit=limit)
        gain = learn_when_ready(AIRCRAFT, record, AIRCRAFT_BANK, method, start=start)
        assert relative_error(gain.K, AIRCRAFT_GAIN) < 1e-6


@pytest.mark.parametrize(("limit", "samples"), [(np.inf, 55), (25, 170)])
def test_learns_the_aircraft_when_the_destabilising_gain_starts_without_eta_eps(limit, samples):
    # Clipped, the input alternates between its limits for over 150 samples, which tells almost nothing.
    record = explore(AIRCRAFT, samples, gain=on_bank(AIRCRAFT_BANK, AIRCRAFT_UNSTABLE_GAIN), limit=limit)
    assert relative_error(learn_when_ready(AIRCRAFT, record, AIRCRAFT_BANK, "si").K, AIRCRAFT_GAIN) < 1e-6


@pytest.mark.parametrize("method", ["vi", "si"])
def test_learns_example_1_by_the_regression_as_printed(method):
    gain = learn_when_ready(EXAMPLE1, explore(EXAMPLE1, 30), EXAMPLE1_BANK, method)
    assert gain.evidence["regression"] == "monomial"
    assert relative_error(gain.K, EXAMPLE1_GAIN) < 1e-6


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["vi", "pi", "si"]), st.integers(0, 1))
def test_random_plants_get_the_riccati_feedback(seed, method, extra_order):
    plant = random_plant(seed)
    bank = plant.bank(order=len(plant.A) + extra_order)
    start = observer_controller(plant) if method == "pi" else None
    gain = learn_when_ready(plant, explore(plant, 400, seed, gain=start), bank, method, start=start)
    assert plant.radius(gain) < 1
    assert feedback_error(plant, bank, gain) < 1e-5
    # The predictor is not unique either, and must not bring unstable modes of its own.
    assert spectral_radius(loop_matrix(*plant_model(gain)[:3], gain)) < 1


TRAPS = {
    "poles whose products coincide": (AIRCRAFT, {"poles": [0.2, 0.4, 0.8]}),
    "deadbeat filters": (AIRCRAFT, {"poles": [0, 0, 0]}),
    "order far too high": (AIRCRAFT, {"order": 7}),
    "at rest": (replace(AIRCRAFT, x0=np.zeros(3)), {"order": 3}),
    "two outputs": (TWO_OUTPUTS, {"order": 3}),
    "two outputs need only their lag": (TWO_OUTPUTS, {"order": 2}),
    "units far apart": (
        replace(TWO_OUTPUTS, C=TWO_OUTPUTS.C * [[1e6], [1e-6]], Qy=np.diag([2e-12, 5e12])),
        {"order": 3},
    ),
    "dead time": (
        Plant([[0.9, 1, 0], [0, 0, 1], [0, 0, 0]], [[0], [0], [1]], [[1, 0, 0]], [0] * 3, 1, 2),
        {},
    ),
    "double integrator": (Plant([[1, 0.01], [0, 1]], [[5e-5], [0.01]], [[1, 0]], [1, 0], 1, 0.1), {}),
    "runs away": (Plant([[2, 1], [0, 0.5]], [[0], [1]], [[1, 0]], [1e4, 0], 1, 3), {}),
    "an unstable mode that Qy leaves out": (
        Plant(np.diag([1.1, 0.5]), [[1], [1]], np.eye(2), [1, 1], np.diag([0, 1]), 1),
        {},
    ),
}


@pytest.mark.parametrize("method", ["vi", "si"])
@pytest.mark.parametrize("trap", TRAPS)
def test_traps(trap, method):
    plant, options = TRAPS[trap]
    bank = plant.bank(**options)
    gain = learn_when_ready(plant, explore(plant, 200), bank, method)
    assert plant.radius(gain) < 1
    assert feedback_error(plant, bank, gain) < 1e-6


def test_two_binary_inputs_which_never_give_the_monomials_full_rank():
    record = simulate(TWO_INPUTS, np.random.default_rng(0).choice([-1.0, 1.0], (120, 2)))[0]
    gain = learn_when_ready(TWO_INPUTS, record, TWO_INPUTS.bank(), "vi")
    assert gain.evidence["regression"] == "factored"
    assert feedback_error(TWO_INPUTS, TWO_INPUTS.bank(), gain) < 1e-8


def test_a_plant_best_left_alone_gets_no_feedback():
    delay = Plant(0, 1, 1, [1], 1, 1)
    assert np.abs(learn_when_ready(delay, explore(delay, 30), delay.bank(), "vi").K).max() < 1e-9


def test_a_long_record_of_a_runaway_plant_is_used_up_to_the_overflow():
    plant = Plant(2, 1, 1, [1], 1, 1)
    gain = learn(explore(plant, 1000), plant.bank(), 1, 1, "si")
    assert feedback_error(plant, plant.bank(), gain) < 1e-8


def test_a_long_record_in_which_eta_eps_has_died_away():
    gain = learn(explore(AIRCRAFT, 12_000), AIRCRAFT_BANK, 100, 1, "pi")
    assert relative_error(gain.K, AIRCRAFT_GAIN) < 1e-6


def test_uses_the_longest_stretch_and_says_where_eta_starts():
    whole, x = simulate(AIRCRAFT, np.random.default_rng(0).normal(size=(130, 1)))
    kept = np.r_[0:20, 25:105, 110:130]
    gain = learn(Record(whole.u[kept], whole.y[kept], (20, 100)), AIRCRAFT_BANK, 100, 1, "si")
    assert (gain.evidence["eta_row"], gain.evidence["samples"]) == (20, 80)
    assert feedback_error(replace(AIRCRAFT, x0=x[25]), AIRCRAFT_BANK, gain) < 1e-6


def noise_cost(plant, gain, spread):
    """The mean cost under a white input disturbance and white sensor noise of the given spreads."""
    n, m = plant.B.shape
    entry = np.block([[plant.B, np.zeros((n, gain.outputs))], [np.zeros((gain.states, m)), gain.G2[:, m:]]])
    X = solve_discrete_lyapunov(loop_matrix(plant.A, plant.B, plant.C, gain), entry * spread**2 @ entry.T)
    return np.trace(plant.Qy @ plant.C @ X[:n, :n] @ plant.C.T + plant.R @ gain.K @ X[n:, n:] @ gain.K.T)


def test_the_free_part_of_the_gain_is_the_best_one_under_disturbances():
    plant, bank, record = TWO_OUTPUTS, TWO_OUTPUTS.bank(), explore(TWO_OUTPUTS, 2000)
    gain = learn(record, bank, plant.Qy, plant.R, "si")
    spread = np.r_[gain.plant.u_spread, gain.plant.y_spread]
    unseen = np.linalg.svd(bank.run(record.u, record.y), full_matrices=False)[2][-3:]
    others = [gain.K + sign * 0.2 * direction for direction in unseen for sign in (1, -1)]
    others.append(plant.riccati()[0] @ parameterisation(plant.dynamics(), plant.x0, bank))
    for K in others:
        assert feedback_error(plant, bank, replace(gain, K=K)) < 1e-8
        assert noise_cost(plant, gain, spread) < noise_cost(plant, replace(gain, K=K), spread)


def test_pi_starts_from_a_pi_controller():
    # u = −0.3·y(k − 1) − 0.02·Σy, with an operating point that the learned gain must not inherit.
    start = Gain(np.diag([0.0, 1]), np.array([[0.0, 1], [0, 1]]), np.array([[0.3, 0.02]]), *np.ones((2, 1)))
    gain = learn(explore(EXAMPLE1, 40, gain=start), EXAMPLE1_BANK, 1, 1, "pi", start=start)
    assert relative_error(gain.K, EXAMPLE1_GAIN) < 1e-6
    assert (gain.u0, gain.y0) == (0, 0)


def test_pi_starts_from_a_gain_on_the_same_internal_model():
    start = on_bank(EXAMPLE1_BANK, EXAMPLE1_GAIN / 2)
    gain = learn(explore(EXAMPLE1, 40), EXAMPLE1_BANK, 1, 1, "pi", start=start)
    assert relative_error(gain.K, EXAMPLE1_GAIN) < 1e-6


def test_the_gain_carries_its_evidence_and_a_predictor():
    record = explore(AIRCRAFT, 58)
    gain = learn(record, AIRCRAFT_BANK, 100, 1, "vi", period=0.01)
    evidence = gain_from_dict(json.loads(json.dumps(gain_to_dict(gain), allow_nan=False))).evidence
    assert evidence == gain.evidence
    assert (gain.grade, gain.period) == ("firm", 0.01)
    assert (evidence["rank"], evidence["Qy"], evidence["R"]) == (55, [[100]], [[1]])
    assert len(evidence["convergence"]) <= 200 < evidence["iterations"]
    optimal_loop = AIRCRAFT.A - AIRCRAFT.B @ AIRCRAFT.riccati()[0]
    assert evidence["spectral_radius"] == pytest.approx(spectral_radius(optimal_loop))
    eta = AIRCRAFT_BANK.run(record.u, record.y)[:-1]
    assert relative_error(eta @ gain.C.T, record.y) < 1e-10
