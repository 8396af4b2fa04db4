"""A plant that turns quicker while it is held swings. The gentle gain must come soon, and only then."""

import numpy as np
import pytest

from controller.core.monitor import oscillation
from controller.design.levels.gentle import gentler
from controller.model.gain_file import load_gain
from controller.runtime.supervisor.modes import adaptation, news
from sim_plant.rigs import RIGS
from tests.learning.adapt.test_following import change_inertia, loop
from tests.support.adapting import Adapting
from tests.support.changing import mirror, upright, with_inertia
from tests.support.learned import learned_once, surveyed
from tests.support.offline_survey import OfflineSurvey

pytestmark = pytest.mark.slow
TOUCHY = {rig.name: rig for rig in (RIGS["maglev"], upright, RIGS["propeller_arm"], mirror)}  # fall, or ring


def gain_for(name):
    return (
        surveyed(name) if name in RIGS else load_gain(learned_once(name, OfflineSurvey(TOUCHY[name]).learn))
    )


def lightened(name, inertia, share, loaded=False, seed=0):
    """(the rig, and its outputs and inputs since the change), once it has been learned and is calm."""
    rig = loop(name, seed=seed, dwells=0)
    rig.go_to(share, 3)
    began, rig.plant.load = len(rig.true), loaded
    change_inertia(rig, inertia)
    rig.run(4)
    told = [event for _, event in rig.events if event in ("swung", "rolled_back", "adapted")]
    assert rig.fault is None and told[:2] == ["rolled_back", "adapted"] and rig.modes.rollback is None
    assert np.ptp(rig.true[-100:]) < 0.02 * rig.plant.rig.working_range.width
    return rig, np.array(rig.true[began:])[:, 0], np.array(rig.inputs[began:])[:, 0]


def assert_well_inside(rig, y, share):
    setpoint, (low, high) = rig.plant.rig.working_range.at(share), rig.plant.rig.y_limits
    assert (setpoint + low) / 2 < y.min() and y.max() < setpoint + 0.7 * (high - setpoint)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("inertia", [0.2, 0.33])
def test_a_ringing_arm_is_caught_well_inside_its_limits(inertia, share, seed):
    rig, y, _ = lightened("propeller_arm", inertia, share, seed=seed)
    assert_well_inside(rig, y, share)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize(("name", "inertia"), [("kettle", 0.24), ("hotend", 0.2)])
def test_a_light_batch_calms_within_three_full_cycles(name, inertia, share):
    _, _, u = lightened(name, inertia, share)
    ends = u[(u == 0) | (u == 1)]
    assert np.count_nonzero(np.diff(ends)) <= 2 * 3


def test_a_swing_that_a_load_sets_off_at_full_size_is_not_blamed_on_the_sensor():
    """It never grows, and it hardly crosses the setpoint."""
    _, _, u = lightened("kettle", 0.2, 0.5, loaded=True)
    ends = u[(u == 0) | (u == 1)]
    assert np.count_nonzero(np.diff(ends)) <= 2 * 5


@pytest.mark.parametrize("name", ["propeller_arm", "kettle", "servo"])
def test_loads_that_beat_or_gust_are_no_swing(name):
    rig, random = loop(name), np.random.default_rng(0)
    cycles = np.concatenate([np.arange(14 * period) / period for period in (9, 14, 20, 30)])
    beats = 0.5 * np.sin(2 * np.pi * cycles) * np.sin(np.pi * cycles / 7)
    gusts = np.convolve(random.normal(size=2000), np.full(6, 0.2), "same") * (np.arange(2000) % 500 < 350)
    for rig.plant.load in np.r_[beats, gusts]:
        rig.run(1 / rig.plant.rig.dwell)
    assert rig.fault is None and rig.count(news.rolled_back) + rig.count(adaptation.swung) == 0


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_quick_swing_that_friction_or_one_limit_holds_is_answered(share):
    rig = loop("gearmotor", dwells=0)
    rig.go_to(share, 3)
    change_inertia(rig, 0.2)
    rig.plant.load = 1
    rig.run(3)
    assert rig.fault is None and rig.adaptation.updates
    assert np.ptp(rig.true[-50:]) < 0.02 * rig.plant.rig.working_range.width


@pytest.mark.parametrize("name", TOUCHY)
def test_a_lighter_rig_gathers_speed_five_times_as_quickly_and_is_otherwise_the_same(name):
    rig, x, u = TOUCHY[name], np.array([0.5, 0.2, 0.3]), np.array([0.9])
    before, after = (one.physics(x, u, 0, 1e-6) - x for one in (rig, with_inertia(rig, name, 0.2)))
    assert after / before == pytest.approx([1, 5, 1])


