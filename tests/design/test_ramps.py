from dataclasses import replace

import control
import numpy as np
import pytest

from controller.core.reference import Route
from controller.design.ramps import ramp_responses, troubles
from controller.design.setpoint import tracking
from tests.design.regulated import aimed, bounds, lqg, siso
from tests.support.learned import surveyed
from tests.support.offline_survey import limits_of
from tests.support.shapes import SHAPES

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


def found(name, ticks, points):
    gain, limits = surveyed(name), limits_of(SHAPES[name])
    route = Route(np.array([points[1:]], dtype=float).T, np.array(ticks, dtype=float))
    return [trouble.cause for trouble in troubles(gain, route, points[0] * ONE, limits)]


@pytest.mark.slow
def test_a_spare_input_takes_over_and_a_free_output_is_kept():
    rig = SHAPES["chamber"]
    low, high = rig.working_range.at(0.2), rig.working_range.at(0.9)
    assert found("chamber", [5 * rig.dwell, 10 * rig.dwell], [high, low, high]) == []
    assert "with all that the others can do" in found("chamber", [rig.dwell / 20], [high, low])[0]
    rig = SHAPES["drive"]  # 6 A speed it up by at most 1,500 rad/s in a second
    low, high = rig.working_range.at(0.1), rig.working_range.at(0.5)
    assert found("drive", [(high - low) / 1000 / rig.period], [low, high]) == []
    (cause,) = found("drive", [(high - low) / 1800 / rig.period], [low, high])
    assert "y2 would have to go past keep_max" in cause
