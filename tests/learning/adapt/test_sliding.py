"""A sensor that slides out, against a load that makes the input creep up in the same way."""

from dataclasses import replace

import numpy as np
import pytest

from controller.learning.adapt import pulse
from controller.runtime.supervisor.modes import adaptation
from sim_plant.rigs import Span
from tests.learning.adapt.test_following import RIGS, change_inertia, loop, tour
from tests.support.adapting import Adapting
from tests.support.learned import surveyed

pytestmark = pytest.mark.slow
OUTDOORS = 6.0


def slide(rig, to, dwells):
    began, ticks = len(rig.true), dwells * rig.plant.rig.dwell
    cold = OUTDOORS if rig.plant.rig.name == "room" else rig.plant.rig.x0[-1]
    rig.sensor = lambda y: cold + (y - cold) * (1 - (1 - to) * min((len(rig.true) - began) / ticks, 1))


def creep(rig, dwells=15):
    """A load that needs 1.5 times more input in the end, or as much as there is room for."""
    holding = np.mean(rig.inputs[-rig.plant.rig.dwell :])
    for rig.plant.push in -np.linspace(0, min(1.5 * holding, 0.8 - holding), 10 * dwells):
        rig.run(0.1)


def helped(name, share):
    """By a load that gives that share of the holding input."""
    rig = loop(name)
    rig.plant.push = share * np.mean(rig.inputs[-RIGS[name].dwell :])
    rig.run(4)
    return rig


def ends_in_time(rig):
    limits = rig.plant.rig.y_limits
    assert "does not answer its input" in rig.fault
    assert np.max(rig.true) < limits.high + limits.width / 4


@pytest.mark.parametrize("name", ["boiler", "hotend", "kettle"])
@pytest.mark.parametrize("dwells", [5, 15])
def test_a_sliding_sensor_is_a_fault(name, dwells):
    rig = loop(name, dwells=4)
    slide(rig, 0.3, dwells)
    rig.run(dwells + 5)
    ends_in_time(rig)


@pytest.mark.parametrize("name", ["boiler", "hotend"])
def test_it_is_not_learned_as_a_weaker_plant_while_the_setpoint_moves(name):
    rig = loop(name, dwells=4)
    slide(rig, 0.3, 15)
    for k in range(20):
        rig.go_to(0.45 + 0.1 * (k % 2))
    ends_in_time(rig)
    assert not rig.adaptation.updates


def test_it_is_found_after_a_heavier_batch_has_been_learned():
    rig = loop("boiler")
    change_inertia(rig, 2.5)
    tour(rig, 2)
    assert rig.adaptation.updates == 1
    slide(rig, 0.3, 15)
    rig.run(25)
    ends_in_time(rig)


def test_one_that_leaves_the_output_inside_its_limit_is_a_finding_until_it_is_mended():
    rig = loop("kettle")
    rig.go_to(0.1, 2)
    slide(rig, 0.65, 4)
    rig.run(6)
    for share in (0.2, 0.1, 0.2):
        rig.go_to(share, 1.5)
    assert rig.fault is None and not rig.adaptation.updates
    assert "loose sensor" in rig.adaptation.changed
    slide(rig, 1.0, 1)
    rig.run(4)
    assert rig.fault is None and rig.adaptation.changed is None and not rig.adaptation.updates


@pytest.mark.parametrize("name", ["boiler", "hotend"])
def test_a_creeping_load_is_tested_by_few_small_pulses(name):
    rig = loop(name, dwells=4)
    began = len(rig.true)
    creep(rig)
    rig.run(3)
    pulses = rig.pulses
    rig.run(20)
    assert rig.fault is None and rig.adaptation.changed is None
    assert 1 <= pulses <= 8 and rig.pulses - pulses <= 3, "a standing load is seldom tested again"
    assert np.abs(rig.true[began:] - rig.true[began]).max() < 0.02 * RIGS[name].working_range.width


@pytest.mark.parametrize("name", ["boiler", "hotend", "kettle"])
@pytest.mark.parametrize(
    ("inertia", "dwells"), [(0.35, 15), (0.5, 15), (0.65, 15), (0.8, 15), (0.35, 5), (0.8, 5)]
)
def test_a_plant_that_has_become_quicker_unseen_does_not_hide_it(name, inertia, dwells):
    rig = loop(name)
    change_inertia(rig, inertia)
    slide(rig, 0.3, dwells)
    rig.run(20)
    ends_in_time(rig)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("inertia", [0.45, 0.55, 0.65])
