"""Sensors that are dead or loose from the start, and the healthy rigs that look most like them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from protocol.errors import Unanswered
from sim_plant.rigs import RIGS, Span, StartPid
from sim_plant.rigs.parts import follow
from tests.learning.survey.test_survey import LINEAR
from tests.support.offline_survey import OfflineSurvey

BOILER, HOTEND = RIGS["boiler"], RIGS["hotend"]
TICKS = np.arange(3000)
# From white noise to what a dead sensor reads, in shares of the working range.
DEAD = {
    "frozen": lambda white: 0 * white,
    "noise": lambda white: 0.003 * white,
    "loud noise": lambda white: 0.02 * white,
    "filtered noise": lambda white: 0.003 * lfilter([0.44], [1, -0.9], white),
    "slow readings": lambda white: 0.003 * white[TICKS // 30],
    "a fine step flickers": lambda white: 0.003 * (white > 1.5),
    "a coarse step flickers": lambda white: 0.08 * (white[TICKS // 25] > 0.5),
    "drift": lambda white: 0.001 * white + 2e-4 * TICKS,
    "spikes": lambda white: 0.002 * white + 0.3 * (TICKS % 97 == 50),
}


def dead(rig, kind="noise", seed=0):
    readings = DEAD[kind](np.random.default_rng(seed).standard_normal(len(TICKS)))
    return lambda k, y: np.array([rig.x0[-1] + rig.working_range.width * readings[k]])


def loose(share):
    return lambda k, y: 25 + share * (y - 25)


def spent_until_it_gives_up(survey, words="the sensor of y1 showed no answer"):
    """In ticks of full input, for each input."""
    with pytest.raises(Unanswered, match=f"^{words}") as caught:
        survey.learn(most_ticks=2000)
    assert "period" not in str(caught.value)
    return np.abs(survey.u).sum(axis=0) / survey.rig.u_limits.high


@pytest.mark.parametrize("kind", DEAD)
@pytest.mark.parametrize(
    "rig",
    [BOILER, RIGS["servo"], replace(BOILER, start_pid=StartPid(0.0, 104.0, 0.03, 2e-4, 0.0))],
    ids=["one way", "both ways", "a saturated PID"],
)
def test_no_dead_reading_earns_more_than_the_dose(rig, kind):
    for seed in range(4):
        assert spent_until_it_gives_up(OfflineSurvey(rig, sensor=dead(rig, kind, seed))) <= 40


def test_a_pid_that_winds_up_slowly_is_held_to_the_dose():
    rig = replace(BOILER, start_pid=StartPid(0.0, 104.0, 0.004, 2e-5, 0.0))
    assert spent_until_it_gives_up(OfflineSurvey(rig, sensor=dead(rig))) <= 40


@pytest.mark.parametrize("u_step", [0.05, 0.01, 0.002])
def test_the_way_down_under_a_rate_limit_is_part_of_the_dose(u_step):
    survey = OfflineSurvey(BOILER, sensor=dead(BOILER), u_step=u_step)
    assert 30 < spent_until_it_gives_up(survey) <= 40
    assert survey.u[-1] == 0


def test_a_response_time_raises_the_dose():
    assert 190 < spent_until_it_gives_up(OfflineSurvey(BOILER, sensor=dead(BOILER), response_time=100)) <= 200


@pytest.mark.parametrize("j", [0, 1])
def test_a_neighbour_does_not_answer_for_a_dead_sensor(j):
    survey = OfflineSurvey(RIGS["twin_heaters"], sensor=lambda k, y: np.where(np.arange(2) == j, 22.0, y))
    assert spent_until_it_gives_up(survey, f"the sensor of y{j + 1} showed no answer").max() <= 40


def dead_band(x, u, load, dt):
    return HOTEND.physics(x, np.maximum(u - 0.7, 0) / 0.3, load, dt)


HEALTHY = {
    "the longest dead time": replace(HOTEND, delay=90),
    "the same under a PID": replace(HOTEND, delay=90, start_pid=StartPid(0.0, 215.0, 0.01, 5e-5, 0.0)),
    "a faint, slow answer": RIGS["kettle"].at_period(0.25),
    "an answer under the noise": replace(HOTEND.at_period(0.1), noise=1.0),
    "a dead band": replace(HOTEND, physics=dead_band),
    "a slow axis": RIGS["servo"].at_period(0.001),
    "a cooling room with a coarse sensor": replace(RIGS["room"], quantisation=0.5),
    "no lag and no noise": replace(LINEAR, physics=lambda x, u, load, dt: (x[0], 20 + 200 * u[0]), noise=0.0),
}


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_rig_is_heard_within_the_dose(name):
    survey = OfflineSurvey(rig := HEALTHY[name])
    survey.learn(until=lambda stage: stage.progress.stage == "pulse")
    unheard = survey.u[:200] if rig.start_pid else survey.u
    assert np.abs(unheard).sum() <= 40 * rig.u_limits.high
    assert np.max(survey.true) < rig.y_limits.high


@pytest.mark.parametrize("share", [0.15, 0.3])
@pytest.mark.slow
def test_a_loose_sensor_is_given_up_before_the_hotend_passes_its_limit(share):
    survey = OfflineSurvey(HOTEND, sensor=loose(share))
    spent_until_it_gives_up(survey, "the sensor of y1 may be loose")
    assert np.max(survey.true) < HOTEND.working_range.high


def test_a_start_gain_at_full_input_is_not_waited_for_if_it_will_never_arrive():
    rig = replace(HOTEND, start_pid=StartPid(0.0, 215.0, 0.014, 1e-4, 0.0))
    survey = OfflineSurvey(rig, sensor=loose(0.3))
    spent_until_it_gives_up(survey, "the sensor of y1 may be loose")
    assert np.max(survey.true) < HOTEND.working_range.high


def draining(x, u, load, dt):
    return follow(x[0], u[0], 3, dt), np.maximum(x[1] + dt * (1.1 * x[0] - np.sqrt(x[1])) / 400, 0)


@pytest.mark.slow
def test_a_tank_whose_range_only_seems_out_of_reach_is_surveyed():
    """Near the bottom its outflow grows so fast with the level that no pump would seem to do."""
    ranges = {"working_range": Span(0.2, 1.0), "y_limits": Span(-0.1, 1.4)}
    survey = OfflineSurvey(replace(LINEAR, physics=draining, x0=(0.0, 0.0), noise=0.001, **ranges))
    survey.learn(until=lambda stage: survey.true[-1] > 0.35)
    assert any(stage.progress.shortfall for _, stage in survey.stages)


@pytest.mark.slow
def test_a_kept_output_whose_sensor_reads_only_noise_gets_no_gain():
    rng = np.random.default_rng(0)
    survey = OfflineSurvey(RIGS["drive"], sensor=lambda k, y: np.r_[y[0], rng.normal(0, 0.04)])
    with pytest.raises(Unanswered, match="y2 is free"):
        survey.learn()
    assert np.abs(survey.true)[:, 1].max() < 9
