"""A tank that is pumped out needs no more input at a higher level. Only its volume tells of its sensor."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.learning.adapt import words
from controller.model.gain_file import load_gain
from sim_plant.rigs import Span
from sim_plant.rigs.parts import follow, reads
from sim_plant.rigs.rig import sim_rig
from tests.learning.adapt.test_following import quickness
from tests.learning.adapt.test_sliding import ends_in_time, slide
from tests.support.adapting import Adapting
from tests.support.changing import with_inertia
from tests.support.learned import learned_once
from tests.support.offline_survey import OfflineSurvey

pytestmark = pytest.mark.slow


@sim_rig(
    summary="a level in per cent",
    sensors=reads(1),
    x0=(0.4, 0.0),
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-1.0, 100.0),
    working_range=Span(30.0, 70.0),
    dwell=250,
    noise=0.05,
    delay=2,
)
def tank(x, u, load, dt):
    return follow(x[0], u[0], 3.0, dt), max(x[1] + (x[0] - 0.4 - 0.15 * load) * dt, 0.0)


@sim_rig(
    summary="a speed with no drag",
    sensors=reads(1),
    x0=(0.0, 0.0),
    period=1.0,
    u_limits=Span(-1.0, 1.0),
    y_limits=Span(-100.0, 100.0),
    working_range=Span(-20.0, 70.0),
    dwell=250,
    noise=0.1,
)
def flywheel(x, u, load, dt):
    return follow(x[0], u[0], 2.0, dt), x[1] + (x[0] - 0.15 * load) * dt


both = pytest.mark.parametrize("rig", [tank, flywheel], ids=lambda rig: rig.name)


@cache
def gain_of(name):
    rig = {"tank": tank, "flywheel": flywheel}[name]
    return load_gain(learned_once(name, lambda: OfflineSurvey(rig, 0).learn()))


def loop(rig, **options):
    """After a move that has borne the model out."""
    made = Adapting(rig, gain_of(rig.name), **options)
    made.go_to(0.7, 2)
    return made


def widen(rig, factor):
    rig.plant.rig = with_inertia(rig.plant.rig, rig.plant.rig.name, factor)


@both
@pytest.mark.parametrize(("load", "width"), [(0, 1), (1, 1), (-1, 1), (0, 0.6), (-1, 0.6), (0, 1.2)])
def test_a_sensor_that_slides_at_a_steady_setpoint_is_a_fault(rig, load, width):
    rig = loop(rig)
    widen(rig, width)
    rig.plant.load = load
    rig.run(5)
    slide(rig, 0.3, 15)
    rig.run(20)
    assert "test pulse" in rig.fault and np.max(rig.true) < 125


@both
def test_it_is_not_learned_as_a_wider_tank_while_the_setpoint_moves(rig):
    rig = loop(rig)
    slide(rig, 0.3, 15)
    for k in range(20):
        rig.go_to(0.6 + 0.15 * (k % 2))
    ends_in_time(rig)
    assert not rig.adaptation.updates


@both
def test_a_reading_that_shrinks_just_as_the_setpoint_falls_is_a_finding(rig):
    rig = loop(rig)
    rig.sensor = lambda y: 0.65 * y
    for share in (0.3, 0.5, 0.35, 0.5, 0.4):
        rig.go_to(share, 2)
    assert rig.fault is None and not rig.adaptation.updates and "loose sensor" in rig.adaptation.changed


@both
@pytest.mark.parametrize("width", [0.2, 2.0, 3.0])
def test_another_width_is_learned(rig, width):
    rig = loop(rig)
    widen(rig, width)
    for share in (0.9, 0.5, 0.8, 0.6, 0.7):
        rig.go_to(share, 2)
    assert rig.fault is None and rig.adaptation.changed is None
    assert quickness(rig) == pytest.approx(1 / width, rel=0.2)


def test_a_reading_that_shrank_while_the_wheel_stood_still_is_not_learned():
    rig = loop(flywheel)
    rig.go_to(20 / 90, 2)
    rig.sensor = lambda y: 0.5 * y
    for share in (0.5, 0.3, 0.6, 0.3):
        rig.go_to(share, 2)
    assert rig.fault is None and not rig.adaptation.updates and "loose sensor" in rig.adaptation.changed
    rig.go_to(0.95, 2)
    assert "had slipped" in rig.fault


def test_a_weaker_answer_from_the_start_is_not_learned():
    rig = Adapting(replace(tank, x0=(0.4, 50.0)), gain_of("tank"), dwells=0)
    rig.sensor = lambda y: 0.6 * y
    for share in (0.1, 0.4, 0.1, 0.4):
        rig.go_to(share, 2)
    assert rig.fault is None and not rig.adaptation.updates and "loose sensor" in rig.adaptation.changed


@both
def test_a_quiet_one_gets_no_pulse_and_each_load_gets_few(rig):
    rig = loop(rig)
    rig.run(40)
    assert not rig.pulses
    for k, dwells in enumerate(np.random.default_rng(0).uniform(0.5, 4, 20)):
        rig.plant.load = k % 2
        rig.run(dwells)
    assert rig.fault is None and rig.adaptation.changed is None and not rig.adaptation.updates
    assert rig.pulses <= 20


def test_a_coarse_reading_of_exactly_zero_is_still_followed():
    rig = loop(flywheel)
    rig.sensor = np.round
    rig.go_to(20 / 90, 0.1)
    rig.sensor = lambda y: np.round(y) * (np.abs(y) > 1)
    rig.run(6)
    assert rig.fault is None and words.UNUSABLE not in rig.adaptation.message
