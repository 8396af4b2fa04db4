"""The right answers are the true plants', by python-control."""

from dataclasses import replace

import control
import numpy as np
import pytest

from controller.design.levels.tuning import Goal
from controller.learning.auto import learn
from controller.learning.auto.per_output import per_output
from controller.learning.survey.conclusion import retuned
from controller.model.plant import Linear
from tests.design.regulated import lqg, random_plant
from tests.learning.auto.rigs import named_rig

pytestmark = pytest.mark.slow


def worst_miss(plant, truth, frequencies):
    own, true = (control.ss(*one, 0, True) for one in (plant.at(plant.tables.centre), truth))
    points = np.exp(1j * np.asarray(frequencies))
    misses = (np.linalg.solve(true(z, squeeze=False), (own - true)(z, squeeze=False)) for z in points)
    return max(map(np.linalg.norm, misses))


@pytest.mark.parametrize("seed", range(12))
def test_it_answers_as_any_plant_does(seed):
    truth = random_plant(np.random.default_rng(seed), m := 1 + seed % 3, m)
    plant = per_output(lqg(truth).plant, [truth])
    assert worst_miss(plant, truth, np.geomspace(1e-3, 2, 40)) < 0.05


@pytest.mark.parametrize("name", ["two_heaters", "runaway_reactor"])
def test_coupled_outputs_keep_only_their_own_lags_and_can_be_designed_for(name):
    rig = named_rig(name)
    gain = learn(rig.record(2000), experiment_controller=rig.start)
    assert gain.surveyed.owners.tolist() == [0, 0, 1, 1]
    assert worst_miss(gain.surveyed, (rig.A, rig.B, rig.C), [0.03, 0.1, 0.3]) < 0.15
    assert rig.is_stabilised_by(retuned(replace(gain, plant=gain.surveyed), Goal()))


def test_a_faint_and_narrow_resonance_stays():
    system = control.tf(1, [10, 1]) + control.tf(0.004, [1, 0.004, 1])
    truth = Linear(*control.ssdata(control.ss(system).sample(0.31))[:3])
    truth = truth._replace(C=truth.C / lqg(truth).plant.y_spread)
    assert worst_miss(per_output(lqg(truth).plant, [truth]), truth, [0.31]) < 0.04
