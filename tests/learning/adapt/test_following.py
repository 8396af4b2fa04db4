"""Plants that change, and plants that do not. The right answers are those of the simulated physics."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

from controller.design.levels.gentle import bandwidth_of, gentler
from controller.design.levels.tuning import Goal
from controller.learning.adapt.misfit import Grid
from controller.learning.survey.conclusion import retuned
from controller.model.change import Change, answer, transfer
from controller.model.gain_file import load_gain
from controller.runtime.supervisor.modes import adaptation, commands, news
from controller.runtime.supervisor.modes.value import Entry
from tests.support.adapting import Adapting
from tests.support.changing import CHANGING, with_inertia
from tests.support.learned import learned_once, surveyed
from tests.support.offline_survey import OfflineSurvey
from tests.support.shapes import LOOPS, SHAPES

pytestmark = pytest.mark.slow
RIGS = LOOPS | SHAPES


def loop(name, **options):
    return Adapting(RIGS[name], surveyed(name), **options)


def change_inertia(rig, factor):
    rig.plant.rig = with_inertia(RIGS[rig.plant.rig.name], rig.plant.rig.name, factor)


def tour(rig, dwells=1.0):
    for share in (0.9, 0.3, 0.4, 0.5):
        rig.go_to(share, dwells)
    assert rig.fault is None


def quickness(rig):
    """At the loop's bandwidth, against the survey's."""
    model = rig.modes.model
    return answer(transfer(model.surveyed, 0).a, Change(*model.change[0]), bandwidth_of(model))


def overshoot(rig, dwells=1.0):
    began, span = len(rig.true), rig.plant.rig.working_range
    rig.go_to(0.6, dwells)
    return (np.array(rig.true[began:])[:, 0].max() - span.at(0.6)) / (0.1 * span.width)


@pytest.mark.parametrize("name", ["hotend", "kettle", "room", "cone_tank", "gearmotor", "servo"])
@pytest.mark.parametrize("inertia", [0.2, 0.45, 3.0])
def test_another_mass_is_learned(name, inertia):
    rig = loop(name, dwells=2)
    change_inertia(rig, inertia)
    rig.run(1)
    tour(rig, 1.5)
    tour(rig)
    assert quickness(rig) == pytest.approx(1 / inertia, rel=0.35)
    assert 1 <= rig.adaptation.updates <= 3 and rig.adaptation.changed is None
    assert rig.modes.current.entry.source == "learned" and rig.modes.rollback is None


def test_a_payload_no_longer_overshoots():
    with_it, without = loop("servo"), loop("servo", source="operator")
    for rig in with_it, without:
        change_inertia(rig, 3.0)
        tour(rig)
    assert overshoot(with_it) < 0.1 and overshoot(without) > 0.25


def test_a_longer_dead_time_is_learned():
    rig = loop("kettle")
    rig.plant._on_the_way.extend([rig.plant._on_the_way[-1]] * 6)
    tour(rig)
    assert rig.modes.model.change[0, 3] == pytest.approx(6, abs=2)
    assert "has a dead time of" in rig.adaptation.message


def test_a_lower_flow_is_learned_and_so_is_its_return():
    before, after = CHANGING["low_flow"]
    rig = Adapting(before, load_gain(learned_once("exchanger", OfflineSurvey(before).learn)))
    rig.plant.rig = after
    tour(rig, 2)
    assert rig.adaptation.updates and overshoot(rig) < 0.3 and abs(rig.true[-1] - 53) < 0.2
    rig.plant.rig = before
    tour(rig, 2)
    assert rig.modes.model.change is None


def test_one_of_two_outputs_changes():
    rig, heaters = loop("twin_heaters"), RIGS["twin_heaters"]
    rig.plant.rig = with_inertia(heaters, heaters.name, 0.3)
    tour(rig)
    (first, _, _, _), (second, lag, _, _) = rig.modes.model.change
    assert first == 1 and second / lag == pytest.approx(1 / 0.3, rel=0.35)


@pytest.mark.parametrize(("name", "inertia"), [("kettle", 0.2), ("kettle", 3), ("servo", 0.2), ("servo", 3)])
def test_a_plant_that_changes_back_gets_the_surveys_model_again(name, inertia):
    rig = loop(name, dwells=2)
    for factor in (inertia, 1.0):
        change_inertia(rig, factor)
        tour(rig, 1.3)
    assert rig.adaptation.updates >= 2 and rig.modes.model.change is None


@pytest.mark.parametrize("seed", range(8))
def test_a_heavier_axis_that_overshoots_at_once_is_not_blamed_on_its_sensor(seed):
    rig = loop("servo", seed=seed, dwells=1)
    rig.go_to(0.05 + 0.03 * seed)
    change_inertia(rig, 3.0)
    rig.go_to(0.95)
    assert rig.fault is None


@pytest.mark.parametrize("name", ["kettle", "hotend", "gearmotor"])
def test_a_swing_gets_a_gentle_gain_and_is_then_learned_from(name):
    rig = loop(name)
    change_inertia(rig, 0.22)
    rig.run(4)
    told = [name for _, name in rig.events if name in ("swung", "rolled_back", "adapted")]
    assert told[0] != "adapted" and told[1:] == ["adapted"] and rig.fault is None
    assert np.ptp(rig.true[-rig.plant.rig.dwell :]) < 0.05 * rig.plant.rig.working_range.width


def test_an_update_that_doubt_made_timid_is_designed_once_more_when_moves_bear_it_out(monkeypatch):
    rig = loop("kettle")
    change_inertia(rig, 0.22)
    with monkeypatch.context() as patch:
        patch.setattr(Grid, "doubt", lambda *_: np.diag([0.45, 0.04]))
        rig.run(4)
        tour(rig)
    timid, updates = rig.modes.model, rig.adaptation.updates
    tour(rig)
    tour(rig)
    peaks = [max(gain.evidence["sensitivity_peaks"]) for gain in (timid, rig.modes.model)]
    assert peaks[0] <= 2 < peaks[1] <= 2.5 and (updates, rig.adaptation.updates) == (1, 2)
    assert quickness(rig) == pytest.approx(1 / 0.22, rel=0.15)


def test_an_update_makes_no_bump_and_has_the_last_gain_as_its_fallback():
    rig, first = loop("kettle"), None
    change_inertia(rig, 2.5)
    rig.go_to(0.6, 0)
    while not rig.adaptation.updates and len(rig.true) < 3000:
        first = rig.modes.current.entry
        rig.run(0.01)
    assert rig.modes.fallback.entry is first
    at = len(rig.inputs)
    rig.run(0.1)
    assert np.abs(np.diff(rig.inputs[at - 5 :], axis=0)).max() < 0.1
    rig.run(5)
    assert rig.modes.fallback.entry.source == "gentle"


def test_the_operators_speed_is_kept():
    rig = Adapting(RIGS["servo"], retuned(surveyed("servo"), Goal(0.5)))
    change_inertia(rig, 3.0)
    tour(rig, 1.5)
    assert rig.adaptation.updates and rig.modes.model.evidence["speed"] == 0.5


def test_no_word_of_a_sweep_outlasts_it():
    rig = loop("kettle")
    rig.sweeping = True
    change_inertia(rig, 2.5)
    tour(rig, 1.5)
    assert "sweep" in rig.adaptation.message and "sweep" in rig.adaptation.changed
    rig.sweeping, due = None, rig.next_look
    rig._task.send(None)  # a turn with no new sample, and so no look
    assert rig.next_look == due and "sweep" not in rig.adaptation.message + rig.adaptation.changed


def test_an_operators_gain_stays_and_the_finding_clears_with_its_cause():
    rig = loop("kettle", source="operator")
    change_inertia(rig, 2.5)
    tour(rig, 1.5)
    assert not rig.adaptation.updates and rig.modes.fallback is None
    said = re.search(r"(\S+) times as quickly.*not replaced unasked", rig.adaptation.changed)
    assert float(said[1]) == pytest.approx(1 / 2.5, rel=0.2)
    change_inertia(rig, 1.0)
    rig.go_to(0.6)
    assert rig.adaptation.changed is None


def test_an_update_that_the_operator_rolls_back_stays_out_until_a_tuning():
    rig = loop("kettle")
    change_inertia(rig, 2.5)
    tour(rig, 1.5)
    rig.handle(commands.roll_back)
    tour(rig, 1.5)
    assert rig.adaptation.updates == 1 and rig.modes.model.change is None and rig.adaptation.changed
    assert rig.modes.fallback.entry.source == "gentle"
    rig.handle(commands.set_gain, Entry(replace(rig.modes.model), "learned"))
    rig.run(0.5)
    assert rig.adaptation.updates == 2


def sines(rig):
    dwell = rig.plant.rig.dwell
    for period in (dwell / 16, dwell / 6, dwell / 2.5):
        for k in range(2 * dwell):
            rig.plant.load = 0.5 - 0.5 * np.cos(2 * np.pi * k / period)
            rig.run(1 / dwell)


def steps_with_loads(rig):
    random = np.random.default_rng(1)
    for _ in range(12):
        rig.plant.load = random.random() < 0.5
        rig.go_to(random.uniform(0.05, 0.95), random.uniform(0.1, 1))


def a_load_with_each_step(rig):
    for k in range(6):
        rig.go_to(0.3 + 0.3 * (k % 2), 0.05 * (k > 2))
        rig.plant.load = k % 2
        rig.run(1)


@pytest.mark.parametrize("name", [*LOOPS, "chamber", "vat"])
def test_nothing_drifts_on_a_rig_that_does_not_change(name):
    rig = loop(name, seed=2)
    gain = rig.modes.current.entry
    for trouble in (tour, steps_with_loads, a_load_with_each_step, sines):
        trouble(rig)
    assert rig.fault is None and rig.modes.current.entry is gain and rig.adaptation.changed is None


def test_a_swing_that_was_no_change_ends_on_the_full_gain():
    rig = loop("kettle")
    rig.handle(adaptation.swung, rig.modes.current.entry, 0)
    rig.run(0.3)
    assert rig.modes.current.entry.source == "gentle" and "gentle gain runs" in rig.adaptation.message
    rig.run(3)
    assert rig.modes.current.entry.source == "learned" and not rig.adaptation.updates
    assert rig.modes.rollback is None and rig.count(news.rolled_back) == 0


def test_the_memory_is_bounded():
    rig, sizes = loop("gearmotor"), []
    for _ in range(8):
        tour(rig, 2)
        sizes.append(len(pickle.dumps(rig.adapter._memory)))
    assert max(sizes[2:]) < 1.2 * sizes[2] < 100_000


@pytest.mark.parametrize("name", ["kettle", "servo", "twin_heaters"])
def test_a_gentle_gain_holds_the_real_rig_at_five_times_the_pace_and_at_a_third(name):
    for inertia in (0.2, 1.0, 3.0):
        rig = Adapting(RIGS[name], gentler(surveyed(name)), source="operator", dwells=8)
        change_inertia(rig, inertia)
        rig.go_to(0.6, 10)
        assert rig.fault is None and rig.go_to(0.6) < 0.02
