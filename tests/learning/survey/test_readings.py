"""What is made of a record's flaws."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
