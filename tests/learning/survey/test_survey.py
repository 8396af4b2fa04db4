"""Whole surveys of simulated rigs, with the truth taken from their physics."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.design.levels.tuning import Goal
from controller.learning.auto.summary import describe
from controller.learning.survey import level as one_level
from controller.learning.survey import stages
from controller.learning.survey.brief import SurveyRecord
from controller.learning.survey.conclusion import retuned
from controller.learning.survey.estimate import Detail, estimate
from controller.learning.survey.readings import cleaned
from controller.model.range_model import LoadTerm, Term
from protocol.errors import Refusal
from sim_plant.rigs import RIGS, SimRig, Span, StartPid
from sim_plant.rigs.parts import follow, reads
from tests.support.offline_survey import OfflineSurvey


def two_lags(gain, x0=20.0):
    return lambda x, u, load, dt: (follow(x[0], x0 + gain * u[0], 40, dt), follow(x[1], x[0], 6, dt))


LINEAR = SimRig(
    name="linear",
    summary="",
    physics=two_lags(80),
    sensors=reads(1),
    x0=(20.0, 20.0),
    period=1.0,
    u_limits=Span(0.0, 1.0),
    y_limits=Span(-90.0, 90.0),
    working_range=Span(35.0, 65.0),
    dwell=200,
    noise=0.03,
)


def filling(x, u, load, dt):
    return follow(x[0], u[0], 5, dt), x[1] + dt * (3 * x[0] - 0.2 * (x[1] > 20))


def assert_holds_its_range(survey):
    rig = survey.rig
    for share in (0.95, 0.05, 0.15):
        survey.go_to([goal := rig.working_range.at(share)])
        survey.run(3 * rig.dwell)
        assert np.mean(survey.true[-50:]) == pytest.approx(goal, abs=0.01 * rig.working_range.width)
    assert rig.y_limits.low < np.min(survey.true) and np.max(survey.true) < rig.y_limits.high


def test_a_linear_plant_gets_one_linear_gain_of_its_own_order():
    survey = OfflineSurvey(LINEAR)
    gain = survey.learn()
    assert gain.schedule is None and gain.evidence["curves"] == [] and gain.evidence["order"] == 2
    assert gain.u0 == pytest.approx((gain.y0 - 20) / 80, rel=0.01)
    assert gain.evidence["period_advice"] is None
    assert "The plant is linear" in (words := " ".join(describe(gain))) and "Sensitivity peak" in words
    assert_holds_its_range(survey)

    again = retuned(gain, Goal())
    assert np.allclose(again.K, gain.K) and again.evidence["samples"] == gain.evidence["samples"]


@pytest.mark.slow
def test_the_static_curve_and_the_dead_band_are_the_tanks_own():
    gain = OfflineSurvey(RIGS["cone_tank"], seed=11).learn()
    for level in (0.12, 0.25, 0.4, 0.58):
        pump = 0.2 + 0.8 * 3.2e-4 * np.sqrt(level) / 4e-4
        assert gain.plant.rest(np.array([level]))[1] == pytest.approx(pump, abs=0.02)
    assert gain.plant.breakaway == pytest.approx(0.2, abs=0.07)


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"physics": two_lags(-80), "working_range": Span(-30.0, 5.0)}, id="reverse acting"),
        pytest.param({"delay": 25}, id="long dead time"),
        pytest.param({"physics": filling, "x0": (0.0, 20.0)}, id="integrating"),
        pytest.param({"start_pid": StartPid(0.0, 60.0, 0.2, 0.003, 0.0)}, id="a PID that starts saturated"),
    ],
)
@pytest.mark.slow
def test_other_kinds_of_plant_are_learned_inside_their_limits(changes):
    survey = OfflineSurvey(replace(LINEAR, **changes))
    survey.learn()
    assert_holds_its_range(survey)


@pytest.mark.slow
def test_spikes_and_gaps_leave_the_model_as_it_was():
    def spoiled(k, y):
        return y + {0: 25.0, 1: -40.0}.get(k // 61 % 2) if k % 61 == 60 and k > 300 else y

    clean = OfflineSurvey(LINEAR)
    expected = clean.learn()
    u, y = np.array(clean.u), np.array([spoiled(k, row) for k, row in enumerate(clean.y)])
    y[333::97] = np.nan
    gain = stages.finish_early(stages.SurveyRecord(u, y), clean.brief, clean.stages[-1][1].progress)
    assert gain.evidence["spikes"] >= (len(y) - 300) // 61
    assert gain.evidence["order"] == 2 and gain.schedule is None
    assert gain.u0 == pytest.approx(expected.u0, rel=0.01)
    assert gain.plant.innovation == pytest.approx(expected.plant.innovation, rel=0.2)


@pytest.mark.slow
def test_a_sensor_that_reads_every_twentieth_tick_is_recognised():
    held = {}
    survey = OfflineSurvey(LINEAR, sensor=lambda k, y: held.setdefault(k // 20, y))
    assert survey.learn().plant.longest_hold == [19]
    assert_holds_its_range(survey)


@pytest.mark.slow
def test_the_weather_is_a_disturbance_and_not_a_mode():
    survey = OfflineSurvey(RIGS["room"], seed=11)
    assert survey.learn().evidence["order"] == 2
    assert len(survey.u) < 10 * survey.rig.dwell
    for _, stage in survey.stages:  # a warmer room never takes less heat, by any model on the way
        if stage.gain and stage.gain.schedule:
            assert len(set(np.sign(np.diff(stage.gain.schedule.tables.holding[:, 0])))) == 1


@pytest.mark.slow
def test_a_model_of_the_wrong_sign_is_stopped_by_its_band(monkeypatch):
    def backwards(readings, *rest):
        return estimate(readings._replace(u=0.8 - readings.u), *rest)

    estimate, survey = one_level.estimate, OfflineSurvey(replace(LINEAR, y_limits=Span(0.0, 80.0)))
    monkeypatch.setattr(one_level, "estimate", backwards)
    monkeypatch.setattr(stages, "MOST_TRIPS", 1)
    with pytest.raises(Refusal, match=r"left its band|hardly got into"):
        survey.learn()
    assert np.max(survey.true) < 70


@pytest.mark.parametrize(("period", "words"), [(0.04, "too short"), (25.0, "too long")])
@pytest.mark.slow
def test_a_period_that_is_far_off_is_named_with_a_better_one(period, words):
    survey = OfflineSurvey(LINEAR.at_period(period))
    with suppress(TimeoutError):
        survey.learn(most_ticks=2000)
    advice = next(stage.advice for _, stage in survey.stages if stage.advice)
    assert words in advice
    assert 0.2 < float(advice.rpartition("period = ")[2].rstrip(".")) < 3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_load_that_has_only_just_changed_is_given_no_effect(seed):
    """The load is idle, so the right effect is none. A whole input's is 1."""
    survey = OfflineSurvey(RIGS["hotend"], seed)
    with suppress(TimeoutError):
        survey.learn(most_ticks=300)
    rows, units = next(began for began, stage in survey.stages if stage.gain), survey.brief.units
    for ticks in (1, 2, 3, 5, 12, 30):
        load = (np.arange(rows) >= rows - ticks)[:, None].astype(float)
        u, y, loads = np.array(survey.u[:rows]), np.array(survey.y[:rows]), (load - load.mean()) / load.std()
        readings = cleaned(SurveyRecord(u, y), units)._replace(loads=loads)
        seen = np.array([readings.y.min(axis=0), readings.y.max(axis=0)])
        curves = estimate(readings, units, (0,), seen, 0.3, Detail()).model.curves
        assert np.abs(curves.load_terms[..., : LoadTerm.PACE]).max() / load.std() < 0.1


def test_a_fit_that_starts_from_a_wrong_one_ends_where_a_fresh_one_does():
    """The last fit saw another plant: of first order, with a long dead time and a dead band."""
    random = np.random.default_rng(0)
    u = random.uniform(0, 1, 60).repeat(25)

    def fitted(y, last=None):
        record = SurveyRecord(u[:, None], 35 + 30 * (y + random.normal(0, 0.001, len(y)))[:, None])
        units, zone = OfflineSurvey(LINEAR).brief.units, np.array([[-0.5], [0.5]])
        return estimate(cleaned(record, units), units, (0,), zone, 0.3, Detail(last=last)).fit

    wrong = fitted(lfilter([0] * 21 + [0.1], [1, -0.9], np.maximum(u - 0.3, 0)))
    assert (wrong.order, wrong.delay) == (1, 20) and wrong.curves.terms[0, Term.DEAD_BAND] > 0.2
    right = fitted(lfilter([0, 0, 0, 0.02], np.poly([0.9, 0.8]), u), wrong)
    assert right.order == 2 and right.delay <= 2 and not right.curves.terms[0, 1 : len(Term)].any()
    assert right.curves.slopes == pytest.approx(1, abs=0.01)
