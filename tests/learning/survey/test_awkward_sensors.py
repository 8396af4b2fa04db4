"""Whole surveys through sensors that rest between steps, or that an input disturbs."""

from dataclasses import replace

import numpy as np
import pytest

from controller.learning.survey.brief import Brief, SurveyRecord
from controller.learning.survey.conclusion import concluded
from controller.learning.survey.estimate import Detail
from controller.learning.survey.readings import cleaned
from protocol.errors import Refusal
from sim_plant.rigs import RIGS
from tests.learning.survey.test_dead_sensor import dead, spent_until_it_gives_up
from tests.learning.survey.test_readings import on_change
from tests.learning.survey.test_survey import LINEAR
from tests.support.offline_survey import OfflineSurvey, limits_of

pytestmark = pytest.mark.slow


def worst_error(survey, rows):
    """At the ends of three steps."""
    errors = []
    for goal in (62.0, 38.0, 42.0):
        survey.go_to([goal])
        survey.run(3 * LINEAR.dwell)
        errors.append(np.abs(np.array(rows[-100:]) - goal).max())
    return max(errors)


def disturbed(pickup, sensor=lambda k, y: y, seed=0):
    """The input of the same row adds to the reading."""
    survey = OfflineSurvey(LINEAR, seed, lambda k, y: sensor(k, y) + pickup * survey.next_input)
    return survey


@pytest.mark.parametrize(
    ("resolution", "sensor"), [(0.0, on_change(2.0, 60)), (2.0, None)], ids=["on change", "coarse"]
)
def test_a_reading_in_stairs_is_held_within_a_step(resolution, sensor):
    survey = OfflineSurvey(replace(LINEAR, quantisation=resolution), sensor=sensor)
    gain = survey.learn()
    assert gain.u0 == pytest.approx((gain.y0 - 20) / 80, rel=0.05)
    assert worst_error(survey, survey.true) < 2.1


def test_stairs_of_a_seventh_of_the_range_do_not_lead_the_survey_astray():
    survey = OfflineSurvey(RIGS["room"], seed=12, sensor=on_change(1.0, 24))
    survey.learn()
    assert np.max(survey.true) < 26.5 and len(survey.u) < 14 * survey.rig.dwell
    assert not any(stage.gain.schedule for _, stage in survey.stages if stage.gain)


def test_a_slow_sensor_on_a_strong_heater_does_not_widen_the_probes():
    shown = {}
    survey = OfflineSurvey(RIGS["boiler"], sensor=lambda k, y: shown.setdefault(k // 30, y))
    survey.learn(until=lambda stage: stage.progress.level > 0)
    assert np.max(survey.true) < survey.rig.y_limits.high - 10


@pytest.mark.parametrize("pickup", [-6.0, 6.0])
def test_a_reading_that_the_input_disturbs_is_brought_to_its_setpoint(pickup):
    survey = disturbed(pickup)
    assert survey.learn().plant.sensors.noise < 2 * LINEAR.noise
    assert worst_error(survey, survey.y) < 0.3


@pytest.mark.parametrize("seed", range(10))
def test_stairs_that_ignore_the_input_give_no_gain(seed):
    random, sensor = np.random.default_rng(seed), on_change(2.0, 30)
    wander = np.cumsum(random.standard_normal(1500))
    y = [[sensor(k, one)] for k, one in enumerate(35 + 30 * (wander - wander.min()) / np.ptp(wander))]
    brief = Brief(limits_of(LINEAR), LINEAR.bounds["setpoint"], LINEAR.period)
    record = SurveyRecord(random.random((150, 1)).repeat(10, axis=0), np.array(y))
    with pytest.raises(Refusal, match="do not follow the inputs"):
        concluded(cleaned(record, brief.units, live=True), brief, (0,), Detail())


@pytest.mark.parametrize("pickup", [-20.0, -6.0, 3.0, 6.0])
def test_crosstalk_on_a_dead_sensor_earns_no_more_than_the_dose(pickup):
    for seed in range(3):
        assert spent_until_it_gives_up(disturbed(pickup, dead(LINEAR, seed=seed), seed)) <= 40
