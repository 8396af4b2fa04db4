from dataclasses import replace

import control
import numpy as np
import pytest

from controller.core.reference import Route
from controller.design.ramps import ramp_responses, troubles
from controller.design.setpoint import tracking
from tests.design.regulated import aimed, bounds, lqg, siso

ONE = np.ones(1)


@pytest.mark.parametrize(("pole", "effort"), [(0.9, 1.0), (0.99, 0.1), (1.0, 5.0)])
def test_the_lag_and_the_input_on_a_ramp_are_python_controls(pole, effort):
    gain = aimed(lqg(siso(pole, 0.1), effort=effort))
    (response,) = ramp_responses(gain, np.zeros((1, 1)))
    plant = control.ss(pole, 0.1, 1, 0, True, inputs="u", outputs="y")
    law = control.ss(
        gain.G1,
        np.c_[gain.G2, np.zeros(gain.states)],
        -gain.K,
        np.c_[0, 0, tracking(gain).to_input],
        True,
        inputs=["u", "y", "r"],
        outputs="u",
    )
    loop = control.interconnect([plant, law], inputs="r", outputs=["y", "u"])
    k = np.arange(3000.0)
    y, u = control.forced_response(loop, k, k).outputs[:, -1]
    assert k[-1] - y == pytest.approx(response.lag[0], rel=1e-4)
    assert u == pytest.approx((response.per_level * y + response.per_slope)[0, 0], rel=1e-4)


def test_a_ramp_is_too_steep_from_where_the_input_runs_out():
    gain = aimed(lqg(siso(0.9, 0.1)))  # u = y + 10·slope
    route = Route(np.array([[0.0], [4.0], [4.0], [0.0]]), np.array([10.0, 30.0, 60.0, 200.0]))
    (trouble,) = troubles(gain, route, 0 * ONE, bounds(gain, 5, 9))
    assert trouble[:2] == pytest.approx((25, 30), abs=0.3) and "u_max = 5" in trouble.cause
    assert not list(troubles(gain, replace(route, ticks=3 * route.ticks), 0 * ONE, bounds(gain, 5, 9)))
