import subprocess
import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.learning.paper import filter_bank
from protocol.errors import BadInput
from tests.learning.paper.plants import AIRCRAFT_BANK, EXAMPLE1_BANK


def test_matches_the_papers_matrices():
    companion = [[0, 1], [-0.57, 1.55]]
    np.testing.assert_allclose(EXAMPLE1_BANK.G1, np.kron(np.eye(3), companion))
    assert EXAMPLE1_BANK.G2.tolist() == [[0, 0], [1, 0], [0, 0], [0, 1], [0, 0], [0, 0]]
    assert AIRCRAFT_BANK.eta0.tolist() == [0, 0, 0, 0, 0, 0, 2, 1, 1]
    np.testing.assert_allclose(AIRCRAFT_BANK.G1[2, :3], [-0.7786, -2.5391, -2.76], atol=1e-4)


def test_filters_inputs_then_outputs():
    poles = [0.2, -0.5, 0.7]
    signals = np.random.default_rng(0).normal(size=(30, 3))
    eta = filter_bank(2, 1, poles=poles).run(signals[:, :2], signals[:, 2:])
    np.testing.assert_allclose(eta[1:, [2, 5, 8]], lfilter([1], np.poly(poles), signals, axis=0))


def test_eta_eps_is_flushed_before_it_turns_denormal():
    eta = filter_bank(1, 1, order=2).run(np.zeros((3000, 1)), np.zeros((3000, 1)))
    assert not eta[-1].any()
    assert np.abs(eta[eta != 0]).min() > np.finfo(float).tiny


def test_finds_a_start_for_a_diagonal_A_eps():
    assert filter_bank(1, 1, poles=[0.2, 0.5], A_eps=[[0.2, 0], [0, 0.5]]).eta0[-2:].all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs `order`"),
        ({"order": 100}, "at most 85"),
        ({"poles": [0.5, 1.0]}, "between -1 and 1"),
        ({"poles": [float("nan")]}, "finite"),
        ({"poles": [0.5], "order": 2}, "only one"),
        ({"poles": [0.2, 0.5], "A_eps": [[0.2]]}, "2x2"),
        ({"poles": [0.2, 0.5], "A_eps": [[0.2, 1], [0, 0.51]]}, "eigenvalues"),
        ({"poles": [0.2, 0.5], "A_eps": [[1e300, 1e300], [-1e300, 1e300]]}, "eigenvalues"),
        ({"poles": [0.5, 0.5], "A_eps": [[0.5, 0], [0, 0.5]]}, "no eta_eps0"),
        ({"poles": [0.2, 0.5], "eta_eps0": [0, 0]}, "every mode"),
        ({"poles": [0.2, 0.5], "eta_eps0": [1, 0.5]}, "every mode"),
        ({"poles": [0.2, 0.5], "eta_eps0": [1]}, "2 value"),
    ],
)
def test_refuses_what_cannot_work(options, cause):
    with pytest.raises(BadInput, match=cause):
        filter_bank(1, 1, **options)


def test_importing_it_does_not_load_scipy():
    code = "import sys, controller.learning.paper; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
