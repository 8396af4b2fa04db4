import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from controller.design.closed_loop import plant_model
from controller.learning.auto import describe, learn, learn_from_recording
from controller.learning.record import Record
from controller.linalg import frequency_response, spectral_radius
from controller.model.gain import constant_gain
from controller.model.gain_file import gain_from_dict, gain_to_dict
from protocol.errors import BadInput, NeedMoreData, Refusal
from protocol.roles import Roles
from tests.learning.auto.rigs import PLANTS, from_transfer, lqr, make_rig, named_rig

pytestmark = pytest.mark.filterwarnings("error")


def distance_from_lqr(rig, gain):
    """How far −K·η is from the optimal state feedback, along the response to an impulse in u."""
    optimal = lqr(rig.A, rig.B, rig.C.T @ rig.Qy @ rig.C, rig.R)
    m = gain.inputs
    x, eta, wanted, found = rig.B, gain.G2[:, :m], [], []
    for _ in range(40):
        wanted.append(optimal @ x)
        found.append(gain.K @ eta)
        x, eta = rig.A @ x, gain.G1 @ eta + gain.G2[:, m:] @ rig.C @ x
    return np.abs(np.subtract(found, wanted)).max() / np.abs(wanted).max()


def with_losses(record, share, seed=0):
    kept = np.flatnonzero(np.random.default_rng(seed).random(len(record)) > share)
    return Record(record.u[kept], record.y[kept], tuple(np.flatnonzero(np.diff(kept) > 1) + 1))


@pytest.mark.parametrize("name", PLANTS)
def test_noisy_data_give_nearly_the_lqg_optimum(name):
    rig = named_rig(name)
    gain = learn(rig.record(2000, seed=7), rig.Qy, rig.R)
    assert rig.cost_ratio(gain) < 1.02
    assert spectral_radius(gain.G1) < 1


@pytest.mark.parametrize("name", PLANTS)
def test_a_short_clean_record_gives_the_exact_optimum(name):
    rig = named_rig(name)
    record = rig.clean().record(90).rows(30, 90)
    gain = learn(Record(record.u + 2, record.y - 5), rig.Qy, rig.R)
    assert distance_from_lqr(rig, gain) < 1e-7
    assert (gain.grade, gain.evidence["expected_excess"]) == ("firm", 0)
    assert rig.is_stabilised_by(gain)


@pytest.mark.parametrize("digits", [4, 5, 6, 7, 8])
def test_clean_data_saved_with_few_digits_stay_near_exact(digits):
    rig = named_rig("belt_drive")
    record = rig.clean().record(300)
    gain = learn(Record(record.u, np.char.mod(f"%.{digits}g", record.y).astype(float)), rig.Qy, rig.R)
    assert distance_from_lqr(rig, gain) < 1e-3
    assert gain.grade == "firm"


def test_disturbances_that_enter_elsewhere_than_the_inputs():
    rig = named_rig("three_masses", entry=0.2 * np.eye(6))
    assert rig.cost_ratio(learn(rig.record(2000), rig.Qy, rig.R)) < 1.05


def test_units_and_offsets_do_not_change_the_controller():
    rig = named_rig("two_heaters")
    record, su, sy = rig.record(1000), np.array([1e-9, 1e6]), np.array([1e12, 1e-7])
    plain = learn(record, rig.Qy, rig.R)
    odd = learn(
        Record((record.u + 300) * su, (record.y - 1e4) * sy),
        rig.Qy / sy / sy[:, None],
        rig.R / su / su[:, None],
    )
    back = replace(odd, G2=odd.G2 * np.r_[su, sy], K=odd.K / su[:, None])
    assert rig.cost(back) == pytest.approx(rig.cost(plain), rel=1e-4)
    assert odd.y0 / sy + 1e4 == pytest.approx(plain.y0, abs=1e-4)


@pytest.mark.parametrize(("delay", "loss"), [(12, 0), (35, 0), (80, 0), (20, 0.02)])
def test_long_dead_time(delay, loss):
    rig = make_rig(*from_transfer([1], [8, 9, 1], 0.5), delay=delay)
    gain = learn(with_losses(rig.record(2000), loss), rig.Qy, rig.R)
    assert gain.evidence["dead_time"] == [delay]
    assert rig.cost_ratio(gain) < 1.02


