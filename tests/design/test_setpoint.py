from dataclasses import replace

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from controller.design.closed_loop import loop_matrix, plant_model
from controller.design.integral import has_integral_action
from controller.design.pid import pid_gain
from controller.design.setpoint import choose_integral_rate
from controller.design.warm_start import warm_state
from controller.learning import paper
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import constant_gain
from controller.model.gain_file import load_gain, save_gain
from protocol.errors import Refusal
from sim_plant.models import EXAMPLES
from tests.design.regulated import Plant, aimed, in_units, lqg, random_plant, run, siso

ONE = np.ones(1)
LAG = siso(0.9, 0.1)


def steady_output(plant, gain, load, offset):
    """Where the true loop comes to rest."""
    (A, B, C), m = plant, gain.inputs
    loop = loop_matrix(A, B, C, gain)
    drive = np.concatenate([B @ (gain.u0 + load), gain.G2[:, m:] @ (offset - gain.y0)])
    return C @ np.linalg.solve(np.eye(len(loop)) - loop, drive)[: len(A)] + offset


def at_best_rate(gain):
    rate = choose_integral_rate(gain, lambda _: True)
    return replace(gain, integral_rate=rate)


def paper_gain(plant, **bank):
    u = np.random.default_rng(0).normal(size=(400, plant.B.shape[1]))
    y = control.forced_response(control.ss(*plant, 0, True), U=u.T, X0=0.2, squeeze=False).outputs.T
    return paper.learn(Record(u, y), paper.filter_bank(u.shape[1], y.shape[1], **bank), 100.0, 1.0, "vi")


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.sampled_from([(1, 1), (2, 2), (3, 1), (3, 2)]),
    st.sampled_from([None, 1.0, 1.02]),
    st.booleans(),
)
def test_no_steady_error_in_any_units(seed, shape, first_pole, brisk):
    rng, (m, p) = np.random.default_rng(seed), shape
    plant = random_plant(rng, m, p, first_pole)
    assume(
        np.linalg.svd(plant.C @ np.linalg.solve(1.001 * np.eye(len(plant.A)) - plant.A, plant.B))[1][-1]
        > 0.05
    )
    u_unit, y_unit = 10 ** rng.uniform(-8, 8, m), 10 ** rng.uniform(-8, 8, p)
    plant, gain = in_units(plant, lqg(plant), u_unit, y_unit)
    setpoint = y_unit * rng.normal(size=p)
    gain = aimed(at_best_rate(gain) if brisk else gain, setpoint)
    assert spectral_radius(gain.G1) < 1 and spectral_radius(loop_matrix(*plant, gain)) < 1
    assert has_integral_action(gain)
    wrong = plant._replace(B=1.2 * plant.B)
    rest = steady_output(wrong, gain, u_unit * rng.normal(size=m), y_unit * rng.normal(size=p))
    np.testing.assert_allclose(rest / y_unit, setpoint / y_unit, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "bank"),
    [
        ("aircraft", {"poles": [-0.91, -0.92, -0.93]}),
        ("aircraft", {"order": 3}),
        ("aircraft", {"order": 5}),
        ("example1", {"order": 2}),
    ],
)
def test_the_papers_filter_bank_holds_a_setpoint(name, bank):
    plant = Plant(*(np.array(EXAMPLES[name][key]) for key in "ABC"))
    gain = aimed(paper_gain(plant, **bank), ONE / 2)
    assert run(plant, gain, 3000, load=0.1)[1][-1] == pytest.approx(0.5, abs=1e-6)
    assert aimed(gain, ONE).states == gain.states


def test_u0_is_the_models_steady_input_and_the_predictor_survives():
    gain = aimed(replace(lqg(LAG), u0=ONE * 30, y0=ONE * 50), ONE * 52)
    assert gain.u0 == pytest.approx(32) and gain.y0 == 52
    model = control.ss(*plant_model(gain)[:3], 0, True)
    assert model(0.3 + 1j) == pytest.approx(0.1 / (0.3 + 1j - 0.9))
    assert aimed(lqg(siso(1.0)), ONE * 100).u0 == pytest.approx(0, abs=1e-9)


def test_a_slow_predictor_does_not_slow_the_answer_to_a_load():
    plant = siso(0.999, 0.05)
    gain = lqg(plant, input_noise=1e-5)
    assert spectral_radius(gain.G1) > 0.998
    y = np.abs(run(plant, aimed(at_best_rate(gain)), 300, load=1.0)[1])
    assert y[100:].max() < 0.02 * y.max()


