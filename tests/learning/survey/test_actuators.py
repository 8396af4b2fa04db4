"""Surveys of rigs with awkward actuators, and what the law, the guard and the C then do on them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.learning.survey.regression import stem
from controller.model.stored import checked
from protocol.errors import BadInput
from sim_plant.rigs import Simulation
from tests.analysis.export.twins import Both, closed_loop
from tests.benchmarks.c_failures import file_of
from tests.core.guard import playing
from tests.core.guard.scenarios import NO_ANSWER, SURVEYED, Loose, Scenario
from tests.support.actuators import narrow_valve, slack_axis, slow_valve
from tests.support.offline_survey import OfflineSurvey
from tests.support.range_models import plant_of, range_model

RIGS = {"narrow": narrow_valve(50, 65), "slow": slow_valve(400), "slack": slack_axis(1.0)}


@cache
def learned(name):
    survey = OfflineSurvey(RIGS[name])
    return survey, survey.learn()


def lasting_error(survey):
    """The largest in the second dwell after a step or a load."""
    rig, errors = survey.rig, []
    for share, survey.plant.load in [(0.9, 0), (0.1, 0), (0.1, 1), (0.1, 0)]:
        survey.go_to([goal := rig.working_range.at(share)])
        survey.run(2 * rig.dwell)
        errors.append(np.abs(np.array(survey.true[-rig.dwell :]) - goal).max())
    return max(errors)


def test_a_stem_moves_at_its_rate_until_it_arrives():
    u = np.array([0.2, 1.0, 1.0, 0.6, 0.0, 0.0, 0.0])
    assert stem(u, 4) == pytest.approx([0.2, 0.45, 0.7, 0.6, 0.35, 0.1, 0.0])
    assert np.array_equal(stem(u, 0), u)


@pytest.mark.parametrize("key", ["travel", "play"])
def test_a_gain_file_keeps_travel_and_play_and_refuses_negative_ones(key):
    plant = plant_of(range_model())
    assert getattr(checked(replace(plant, **{key: np.array([3.0])})), key) == [3.0]
    with pytest.raises(BadInput, match=f"plant.{key} must not be below 0"):
        checked(replace(plant, **{key: np.array([-3.0])}))


@pytest.mark.slow
def test_the_band_in_which_a_valve_acts_is_found():
    survey, gain = learned("narrow")
    tables = gain.plant.tables
    effort = (tables.efforts - tables.efforts[0]) / np.ptp(tables.efforts)
    assert np.abs(effort - np.clip((tables.inputs - 50) / 15, 0, 1)).max() < 0.15
    assert lasting_error(survey) < 0.3


@pytest.mark.slow
def test_a_slow_valve_s_travel_is_found_and_kept_to():
    survey, gain = learned("slow")
    assert gain.plant.travel * survey.rig.period == pytest.approx([400], rel=0.05)
    began = len(survey.u) + 1
    assert lasting_error(survey) < 0.1
    assert np.abs(np.diff(survey.u[began:], axis=0)).max() == pytest.approx(gain.u_step[0])


@pytest.mark.slow
def test_an_axis_hunts_by_a_small_part_of_its_play():
    survey, gain = learned("slack")
    assert gain.plant.play == pytest.approx([1.0], rel=0.4)
    assert lasting_error(survey) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["narrow", "slow"])
def test_the_exported_c_does_the_same_and_finds_no_fault(name):
    rig = RIGS[name]
    both, goal = Both(learned(name)[1], file_of(rig)), rig.working_range.at(0.9)
    _, y = closed_loop(both, Simulation(rig, 1), 4 * rig.dwell, {2 * rig.dwell: [goal]})
    assert both.gap < 1e-8 and y[-50:].mean() == pytest.approx(goal, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "story", "verdict"),
    [
        ("slow", {400: {"manual": 5.0}, 800: {"manual": 95.0}}, None),
        ("narrow", {300: {"swap": SURVEYED}, 400: {"setpoint": 17.5}, 600: {"setpoint": 23.5}}, None),
        ("slow", {400: {"sensor": Loose()}}, NO_ANSWER),
        ("narrow", {400: {"sensor": Loose()}}, NO_ANSWER),
    ],
)
def test_the_guard_blames_only_a_sensor_that_has_failed(name, story, verdict, monkeypatch):
    monkeypatch.setattr(playing, "surveyed", lambda _: learned(name)[1])
    scenario = Scenario(name, RIGS[name], SURVEYED, story, verdict, (400, 1200))
    playing.check(scenario, playing.play(scenario, playing.InLoop(scenario)))
