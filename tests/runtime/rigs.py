"""Plants and gains that the daemon's tests share."""

import json

import numpy as np
from scipy import linalg

from sim_plant.models import EXAMPLES
from tests.support.wire_plant import WirePlant

LAG = {"A": [[0.9]], "B": [[0.1]], "C": [[1.0]]}
# Drives the input away from its safe value, so the plant can tell whether the daemon is in charge.
PUSH = {"G1": [[0.5]], "G2": [[0.0, 0.5]], "K": [[0.5]], "u0": [3.0], "y0": [3.0]}
SAFE = [-1.0]


def write_gain(bench, gain, name="start.json"):
    (bench.folder / name).write_text(json.dumps(gain, default=np.ndarray.tolist))
    return name


def pushing(bench, *flags, plant_options=None, gain=PUSH, **tables):
    """A lag, and a daemon that has been armed on a fixed gain and has moved it."""
    plant = WirePlant(bench, **LAG, **(plant_options or {}))
    limits = {"u_min": [-25.0], "u_max": [25.0], "u_safe": SAFE, "y_min": [-50.0], "y_max": [50.0]}
    tables = {
        "limits": limits,
        "learning": {"method": "none", "start_gain": write_gain(bench, gain)},
    } | tables
    daemon = bench.daemon("--arm", *flags, **tables)
    daemon.wait_for_state("regulating")
    plant.wait_until_driven()
    return plant, daemon


def example(bench, name, **options):
    return WirePlant(bench, **EXAMPLES[name] | options)


def lqr(A, B, Q, R):
    P = linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def lqg(A, B, C, Qy, R, W, V):
    """The optimal strictly proper controller, as a gain file's content."""
    return {"G1": A - (L := lqr(A.T, C.T, W, V).T) @ C, "G2": np.c_[B, L], "K": lqr(A, B, C.T @ Qy @ C, R)}


def mean_cost(gain, A, B, C, Qy, R, W, V):
    G1, G2, K = (np.array(gain[name]) for name in ("G1", "G2", "K"))
    m = B.shape[1]
    loop = np.block([[A, -B @ K], [G2[:, m:] @ C, G1 - G2[:, :m] @ K]])
    assert max(abs(np.linalg.eigvals(loop))) < 1
    covariance = linalg.solve_discrete_lyapunov(loop, linalg.block_diag(W, G2[:, m:] @ V @ G2[:, m:].T))
    return np.trace(linalg.block_diag(C.T @ Qy @ C, K.T @ R @ K) @ covariance)


def law(gain, u, y):
    """u0 − K·η before each row of u and y, with η from zero."""
    G1, G2, K = (np.array(gain[name]) for name in ("G1", "G2", "K"))
    u0, y0 = np.array(gain.get("u0", 0.0)), np.array(gain.get("y0", 0.0))
    eta, inputs = np.zeros(len(G1)), []
    for sample in np.c_[u - u0, y - y0]:
        inputs.append(u0 - K @ eta)
        eta = G1 @ eta + G2 @ sample
    return np.array(inputs)
