"""The building blocks against SciPy, plain loops and finite differences."""

import numpy as np
import pytest
from scipy import linalg

from controller.learning.auto.model import Model, prediction_errors, whitener, with_variances
from controller.learning.auto.refine import Chart, evaluate
from controller.learning.record import Record
from controller.learning.regression import Terms, regress
from tests.learning.auto.rigs import named_rig


def test_the_regression_never_crosses_a_break():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((60, 1))
    y = 3 * np.roll(u, 2, axis=0) + 7
    y[[0, 1, 30, 31]] = 1000
    fit = regress(Record(u, y, (30,)), Terms.window([2, 0]))
    assert fit.coefficients().ravel() == pytest.approx([0, 3], abs=1e-9)


@pytest.mark.parametrize("tied", [False, True])
def test_the_slope_of_the_likelihood_matches_finite_differences(tied):
    rig = named_rig("two_heaters")
    record = rig.record(300)
    model = Model(rig.A, rig.B, rig.C, np.zeros((4, 2)), np.zeros(2), (0, 0))
    model = with_variances(model, np.r_[0.04, 0.04, rig.noise**2])
    if not tied:
        model = Model(model.A, model.B, model.C, model.L, model.offset, model.delays)
    fit = evaluate(model, record, np.eye(2))
    chart, whiten = Chart(model), whitener(fit.innovation)
    slope = chart.normal_equations(fit, record)[1]

    def squares(step):
        return (prediction_errors(chart.move(step), record, whiten)[0] ** 2).sum()

    numeric = [(squares(-step) - squares(step)) / 4e-7 for step in 1e-7 * np.eye(len(slope))]
    assert linalg.norm(slope - numeric) < 0.05 * linalg.norm(slope)