def test_each_input_has_its_own_dead_time():
    rig = named_rig("two_heaters")
    record = rig.record(1515)
    gain = learn(Record(np.c_[record.u[:-15, 0], record.u[15:, 1]], record.y[:-15]), rig.Qy, rig.R)
    assert gain.evidence["dead_time"] == [0, 15]
    saved = gain_from_dict(json.loads(json.dumps(gain_to_dict(gain))))
    assert saved.plant.delay.tolist() == [[0, 15], [0, 15]] and len(saved.plant.A) == 4
    z = np.exp(1j * np.array([0.01, 0.3]))
    true = frequency_response(rig.A, rig.B, rig.C, z) * z[:, None, None] ** [0, -15]
    assert frequency_response(*saved.plant.at(saved.y0), z) == pytest.approx(true, abs=0.05)


@pytest.mark.parametrize("name", ["resonance", "servo", "two_heaters"])
def test_a_link_that_loses_two_per_cent(name):
    rig = named_rig(name)
    gain = learn(with_losses(rig.record(2000), 0.02), rig.Qy, rig.R)
    assert rig.cost_ratio(gain) < 1.02
    assert gain.grade == "firm"
    clean = learn(with_losses(rig.clean().record(200), 0.02), rig.Qy, rig.R)
    assert distance_from_lqr(rig, clean) < 1e-7


def test_saturated_inputs_and_a_quantised_sensor():
    rig = named_rig("servo")
    record = rig.record(2000, limit=1.0)
    step = 2 * rig.noise
    gain = learn(Record(record.u, np.round(record.y / step) * step), rig.Qy, rig.R)
    assert rig.cost_ratio(gain) < 1.02


@pytest.mark.parametrize("name", ["oven", "servo", "two_heaters"])
def test_an_undisturbed_plant_still_gets_feedback(name):
    rig = named_rig(name, disturbance=0.1)
    record = replace(rig, E=0 * rig.E).record(1000)
    gain = learn(record, rig.Qy, rig.R)
    assert gain.evidence["disturbance_assumed"]
    assert spectral_radius(gain.G1) < 0.99
    assert rig.cost_ratio(gain) < 1.1


def test_a_warm_up_does_not_move_the_operating_point():
    rig = make_rig(*from_transfer([1], [100, 1], 1), disturbance=0.05)
    heat = 5 + np.random.default_rng(1).standard_normal((300, 1))
    record = rig.record(300, excitation=heat)
    gain = learn(Record(record.u, record.y + 20), u0=np.array([5.0]))
    assert gain.u0 == [5.0]
    assert gain.y0 == pytest.approx([25.0], abs=0.05)


def test_an_integrator_fixes_the_operating_input():
    rig = named_rig("servo")
    record = rig.record(2000)
    gain = learn(Record(record.u + 3, record.y + 10), u0=np.array([3.5]))
    assert gain.u0 == pytest.approx([3.0], abs=0.03)
    assert abs(gain.y0 - 10) < record.y.std()


def test_the_predictor_and_the_costs_match_the_true_plant():
    rig = named_rig("resonance")
    idle = constant_gain(np.zeros(1), 1)
    gain = learn(rig.record(4000), rig.Qy, rig.R, experiment_controller=idle, period=0.3)
    evidence, noise = gain.evidence, np.diag(rig.Qy) @ rig.noise**2
    poles = np.linalg.eigvals(plant_model(gain).A)
    assert np.sort_complex(poles) == pytest.approx(np.sort_complex(np.linalg.eigvals(rig.A)), abs=0.003)
    assert evidence["cost"] == pytest.approx(rig.cost(gain) + noise, rel=0.08)
    assert evidence["cost_low"] < evidence["cost"] < evidence["cost_high"] < 1.15 * evidence["cost"]
    assert evidence["cost_before"] == pytest.approx(rig.cost(idle) + noise, rel=0.1)
    assert evidence["held_out"]["error_ratio"] == pytest.approx([1], abs=0.1)
    response = {key: np.squeeze(value) for key, value in evidence["response"].items()}
    z = np.exp(1j * response["frequency"])[:, None, None]
    true = np.abs(rig.C @ np.linalg.inv(z * np.eye(2) - rig.A) @ rig.B).ravel()
    assert response["magnitude"][:45] == pytest.approx(true[:45], rel=0.05)
    assert (response["low"] < response["high"]).all()


@pytest.mark.slow
def test_the_expected_excess_is_honest():
    rig = named_rig("inverse_response")
    gains = [learn(rig.record(300, seed), rig.Qy, rig.R) for seed in range(50)]
    real = np.mean([rig.cost_ratio(gain) - 1 for gain in gains])
    assert 1 / 3 < np.mean([gain.evidence["expected_excess"] for gain in gains]) / real < 3


