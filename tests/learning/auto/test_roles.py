import control
import numpy as np
import pytest

from controller import api
from controller.design.closed_loop import loop_matrix

A, B, C = np.array([[0.9, 0.1], [0, 0.7]]), np.array([[0.0, -0.1], [0.5, 0.0]]), np.array([[1.0, 0.0]])
ROLES = ["monitor", "held", "disturbance"]


def recording(seed, load, rows=1500):
    rng = np.random.default_rng(seed)
    u, noise, other = rng.normal(size=(3, rows))
    d = load(rng, rows)
    y = control.forced_response(control.ss(A, B, C, 0, True), inputs=[u + 0.1 * other, d - d.mean()]).outputs
    return u, np.c_[np.cumsum(rng.normal(size=rows)), np.ravel(y) + 0.01 * noise, d]


def switched(rng, rows):
    return 40.0 + 5 * np.repeat(rng.integers(2, size=rows // 50), 50)


def response_to_a_load(gain, ticks=200):
    """Of the true plant. The last state is the load."""
    plant = (
        np.block([[A, B[:, 1:]], [0, 0, 1]]),
        np.r_[B[:, :1], [[0]]],
        np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1]]),
    )
    loop = loop_matrix(*plant, gain)
    return np.array([np.linalg.matrix_power(loop, k)[0, 2] for k in range(ticks)])


@pytest.mark.parametrize("load", [switched, lambda rng, rows: 3 * np.sin(np.arange(rows) / 60)])
@pytest.mark.parametrize("seed", range(3))
def test_a_load_is_cancelled_and_a_monitor_is_not_heard(seed, load):
    gain = api.learn(*recording(seed, load), Qy=1.0, R=1.0, roles=ROLES)
    assert gain.grade == "firm" and not gain.G2[:, 1].any() and gain.evidence["unused_loads"] == {}
    response = response_to_a_load(gain)  # with no control it ends at -1
    assert abs(response[-1]) < 0.03 and np.abs(response).max() < 0.4


@pytest.mark.parametrize(
    ("load", "words"),
    [
        (lambda rng, rows: np.full(rows, 40.0), "never varied"),
        (lambda rng, rows: rng.normal(40, 1e-5, rows), "no effect"),
        (lambda rng, rows: 40.0 + 5 * (np.arange(rows) >= rows - 2), "more often"),
    ],
)
@pytest.mark.slow
def test_a_load_that_did_not_vary_is_named_and_not_fed_forward(bench, load, words):
    np.savetxt(
        bench.folder / "log.csv", np.c_[recording(0, load)], delimiter=",", header="u,a,b,c", comments=""
    )
    columns = ("--inputs", "u", "--outputs", "a,b,c", "--out", "gain.json")
    said = bench.run("learn", "log.csv", *columns, "--roles", ",".join(ROLES))
    assert "the load on c is not fed forward" in said.stdout and words in said.stdout
    assert not api.load_gain(bench.folder / "gain.json").G2[:, [1, 3]].any()
    wrong = bench.run("learn", "log.csv", *columns, "--roles", "held,free")
    assert wrong.returncode == 2 and "--roles must have one role for each of 3" in wrong.stderr


def test_a_wrap_is_no_jump_to_the_learner():
    rng = np.random.default_rng(0)
    u = rng.normal(0.5, 1, 800)
    angle = control.forced_response(control.tf([2], [1, -1.8, 0.8], True), inputs=u).outputs + rng.normal(
        0, 0.1, 800
    )
    wrapped, whole = api.learn(u, angle % 360, Qy=1, R=9, wrap=[360]), api.learn(u, angle, Qy=1, R=9)
    assert np.ptp(angle) > 3000
    z = np.exp(0.2j)
    assert api.to_control(wrapped)(z) == pytest.approx(api.to_control(whole)(z), rel=1e-3)
