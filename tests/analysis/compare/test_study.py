import numpy as np
import pytest

from controller.analysis.compare.case import load_case
from controller.analysis.compare.convergence import without_eta_eps
from controller.analysis.compare.laws import explore, state_feedback
from controller.analysis.compare.study import FULL_STATE, LEARNED, LUENBERGER, Study
from controller.learning.paper.model_based import parameterisation
from tests.learning.paper.plants import AIRCRAFT, AIRCRAFT_GAIN, EXAMPLE1_GAIN, relative_error


def test_example_1_is_learned_where_the_earlier_method_has_no_guarantee():
    study = Study(load_case("example1"))
    assert relative_error(study.optimum, EXAMPLE1_GAIN) < 1e-7
    assert (study.least_samples, len(study.printed["vi"].errors)) == (28, 83)
    assert relative_error(study.printed["vi"].K, EXAMPLE1_GAIN) < 1.2e-4
    assert (study.ranks["W̄"], study.ranks["M"]) == (1, 2)
    assert study.earlier_error is None or study.earlier_error > 0.1
    assert "Use SI" in str(study.defaults["pi"])
    assert study.parameterisation_error.max() < 1e-10 < 1 < study.observer_error[29]


def test_the_aircraft_is_learned_in_the_papers_order_of_speed():
    study = Study(load_case("aircraft"))
    iterations = {method: len(found.errors) for method, found in study.printed.items()}
    assert iterations["pi"] <= 7 < iterations["si"] < iterations["vi"] <= 241
    assert study.printed["si"].switch == 98
    for found in (*study.printed.values(), *study.defaults.values()):
        assert relative_error(found.K, AIRCRAFT_GAIN) < 1e-5
    costs = {name: transient.cost for name, transient in study.from_swap.items()}
    assert costs[LEARNED] == pytest.approx(costs[FULL_STATE])
    assert costs[LUENBERGER] > 100 * costs[FULL_STATE]


def test_the_earlier_method_works_when_there_is_no_observer_error():
    case = load_case("aircraft")
    case.x0[:] = 0
    optimum = AIRCRAFT.riccati()[0] @ parameterisation(case.plant, np.zeros(3), case.bank)
    experiment = explore(state_feedback(case.plant, np.zeros((1, 3))), case.plant, case.x0, 58)
    assert relative_error(without_eta_eps(case, experiment), optimum[:, :6]) < 1e-5


def test_other_weights_drop_the_papers_figures():
    assert load_case("aircraft", Qy=[100.0]).paper
    assert not Study(load_case("aircraft", R=[3.0])).printed
