"""What is made of a record's flaws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.learning.cleaning.sensors import crosstalk
from controller.learning.record import Record
from controller.learning.survey.brief import SurveyRecord
from controller.learning.survey.readings import cleaned
from controller.model.range_model import Units

ONE = np.ones(1)
UNITS = Units(0 * ONE, ONE, 0 * ONE, 0 * ONE, ONE)


def wandering(seed, ticks=600):
    random = np.random.default_rng(seed)
    return 0.4 * np.sin(np.arange(ticks) / random.uniform(20, 60)) + 0.002 * random.standard_normal(ticks)


def clean(y):
    return cleaned(SurveyRecord(np.zeros((len(y), 1)), y[:, None]), UNITS)


@settings(max_examples=40)
@given(st.integers(0, 999), st.sets(st.integers(1, 58), max_size=8), st.sampled_from([-127, 0.5, np.nan]))
def test_wild_and_lost_readings_are_filled_in_and_not_trusted(seed, places, error):
    true, rows = wandering(seed), 10 * np.array(sorted(places), dtype=int)
    y = true.copy()
    y[rows] += error
    readings = clean(y)
    assert np.flatnonzero(~readings.trusted).tolist() == rows.tolist()
    assert readings.y[:, 0] == pytest.approx(true, abs=0.03)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 30), st.sampled_from([0.0, 0.001, 0.004]))
def test_a_slow_sensor_is_told_from_a_coarse_one(seed, interval, step):
    y = wandering(seed)
    y = np.round(y / step) * step if step else y
    assert clean(np.repeat(y[::interval], interval)).beat == interval
    coarse = clean(np.round(y / 0.05) * 0.05)
    assert coarse.beat == 1 and coarse.resolution == pytest.approx(0.05)


def on_change(threshold, heartbeat):
    """A sensor that gives a new reading only after a move, or after so many ticks."""
    shown = {"y": np.inf, "k": 0}

    def sensor(k, y):
        if np.abs(y - shown["y"]).max() >= threshold or k - shown["k"] >= heartbeat:
            shown.update(y=y, k=k)
        return shown["y"]

    return sensor


@settings(max_examples=20)
@given(st.integers(0, 999), st.floats(0.06, 0.12), st.sampled_from([40, np.inf]))
def test_stairs_are_blurred_by_a_share_of_their_height_and_a_lively_reading_is_not(
    seed, threshold, heartbeat
):
    y, sensor = wandering(seed), on_change(threshold, heartbeat)
    stairs = np.array([sensor(k, one) for k, one in enumerate(y)])
    readings = clean(stairs)
    kept = readings.trusted
    assert readings.y[kept, 0] == pytest.approx(stairs[kept], abs=1e-3)  # the probes set their bands by it
    assert (readings.course - readings.y).std() == pytest.approx(threshold / 3, rel=0.25)
    assert clean(y).course[:, 0] == pytest.approx(y - y[0], abs=1e-3)


def under_feedback(seed, pickup, delay=0):
    """Each input answers the reading of the row before."""
    random, x, rows = np.random.default_rng(seed), 0.0, [(0.0, 0.0)] * (delay + 1)
    for push in 0.2 * np.sign(random.standard_normal(100)).repeat(3):
        u = push - 0.5 * rows[-1][1]
        rows.append((u, x + pickup * u + 0.001 * random.standard_normal()))
        x += 0.05 * (rows[-1 - delay][0] - x)
    return np.array(rows[delay + 1 :]).T


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([-0.3, -0.03, 0.0, 0.1, 1.0]), st.sampled_from([0, 3]))
def test_crosstalk_is_moved_a_row_later_in_a_live_record_only(seed, pickup, delay):
    u, y = under_feedback(seed, pickup, delay)
    expected = y - pickup * np.diff(u, prepend=u[0])
    y[150] = 127.0
    record = SurveyRecord(u[:, None], y[:, None])
    live = cleaned(record, UNITS, live=True)
    assert np.flatnonzero(~live.trusted).tolist() == [150]
    assert live.y[live.trusted, 0] == pytest.approx(expected[live.trusted], abs=0.003)
    recorded = cleaned(record, UNITS)
    assert recorded.y[recorded.trusted, 0] == pytest.approx(y[recorded.trusted], abs=0.001)


@pytest.mark.parametrize("delay", [0, 12, 40])
def test_feedback_around_a_dead_time_is_no_crosstalk(delay):
    u, y = under_feedback(0, 0.0, delay)
    assert not crosstalk(Record(u[:, None], y[:, None])).any()
