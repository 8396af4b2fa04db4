"""The benchmarks' own arithmetic, since the project's figures rest on it."""

from dataclasses import replace

import numpy as np
import pytest

from sim_plant.rigs import RIGS, Simulation
from tests.benchmarks import best_pid, holding, task
from tests.benchmarks.outside import step_figures
from tests.benchmarks.trial import run_trial
from tests.support.changing import CHANGING
from tests.support.shapes import SHAPES


def test_a_step_costs_its_error_and_its_travel():
    errors, moves = np.array([[7.0, -7.0]]), np.array([[0.0, -0.4]])
    assert task.cost(RIGS["hotend"], errors, moves) == pytest.approx(0.001 + 0.1 + 0.25 * 0.2)
    assert task.overall(np.array([1.0, 4.0])) == pytest.approx(2)


def test_opposed_inputs_and_a_passed_keep_limit_cost_extra():
    step, hot = task.Step("hold", [50.0], False, 2), np.array([[50.0, 50.0], [80.0, 85.0]])
    both = np.array([[0.6] * 3, [0.2] * 3])
    assert task.step_cost(RIGS["chamber"], step, hot[:1], both) == pytest.approx(0.001 + 0.05 * 0.2)
    assert task.excess(RIGS["vat"], hot).tolist() == [0, 0.5]
    assert task.step_cost(RIGS["vat"], step, hot, both[:1]) == pytest.approx(0.001 + 0.05 * 0.25)


def test_a_profile_is_straight_between_its_corners():
    step = task.Step("profile", [4.0], False, 4, ((0, [0.0]), (2, [4.0])))
    assert step.reference.tolist() == [[0, 2, 4, 4]]


def test_each_loop_has_its_own_direction():
    assert best_pid.direction(SHAPES["column"]).tolist() == [[1], [-1]]


def test_overshoot_and_settling():
    assert step_figures(np.array([10, 4, -2, 1, 0.2, 0]), 10.0, 0.0, 20.0) == (0.2, 4)
    assert step_figures(np.array([0, 3, 6.0]), 0.0, 10.0, 20.0) == (0.0, None)


def test_the_best_pid_is_searched_for_again_only_when_the_rig_has_changed(tmp_path, monkeypatch):
    searched = []

    def search(rig, sign):
        searched.append(rig)
        return np.array([0.0, 1.0, 0.0, 0.0, 0.5])

    monkeypatch.setattr(best_pid, "search", search)
    rig = replace(RIGS["gearmotor"], dwell=30)
    delayed = replace(rig, delay=1)
    for each in (rig, rig, delayed):
        best_pid.best_costs(each, tmp_path)
    assert searched == [rig, delayed]


def test_a_trial_scores_each_step_and_keeps_its_trace(tmp_path):
    outcome = run_trial(RIGS["maglev"], with_range=False, keep=tmp_path)
    assert outcome.setback is None
    assert len(outcome.costs) == len(task.SCORED)
    last = np.genfromtxt(tmp_path / "trace.csv", delimiter=",", names=True)[-1]
    assert last["true1"] == pytest.approx(last["setpoint1"], abs=0.05)


@pytest.mark.parametrize(("name", "size"), [("small_batch", 0.24), ("large_batch", 2.4)])
def test_a_changed_batch_takes_the_heat_of_its_own_water(name, size):
    simulation = Simulation(CHANGING[name][0], delay=0)
    simulation.rig = CHANGING[name][1]
    for _ in range(6):
        simulation.hold([1.0])
    element, water, _ = np.array(simulation.x) - 20
    assert 900 * element + size * 21_000 * water == pytest.approx(1500 * 30, rel=0.02)


def test_the_load_comes_and_goes_with_one_long_quiet_spell():
    load = holding.loads(np.random.default_rng(0), 100, 50)
    lengths = np.sort([end - start for side in (load, ~load) for start, end in holding.spells(side)]) / 50
    assert lengths.sum() == 100
    assert lengths[1] < 1 and 3 < lengths[-2] <= 10 and lengths[-1] >= 30


def test_a_pulse_is_measured_against_the_run_without_it():
    rig, plain = replace(RIGS["kettle"], dwell=3), np.linspace(60, 61, 12)[None]
    apart = np.array([0.1, 0.1, 0.1, 0.1, 0.2, 0.3, 0.5, 0.2, 9, 9, 9, 9])
    assert holding.pulse_move(rig, plain + apart, plain, (3, 5)) == pytest.approx(0.4 / 20)


def test_a_fault_fails_a_trial():
    dropped = replace(RIGS["maglev"], x0=(0.0, 0.0, 17.9))
    assert str(run_trial(dropped, with_range=False).setback).startswith("fault: ")
