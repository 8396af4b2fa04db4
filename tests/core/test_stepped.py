"""Relays and other actuators that have levels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.core.controller import Controller
from controller.core.limits import Limits
from controller.core.reference import Route
from controller.core.stepped import Levels, SteppedInputs
from controller.core.tick import Tick
from controller.design.setpoint import tracking
from tests.design.regulated import aimed, bounds, lqg, siso
from tests.support.allocation import peak_while_ticking

ONE = np.ones(1)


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
    tick.move(
        Route(
            rng.normal(size=(300, 1)),
            1.5 * np.arange(1, 301),
            ONE,
            0.5,
            np.c_[[3.3, -2, 9]],
            (1.5, -0.2, -0.3),
        )
    )
    assert (
        peak_while_ticking(tick, rng.normal(size=(5000, 2)), lambda: actuator.levels_for(tick.u, tick.demand))
        == 0
    )


def levels_under(actuator, demands):
    return np.array([actuator.levels_for([min(max(d, -1.0), 2.0)], [d])[0] for d in demands])


@pytest.mark.parametrize("side", [1, -1])
def test_the_mean_is_the_demands_although_its_ripple_passes_a_limit(side):
    demands = 0.5 + side * (0.6 + np.tile(np.linspace(-1.5, 1.5, 8), 1000))
    sent = levels_under(stepped(3.0, 8), demands.tolist())
    cut_off = abs(demands.mean() - demands.clip(-1, 2).mean())
    assert cut_off > 0.09 and abs(sent[4000:].mean() - demands.mean()) < cut_off / 4


@pytest.mark.parametrize("far", [-1e308, -50.0, 50.0, 1e308])
def test_a_long_spell_at_a_limit_winds_nothing_up(far):
    sent = levels_under(stepped(3.0, 4), [0.0] * 300 + [far] * 1000 + [0.0] * 120)
    assert abs(sent[-120:].sum()) <= 2 * 3.0 * 4  # two holds of one step


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=20), st.sampled_from([-1.0, 2.0]), st.integers(1, 6))
def test_whatever_the_trim_an_input_at_a_limit_gets_that_limit(ripple, limit, hold):
    sent = levels_under(stepped(3.0, hold), ripple * 50 + [limit] * 30)
    assert set(sent[hold - 30 :]) == {limit}


def test_a_stop_forgets_the_trim():
    used, new = stepped(3.0, 4), stepped(3.0, 4)
    levels_under(used, [-4.0, 0.0, 1.9, 1.9, 1.9] * 200)
    used.rest(ticks=4)
    assert (levels_under(used, [0.0] * 100) == levels_under(new, [0.0] * 100)).all()
