import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.core.controller import Controller
from controller.core.limits import Limits
from controller.core.prepared import PreparedInput
from controller.core.reference import Route
from controller.core.tick import Tick
from controller.design.levels import laws
from controller.design.levels.plants import FREQUENCIES, LevelPlants
from controller.design.simulator import law_of, own_limits, simulate
from controller.linalg import frequency_response
from controller.model.gain_file import gain_from_dict, gain_to_dict
from protocol.errors import BadInput
from tests.support.allocation import peak_while_ticking
from tests.support.range_models import SHAPE, chained_gain

COOLER, BOOSTER = -0.6, 0.3
efforts = st.lists(st.floats(-2, 2), min_size=2, max_size=2).map(np.array)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.sampled_from([COOLER, BOOSTER]), st.floats(10, 70), efforts, efforts)
def test_a_chain_does_what_is_asked_as_far_as_it_can_and_never_fights_itself(worth, level, asked, extra):
    tables = chained_gain(worth).plant.tables
    strength = tables.strength_at(np.array([level]))
    steady, per_effort = tables.shared_out(asked, strength), tables.worth * strength
    ends = np.sort(per_effort * tables.efforts[[0, -1]], axis=0).sum(axis=1)
    assert per_effort @ steady == pytest.approx(np.clip(per_effort @ asked, *ends))
    for effort in steady, tables.moved_by(steady, strength, extra):
        assert (effort >= 0).all() and (effort <= tables.efforts[-1] + 1e-12).all()
        assert effort[1] == 0 or effort[0] == pytest.approx(0 if worth < 0 else tables.efforts[-1, 0])


@pytest.mark.parametrize(("worth", "delays"), [(COOLER, (1, 4)), (BOOSTER, (3, 0))])
def test_the_tick_the_prepared_input_and_the_simulator_agree_and_nothing_is_allocated(worth, delays):
    gain, rng = chained_gain(worth, delays), np.random.default_rng(0)
    limits = Limits.of_inputs(np.zeros(2), np.full(2, 10.0), gain.roles)
    tick = Tick(limits, Controller(gain, gain.schedule.state_at_rest(gain.y0)))
    prepared, step = PreparedInput(tick), law_of(gain)(gain.u0[None], gain.y0[None])
    tick.move(Route.to(goal := np.array([41.0])))
    rows = np.column_stack([rng.uniform(0, 10, (300, 2)), 40 + 15 * np.sin(np.arange(300) / 20)])
    used = np.zeros(2)
    for row in rows:
        assert prepared.prepare([-99.0] * 3, [99.0] * 3)
        answer = prepared.answer(row[:2].tolist(), row[2:].tolist())
        np.asarray(tick.sample)[:] = row
        assert tick.step() and answer == pytest.approx(tick.u, abs=1e-9)
        assert step(row[None, :2], row[None, 2:], goal[None])[0] == pytest.approx(tick.u, abs=1e-9)
        used += np.array(tick.u) > 0
        tick.prepare()
    assert used.min() > 10
    assert peak_while_ticking(tick, rows, lambda: None) == 0


@pytest.mark.parametrize(("worth", "load", "resting"), [(COOLER, 0.25, 0.0), (BOOSTER, -0.2, 10.0)])
def test_an_input_at_its_limit_passes_its_share_on(worth, load, resting):
    gain = chained_gain(worth)
    goal, limits = np.array([[40.0]]), own_limits(gain.plant)
    assert gain.plant.rest(goal)[1][0, 1] == 0
    *_, (u, y) = simulate(gain.plant, limits, law_of(gain), goal, [goal] * 1500, np.array([load, 0.0]))
    assert y[0] == pytest.approx(40.0, abs=1e-3)
    assert u[0, 0] == pytest.approx(resting) and 0 < u[0, 1] < 10


@pytest.mark.parametrize("acting", [0, 1])
def test_the_tuner_s_sensitivity_peak_is_that_of_the_loop_with_each_input_acting(acting):
    gain, z = chained_gain(), np.exp(1j * FREQUENCIES)
    plants, y = LevelPlants(gain.plant), gain.plant.tables.centre
    feedback = laws.feedback_by_bandwidth(plants, np.array([SHAPE[:3]]))
    peaks = laws.sensitivity_peaks(plants, feedback, laws.observers(plants, np.array([SHAPE[3:]])))
    G1, G2, K, _ = gain.schedule.linear_law(y, [acting])
    law = frequency_response(G1 - G2[:, :2] @ K, G2[:, 2:], K, z)
    loop = (law @ frequency_response(*gain.plant.at(y), z))[:, acting, acting]
    assert peaks.reshape(2, -1)[acting, plants.middle] == pytest.approx(
        np.abs(1 / (1 + loop)).max(), rel=1e-4
    )


def test_a_chain_comes_back_from_its_file_and_needs_its_worth():
    gain = chained_gain()
    content = gain_to_dict(gain)
    assert gain_to_dict(gain_from_dict(content)) == content
    for worth, message in ([1.0, 0.0], "worth must not be 0"), (None, "only once"):
        content["plant"]["tables"]["worth"] = worth
        with pytest.raises(BadInput, match=message):
            gain_from_dict(content)
