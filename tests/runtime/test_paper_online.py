"""The paper's examples, learned between real processes and judged on the plant's side."""

import shutil

import numpy as np
import pytest

from controller.learning.paper import filter_bank
from tests.runtime.rigs import example, lqr, write_gain

AIRCRAFT = {
    "cost": {"Qy": 100.0, "R": 1.0},
    "internal_model": {
        "poles": [-0.91, -0.92, -0.93],
        "A_eps": [[-0.91, 1.1, -1.2], [0, -0.92, 1.3], [0, 0, -0.93]],
        "eta_eps0": [2, 1, 1],
    },
}
RIGS = {
    "aircraft": AIRCRAFT,
    "example1": {
        "cost": {"Qy": 1.0, "R": 1.0},
        "internal_model": {"poles": [0.6, 0.95], "eta_eps0": [5, -5]},
    },
}
OPTIMA = {
    "aircraft": [-0.10286895, -0.28999785, 0.03770400, -30.07652526, 264.51367108, -286.45898531,
                 -37.16730793, 39.99457105, 32.94483513],
    "example1": [-0.37082039, 0.61803399, -0.01854102, 0.03090170, 0.50203079, -0.89439464],
}  # fmt: skip
DESTABILISING = [1.1069, 3.3440, -0.1596, 469.8189, -3114.9114, 2609.3162, 399.8526, -382.6236, -418.7970]


def assert_optimal(name, plant, daemon):
    tick = daemon.wait_for_state("regulating")["gain"]["tick"]
    K = np.array(daemon.do("get_gain")["gain"]["K"][0])
    assert np.linalg.norm(K - OPTIMA[name]) < 1e-5 * np.linalg.norm(OPTIMA[name])
    plant.wait_for_tick(tick + 50)
    after = slice(tick, tick + 50)
    Q = RIGS[name]["cost"]["Qy"] * plant.C.T @ plant.C
    state_feedback = -plant.column("x")[after] @ lqr(plant.A, plant.B, Q, np.eye(1)).T
    wanted = np.clip(state_feedback, -25, 25)
    np.testing.assert_allclose(plant.column("asked")[after], wanted, atol=1e-5 * abs(wanted).max())
    return tick


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("aircraft", "vi"), ("aircraft", "pi"), ("aircraft", "si"), ("example1", "vi"), ("example1", "si")],
)
def test_the_input_becomes_optimal_state_feedback(bench, name, method):
    plant = example(bench, name)
    daemon = bench.daemon("--arm", "--lockstep", learning={"method": method}, **RIGS[name])
    assert assert_optimal(name, plant, daemon) <= 60


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vi", "si"])
def test_it_gets_there_from_the_destabilising_gain(bench, method):
    plant = example(bench, "aircraft")
    learning = {"method": method, "start_gain": write_gain(bench, {"K": [DESTABILISING]})}
    daemon = bench.daemon("--arm", "--lockstep", learning=learning, **AIRCRAFT)
    assert assert_optimal("aircraft", plant, daemon) <= 60


@pytest.mark.slow
def test_it_gets_there_from_the_destabilising_gain_begun_at_zero(bench):
    """The input then bangs between its limits, which tells little, so this takes longer."""
    plant, bank = example(bench, "aircraft"), filter_bank(1, 1, **AIRCRAFT["internal_model"])
    start = write_gain(bench, {"G1": bank.G1, "G2": bank.G2, "K": [DESTABILISING]})
    daemon = bench.daemon("--arm", "--lockstep", learning={"method": "si", "start_gain": start}, **AIRCRAFT)
    assert assert_optimal("aircraft", plant, daemon) < 400


@pytest.mark.slow
def test_pi_refuses_a_destabilising_start_and_goes_safe(bench):
    plant = example(bench, "aircraft")
    learning = {"method": "pi", "start_gain": write_gain(bench, {"K": [DESTABILISING]})}
    daemon = bench.daemon("--arm", "--lockstep", learning=learning, **AIRCRAFT)
    status = daemon.wait_until(lambda s: s["state"] == "idle" and s.get("learning"))
    assert "SI" in status["learning"]["message"]
    plant.wait_until_safe()


@pytest.mark.parametrize("own_clock", [False, True])
def test_it_learns_in_real_time_from_the_input_as_applied(bench, own_clock):
    plant = example(bench, "aircraft", period=0.005 if own_clock else None)
    plant.actuator = lambda u: np.clip(u, -0.9, 1.2)
    daemon = bench.daemon(learning={"method": "si"}, **AIRCRAFT)
    daemon.wait_ticks(5)
    assert not plant.column("asked").any()
    daemon.do("arm")
    tick = daemon.wait_for_state("regulating")["gain"]["tick"]
    K = daemon.do("get_gain")["gain"]["K"][0]
    np.testing.assert_allclose(K[:6], OPTIMA["aircraft"][:6], rtol=1e-5)
    plant.wait_for_tick(tick + 10)
    assert (np.diff(plant.column("k")) == 1).all()


@pytest.mark.slow
def test_lockstep_repeats_exactly(bench):
    runs = []
    for _ in range(2):
        plant = example(bench, "aircraft", noise=0.001, disturbance=0.2)
        daemon = bench.daemon("--relearn", "--lockstep", learning={"budget": 2.0})
        plant.wait_for_tick(600)
        daemon.end()
        plant.close()
        runs.append(plant.column("asked")[:600])
        shutil.rmtree(bench.folder / "runs")  # a saved gain would stand by, and hand over its own η
    np.testing.assert_array_equal(*runs)


@pytest.mark.slow
def test_poor_excitation_is_named_and_the_budget_ends_it(bench):
    plant = example(bench, "aircraft")
    excitation = {"amplitude": 1.0, "sinusoids": 1}
    learning = {"method": "si", "budget": 2.0}
    daemon = bench.daemon("--arm", "--lockstep", learning=learning, excitation=excitation, **AIRCRAFT)
    learning = daemon.wait_until(lambda s: s["state"] == "idle" and s.get("learning"))["learning"]
    assert learning["rank"] < learning["rank_needed"]
    assert "excitation" in learning["message"]
    assert np.count_nonzero(plant.column("asked")) == 400


@pytest.mark.slow
def test_noise_is_refused_with_a_pointer_to_auto(bench):
    example(bench, "aircraft", noise=0.001)
    daemon = bench.daemon("--arm", "--lockstep", learning={"method": "vi"}, **AIRCRAFT)
    status = daemon.wait_until(lambda s: s["state"] == "idle" and s.get("learning"))
    assert "auto" in status["learning"]["message"]
