from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from controller.learning.auto import Judge, describe, learn
from controller.learning.cleaning import clean
from controller.learning.record import Record
from tests.learning.auto.rigs import PLANTS, awkward_trial, named_rig
from tests.learning.auto.test_learner import distance_from_lqr, with_losses

pytestmark = pytest.mark.filterwarnings("error")


def spiked(record, rows, size):
    y = record.y.copy()
    for number, row in enumerate(rows):
        output = number % y.shape[1]
        y[row, output] += (-1) ** number * size * record.y[:, output].std()
    return replace(record, y=y)


@pytest.mark.parametrize("size", [2, pytest.param(100, marks=pytest.mark.slow), 1e30])
@pytest.mark.parametrize("name", ["lag", "oven", "resonance", "levitator", "two_heaters"])
def test_spikes_are_counted_and_cost_nothing(name, size):
    rig, rows = named_rig(name), [3, *range(90, 1400, 130), 700, 701, 1499]
    gain = learn(spiked(rig.record(1500, seed=3), rows, size), rig.Qy, rig.R)
    assert (gain.grade, gain.evidence["spikes"]) == ("firm", len(rows))
    assert rig.cost_ratio(gain) < 1.02
    assert f"Spikes: {len(rows)} wild reading(s) were set aside." in describe(gain)


def test_a_thermometer_that_starts_at_85_and_drops_to_minus_127():
    sound = with_losses(named_rig("oven").record(1000), 0.01)
    y = sound.y + 20
    y[[0, 400, 401, sound.breaks[3] + 1]] = [[85], [-127], [-127], [-127]]
    cleaned = clean(replace(sound, y=y))
    assert cleaned.spikes == 4
    assert cleaned.record.y == pytest.approx(sound.y + 20, abs=0.3 * sound.y.std())


def test_noise_free_data_are_exact_again():
    rig = named_rig("belt_drive")
    gain = learn(spiked(rig.clean().record(300), [50, 120, 200], 1), rig.Qy, rig.R)
    assert gain.evidence["spikes"] == 3
    assert distance_from_lqr(rig, gain) < 1e-7


def test_an_operators_gain_is_judged_without_the_spikes():
    rig = named_rig("resonance")
    judge = Judge(spiked(rig.record(1000), [200, 500, 800], 1000))
    assert judge.assess(rig.optimal_gain()).grade == "firm"


def _clean_records():
    for name in PLANTS:
        rig = named_rig(name)
        noisy, exact = rig.record(600), rig.clean().record(300)
        yield from (noisy, exact, with_losses(noisy, 0.03), named_rig(name, disturbance=3).record(600))
        yield replace(exact, y=np.char.mod("%.3g", exact.y).astype(float))
        yield replace(noisy, y=np.round(noisy.y / (3 * noisy.y.std(axis=0))))
    yield from (awkward_trial(seed)[1] for seed in range(10))


def test_a_clean_record_is_left_as_it_is():
    for record in _clean_records():
        assert np.array_equal(clean(record).record.y, record.y)


@pytest.mark.parametrize("name", ["lag", "inverse_response", "belt_drive", "column"])
def test_kicks_and_load_steps_are_not_spikes(name):
    rig, rng = named_rig(name), np.random.default_rng(4)
    u = rng.standard_normal((1500, rig.B.shape[1]))
    kicks = (rng.random(u.shape) < 0.005) * rng.normal(0, 20, u.shape)
    for load in (kicks, np.cumsum(kicks, axis=0) / 4):
        assert clean(Record(u, rig.record(1500, excitation=u + load).y)).spikes == 0


@pytest.mark.parametrize("delay", [0, 1, 2])
@pytest.mark.parametrize("pole", [0, 0.3, -0.5])
def test_a_fast_plant_is_not_spiky_from_cold_or_under_pulses(pole, delay):
    rng = np.random.default_rng(0)
    for u in (30 + rng.choice([-1.0, 1.0], (500, 1)), 10.0 * (rng.random((500, 1)) < 0.02)):
        y = lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], u, axis=0) + rng.normal(0, 0.02, u.shape)
        assert clean(Record(u, y)).spikes == 0


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 120), st.sampled_from([0, 0.05, 0.6]))
def test_any_record_can_be_cleaned(seed, rows, loss):
    rng = np.random.default_rng(seed)
    noise, time = rng.standard_normal(rows), np.arange(rows)
    shapes = np.array([noise, 0 * time, time, time == rows // 2, noise[time // 5], rng.standard_cauchy(rows)])
    u, y = (shapes[rng.integers(len(shapes), size=2)].T * 10.0 ** rng.choice([0, 0, 200, -200]) for _ in "uy")
    cleaned = clean(Record(u, y, tuple(np.flatnonzero(rng.random(rows) < loss)[1:].tolist())))
    assert np.isfinite(cleaned.record.y).all() and np.array_equal(cleaned.record.y != y, cleaned.wild)
