import contextlib
import json
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from controller.model.gain import Gain
from controller.model.gain_file import gain_from_dict, gain_to_dict, load_gain, save_gain
from protocol.errors import BadInput
from tests.support.fuzz import damaged, mutated

FORMAT_1 = {
    "format": 1, "G1": [[0.5, 0.0], [1.0, 0.0]], "G2": [[1.0, 0.2], [0.0, 0.1]], "K": [[0.3, -0.1]],
    "u0": [2.0], "y0": [5.0], "period": 0.01, "grade": "firm",
    "predictor": {"C": [[1.0, 0.0]], "innovation": [[0.1]], "u_spread": [1.0], "y_spread": [2.0],
                  "integral_rate": 0.01},
    "evidence": {"order": 2},
}  # fmt: skip


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_whole(tmp_path, encoding):
    (path := tmp_path / "gain.json").write_text(json.dumps(FORMAT_1), encoding=encoding)
    now, predictor = gain_to_dict(load_gain(path)), FORMAT_1["predictor"]
    assert {key: now.get(key) for key in FORMAT_1} == FORMAT_1 | {"format": 2, "predictor": None}
    assert {key: now.get(key) or now["plant"][key] for key in predictor} == predictor
    assert (now["plant"]["A"], now["plant"]["B"]) == ([[0.7]], [[1.0]])  # the second state is the gain's own
    assert gain_to_dict(gain_from_dict(now)) == now


def test_the_operating_point_defaults_to_zero_and_k_alone_keeps_the_running_model():
    bare = gain_from_dict({key: FORMAT_1[key] for key in ("G1", "G2", "K")})
    assert (bare.u0.tolist(), bare.y0.tolist(), bare.period) == ([0], [0], None)
    swapped = gain_from_dict({"K": [[1, 2]]}, gain_from_dict(FORMAT_1))
    assert (swapped.K.tolist(), swapped.y0.tolist(), swapped.grade) == ([[1, 2]], [5], None)


@given(arrays(float, (2, 6), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_every_float_survives_the_file(tmp_path_factory, values):
    gain = Gain(values[:, :2], values[:, 2:4], values[:, 4][None], values[:1, 5], values[1:, 5])
    save_gain(gain, path := tmp_path_factory.getbasetemp() / "gain.json")
    assert gain_to_dict(load_gain(path)) == gain_to_dict(gain)


def test_a_failed_save_loses_nothing(tmp_path):
    with pytest.raises(BadInput, match="cannot write"):
        save_gain(gain_from_dict(FORMAT_1), tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_fuzzed_files_are_refused_or_sound(tmp_path):
    rng, path, accepted = random.Random(0), tmp_path / "gain.json", 0
    for _ in range(3000):
        data = json.dumps(mutated(rng, FORMAT_1), default=repr).encode()
        path.write_bytes(damaged(rng, data) if rng.random() < 0.2 else data)
        with contextlib.suppress(BadInput):
            gain = load_gain(path)
            assert np.isfinite(gain.K @ np.zeros_like(gain.G1) @ gain.G2 @ np.r_[gain.u0, gain.y0]).all()
            accepted += 1
    assert accepted > 100
    path.write_text("[" * 100_000)
    with pytest.raises(BadInput, match="nests"):
        load_gain(path)


def test_a_file_of_endless_lists_is_refused_before_it_is_parsed(tmp_path):
    (tmp_path / "gain.json").write_text("[" + "[]," * 300_000 + "[]]")
    with pytest.raises(BadInput, match="over 200,000 lists"):
        load_gain(tmp_path / "gain.json")