@pytest.mark.parametrize("inertia", [0.2, 1.0, 3.0])
@pytest.mark.parametrize("name", TOUCHY)
def test_a_gentle_gain_holds_a_rig_that_falls_or_rings_at_any_promised_pace(name, inertia):
    rig = Adapting(TOUCHY[name], gentler(gain_for(name)), source="operator", dwells=6)
    rig.plant.rig = with_inertia(TOUCHY[name], name, inertia)
    rig.go_to(0.7, 6)
    rig.go_to(0.9, 12)  # the heavy mirror rings for over three dwells by itself
    assert rig.go_to(0.9) < 0.01 and rig.fault is None


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("name", TOUCHY)
def test_a_rig_that_falls_or_rings_is_caught_and_learned(name, share, loaded):
    """Near its magnet, the ball at five times the pace may be lost before three strokes have shown."""
    before, inertia = TOUCHY[name], 0.25 if (name, share) == ("maglev", 0.1) else 0.2
    rig = Adapting(before, gain_for(name), dwells=0)
    rig.go_to(share, 3)
    began, rig.plant.rig, rig.plant.load = len(rig.true), with_inertia(before, name, inertia), loaded
    rig.run(5)
    assert rig.fault is None and rig.count(news.rolled_back) and rig.adaptation.updates
    assert before.y_limits.low < np.min(rig.true[began:]) and np.max(rig.true[began:]) < before.y_limits.high
    assert rig.modes.current.entry.source == "learned" and rig.go_to(share) < 0.01


def lightened_after_a_knock(name, inertia, share, loaded, seed):
    """The monitor has seen strokes before, as on any rig that has run for a while."""
    before = TOUCHY[name]
    rig, offset = Adapting(before, gain_for(name), seed, dwells=0), 0.03 * before.working_range.width
    rig.go_to(share, 1)
    rig.sensor = lambda y: y - offset * (-1) ** seed
    rig.run(0.4)
    rig.sensor = lambda y: y
    rig.run(0.7 + 0.01 * seed)
    rig.plant.rig, rig.plant.load = with_inertia(before, name, inertia), loaded
    rig.run(3)
    return rig


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loaded", [False, True])
def test_a_knock_long_ago_does_not_hide_the_first_stroke(loaded, seed):
    rig = lightened_after_a_knock("maglev", 0.33, 0.5, loaded, seed)
    assert rig.fault is None and rig.adaptation.updates


@pytest.mark.parametrize(("share", "loaded", "seed"), [(0.1, False, 46), (0.5, True, 40), (0.9, True, 42)])
def test_a_swing_that_swells_slowly_is_caught_well_inside_the_limits(share, loaded, seed):
    rig = lightened_after_a_knock("propeller_arm", 0.5, share, loaded, seed)
    assert rig.fault is None and rig.adaptation.updates
    assert_well_inside(rig, np.array(rig.true[-600:]), share)


@pytest.mark.parametrize("seed", [21, 23, 32])
def test_the_gentle_gain_is_not_blamed_for_the_stroke_in_which_it_went_in(seed):
    rig = lightened_after_a_knock("mirror", 0.25, 0.5, True, seed)
    assert rig.fault is None and rig.count(news.rolled_back) == 1 and rig.adaptation.updates


@pytest.mark.parametrize("dwells", [2, 20])
@pytest.mark.parametrize("name", TOUCHY)
def test_a_rig_that_grows_lighter_bit_by_bit_is_followed(name, dwells):
    before, rig = TOUCHY[name], Adapting(TOUCHY[name], gain_for(name))
    for inertia in np.geomspace(1, 0.2, dwells * before.dwell):
        rig.plant.rig = with_inertia(before, name, inertia)
        rig.run(1 / before.dwell)
    rig.go_to(0.6, 8)
    assert rig.go_to(0.6) < 0.01 and rig.fault is None and rig.adaptation.updates


def test_a_mild_swing_soon_after_an_update_is_answered_too(monkeypatch):
    monkeypatch.setattr(oscillation, "SWELLS", np.inf)  # else the monitor is there before the learner
    rig = loop("room", dwells=2)
    for inertia, dwells in (0.4, 4), (0.17, 8):
        change_inertia(rig, inertia)
        rig.run(dwells)
    assert rig.fault is None and rig.count(adaptation.swung) == rig.adaptation.updates == 2
