from dataclasses import replace

import numpy as np
import pytest

from controller.learning.auto import Judge, describe, learn
from controller.learning.cleaning import clean
from controller.learning.record import Record
from controller.model.gain import constant_gain
from protocol.errors import NeedMoreData
from tests.learning.auto.held import SLOW_RIGS, HeldRig
from tests.learning.auto.rigs import PLANTS, awkward_trial, named_rig
from tests.learning.auto.test_learner import with_losses

pytestmark = pytest.mark.filterwarnings("error")


def learned(held, record, **options):
    return learn(record, held.rig.Qy, held.rig.R, **options)


def test_the_yardstick_agrees_with_the_plain_one_at_every_sample():
    rig = named_rig("two_heaters")
    best = rig.optimal_gain()
    assert HeldRig(rig, 1).optimal_cost() == pytest.approx(rig.cost(best))
    assert HeldRig(rig, 5, fast=2).cost(best) == pytest.approx(rig.cost(best))


@pytest.mark.parametrize(("interval", "allowed"), [(2, 1.1), (7, 1.2), (30, 1.35)])
@pytest.mark.parametrize(("name", "order"), [("room", 1), ("heater", 2), ("swing", 2)])
@pytest.mark.slow
def test_a_held_reading_gives_the_true_order_and_a_good_gain(name, order, interval, allowed):
    held = HeldRig(SLOW_RIGS[name], interval)
    gain = learned(held, held.record(max(2000, 200 * interval)))
    assert (gain.grade, gain.evidence["order"]) == ("firm", order)
    assert held.cost_ratio(gain) < allowed
    assert f"Slow sensor: output 1 gives a new reading every {interval} samples." in describe(gain)


def test_the_predicted_costs_are_those_of_the_held_loop():
    held, idle = HeldRig(SLOW_RIGS["swing"], 10), constant_gain(np.zeros(1), 1)
    gain = learned(held, held.record(8000), experiment_controller=idle)
    noise = np.diag(held.rig.Qy) @ held.rig.noise**2
    assert gain.evidence["cost"] == pytest.approx(held.cost(gain) + noise, rel=0.2)
    assert gain.evidence["cost_before"] == pytest.approx(held.cost(idle) + noise, rel=0.2)


def test_spikes_gaps_and_rounding_behind_a_slow_sensor():
    held = HeldRig(SLOW_RIGS["heater"], 10)
    record = held.record(3000)
    step = 2 * held.rig.noise
    y, changes = np.round(record.y / step) * step, np.flatnonzero(np.diff(record.y[:, 0])) + 1
    y[changes[50] : changes[51]], y[changes[150] + 4] = 85, -127
    gain = learned(held, with_losses(replace(record, y=y), 0.002))
    assert (gain.grade, gain.evidence["spikes"], gain.evidence["reading_interval"]) == ("firm", 2, [10])
    assert held.cost_ratio(gain) < 1.2


def test_a_sensor_with_a_clock_of_its_own():
    held = HeldRig(SLOW_RIGS["heater"], 10)
    gain = learned(held, held.record(3000, clock=9.7))
    assert (gain.grade, gain.evidence["reading_interval"]) == ("firm", [10])
    assert held.cost_ratio(gain) < 1.2


def test_noise_free_readings_still_give_feedback():
    held = HeldRig(SLOW_RIGS["room"], 10)
    gain = learned(held, replace(held, rig=held.rig.clean()).record(2000))
    assert (gain.grade, gain.evidence["order"]) == ("firm", 1)
    assert held.cost_ratio(gain) < 1.5


@pytest.mark.slow
def test_a_fast_sensor_beside_a_slow_one_is_put_to_use():
    held = HeldRig(SLOW_RIGS["two_rooms"], 10, fast=1)
    record = held.record(2000)
    record.y[503, 0] = 1e6
    gain = learned(held, record)
    assert (gain.grade, gain.evidence["spikes"], gain.evidence["reading_interval"]) == ("firm", 1, [1, 10])
    assert held.cost(gain) < HeldRig(held.rig, 10).optimal_cost()


@pytest.mark.slow
def test_a_gain_that_needs_the_fast_sensor_is_provisional():
    held = HeldRig(named_rig("runaway_reactor"), 10, fast=1)
    gain = learned(held, held.record(3000))
    assert gain.grade == "provisional"
    assert "slowest sensor" in gain.evidence["advice"]
    assert held.cost(gain) < held.cost(held.rig.start)


def test_a_missed_mode_that_rings_between_the_readings_keeps_the_gain_provisional():
    held = HeldRig(awkward_trial(20)[0], 4)
    gain = learned(held, held.record(2000, seed=20))
    assert held.cost(gain) == np.inf
    assert gain.grade == "provisional"
    assert "between its sensor's readings" in gain.evidence["advice"]


def test_an_operators_gain_is_judged_on_the_held_loop():
    held = HeldRig(SLOW_RIGS["swing"], 20)
    record, hasty = held.record(4000), held.rig.optimal_gain()
    assert held.cost(hasty) == np.inf
    assert Judge(record).assess(hasty).grade == "refused"
    assert Judge(record).assess(learned(held, record)).grade == "firm"


def test_too_few_readings_are_counted_in_the_refusal():
    with pytest.raises(NeedMoreData, match="only every 30 samples, which leaves 10 rows"):
        learn(HeldRig(SLOW_RIGS["heater"], 30).record(300))


@pytest.mark.parametrize("name", PLANTS)
def test_a_coarse_sensor_is_not_a_slow_one(name):
    record = named_rig(name).record(1000, colour=0.95)
    for steps in (1, 5):
        assert clean(replace(record, y=np.round(steps * record.y / record.y.std(axis=0)))).interval == 1


def test_a_plant_that_follows_held_inputs_at_once_is_not_slow():
    u = np.random.default_rng(0).standard_normal((100, 1)).repeat(8, axis=0)
    assert clean(Record(u, 2 * np.roll(u, 1, axis=0))).interval == 1