def test_no_wind_up_at_the_limits():
    gain = aimed(at_best_rate(lqg(LAG)), ONE)
    u, y = run(LAG, gain, 5000, load=-3.0, limit=2.0)
    assert (u[100:] == 2).all()
    _, freed = run(LAG, gain, 100, limit=2.0, x=y[-1], eta=warm_state(gain, u, y))
    assert freed.max() < 1.25 and freed[-1] == pytest.approx(1, abs=0.01)


def test_aiming_again_through_a_file_adds_no_states(tmp_path):
    once = aimed(lqg(LAG), ONE)
    save_gain(once, tmp_path / "gain.json")
    twice = aimed(load_gain(tmp_path / "gain.json"), 2 * ONE)
    assert twice.states == once.states and twice.u0 == pytest.approx(2)


def test_a_pid_only_moves_its_setpoint():
    pid = pid_gain(ONE, ONE, 0 * ONE, period=0.1, u0=0 * ONE, y0=0 * ONE)
    moved = aimed(pid, ONE)
    assert moved.y0 == 1 and moved.G1 is pid.G1 and moved.u0 == 0


@pytest.mark.parametrize("kp", [0.0, 2.0])
def test_a_gain_without_a_model_borrows_one(kp):
    gain, wide = pid_gain(kp * ONE, 0 * ONE, 0 * ONE, period=0.1, u0=5 * ONE, y0=0 * ONE), 9 * ONE
    with pytest.raises(Refusal, match="learn a gain first"):
        aimed(gain, ONE, wide, wide)
    for model_source in (lqg(LAG), aimed(lqg(LAG), 3 * ONE)):
        borrowed = aimed(gain, ONE, wide, wide, model_source=model_source)
        assert borrowed.u0 == pytest.approx(1)
        assert run(LAG, borrowed, 1500, load=0.5)[1][-1] == pytest.approx(1, abs=1e-4)


def test_a_gain_that_does_not_stabilise_the_borrowed_model_is_refused():
    with pytest.raises(Refusal, match="does not stabilise"):
        aimed(constant_gain(0 * ONE, 1), ONE, 9, 9, model_source=lqg(siso(1.1)))


def test_a_spare_input_takes_over_from_one_at_its_limit():
    plant, u_max = Plant(LAG.A, np.array([[0.1, 0.1]]), LAG.C), np.array([0.5, 5.0])
    gain = aimed(lqg(plant), 4 * ONE, u_max, 9)
    assert gain.u0.sum() == pytest.approx(4) and gain.u0[0] <= 0.5
    with pytest.raises(Refusal, match="outside its limits"):
        aimed(lqg(plant), 6 * ONE, u_max, 9)


def test_one_input_holds_two_outputs_only_where_they_agree():
    cart = Plant(np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]]), np.eye(2))  # position and speed
    gain = aimed(lqg(cart), np.array([2.0, 0.0]))
    assert run(cart, gain, 2000, load=0.3)[1][-1] == pytest.approx([2, 0], abs=1e-6)
    with pytest.raises(Refusal, match=r"that can be held is 2 for output 1, .* for output 2"):
        aimed(lqg(cart), np.array([2.0, 1.0]))


@pytest.mark.parametrize(
    ("plant", "setpoint", "words"),
    [
        (LAG, 9.5, "not inside its limits, -9 to 9"),
        (LAG, 3.0, "needs input 1 at 3, outside its limits.*force it"),
        (Plant(np.diag([0.5, 0.8]), np.array([[0.5], [0.2]]), np.array([[1.0, -1.0]])), 0.1, "zero at DC"),
    ],
)
def test_an_unreachable_setpoint_is_refused_with_the_reason(plant, setpoint, words):
    with pytest.raises(Refusal, match=words):
        aimed(lqg(plant), setpoint * ONE, 2, 9)


def test_the_chosen_rate_is_the_briskest_that_passes_and_keeps_its_margins():
    plant = Plant(np.array([[0.9, 0.1, 0], [0, 0, 1], [0, 0, 0]]), np.array([[0], [0], [1.0]]), np.eye(1, 3))
    gain = lqg(plant)
    best = choose_integral_rate(gain, lambda _: True)
    assert choose_integral_rate(gain, lambda tried: tried.integral_rate < best / 3) == best / 4
    assert choose_integral_rate(gain, lambda _: False) is None
    assert aimed(gain).integral_rate < best
    brisk = aimed(at_best_rate(gain))
    law = control.ss(brisk.G1 - brisk.G2[:, :1] @ brisk.K, brisk.G2[:, 1:], brisk.K, 0, True)
    loop = (control.ss(*plant, 0, True) * law)(np.exp(1j * np.geomspace(1e-4, np.pi, 2000)))
    assert np.abs(1 / (1 + loop)).max() < 2.05
