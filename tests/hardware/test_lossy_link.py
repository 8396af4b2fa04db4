"""Whole runs over `etaloop plant --pty`, with 1 % of the frames lost or damaged each way."""

import json

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

# A lightly damped mass on a spring, pushed about at its input and seen through a noisy sensor.
A, B, C = np.array([[1.6, -0.9], [1.0, 0.0]]), np.array([[1.0], [0.0]]), np.array([[0.15, 0.15]])
DISTURBANCE, NOISE, QY, R = 0.3, 0.1, 10.0, 1.0
MODEL = {"A": A, "B": B, "C": C, "disturbance": DISTURBANCE, "sensor_noise": NOISE}
FAULTS = ("--loss", "0.005", "--damage", "0.005")


def true_cost(gain):
    """The steady mean of Qy·y² + R·u² when `gain` runs the true plant."""
    G1, G2, K = (np.array(gain[key]) for key in ("G1", "G2", "K"))
    loop = np.block([[A, -B @ K], [G2[:, 1:] @ C, G1 - G2[:, :1] @ K]])
    assert np.abs(np.linalg.eigvals(loop)).max() < 1
    drive = np.block([[DISTURBANCE * B, np.zeros((2, 1))], [np.zeros((len(G1), 1)), NOISE * G2[:, 1:]]])
    spread = solve_discrete_lyapunov(loop, drive @ drive.T)
    return (QY * C @ spread[:2, :2] @ C.T + R * K @ spread[2:, 2:] @ K.T).item()


def learn(bench, name, clock, faults, seed=1, ticks=0):
    """The learned gain's cost, the daemon's counters and the plant's."""
    plant = bench.plant(MODEL, "--pty", name, "--clock", clock, "--seed", seed, *faults)
    daemon = bench.daemon(
        "--arm",
        *(["--lockstep"] if clock == "host" else []),
        name=name,
        period=0.01,
        plant={"driver": "serial", "port": name, "timeout": 0.9 if clock == "host" else 10.0},
        cost={"Qy": QY, "R": R},
        excitation={"amplitude": 1.0, "seed": seed},
    )
    daemon.wait_for_state("regulating", timeout=300)
    status = daemon.wait_until(lambda status: status["tick"] >= ticks or status["fault"], timeout=300)
    assert (status["state"], status["rollback"]) == ("regulating", None)
    cost = true_cost(daemon.do("get_gain")["gain"])
    plant.end()  # first, so that both have counted the same frames
    daemon.wait_for_state("fault")
    counters = daemon.status()["link"]
    daemon.end()
    return cost, counters, json.loads(plant.output.splitlines()[-1])


def counted_and_injected(counters, injected, clock):
    inputs, samples = injected["inputs"], injected["samples"]
    missed, lost = inputs["lost"] + inputs["damaged"], samples["lost"] + samples["damaged"]
    expected = {"damaged_inputs": inputs["damaged"], "missed_inputs": missed}
    # On the host's clock, an input that does not arrive is not answered.
    expected |= {"damaged_samples": samples["damaged"], "lost": lost + (missed if clock == "host" else 0)}
    return {name: counters[name] for name in expected}, expected


@pytest.mark.slow
def test_a_lossy_link_is_counted_and_learns_as_well_as_a_clean_one(bench):
    clean, _, _ = learn(bench, "clean", "host", ())
    for clock in ("host", "plant"):
        lossy, counters, injected = learn(bench, f"lossy-{clock}", clock, FAULTS, ticks=1200)
        assert lossy < 1.05 * clean
        counted, expected = counted_and_injected(counters, injected, clock)
        assert min(expected.values()) > 0
        for name in expected:
            assert 0 <= expected[name] - counted[name] <= 1  # the very last frame's fate cannot be told
