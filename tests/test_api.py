import subprocess
import sys

import control
import numpy as np
import pytest

from controller import api
from tests.runtime.rigs import LAG, PUSH, lqr, pushing

PLANT = control.ss([[0.8, 0.3], [0, 0.9]], [[0], [0.5]], [[1, 0]], 0, 0.1)
U = np.random.default_rng(0).standard_normal(200)
Y = control.forced_response(PLANT, inputs=U).outputs


def test_learning_from_clean_arrays_with_a_gap_places_the_optimal_poles(tmp_path):
    kept = np.r_[:90, 100:200]
    gain = api.learn(U[kept], Y[kept], Qy=2.0, R=0.5, period=0.1, breaks=[90])
    api.save_gain(gain, str(tmp_path / "gain.json"))
    poles = control.feedback(PLANT, api.to_control(api.load_gain(tmp_path / "gain.json"))).poles()
    K = lqr(PLANT.A, PLANT.B, 2 * PLANT.C.T @ PLANT.C, 0.5 * np.eye(1))
    for optimal in np.linalg.eigvals(PLANT.A - PLANT.B @ K):
        assert abs(poles - optimal).min() < 1e-6


@pytest.mark.parametrize(
    ("u", "y", "words"),
    [
        (U[None], Y[None], "a row per sample"),
        (U[1:], Y, "199 rows"),
        (U, np.where(np.arange(200) == 7, np.nan, Y), r"y\[7\]"),
        (U.astype(str), Y, "real numbers"),
        (np.ones(200), Y, "input"),
    ],
)
def test_bad_arrays_are_explained(u, y, words):
    with pytest.raises(api.EtaloopError, match=words):
        api.learn(u, y)


def test_a_daemon_is_commanded_and_its_run_read_back(bench):
    plant, process = pushing(bench)
    daemon = api.Daemon(rig=process.rig)
    gain = api.from_control(control.ss(0.5, 1, 0.1, 0, 0.005), u0=[2.0])
    swapped = daemon.set_gain(gain)
    np.testing.assert_array_equal(daemon.get_gain().K, gain.K)
    plant.wait_for_tick(swapped + 3)
    back = daemon.rollback()
    with pytest.raises(api.Refusal, match="stop"):
        daemon.reset()
    daemon.stop()
    path = daemon.wait("idle")["log"]["path"]
    process.end()
    with pytest.raises(api.EtaloopError, match="no daemon"):
        daemon.status()
    run = api.read_run(path)
    np.testing.assert_array_equal(run.y, plant.column("y")[: len(run.y)])
    assert [(k, g.u0.tolist()) for k, g in run.gains] == [
        (0, PUSH["u0"]),
        (swapped, [2.0]),
        (back, PUSH["u0"]),
    ]
    assert (run.complete, run.state[0], run.outputs, run.period) == (True, "regulating", ["y1"], 0.005)


def test_a_python_function_serves_as_a_plant(bench):
    script = f"""
from sim_plant import serve_function
x = 0.0
def advance(u):
    global x
    x = {LAG["A"][0][0]} * x + {LAG["B"][0][0]} * u[0]
    return x
serve_function(advance, inputs=1, y0=0.0, endpoint={bench.plant_endpoint!r})
"""
    with subprocess.Popen([sys.executable, "-c", script]) as plant:
        try:
            daemon = bench.daemon("--arm", "--lockstep")
            daemon.wait_for_state("regulating")
            daemon.do("setpoint", y=[2.0])
            status = daemon.wait_ticks(5000)
        finally:
            plant.terminate()
    assert status["y"] + status["u"] == pytest.approx([2, 2], abs=1e-6)