def test_the_gain_repeats_and_survives_its_file():
    record = named_rig("column").record(500)
    text = json.dumps(gain_to_dict(learn(record)), allow_nan=False)
    assert text == json.dumps(gain_to_dict(learn(record)))
    assert any("not used for fitting" in line for line in describe(gain_from_dict(json.loads(text))))


def test_the_order_can_be_given():
    record = named_rig("resonance").record(500)
    assert learn(record, order=4).evidence["order"] == 4
    with pytest.raises(BadInput, match="order"):
        learn(record, order=0)


@pytest.mark.slow
def test_a_long_record_that_is_mostly_idle():
    rig = named_rig("lag")
    excitation = np.zeros((40_000, 1))
    excitation[25_000:27_000] = np.random.default_rng(1).standard_normal((2000, 1))
    steps = []
    record = rig.record(40_000, excitation=excitation)
    gain = learn_from_recording(record, rig.Qy, rig.R, period=None, roles=Roles(), progress=steps.append)
    assert rig.cost_ratio(gain) < 1.01
    assert any("40,000" in step for step in steps)


def _unanswerable():
    rig, two = named_rig("resonance"), named_rig("two_heaters")
    time, noise = np.arange(600.0)[:, None], np.random.default_rng(5).standard_normal((600, 1))
    good = rig.record(600)
    return {
        "too few rows": good.rows(0, 9),
        "too few rows: 600 samples in 600": replace(good, breaks=tuple(range(1, 600))),
        "input 1 is constant": rig.record(600, excitation=0 * time + 2),
        "output 1 is constant": Record(good.u, 0 * good.y),
        "one sine, of period 21": rig.record(600, excitation=np.round(3 + np.sin(2 * np.pi * time / 21), 2)),
        "input 1 and input 2 move together": two.record(600, excitation=np.round(noise * [1, -0.7], 3)),
        "too few frequencies": rig.record(600, excitation=np.sin(time) + np.sin(0.3 * time)),
        "feedback with no excitation": named_rig("servo").record(600, excitation=0 * time),
        "no response": Record(noise, good.y),
    }


@pytest.mark.parametrize(("reason", "record"), _unanswerable().items(), ids=list(_unanswerable()))
def test_data_that_cannot_answer_get_the_reason(reason, record):
    with pytest.raises(NeedMoreData, match=reason):
        learn(record)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(0, 150), st.integers(1, 2), st.integers(1, 3))
def test_any_finite_data_give_a_gain_or_a_refusal(seed, rows, m, p):
    rng = np.random.default_rng(seed)
    time, source = np.arange(rows), rng.standard_normal(rows + 1)
    shapes = [
        source[1:],
        source[:-1],
        source[:-1] + 0.1 * rng.standard_normal(rows),
        np.cumsum(source[:-1]),
        np.sign(source[:-1]),
        source[:-1] ** 3,
        source[:-1] + 1.3**time,
        source[:-1] + time,
        source[:-1] + (-1.0) ** time,
        time == rows // 2,
        rng.standard_cauchy(rows),
    ]
    picks = [0, *rng.integers(len(shapes), size=m + p - 1)]
    data = np.column_stack([shapes[pick] * 10.0 ** rng.choice([0, 0, 0, 9, -9, 200, -200]) for pick in picks])
    breaks = tuple(np.flatnonzero(rng.random(rows) < rng.choice([0, 0.05]))[1:].tolist())
    try:
        gain = learn(Record(data[:, :m], data[:, m:], breaks))
    except Refusal as refusal:
        assert str(refusal).endswith(".")
    else:
        assert spectral_radius(gain_from_dict(json.loads(json.dumps(gain_to_dict(gain)))).G1) < 1
        assert describe(gain)


def test_a_warm_up_from_cold_does_not_set_the_default_weight():
    rng = np.random.default_rng(0)
    u = 0.4 + 0.1 * rng.choice([-1.0, 1.0], (1000, 1))
    cold, warm = (
        lfilter([0, 1.0], [1, -0.998], u, axis=0, zi=[[start]])[0] + 0.05 * rng.normal(size=u.shape)
        for start in (0.0, 200.0)
    )
    assert learn(Record(u, warm)).evidence["Qy"] == [[pytest.approx(1 / warm.var())]]
    assert learn(Record(u, cold)).evidence["Qy"][0][0] > 10 / cold.var()
