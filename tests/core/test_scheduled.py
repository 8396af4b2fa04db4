import numpy as np
import pytest

from controller.core.reference import Route
from controller.core.scheduled import ScheduledController
from controller.core.script import Script, ScriptPlan
from controller.core.tick import Tick
from tests.support.allocation import peak_while_ticking
from tests.support.range_models import limits_for, range_gain


def running(gain):
    return ScheduledController(gain, gain.schedule.state_at_rest(gain.y0))


@pytest.mark.parametrize(("channels", "delay"), [(1, 0), (1, 3), (2, 0), (2, 2)])
def test_the_controller_follows_the_schedule_s_equations(channels, delay):
    gain, rng = range_gain(channels, delay), np.random.default_rng(0)
    s, controller = gain.schedule, running(gain)
    eta = controller.eta.copy()
    for u, y, r in rng.uniform([[-2], [0], [0]], [[12], [80], [80]], (200, 3, channels)):
        strength, effort = s.at_level(s.strength, y), s.effort(u)
        force = strength * ((eta[-channels:] if delay else effort) - s.holding_effort(y))
        eta = s.G1 @ eta + s.G2 @ np.r_[effort, force, y - s.centre]
        steady = s.holding_effort(r) - s.load @ eta / strength
        wanted = steady - s.at_level(s.K, y) @ (eta - s.rest @ np.r_[r - s.centre, steady])
        controller.observe(np.r_[u, y].data)
        controller.follow(r.data)
        assert s.effort(np.array(controller.feedback)) == pytest.approx(wanted)
        assert np.array(controller.predicted) == pytest.approx(s.centre + gain.predictor.C @ eta)


def peak_bytes(channels, delay, script_rows, repeats, band=np.inf, extra=lambda: None):
    """While a gain blends in over another, with a third to fall back on, and the setpoint ramps."""
    gain, rng, ticks = range_gain(channels, delay), np.random.default_rng(0), 10_000
    tick, free = Tick(limits_for(channels), running(gain)), np.full(channels, np.inf)
    tick.swap(running(gain), running(gain), blend=10**6)
    tick.move(Route.to(np.full(channels, 75.0), ticks // 2))
    xi = rng.normal(size=(script_rows, channels))
    tick.explore(script := Script(ScriptPlan(xi, -free, np.full(channels, band), free, free, repeats)))
    rows = rng.uniform([[-2], [0]], [[12], [80]], (ticks, 2, channels)).reshape(ticks, -1)
    rows[ticks // 3, -1] = 100.0
    peak = peak_while_ticking(tick, rows, extra)
    assert script.finished and script.tripped == (band < 100)
    return peak


@pytest.mark.parametrize(("channels", "delay"), [(1, 0), (1, 3), (2, 2)])
@pytest.mark.parametrize(("repeats", "band"), [(True, np.inf), (False, np.inf), (True, 90.0)])
def test_a_scheduled_tick_with_a_script_allocates_nothing(channels, delay, repeats, band):
    assert peak_bytes(channels, delay, 2000, repeats, band) == 0


def test_a_planted_allocation_is_seen():
    array = np.zeros(3)
    assert peak_bytes(1, 0, 2000, True, extra=lambda: array[1:]) > 0
