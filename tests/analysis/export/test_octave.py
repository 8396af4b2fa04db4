"""Controllers as Octave 7.3 with control 3.4 saves them."""

import numpy as np
import pytest
from scipy.io import savemat

from controller.analysis.export.bringing_in import read_mat_controller
from controller.analysis.export.linear import to_control
from protocol.errors import BadInput, Refusal


@pytest.mark.parametrize("period", [None, 0.1])
@pytest.mark.parametrize("D", [[[2.0]], [[1.0, 2.0]], [[1.0], [2.0]], [[1.0, 2.0], [3.0, 4.0]]])
def test_a_static_gain_suits_any_period(tmp_path, D, period):
    m, p = np.shape(D)
    static = {"A": np.zeros((0, 0)), "B": np.zeros((0, p)), "C": np.zeros((m, 0)), "D": D, "Ts": -2.0}
    savemat(tmp_path / "k.mat", static)
    with pytest.raises(Refusal, match="--add-delay"):
        read_mat_controller(tmp_path / "k.mat", period=period)
    gain = read_mat_controller(tmp_path / "k.mat", period=period, add_delay=True)
    assert gain.period == period
    np.testing.assert_allclose(to_control(gain)(2.0, squeeze=False), np.array(D) / 2.0)


@pytest.mark.parametrize(
    "content",
    [
        b"# Created by Octave 7.3.0\n# name: Ts\n# type: scalar\n-2\n",
        b"# name: Ts\n# type: scalar\n-2\n",
        b"Octave-1-L\x00\x01\x00\x00\x00A\x00\x00\x00\x00",
    ],
    ids=["text", "text with no header", "binary"],
)
def test_octaves_own_formats_are_named_and_not_called_damaged(tmp_path, content):
    (tmp_path / "k.mat").write_bytes(content)
    with pytest.raises(BadInput, match=r"Octave's own format.*'-v7'"):
        read_mat_controller(tmp_path / "k.mat")
