"""The fitted taps against one tap at the lag, with the tick's own code on a plant that the test steps."""

from dataclasses import replace

import numpy as np
import pytest

from controller.core.controller import Controller
from controller.core.reference import Route
from controller.core.tick import Tick
from controller.design.look_ahead import looking_ahead
from controller.design.preview import profile_preview
from controller.design.ramps import lead_for, ramp_responses
from controller.design.setpoint import tracking
from tests.design.regulated import Plant, aimed, bounds, lqg, random_plant, siso

ZERO = np.zeros(1)
SLOW = Plant(np.array([[0.97, 0.03], [0.0, 0.8]]), np.array([[0.0], [0.2]]), np.array([[1.0, 0.0]]))


def route_of(ticks, points, **more):
    return Route(np.reshape(points, (len(ticks), -1)).astype(float), np.array(ticks, dtype=float), **more)


def followed(plant, gain, route, limits, ticks):
    """(the error, u) as rows, from rest at 0."""
    tick, x = Tick(limits, Controller(gain, np.zeros(gain.states), tracking(gain))), np.zeros(len(plant.A))
    tick.move(route)
    tick.command()
    errors, inputs = [], []
    for _ in range(ticks):
        errors.append(plant.C @ x - tick.reference.value)
        inputs.append(np.array(tick.u))
        np.asarray(tick.sample)[:], x = np.r_[tick.u, plant.C @ x], plant.A @ x + plant.B @ tick.u
        tick.prepare()
        tick.step()
    return np.array(errors), np.array(inputs)


def both_errors(plant, gain, route, limits, ticks):
    plain = replace(route, lead=lead_for(ramp_responses(gain, route.points)))
    routes = looking_ahead(gain, route, np.zeros(gain.outputs), limits), plain
    return [np.abs(followed(plant, gain, one, limits, ticks)[0]).mean() for one in routes]


@pytest.mark.parametrize("lap", [None, ZERO])
def test_corners_are_cut_less_than_with_a_lead(lap):
    gain, route = aimed(lqg(SLOW)), route_of([60, 160, 240, 300, 360], [0, 0.3, 0.3, 0, 0], lap=lap)
    fitted, plain = both_errors(SLOW, gain, route, bounds(gain, 5), 1100)
    assert fitted < 0.6 * plain


def test_a_rise_that_the_input_cannot_make_begins_early():
    plant = siso(1.0, 0.01)  # it needs 60 ticks at full input, and 30 either side is the best there is
    gain, route = aimed(lqg(plant, effort=0.01)), route_of([150, 151, 300], [0, 0.6, 0.6])
    fitted, plain = both_errors(plant, gain, route, bounds(gain, 1), 300)
    least = 30 * 0.3 / 300
    assert least * 0.95 < fitted < 1.15 * least and plain > 1.4 * least


def test_a_long_profile_is_rehearsed_in_excerpts_and_its_ramps_have_no_lag():
    gain, limits = aimed(lqg(SLOW)), bounds(lqg(SLOW), 1)
    route = route_of([4000, 5000, 5001, 6000, 1e9], [0.4, 0.4, 0, 0, 0.5])
    fitted = looking_ahead(gain, route, ZERO, limits)
    error = np.abs(followed(SLOW, gain, fitted, limits, 3000)[0])
    assert len(fitted.weights) > 1 and error[1000:].max() < 2 * 0.4 / 4000


@pytest.mark.parametrize("seed", range(6))
def test_no_plant_is_followed_much_worse(seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    plant = random_plant(rng, size, size)
    gain, route = aimed(lqg(plant)), route_of(np.cumsum(rng.uniform(20, 90, 5)), rng.normal(size=(5, size)))
    fitted, plain = both_errors(plant, gain, route, bounds(gain, 3), 500)
    assert fitted < 1.1 * plain  # some error may be traded for a calmer input


@pytest.mark.parametrize("route", [route_of([0, 50], [0, 0]), route_of([0, 50], [1, 1], step=0.01)])
def test_a_flat_or_rate_limited_profile_keeps_one_tap(route):
    gain = aimed(lqg(SLOW))
    assert looking_ahead(gain, route, ZERO, bounds(gain, 5)).weights == (1.0,)


def test_a_preview_is_what_the_tick_does():
    gain, limits = aimed(lqg(SLOW)), bounds(lqg(SLOW), 1)
    route = looking_ahead(gain, route_of([40, 60, 200], [0, 0.7, 0.7]), ZERO, limits)
    (error, u), preview = (
        followed(SLOW, gain, route, limits, 201),
        profile_preview(gain, route, ZERO, limits, 0.1),
    )
    np.testing.assert_allclose(preview["u"], u, atol=1e-6)
    assert preview["largest_error"] == pytest.approx(np.abs(error).max()) and preview["t"][-1] == 20
