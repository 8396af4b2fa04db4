import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import dlsim

from controller.design.warm_start import warm_state
from controller.learning import paper
from controller.model.gain import Gain


def replayed(gain, u, y, eta):
    rows = np.vstack([np.hstack([u - gain.u0, y - gain.y0]), np.zeros(gain.G2.shape[1])])
    return dlsim((gain.G1, gain.G2, gain.K, 0 * gain.K @ gain.G2, 1), rows, x0=eta)[2][-1]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 3000), st.sampled_from([0.0, 0.5, 0.95, 0.9999]))
def test_a_stable_model_is_replayed_exactly_in_any_units(seed, rows, radius):
    rng = np.random.default_rng(seed)
    G1, unit = rng.normal(size=(4, 4)), 10 ** rng.uniform(-8, 8, 4)
    G1 *= radius / np.abs(np.linalg.eigvals(G1)).max() * unit[:, None] / unit
    gain = Gain(G1, rng.normal(size=(4, 3)) * unit[:, None], np.ones((1, 4)), np.ones(1), np.full(2, 5.0))
    u, y, eta = rng.normal(size=(rows, 1)), rng.normal(size=(rows, 2)), rng.normal(size=4) * unit
    np.testing.assert_allclose(
        warm_state(gain, u, y, eta) / unit, replayed(gain, u, y, eta) / unit, 1e-7, 1e-8
    )


@pytest.mark.parametrize("poles", [[-0.91, -0.92, -0.93], [0.9, 0.91, 0.92, 0.93, 0.94, 0.95]])
def test_a_filter_bank_with_clustered_poles(poles):
    bank, rng = paper.filter_bank(1, 1, poles=poles), np.random.default_rng(0)
    gain = Gain(bank.G1, bank.G2, np.ones((1, len(bank.G1))), np.zeros(1), np.zeros(1))
    u, y = rng.normal(size=(2, 5000, 1))
    wanted = replayed(gain, u, y, bank.eta0)
    assert np.abs(warm_state(gain, u, y, bank.eta0) - wanted).max() < 1e-6 * np.abs(wanted).max()


@pytest.mark.parametrize(
    "lasting", [[[1.0]], [[1.3]], [[1.0, 1.0], [0.0, 1.0]], [[0.6, 0.8], [-0.8, 0.6]], np.eye(2)]
)
def test_modes_that_would_wind_up_start_without_a_bump(lasting):
    G1 = np.pad(lasting, (0, 1))
    G1[0, -1], G1[-1, -1] = 0.3, 0.5
    n = len(G1)
    gain = Gain(G1, np.tile([0.0, 1.0], (n, 1)), np.ones((1, n)), np.ones(1), np.zeros(1))
    eta = warm_state(gain, np.full((65_536, 1), 4.0), np.full((65_536, 1), 2.0))
    assert gain.u0 - gain.K @ eta == pytest.approx(4)
    assert eta[-1] == pytest.approx(4) and np.abs(eta).max() < 10


def test_a_lasting_mode_that_the_input_does_not_feel_stays_at_zero():
    gain = Gain(np.diag([1.0, 0.5]), np.ones((2, 2)), np.array([[0.0, 1.0]]), np.zeros(1), np.zeros(1))
    assert warm_state(gain, np.ones((100, 1)), np.ones((100, 1))) == pytest.approx([0, 4])
