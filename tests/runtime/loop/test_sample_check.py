import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.runtime.loop.sample_check import SampleCheck
from tests.core.test_tick import limits


def verdicts(readings, bad_samples=2, u=lambda k: 0.0, lagless=()):
    """A letter for each reading, as the loop treats it: good, bridged or a fault."""
    check, letters = SampleCheck(limits(1, 1, u=1, y=100), bad_samples), ""
    for k, y in enumerate(map(float, readings)):
        values, bridged, fault = check.usual([u(k)], [y]), False, None
        if values is None:
            values, bridged, fault = check.judge([u(k)], [y], None, armed=True, lagless=lagless)
        if bridged:
            assert abs(values[1]) <= 100
            check.miss()
        elif not fault:
            check.accept(values, modelled=False)
        letters += "F" if fault else "b" if bridged else "."
    return letters


NOISE = 0.1 * np.random.default_rng(0).normal(size=100)


@pytest.mark.parametrize(
    ("readings", "expected"),
    [
        ([math.nan, 0, -127, 85, 0], "b.bb."),
        ([math.inf, 101, 85], "bbF"),
        ([85, 85, 85], "bbF"),
        ([5, 5, 5, 5], "bb.."),
        ([-30, -45, -52, -55], "bb.."),
    ],
    ids=["glitches", "any three in a row", "stuck far away", "a small lasting step", "a large real load"],
)
def test_bad_readings_are_bridged_and_real_moves_believed(readings, expected):
    assert verdicts([*NOISE, *readings]) == "." * len(NOISE) + expected


@pytest.mark.parametrize(
    ("before", "readings", "expected", "with_a_lag"),
    [
        (NOISE, [85, 85.1, 84.9, 85], "bb..", "bbF"),
        (NOISE, [-85, -85.1, -85, -85], "bb..", "bbF"),
        (NOISE.repeat(2), [85, 85, 85, 85], "bb..", "bbF"),
        (NOISE, [85, 85, 85], "bbF", "bbF"),
        (NOISE, [85, math.nan, 85], "bbF", "bbF"),
        (NOISE, [85, -85, -85.1], "bbF", "bbF"),
        (NOISE, [101, 101.1, 101], "bbF", "bbF"),
        (NOISE, [85, 85.1, 0], "bb.", "bb."),
    ],
    ids=["a load", "one value twice", "a slow sensor", "stuck", "broken", "wild", "past a limit", "a spike"],
)
def test_a_load_may_step_an_output_that_has_no_lag(before, readings, expected, with_a_lag):
    assert verdicts([*before, *readings], lagless=(0,)) == "." * len(before) + expected
    assert verdicts([*before, *readings[:3]]) == "." * len(before) + with_a_lag


def test_without_bad_samples_only_the_limits_count():
    assert verdicts([*NOISE, 85, -85, 101], bad_samples=0)[-3:] == "..F"


def test_the_answer_to_a_new_large_input_is_no_jump():
    assert set(verdicts([*NOISE, 0, 60, 61, 61], u=lambda k: float(k >= 100))) == {"."}


@given(st.lists(st.floats()), st.integers(0, 3))
def test_no_reading_past_a_limit_is_believed_and_no_more_are_bridged_than_allowed(readings, allowed):
    letters = verdicts([*NOISE, *readings], allowed)[len(NOISE) :]
    assert "b" * (allowed + 1) not in letters
    assert all(abs(y) <= 100 for y, letter in zip(readings, letters, strict=True) if letter == ".")
