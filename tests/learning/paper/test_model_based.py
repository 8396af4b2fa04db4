from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from controller.learning.paper.bellman import Dynamics, FactoredBellman
from controller.learning.paper.filter_bank import filter_bank
from controller.learning.paper.iteration import converge, policy_iteration, value_iteration
from controller.learning.paper.model_based import observer_gain, parameterisation
from protocol.errors import Refusal
from tests.learning.paper.plants import (
    AIRCRAFT,
    AIRCRAFT_BANK,
    AIRCRAFT_GAIN,
    EXAMPLE1,
    EXAMPLE1_BANK,
    EXAMPLE1_GAIN,
    Plant,
    random_plant,
    relative_error,
    simulate,
    sinusoids,
)


@pytest.mark.parametrize(
    ("plant", "bank", "gain", "value_norm"),
    [
        (EXAMPLE1, EXAMPLE1_BANK, EXAMPLE1_GAIN, 6.104569),
        (AIRCRAFT, AIRCRAFT_BANK, AIRCRAFT_GAIN, 4.244378e6),
    ],
)
def test_reproduces_the_papers_optimum(plant, bank, gain, value_norm):
    K, P = plant.riccati()
    M = parameterisation(plant.dynamics(), plant.x0, bank)
    np.testing.assert_allclose(K @ M, gain, atol=1e-7)
    assert np.linalg.norm(M.T @ P @ M, 2) == pytest.approx(value_norm, rel=1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_both_iterations_solve_the_riccati_equation(seed):
    plant = random_plant(seed)
    bellman, gentle = FactoredBellman(plant.dynamics(), plant.Qy, plant.R), replace(plant, R=100 * plant.R)
    by_vi, by_pi = (
        value_iteration(bellman, np.eye(len(plant.A))),
        policy_iteration(bellman, gentle.riccati()[0]),
    )
    for steps in (by_vi, by_pi):
        P, K, _ = converge(steps).last
        assert max(map(relative_error, (K, P), plant.riccati())) < 1e-8


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_state_is_a_constant_function_of_eta(seed):
    plant = random_plant(seed)
    bank = plant.bank()
    record, x = simulate(plant, sinusoids(30, bank.inputs, seed))
    M = parameterisation(plant.dynamics(), plant.x0, bank)
    assert relative_error(bank.run(record.u, record.y)[:-1] @ M.T, x) < 1e-7


def test_parameterises_twin_plants_that_no_single_output_observes():
    twins = Plant(0.9 * np.eye(2), np.eye(2), np.eye(2), [1, 2], np.eye(2), np.eye(2))
    record, x = simulate(twins, sinusoids(30, 2, 0))
    M = parameterisation(twins.dynamics(), twins.x0, twins.bank())
    assert relative_error(twins.bank().run(record.u, record.y)[:-1] @ M.T, x) < 1e-10


def test_refuses_what_the_paper_assumes_away():
    blind = Plant([[0.2, 0], [0, 0.5]], [[1], [1]], [[1, 0]], [1, 1], 1, 1)
    with pytest.raises(Refusal, match="not observable"):
        parameterisation(blind.dynamics(), blind.x0, blind.bank())


@pytest.mark.parametrize("seed", range(5))
def test_the_observer_has_the_filters_poles_or_the_model_is_refused(seed):
    rng, bank = np.random.default_rng(seed), filter_bank(1, 2, order=6)
    A, B, C = expm(0.02 * rng.normal(size=(6, 6))), rng.normal(size=(6, 1)), rng.normal(size=(2, 6))
    L = observer_gain(Dynamics(A, B, C), bank)
    assert np.poly(A - L @ C) == pytest.approx(np.poly(bank.G1[:6, :6]), abs=1e-4)
    A[:5, 5], C[:, 5], turn = 0.0, 0.0, np.linalg.qr(rng.normal(size=(6, 6)))[0]
    with pytest.raises(Refusal, match="not observable"):
        observer_gain(Dynamics(turn @ A @ turn.T, B, C @ turn.T), bank)
