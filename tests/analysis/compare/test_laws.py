"""The paper's optimality claims, on seeded random plants."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize_scalar

from controller.analysis.compare import laws
from controller.analysis.compare.case import Case
from controller.analysis.compare.laws import optimal_static_gain
from controller.analysis.compare.study import FULL_STATE, LEARNED, RECONSTRUCTION, Study
from controller.learning.paper.model_based import observer_gain
from tests.learning.paper.plants import AIRCRAFT, Plant, random_plant


def cost(law, plant, x):
    return laws.run(law, plant.dynamics(), plant.Qy, plant.R, x, law.start).cost


def static_value(plant, K_y):
    closed = plant.A - plant.B @ K_y @ plant.C
    assert np.abs(np.linalg.eigvals(closed)).max() < 1
    return solve_discrete_lyapunov(closed.T, plant.C.T @ (plant.Qy + K_y.T @ plant.R @ K_y) @ plant.C)


@pytest.mark.parametrize("seed", range(25))
def test_proposition_1_an_observer_error_only_adds_cost(seed):
    plant = random_plant(seed)
    (K, P), L = plant.riccati(), observer_gain(plant.dynamics(), plant.bank())
    x = np.random.default_rng(seed).normal(size=len(P))  # also the observer error, as x̂ starts at 0
    P22 = solve_discrete_lyapunov((plant.A - L @ plant.C).T, K.T @ (plant.R + plant.B.T @ P @ plant.B) @ K)
    found = cost(laws.luenberger(plant.dynamics(), K, L), plant, x)
    assert found == pytest.approx(x @ (P + P22) @ x, rel=1e-6)
    assert found > x @ P @ x


def test_proposition_2_static_output_feedback_never_beats_the_state():
    found = worse = 0
    for seed in range(30):
        plant = random_plant(seed)
        K_y = optimal_static_gain(plant.dynamics(), plant.Qy, plant.R)
        if K_y is None:
            continue
        value, P = static_value(plant, K_y), plant.riccati()[1]
        excess = np.linalg.eigvalsh(value - P) / np.linalg.norm(P)
        assert excess[0] > -1e-9
        if np.linalg.matrix_rank(plant.C) == len(P):
            assert excess[-1] < 1e-8  # the outputs are the state
        x = np.ones(len(P))
        law = laws.state_feedback(plant.dynamics(), K_y @ plant.C)
        assert cost(law, plant, x) == pytest.approx(x @ value @ x)
        found, worse = found + 1, worse + (excess[-1] > 1e-3)
    assert found >= 25
    assert worse >= 15


@pytest.mark.parametrize("seed", range(12))
def test_the_learned_controller_costs_what_full_state_feedback_costs(seed):
    plant = random_plant(seed)
    x0, P = np.random.default_rng(seed).normal(size=len(plant.A)), plant.riccati()[1]
    study = Study(Case("random", plant.dynamics(), x0, plant.Qy, plant.R, plant.bank()))
    x = study.experiment.x[-1]
    for name in (FULL_STATE, LEARNED):
        assert study.from_start[name].cost == pytest.approx(x0 @ P @ x0, rel=1e-8)
    for name in (FULL_STATE, LEARNED, RECONSTRUCTION):
        assert study.from_swap[name].cost == pytest.approx(x @ P @ x, rel=1e-8)
    assert max(found.errors[-1] for found in study.defaults.values()) < 1e-5


def test_the_static_gain_is_the_best_one():
    search = minimize_scalar(
        lambda k: np.trace(static_value(AIRCRAFT, np.array([[k]]))), bounds=(-10, 0), method="bounded"
    )
    assert optimal_static_gain(AIRCRAFT.dynamics(), AIRCRAFT.Qy, AIRCRAFT.R) == pytest.approx(
        search.x, rel=1e-4
    )


def test_no_static_gain_holds_a_double_integrator_by_its_position():
    plant = Plant([[1, 1], [0, 1]], [[0.5], [1]], [[1, 0]], [1, 0], 1, 1)
    assert optimal_static_gain(plant.dynamics(), plant.Qy, plant.R) is None


def test_a_loop_that_does_not_settle_has_no_finite_cost():
    plant = Plant(1, 1, 1, [1], 1, 1)
    assert cost(laws.state_feedback(plant.dynamics(), -np.eye(1)), plant, plant.x0) == np.inf
