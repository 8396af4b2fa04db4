from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.design.levels.tuning import Goal
from controller.learning.auto.per_output import per_output
from controller.learning.survey.conclusion import retuned
from controller.model.change import Change, answer, changed, transfer
from controller.model.gain_file import gain_from_dict, gain_to_dict
from protocol.errors import BadInput
from tests.design.regulated import lqg, random_plant
from tests.support.learned import surveyed

pytestmark = pytest.mark.slow


def lags_alone(plant):
    return control.ss(plant.A, plant.B, plant.C, 0, True)


@given(st.floats(0.28, 6), st.floats(0.17, 3.6), st.floats(0.25, 1), st.integers(-2, 9))
def test_each_number_does_what_its_name_says(pace, lag, holding, delay):
    plant, change = surveyed("hotend").plant, Change(pace, lag, holding, delay)
    new = changed(plant, np.array([change]))
    before, after = lags_alone(plant), lags_alone(new)
    lags = [np.sort(-1 / np.log(np.sort(one.poles().real)[:-1])) for one in (before, after)]
    assert lags[1] == pytest.approx(np.sort(lags[0] * np.r_[np.ones(len(lags[0]) - 1), lag]), rel=1e-4)
    assert abs(after(1 + 1e-7) / before(1 + 1e-7)) == pytest.approx(pace, rel=1e-3)
    z, (a, b) = np.exp(0.1j), transfer(plant, 0)
    assert abs(after(z) / before(z)) == pytest.approx(answer(a, change, 0.1))
    assert np.polyval(b[0][::-1], z - 1) / np.polyval(a[::-1], z - 1) == pytest.approx(before(z))
    assert new.delay == max(plant.delay + delay, 0)
    y = plant.tables.centre
    assert new.tables.holding_at(y) == pytest.approx(holding * plant.tables.holding_at(y))


@pytest.mark.parametrize("seed", range(4))
def test_one_output_of_a_linear_plant_changes_and_the_other_stays(seed):
    plant = lqg(truth := random_plant(np.random.default_rng(seed), 2, 2)).plant
    plant = per_output(plant, [truth])
    new = lags_alone(changed(plant, np.array([Change(2.0, 0.5, 0.8), Change()])))
    before, z = lags_alone(plant), np.exp(0.1j)
    assert new(z)[1] == pytest.approx(before(z)[1]) and new(1)[0] == pytest.approx(before(1)[0] / 0.8)


def test_a_change_keeps_the_surveys_doubt_and_adds_its_own():
    plant, own = surveyed("hotend").plant, np.array([[0.1, 0, 0, 0]])
    new = changed(plant, np.array([Change(2.0)]), own)
    B = slice(plant.A.size, plant.A.size + plant.B.size)
    assert new.doubt[:-1, B] == pytest.approx(2 * plant.doubt[:, B], rel=1e-6, abs=1e-15)
    assert new.doubt[-1, B] == pytest.approx(0.1 * new.B.ravel(), rel=0.01)


@pytest.fixture(scope="module")
def content():
    gain, change = surveyed("hotend"), np.array([Change(2.0, 0.5, 0.8, 1)])
    plant = changed(gain.plant, change, np.zeros((1, 4)))
    return gain_to_dict(retuned(replace(gain, plant=plant, surveyed=gain.plant, change=change), Goal(0.5)))


def test_a_gain_file_keeps_the_survey_the_change_and_the_speed(content):
    gain = gain_from_dict(content)
    assert gain.speed == 0.5 and np.allclose(changed(gain.surveyed, gain.change).B, gain.plant.B)
    assert gain_to_dict(gain) == content


@pytest.mark.parametrize(
    ("edit", "named"),
    [
        ({"change": [[0, 1, 1, 0]]}, "Undo the edit"),
        ({"change": [[1, 1, 1, 1e9]]}, "Undo the edit"),
        ({"change": [1, 1]}, "change must be a matrix"),
        ({"surveyed": None}, "surveyed must be a map"),
        ({"speed": -1}, "speed must be above 0"),
        ({"Qy": 1}, "R must"),
    ],
)
def test_a_damaged_one_is_refused(content, edit, named):
    with pytest.raises(BadInput, match=named):
        gain_from_dict(content | edit)
