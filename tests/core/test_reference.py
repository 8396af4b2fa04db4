import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.controller import Controller
from controller.core.limits import Limits
from controller.core.reference import Reference, Route
from controller.core.stepped import Levels, SteppedInputs
from controller.core.tick import Tick
from controller.design.setpoint import tracking
from tests.design.regulated import aimed, bounds, lqg, siso
from tests.support.allocation import peak_while_ticking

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


def stepped(step, hold):
    limits = Limits(-ONE, 2 * ONE, -ONE, np.inf * ONE, -np.inf * ONE, np.inf * ONE)
    return SteppedInputs(limits, Levels(step * ONE, np.floor(3 / step) * ONE, hold * ONE))


@given(
    st.sampled_from([3.0, 1.0, 0.25]), st.integers(1, 12), st.lists(st.floats(-1, 2), min_size=1, max_size=4)
)
def test_levels_are_allowed_and_kept_and_their_mean_is_the_input(step, hold, inputs):
    actuator = stepped(step, hold)
    sent = np.array([[actuator.levels_for([u])[0] for _ in range(600)] for u in inputs])
    assert set(sent.ravel()) <= set(np.arange(-1, 2.1, step))
    assert np.diff(np.flatnonzero(np.diff(sent.ravel()))).min(initial=hold) >= hold
    assert sent.mean(axis=1) == pytest.approx(inputs, abs=(2 * step + 3) * hold / 600)


def test_the_level_after_a_stop_waits_for_the_hold():
    actuator = stepped(3.0, 5)
    assert actuator.levels_for([2.0]) == [2.0]
    for _ in range(10):
        actuator.rest(ticks=0)
    actuator.rest()
    assert [actuator.levels_for([2.0])[0] for _ in range(5)] == [-1, -1, -1, -1, 2]


def test_a_repeating_profile_on_a_relay_allocates_nothing():
    gain, actuator = aimed(lqg(siso(0.9, 0.1))), stepped(3.0, 4)
    tick = Tick(bounds(gain, 1, 9), Controller(gain, np.zeros(gain.states), tracking(gain)))
    rng = np.random.default_rng(0)
    tick.move(Route(rng.normal(size=(300, 1)), 1.5 * np.arange(1, 301), ONE, 0.5, 3.3))
    assert peak_while_ticking(tick, rng.normal(size=(5000, 2)), lambda: actuator.levels_for(tick.u)) == 0


@pytest.mark.parametrize("requests", [1, 20])
def test_setpoints_that_stream_in_keep_to_the_rate(requests):
    reference = Reference(0 * ONE)
    for k in range(1, 10):
        for _ in range(requests):
            reference.follow(Route(100 * ONE[None], 0 * ONE, step=0.5))
        assert reference.value[0] == 0.5 * k
        reference.advance()
