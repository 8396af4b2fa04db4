import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.api import to_control
from controller.design.pid import pid_gain
from controller.design.warm_start import warm_state
from controller.linalg import spectral_radius
from protocol.errors import BadInput
from tests.design.regulated import run, siso

ZERO = np.zeros(1)
terms = st.one_of(st.just(0.0), st.floats(0.01, 100), st.floats(-100, -0.01))


@given(st.lists(st.tuples(terms, terms, terms), min_size=1, max_size=3), st.floats(0, 1))
def test_is_the_parallel_form_one_sample_late_with_a_stable_G1(channels, lag):
    kp, ki, kd = np.array(channels).T
    m, z = len(kp), np.exp(0.7j)
    gain = pid_gain(kp, ki, kd, period=0.05, u0=np.zeros(m), y0=np.zeros(m), derivative_filter=lag)
    law = control.ss(gain.G1 - gain.G2[:, :m] @ gain.K, gain.G2[:, m:], gain.K, 0, True)
    s = (1 - 1 / z) / 0.05
    wanted = np.diag(kp + ki / s + kd * s / (lag * s + 1)) / z
    np.testing.assert_allclose(law(z, squeeze=False), wanted, atol=1e-8)
    assert spectral_radius(gain.G1) < 1


def test_leaves_the_limit_as_soon_as_the_error_turns():
    gain = pid_gain([2.0], [1.0], [0.1], period=0.1, u0=ZERO, y0=np.ones(1))
    u, y = run(siso(0.9, 0.1), gain, 5000, load=-3.0, limit=2.0)
    assert (u[100:] == 2).all()
    u, y = run(siso(0.9, 0.1), gain, 300, limit=2.0, x=y[-1], eta=warm_state(gain, u, y))
    assert u[np.argmax(y > 1) + 1] < 2 and y[-1] == pytest.approx(1, abs=1e-3)


def test_a_new_setpoint_brings_no_derivative_kick():
    gain = pid_gain([2.0], [1.0], [5.0], period=0.1, u0=ZERO, y0=np.array([4.0]))
    eta = warm_state(gain, np.full((2000, 1), 7.0), np.full((2000, 1), 3.0))
    assert -gain.K @ eta == pytest.approx(7 + 2.1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y0": np.zeros(2)}, "pairs each output"),
        ({"kp": [1, 2]}, "kp must have 1"),
        ({"ki": [np.nan]}, "finite"),
        ({"kd": [1e308], "derivative_filter": 0.0}, "overflow"),
        ({"period": 0.0}, "period"),
        ({"derivative_filter": -1.0}, "derivative_filter"),
    ],
)
def test_bad_numbers_are_named(change, words):
    with pytest.raises(BadInput, match=words):
        pid_gain(**{"kp": [1], "ki": [1], "kd": [0], "period": 0.1, "u0": ZERO, "y0": ZERO} | change)


def test_a_row_sums_the_outputs_into_one_input():
    kp, ki, kd = np.array([[2.0, -30.0]]), np.array([[0.5, 0.0]]), np.array([[1.0, -4.0]])
    summed = pid_gain(kp, ki, kd, period=0.05, u0=ZERO, y0=np.zeros(2))
    parts = [pid_gain(kp[:, j], ki[:, j], kd[:, j], period=0.05, u0=ZERO, y0=ZERO) for j in (0, 1)]
    for z in np.exp(1j * np.array([0.01, 0.3, 2.0])):
        assert np.ravel(to_control(summed)(z)) == pytest.approx([to_control(part)(z) for part in parts])
