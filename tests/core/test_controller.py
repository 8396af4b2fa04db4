from dataclasses import replace

import numpy as np
import pytest

from controller.core.controller import Controller
from controller.core.prepared import PreparedInput
from controller.core.reference import Route
from controller.core.script import Script, ScriptPlan
from controller.core.tick import Tick
from controller.design.setpoint import resting_state, tracking
from tests.support.allocation import peak_while_ticking
from tests.support.range_models import limits_for, range_gain


def running(gain):
    return Controller(gain, gain.schedule.state_at_rest(gain.y0))


@pytest.mark.parametrize(("channels", "delay"), [(1, 0), (1, 3), (2, 0), (2, 2)])
def test_the_controller_follows_the_schedule_s_equations(channels, delay):
    gain, rng = range_gain(channels, delay), np.random.default_rng(0)
    s, t, controller = gain.schedule, gain.plant.tables, running(gain)
    eta = controller.eta.copy()
    for u, y, r in rng.uniform([[-2], [0], [0]], [[12], [80], [80]], (200, 3, channels)):
        strength, effort, K = t.strength_at(y), t.effort(u), np.einsum("il,lin->in", t.shares(y), s.K)
        force = strength * ((eta[-channels:] if delay else effort) - t.holding_at(y))
        eta = s.G1 @ eta + s.G2 @ np.r_[effort, force, y - t.centre]
        steady = t.holding_at(r) - s.load @ eta / strength
        wanted = steady - K @ (eta - s.rest @ np.r_[r - t.centre, steady])
        controller.observe(np.r_[u, y].data)
        controller.follow(r.data)
        assert t.effort(np.array(controller.demand)) == pytest.approx(wanted)
        assert np.array(controller.predicted) == pytest.approx(t.centre + gain.C @ eta)


@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize(("channels", "delay"), [(1, 0), (1, 3), (2, 0), (2, 2)])
def test_the_input_that_is_prepared_is_the_ticks_and_allocates_nothing(channels, delay, curved):
    gain, rng = range_gain(channels, delay, curved), np.random.default_rng(0)
    limits = replace(limits_for(channels), u_min=np.full(channels, -1e9), u_max=np.full(channels, 1e9))
    tick = Tick(limits, Controller(gain, resting_state(gain, gain.y0), tracking(gain)))
    prepared, low, high = PreparedInput(tick), [-99.0] * 2 * channels, [99.0] * 2 * channels
    tick.move(Route.to(np.full(channels, 55.0), 100))
    rows = rng.uniform([[-2], [0]], [[12], [80]], (200, 2, channels))
    for u, y in rows.tolist():
        assert prepared.prepare(low, high)
        answer = prepared.answer(u, y)
        np.asarray(tick.sample)[:] = u + y
        assert tick.step() and answer == pytest.approx(tick.u, rel=1e-9, abs=1e-9)
        tick.prepare()

    def answer():
        prepared.prepare(low, high)
        prepared.answer(u, y)

    assert peak_while_ticking(tick, rows.reshape(200, -1), answer) == 0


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
