"""Surveys of rigs that are not one input for each output. Each is judged by the simulated rig itself."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from controller.design.levels.tuning import Goal
from controller.learning.record import Record
from controller.learning.survey.history import chained, has_one_way_spares, surveyed
from controller.model.gain_file import gain_from_dict, gain_to_dict
from protocol.errors import Refusal, Unanswered
from sim_plant.rigs import Simulation, Span, StartPid
from sim_plant.rigs.parts import follow, reads
from sim_plant.rigs.rig import sim_rig
from tests.support.offline_survey import OfflineSurvey, limits_of
from tests.support.shapes import ANYWHERE, LOOPS, SHAPES

pytestmark = pytest.mark.slow


@sim_rig(
    summary="two zones, each with a heater, under one cooler, and beside a door whose opening is measured",
    sensors=reads(3, 4, 5),
    x0=(0.0, 0.0, 0.0, 12.4, -0.4, 0.0, 0.0),
    period=4.0,
    channels=3,
    roles=("held", "held", "disturbance"),
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-30.0, 90.0),
    working_range=Span.each((5.0, 45.0), (10.0, 30.0)),
    dwell=250,
    noise=(0.03, 0.03, 0.0),
)
def zones(x, u, load, dt):
    left, right, cold, near, far, door, time = x
    passed = 1.5 * (near - far)
    return (
        follow(left, 200 * u[0], 15.0, dt),
        follow(right, 200 * u[1], 20.0, dt),
        follow(cold, 120 * u[2], 30.0, dt),
        near + (left - 0.8 * cold - 2 * (near - 22) - passed - 15 * door) / 800 * dt,
        far + (right - 0.4 * cold - 2 * (far + 10) + passed) / 700 * dt,
        1.0 * (time % 900 > 550),
        time + dt,
    )


@cache
def survey_of(name):
    """(the survey, its gain, its length)"""
    survey = OfflineSurvey((SHAPES | {"zones": zones})[name])
    return survey, survey.learn(), len(survey.u)


def excess(rig, true):
    """Of the way from a keep limit to the fault limit."""
    keep, faults = rig.bounds["keep"][:, -1:], rig.bounds["y"][:, -1:]
    return ((np.array(true)[:, -1] - keep) / (faults - keep)).max()


@pytest.mark.parametrize("name", ["chamber", "vat", "drive", "column", "crane", "cart_pole"])
def test_a_rig_of_any_shape_is_surveyed_and_then_crosses_its_range_inside_its_limits(name):
    survey, gain, length = survey_of(name)
    rig, (low, high) = survey.rig, survey.rig.bounds["setpoint"]
    assert length < 12 * rig.dwell
    assert gain.learned_range == pytest.approx(rig.bounds["setpoint"])
    assert gain_to_dict(gain_from_dict(gain_to_dict(gain))) == gain_to_dict(gain)
    for share, survey.plant.load in (0.95, False), (0.1, False), (0.5, True):
        survey.go_to(goal := low + share * (high - low))
        survey.run(2 * rig.dwell)
        assert np.mean(survey.true[-20:], axis=0)[rig.held] == pytest.approx(
            goal, abs=0.003 * (high - low).max()
        )
    if rig.keep:
        assert excess(rig, survey.true[:length]) <= 0 and excess(rig, survey.true) < 0.2
    if name == "chamber":
        u = np.array(survey.u[length + 1 :])
        assert u.min(axis=1).max() < 1e-9 and (u.max(axis=0) == 1).all()


def test_each_path_of_the_column_has_its_published_dead_time_and_step_response():
    plant = survey_of("column")[1].plant
    assert plant.delay == pytest.approx(np.array([[2, 6], [14, 6]]), abs=1)
    A, B, C = plant.at(plant.tables.centre)
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21.0], [10.9, 14.4]])
    published = gains * (1 - np.exp(-(15 - np.array([[1, 3], [7, 3]])) / lags))  # 15 minutes after a step
    assert sum(C @ np.linalg.matrix_power(A, k) @ B for k in range(30)) == pytest.approx(published, rel=0.1)


def test_the_model_knows_where_a_free_output_rests():
    # The jacket passes on what the milk loses: 150 W/K against 25 W/K to a room at 20 °C.
    milk = np.array([[45.0], [70.0]])
    assert survey_of("vat")[1].plant.rest(milk)[2][:, 1:] == pytest.approx(milk + (milk - 20) / 6, abs=0.5)


def test_a_spinning_motor_is_not_cut_when_a_level_trips():
    levels = [
        (stage.gain.setpoint[0], stage.script) for _, stage in survey_of("drive")[0].stages if stage.gain
    ]
    # At 0 V it draws 0.05 A for each rad/s, and may draw 6.
    assert not any(script.gives_way for speed, script in levels if speed > 160)
    assert levels[0][1].gives_way


@pytest.mark.parametrize("dead", [False, True])
def test_a_push_that_a_kept_output_caps_is_answered_by_a_live_sensor_alone(dead):
    """The start gain all but cancels the push, so the speed hardly stands out of its noise."""
    rig, noise = SHAPES["drive"], np.random.default_rng(0).normal(340.0, 0.3, 2000)
    rig = replace(rig, x0=(0.7, 340.0), start_pid=StartPid(17.7, 340.0, [0.9, 0.0], 0.0, 0.0))
    survey = OfflineSurvey(rig, sensor=lambda k, y: np.array([noise[k] if dead else y[0], y[1]]))
    with pytest.raises(Unanswered, match="showed no answer") if dead else nullcontext():
        survey.learn(until=lambda stage: stage.progress.stage == "pulse")
    assert any(stage.progress.cap < np.inf for _, stage in survey.stages)


def test_a_cooler_that_two_zones_share_leaves_neither_an_error_and_the_door_is_fed_forward():
    survey, gain, _ = survey_of("zones")
    assert gain.evidence["unused_loads"] == {}
    for goal, cools in ([7.0, 12.0], True), ([40.0, 28.0], False):
        survey.go_to(goal)
        survey.run(3 * zones.dwell)
        assert np.median(survey.true[-225:], axis=0)[:2] == pytest.approx(goal, abs=0.05)
        assert (np.median(survey.u[-225:], axis=0)[2] > 0.05) == cools


def test_a_survey_backs_off_from_a_monitored_output_and_learns_the_rest():
    rig = replace(SHAPES["vat"], roles=("held", "monitor"), keep=Span.each(ANYWHERE, (5.0, 72.0)))
    survey = OfflineSurvey(rig)
    low, high = survey.learn().learned_range[:, 0]
    assert np.array(survey.true)[:, 1].max() < 72.0
    assert low == 45.0 and 54.0 < high < 20 + 52 * 6 / 7
    assert "backed off" in survey.stages[-1][1].advice


def test_a_range_whose_top_the_jacket_s_limit_forbids_is_learned_as_far_as_it_allows():
    survey = OfflineSurvey(replace(SHAPES["vat"], keep=Span.each(ANYWHERE, (5.0, 72.0))))
    low, high = survey.learn().learned_range[:, 0]
    assert np.array(survey.true)[:, 1].max() < 72.5
    assert low == 45.0 and 61.0 < high < 20 + 52.5 * 6 / 7


def test_a_survey_waits_for_a_hot_jacket_to_cool_and_begins_as_high_as_that_allows():
    keep = Span.each(ANYWHERE, (5.0, 72.0))
    survey = OfflineSurvey(replace(SHAPES["vat"], x0=(0.0, 78.0, 78.0, 78.0), keep=keep))
    assert survey.learn().learned_range[0] == 45.0
    heating = np.flatnonzero(np.ravel(survey.u))[0]
    assert np.array(survey.true)[heating:, 1].max() < 72.5


def test_a_survey_heats_a_jacket_that_starts_under_its_keep_limit():
    survey = OfflineSurvey(replace(SHAPES["vat"], keep=Span.each(ANYWHERE, (30.0, 82.0))))
    assert survey.learn().learned_range[:, 0] == pytest.approx([45.0, 70.0])


def test_a_survey_does_not_heat_a_jacket_that_rests_beyond_its_limit():
    survey = OfflineSurvey(replace(SHAPES["vat"], keep=Span.each(ANYWHERE, (5.0, 18.0))))
    with pytest.raises(Refusal, match=r"y2 rests beyond regulation\.keep_max"):
        survey.learn()
    assert np.array(survey.true)[:, 1].max() < 21.5


def test_a_survey_stays_under_a_held_output_s_keep_limit_at_the_top_of_its_range():
    rig = LOOPS["hotend"]
    top = rig.working_range.high
    survey = OfflineSurvey(replace(rig, keep=Span(-np.inf, top + 1.0)))
    assert survey.learn().learned_range[1] == pytest.approx(top)
    assert np.max(survey.true) < top + 1.0


@pytest.mark.parametrize(("noise", "wander"), [(0.0, 0.0), (0.05, 0.0), (0.05, 0.03)])
def test_a_free_output_whose_sensor_is_dead_ends_the_survey_before_the_first_level(noise, wander):
    draws = np.random.default_rng(0).standard_normal((2, 2000))
    dead = 20.0 + noise * draws[0] + wander * draws[1].cumsum()
    survey = OfflineSurvey(SHAPES["vat"], sensor=lambda k, y: np.array([y[0], dead[k]]))
    with pytest.raises(Unanswered, match="y2 is free"):
        survey.learn()
    assert not any(stage.gain for _, stage in survey.stages)
    assert np.array(survey.true)[:, 1].max() < 82.0


def test_a_cooler_with_no_power_is_named_before_the_first_level():
    rig = SHAPES["chamber"]
    survey = OfflineSurvey(replace(rig, physics=lambda x, u, *rest: rig.physics(x, u * [1, 0], *rest)))
    with pytest.raises(Unanswered, match="u2 has shown no effect"):
        survey.learn()
    assert not any(stage.gain for _, stage in survey.stages)


def test_a_recording_of_a_kept_rig_gives_the_survey_s_gain():
    survey, _, length = survey_of("vat")
    gain = surveyed(Record(np.array(survey.u[:length]), np.array(survey.y[:length])), survey.brief, False)
    assert gain.plant.rest(np.array([62.0]))[2][1] == pytest.approx(69.0, abs=0.5)


def test_a_heater_and_a_cooler_that_are_learned_at_one_point_neither_fight_nor_stall():
    rig, rng = SHAPES["chamber"], np.random.default_rng(0)
    plant, limits = Simulation(rig), limits_of(rig)
    u = 0.3 * rng.integers(0, 2, (100, 2)).repeat(6, axis=0)
    y = np.array([(plant.read(), plant.hold(row))[0] for row in u])
    assert has_one_way_spares(limits)
    survey = OfflineSurvey(rig)
    survey.run(5)
    survey.put_in(chained(Record(u, y), Goal(limits=limits), rig.period, np.array([25.0])))
    for goal in 45.0, 8.0:
        survey.go_to([goal])
        survey.run(2 * rig.dwell)
        assert survey.true[-1] == pytest.approx(goal, abs=0.1)
    assert np.min(survey.u, axis=1).max() < 1e-9
