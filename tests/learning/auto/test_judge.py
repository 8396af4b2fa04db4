from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, signal

from controller.design.closed_loop import loop_matrix
from controller.learning.auto import Judge, describe, design, learn
from controller.learning.excitation import excitation_rank
from controller.learning.record import Record
from controller.linalg import spectral_radius
from controller.model.gain import Gain, constant_gain
from protocol.errors import BadInput, NeedMoreData, Refusal
from tests.learning.auto.rigs import awkward_trial, lqg, make_rig, named_rig

pytestmark = pytest.mark.filterwarnings("error")


def pi_gain(kp, ki):
    G2 = np.array([[0.0, 1.0], [0.0, 1.0]])
    return Gain(np.diag([0.0, 1.0]), G2, np.array([[kp, ki]]), np.zeros(1), np.zeros(1))


@pytest.mark.parametrize("name", ["resonance", "oven", "levitator", "crane", "column"])
def test_on_clean_data_the_verdict_is_that_of_the_true_eigenvalues(name):
    rig, rng = named_rig(name), np.random.default_rng(0)
    judge, optimal = Judge(rig.clean().record(60), rig.start), rig.optimal_gain()
    grades = set()
    for size in np.geomspace(0.01, 10, 30):
        gain = replace(optimal, K=optimal.K * (1 + size * rng.standard_normal(optimal.K.shape)))
        grades.add(grade := judge.assess(gain).grade)
        assert grade == ("firm" if rig.is_stabilised_by(gain) else "refused")
    assert grades == {"firm", "refused"}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize(
    ("kp", "ki", "grade"),
    [(1, 0.1, "firm"), (1, 1e-5, "firm"), (1, -1e-5, "refused"), (30, 0.1, "refused"), (1e300, 1, "refused")],
)
def test_pi_gains(noisy, kp, ki, grade):
    rig = named_rig("lag")
    assert rig.is_stabilised_by(pi_gain(kp, ki)) == (grade == "firm")
    assert Judge(rig.record(1000) if noisy else rig.clean().record(60)).assess(pi_gain(kp, ki)).grade == grade


def test_a_gain_at_the_edge_of_stability_is_not_firm():
    rig = named_rig("lag", noise=0.1)
    gains = [pi_gain(kp, 0.1) for kp in np.linspace(5, 15, 200)]
    edge = min(gains, key=lambda gain: abs(spectral_radius(loop_matrix(rig.A, rig.B, rig.C, gain)) - 1))
    grades = [Judge(rig.record(200, seed)).assess(edge).grade for seed in range(10)]
    assert grades.count("firm") <= 2


def hidden_mode_rig(pole, residue):
    """A lag, and a slow unstable mode that a zero nearly cancels. The start gain holds it."""
    A, B, C = linalg.block_diag(0.8, pole), np.array([[1.0], [1.0]]), np.array([[1.0, residue]])
    return make_rig(A, B, C, noise=0.15, effort=0.01, start_weight=0.01)


@pytest.mark.parametrize(("pole", "residue"), [(1.0, -0.02), (1.02, -0.01), (1.05, -0.02), (1.03, 0.01)])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_hidden_unstable_mode_never_gives_a_firm_unstable_gain(pole, residue, seed):
    rig = hidden_mode_rig(pole, residue)
    gain = learn(rig.record(500, seed), rig.Qy, rig.R)
    assert rig.is_stabilised_by(gain) or gain.grade == "provisional"
    if gain.grade == "provisional":
        assert "may be unstable" in describe(gain)[0]
        assert "Record at least 1,000 samples" in describe(gain)[-1]


@pytest.mark.slow
def test_most_awkward_plants_get_a_firm_gain_and_it_is_stable():
    firm = 0
    for seed in range(20):
        rig, record = awkward_trial(seed)
        try:
            gain = learn(record, rig.Qy, rig.R)
        except Refusal:
            continue
        firm += gain.grade == "firm"
        assert rig.is_stabilised_by(gain) or gain.grade == "provisional"
    assert firm >= 15


@pytest.mark.parametrize("name", ["lag", "oven", "resonance", "two_heaters"])
@pytest.mark.slow
def test_relearning_under_feedback_on_a_stable_plant_becomes_firm(name):
    rig = named_rig(name)
    gentle = lqg(rig.A, rig.B, rig.C, rig.C.T @ rig.Qy @ rig.C, 10 * rig.R, rig.E @ rig.E.T, rig.noise)
    record = replace(rig, start=gentle).record(2000)
    gain = learn(record, rig.Qy, rig.R, experiment_controller=gentle)
    assert gain.grade == "firm"
    assert rig.cost_ratio(gain) < 1.03
    assert Judge(record, gentle).assess(gain).grade == "firm"


