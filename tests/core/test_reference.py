import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.reference import Reference, Route

ONE = np.ones(1)
POINTS = st.lists(st.tuples(st.floats(1, 20), st.floats(-50, 50)), min_size=2, max_size=6)


def followed(route, start, ticks):
    """Rows of (the value, the aim)."""
    reference, rows = Reference(start * ONE), []
    reference.follow(route)
    for _ in range(ticks):
        rows.append((reference.value[0], reference.aim[0]))
        if reference.moving:
            reference.advance()
    return np.array(rows).T


@given(POINTS, st.floats(0, 9), st.sampled_from([None, 0.0, 360.0]))
def test_a_route_is_straight_lines_and_the_aim_runs_ahead(points, lead, lap):
    ticks, y = np.cumsum([gap for gap, _ in points]), np.array([y for _, y in points])
    value, aim = followed(Route(y[:, None], ticks, None if lap is None else lap * ONE, lead=lead), 7.0, 150)
    rounds = np.arange(1 if lap is None else 100)[:, None]
    knots, values = (
        np.r_[-1, (ticks + rounds * ticks[-1]).ravel()],
        np.r_[7.0, (y + rounds * (lap or 0)).ravel()],
    )
    np.testing.assert_allclose(value, np.interp(np.arange(150), knots, values), atol=1e-6)
    np.testing.assert_allclose(aim, np.interp(np.arange(150) + lead, knots, values), atol=1e-6)


@given(POINTS, st.floats(0.5, 10))
def test_a_rate_limit_is_kept_and_the_last_point_is_reached(points, step):
    ticks, y = np.cumsum([gap for gap, _ in points]), np.array([y for _, y in points])
    value, _ = followed(Route(y[:, None], ticks, step=step), 0.0, 400)
    assert np.abs(np.diff(np.r_[0.0, value])).max() <= step * (1 + 1e-9) and value[-1] == y[-1]


@pytest.mark.parametrize("requests", [1, 20])
def test_setpoints_that_stream_in_keep_to_the_rate(requests):
    reference = Reference(0 * ONE)
    for k in range(1, 10):
        for _ in range(requests):
            reference.follow(Route(100 * ONE[None], 0 * ONE, step=0.5))
        assert reference.value[0] == 0.5 * k
        reference.advance()


@given(POINTS, st.lists(st.tuples(st.floats(-30, 60), st.floats(-2, 2)), max_size=4))
def test_the_aim_is_the_weighted_sum_of_the_taps(points, taps):
    ticks, y = np.cumsum([gap for gap, _ in points]), np.array([y for _, y in points])
    leads, weights = np.array([*taps, (3.0, 1 - sum(weight for _, weight in taps))]).T
    _, aim = followed(Route(y[:, None], ticks, lead=leads[:, None], weights=tuple(weights)), 7.0, 200)
    seen = np.interp(np.arange(200) + leads[:, None], np.r_[-1, ticks], np.r_[7.0, y])
    np.testing.assert_allclose(aim, weights @ seen, atol=1e-6)
    assert aim[-1] == y[-1]
