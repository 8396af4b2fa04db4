"""The shared linear algebra against SciPy, python-control and plain loops."""

import control
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from controller.linalg import (
    frequency_response,
    kalman_gain,
    lyapunov,
    propagate,
    replay,
    riccati,
    spectral_radius,
)
from tests.learning.auto.rigs import lqr

seeds, orders = st.integers(0, 2**32), st.integers(1, 6)


def random_matrix(rng, n, radius):
    A = rng.standard_normal((n, n))
    return A * radius / spectral_radius(A)


@given(seeds, orders, st.integers(1, 70))
def test_propagate_is_the_recursion(seed, n, steps):
    rng = np.random.default_rng(seed)
    M, drive, x = random_matrix(rng, n, 0.99), rng.standard_normal((steps, 2, n)), np.zeros((2, n))
    for found, push in zip(propagate(M, drive), drive, strict=True):
        np.testing.assert_allclose(found, x, atol=1e-8)
        x = x @ M + push


@given(seeds, orders)
def test_riccati_and_lyapunov_agree_with_scipy(seed, n):
    rng = np.random.default_rng(seed)
    A, B, Q, R = random_matrix(rng, n, 1.2), rng.standard_normal((n, 2)), np.eye(n), np.diag([1, 0.01])
    np.testing.assert_allclose(riccati(A, B, Q, R)[0], lqr(A, B, Q, R), atol=1e-7)
    with np.errstate(all="ignore"):
        stable, unstable = lyapunov(np.array([A / 1.25, A]), Q)
    np.testing.assert_allclose(stable, linalg.solve_discrete_lyapunov(A / 1.25, Q), rtol=1e-6, atol=1e-6)
    assert not np.isfinite(unstable).any()


@given(seeds, orders, st.sampled_from([2, 40, 700]))
def test_replay_agrees_with_scipy(seed, n, steps):
    rng = np.random.default_rng(seed)
    A, drive, start = random_matrix(rng, n, 0.99), rng.standard_normal((steps, n)), rng.standard_normal(n)
    expected = signal.dlsim((A, np.eye(n), np.eye(n), np.zeros((n, n)), 1), drive, x0=start)[2]
    np.testing.assert_allclose(replay(A, drive[:-1], start), expected, atol=1e-7)


@given(seeds, orders)
def test_the_kalman_gain_and_frequency_response_agree_with_python_control(seed, n):
    rng = np.random.default_rng(seed)
    A, B, C = random_matrix(rng, n, 1.1), rng.standard_normal((n, 2)), rng.standard_normal((2, n))
    expected = control.dlqe(A, np.eye(n), C, np.eye(n), np.eye(2))[0]
    np.testing.assert_allclose(kalman_gain(A, C, np.eye(n), np.eye(2)), expected, atol=1e-7)
    z = np.exp(1j * np.array([0.1, 2.0]))
    expected = control.ss(A, B, C, 0, dt=1)(z).transpose(2, 0, 1)
    np.testing.assert_allclose(frequency_response(A, B, C, z), expected, rtol=1e-8)