def test_a_quicker_room_is_found_too_though_a_pulse_is_one_step_of_its_sensor(inertia, seed):
    rig = loop("room", seed=seed)
    change_inertia(rig, inertia)
    slide(rig, 0.3, 15)
    rig.run(30)
    assert "test pulse" in rig.fault


@pytest.mark.parametrize("seed", [3, 7])
def test_a_slide_that_pins_the_input_before_the_first_pulse_is_found(seed):
    rig = loop("room", seed=seed, dwells=2)
    change_inertia(rig, 0.45)
    slide(rig, 0.3, 5)
    rig.run(25)
    assert "does not answer its input" in rig.fault


@pytest.mark.parametrize("name", ["boiler", "hotend", "room"])
@pytest.mark.parametrize("inertia", [0.5, 0.75])
def test_a_quicker_plant_under_a_creeping_load_is_no_fault(name, inertia):
    rig = loop(name)
    change_inertia(rig, inertia)
    creep(rig)
    rig.run(10)
    assert rig.fault is None and rig.pulses


@pytest.mark.parametrize("name", ["boiler", "room", "cone_tank"])
@pytest.mark.parametrize("inertia", [1.2, 0.65])
def test_a_large_sudden_load_near_the_limit_is_no_fault_on_a_plant_that_differs_a_little(name, inertia):
    rig = loop(name, dwells=0)
    rig.go_to(0.9, 2)
    change_inertia(rig, inertia)
    holding = np.mean(rig.inputs[-RIGS[name].dwell // 2 :])
    rig.plant.push = holding - min(3.5 * holding, 0.8)
    rig.run(8)
    assert rig.fault is None and rig.adaptation.changed is None and rig.pulses


@pytest.mark.parametrize("zero", [0.0, 22.0])
def test_a_rig_that_heats_and_cools_does_not_learn_a_reading_that_shrinks_towards_any_point(zero):
    rig = loop("chamber")
    rig.sensor = lambda y: zero + (y - zero) * max(0.55, 2 - len(rig.true) / (3 * RIGS["chamber"].dwell))
    rig.run(4)
    for share in (0.7, 0.3, 0.65, 0.35, 0.6):
        rig.go_to(share, 1.5)
    assert rig.fault is None and not rig.adaptation.updates


def test_the_sensor_of_a_plant_that_is_unstable_by_itself_is_tested_too():
    rig = loop("maglev")
    rig.sensor = lambda y: y * max(0.3, 1 - 0.05 * (len(rig.true) / RIGS["maglev"].dwell - 3))
    rig.run(20)
    ends_in_time(rig)


@pytest.mark.parametrize("seed", [3, 4, 10, 19])
def test_the_scatter_of_a_coarse_sensor_is_not_taken_for_a_falling_answer(seed):
    rig = loop("room", seed=seed, dwells=4)
    creep(rig)
    rig.run(13)
    assert rig.fault is None and rig.pulses


@pytest.mark.parametrize("name", ["boiler", "hotend", "kettle"])
@pytest.mark.parametrize("moves", [0.0, 0.1])
def test_a_load_that_helps_the_input_does_not_hide_it(name, moves):
    rig = helped(name, 0.5)
    slide(rig, 0.3, 15)
    for k in range(20):
        rig.go_to(0.5 + moves * (k % 2))
    ends_in_time(rig)
    assert not rig.adaptation.updates


@pytest.mark.parametrize("name", ["boiler", "hotend", "kettle"])
def test_a_helping_load_that_goes_away_gets_no_pulse(name):
    rig = helped(name, 0.3)
    rig.plant.push = 0.0
    rig.run(8)
    assert rig.fault is None and not rig.pulses


@pytest.mark.parametrize(
    ("name", "level", "inertia", "needed"),
    [("hotend", 1, 1, 0.93), ("kettle", 1, 1, 0.97), ("hotend", 0.5, 0.6, 0.9), ("boiler", 0.5, 0.5, 0.3)],
)
def test_the_largest_pulse_is_small_with_little_input_to_spare_and_on_a_quicker_plant(
    name, level, inertia, needed, monkeypatch
):
    monkeypatch.setattr(pulse, "PULSE_NOISES", np.inf)  # as a noisy sensor asks for

    def run(response_time):
        rig = loop(name, dwells=0.1)
        rig.rig.file.limits.response_time = response_time
        rig.go_to(level, 4)
        change_inertia(rig, inertia)
        holding = np.mean(rig.inputs[-RIGS[name].dwell :])
        for rig.plant.push in np.linspace(0, holding - needed, 100):
            rig.run(0.1)
        rig.run(10)
        return rig

    tested, untested = run(None), run(np.inf)
    assert tested.pulses and not untested.pulses and tested.fault is None
    assert np.abs(np.subtract(tested.true, untested.true)).max() < 0.02 * RIGS[name].working_range.width


def test_a_pulse_acts_on_an_input_that_is_at_its_limit_and_ends_by_itself():
    rig = loop("kettle")
    rig.go_to(0.95, 0.05)
    rig.handle(adaptation.pulse, np.array([[-0.25], [-0.25]]))
    rig.run(0.02)
    assert np.ravel(rig.inputs[-7:]).tolist() == [1, 0.75, 0.75, 1, 1, 1, 1]
    assert rig.active.tick.exploration is None


@pytest.mark.parametrize("name", ["servo", "maglev", "gearmotor"])
def test_a_load_that_takes_no_model_past_a_limit_gets_no_pulse(name):
    rig = loop(name)
    rig.plant.load = 1
    rig.run(8)
    assert rig.fault is None and not rig.pulses


def test_a_load_that_has_passed_its_test_does_not_hide_a_sensor_for_ever():
    rig = loop("boiler")
    rig.plant.load = 1
    rig.run(5)
    slide(rig, 0.42, 10)
    for rig.plant.load in np.linspace(1, 0, 100):
        rig.run(0.1)
    rig.run(15)
    assert "test pulse" in rig.fault


def test_a_rig_with_no_output_limits_is_tested_a_working_range_further_on():
    rig = Adapting(replace(RIGS["boiler"], y_limits=Span(-np.inf, np.inf)), surveyed("boiler"))
    slide(rig, 0.3, 15)
    rig.run(20)
    assert "test pulse" in rig.fault and 150 < np.max(rig.true) < 175


def test_a_curved_tank_does_not_learn_its_loose_sensor_either():
    rig = loop("cone_tank")
    rig.go_to(0.2, 2)
    rig.sensor = lambda y: 0.65 * y
    for share in (0.3, 0.1, 0.3, 0.1):
        rig.go_to(share, 1.5)
    assert rig.fault is None and not rig.adaptation.updates and "loose sensor" in rig.adaptation.changed


def test_weather_that_comes_and_goes_is_not_tested_day_after_day():
    rig = loop("room", dwells=0)
    rig.go_to(0.3, 2)
    for k, dwells in enumerate(np.random.default_rng(0).uniform(0.5, 4, 40)):
        rig.plant.load = k % 2
        rig.run(dwells)
    assert rig.fault is None and rig.pulses <= 6


@pytest.mark.parametrize("name", ["boiler", "hotend"])
def test_a_slide_that_begins_under_a_load_that_has_passed_its_test_is_found(name):
    rig = loop(name)
    rig.plant.push = -0.6 * np.mean(rig.inputs[-RIGS[name].dwell :])
    rig.run(8)
    assert rig.pulses
    slide(rig, 0.3, 15)
    rig.run(20)
    ends_in_time(rig)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("repeats", [False, True])
def test_pulses_that_meet_moves_and_changing_loads_find_no_fault(seed, repeats):
    rig, random, dwell = loop("boiler", seed=seed), np.random.default_rng(seed), RIGS["boiler"].dwell
    for _ in range(10):
        rig.go_to(random.uniform(0.3, 0.7), 0)
        wave = 0.5 - 0.5 * np.cos(np.linspace(0, 2 * np.pi * np.exp(random.uniform(-0.5, 2)), dwell))
        for rig.plant.load in wave if repeats else np.repeat(random.choice([0.0, 1.0, 1.0], 2), dwell // 2):
            rig.run(1 / dwell)
    assert rig.fault is None and rig.pulses