def drifting_under_pi(seed, rows=600):
    """y⁺ = y + (u + d − y)/60, where the load d wanders. Its likeliest model often runs away."""
    rng = np.random.default_rng(seed)
    u, y, level, total = np.zeros((rows, 1)), np.zeros((rows, 1)), 0.0, 0.0
    for k, load in enumerate(np.cumsum(rng.normal(0, 0.02, rows))):
        y[k] = level + rng.normal(0, 0.02)
        total += 0.02 * y[k, 0]
        u[k] = -2 * y[k] - total + 0.3 * rng.normal()
        level += (u[k, 0] + load - level) / 60
    return Record(u, y)


@pytest.mark.parametrize("seed", [1, 4, 13])
def test_a_drift_under_feedback_is_not_taken_for_a_plant_that_runs_away(seed):
    assert spectral_radius(learn(drifting_under_pi(seed)).plant.A) < 1


def test_a_plant_that_plainly_runs_away_does_so_whatever_the_user_says():
    rig = named_rig("levitator")
    gain = design(Judge(rig.record(600), stable=True), rig.Qy, rig.R).gain
    assert spectral_radius(gain.plant.A) == pytest.approx(spectral_radius(rig.A), abs=0.01)


def test_a_model_that_predicts_no_better_than_the_last_sample_gives_no_firm_gain():
    time = np.arange(1000)[:, None]
    u = np.where(time < 650, np.random.default_rng(0).normal(size=(1000, 1)), np.sin(time / 40) / 5)
    y = signal.lfilter([0, 0.1], [1, -0.9], u, axis=0)
    gain = learn(Record(u, np.round(y / 0.1) * 0.1))
    assert gain.evidence["held_out"]["fit"] < gain.evidence["held_out"]["repeat_fit"]
    assert gain.grade == "provisional" and "repeating the last sample" in gain.evidence["advice"]
    assert (
        learn(Record(u * (time < 300), signal.lfilter([0, 0.1], [1, -0.9], u * (time < 300), axis=0))).grade
        == "firm"
    )


def test_one_pulse_on_a_slow_oven_is_a_response():
    u = 100.0 * ((np.arange(1400) >= 40) & (np.arange(1400) < 380))
    heat = signal.lfilter([0, 3e-2 / 500, 0], np.poly([1 - 1 / 100, 1 - 1 / 600]), u)
    y = np.round(4 * (25 + heat + np.random.default_rng(0).normal(0, 0.2, 1400))) / 4
    assert spectral_radius(learn(Record(u[:, None], y[:, None])).plant.A) < 1


def test_a_thin_record_cannot_judge_and_a_gain_must_fit():
    record = named_rig("lag").record(200)
    with pytest.raises(NeedMoreData):
        Judge(record.rows(0, 8))
    with pytest.raises(BadInput, match="2 input"):
        Judge(record).assess(constant_gain(np.zeros(2), 1))


def test_excitation_rank():
    noise, time = np.random.default_rng(0).standard_normal((100, 2)), np.arange(100.0)[:, None]
    assert excitation_rank(Record(noise * [1e-9, 1e9], time)) == (16, 16)
    assert excitation_rank(Record(noise[:, [0, 0]], time)) == (8, 16)
    assert excitation_rank(Record(np.sin(time), time)) == (2, 8)
    assert excitation_rank(Record(0 * time + 0.1, time)) == (0, 8)
    assert excitation_rank(Record(noise[:0], time[:0])) == (0, 16)


def test_describe_takes_any_evidence():
    gain = constant_gain(np.zeros(1), 1)
    assert describe(gain) == []
    odd = {"order": 3, "margins": None, "cost": "high", "check": [], "held_out": {"fit": [None]}}
    assert describe(replace(gain, evidence=odd)) == ["Model: order 3."]


def test_a_plant_that_changed_halfway_gives_no_firm_gain():
    rig = named_rig("lag")
    early, late = rig.record(1000, 0), replace(rig, B=-0.3 * rig.B).record(1000, 1)
    record = Record(np.r_[early.u, late.u], np.r_[early.y, late.y], (1000,))
    gain = learn(record, rig.Qy, rig.R)
    assert gain.grade == "provisional"
    assert "halves" in describe(gain)[-1]


@pytest.mark.slow
def test_backing_off_turns_a_doubtful_gain_into_a_stable_one():
    rig = named_rig("belt_drive", noise=0.05, effort=1e-4)
    gains = []
    for seed in range(8):
        with suppress(Refusal):
            gains.append(learn(rig.record(300, seed, colour=0.97), rig.Qy, rig.R))
    gentler = [gain for gain in gains if gain.evidence["back_off"] and gain.grade == "firm"]
    assert gentler
    for gain in gentler:
        assert rig.is_stabilised_by(gain)
        assert gain.evidence["expected_excess"] >= min(1, 0.99 * gain.evidence["back_off_cost"])
