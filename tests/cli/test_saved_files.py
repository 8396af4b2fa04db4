"""Recordings as people save them, through the command. The plant is y⁺ = 0.9·y + 0.1·u, every 0.01 s."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from controller.analysis.recordings.table import MAX_ROWS
from tests.analysis.recordings.test_array_files import save_73, save_tdms
from tests.support.missing import without

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(3)
N = 1000
T, U = np.arange(N) * 0.01, RANDOM.choice([-1.0, 1.0], N)
Y = (lfilter([0, 0.1], [1, -0.9], U + 0.1 * RANDOM.standard_normal(N)) + RANDOM.normal(0, 0.01, N)).round(4)
CSV = "{t:.2f},{u:.0f},{y:.4f}"
LABVIEW = [
    *("LabVIEW Measurement\t", "Separator\tTab", "X_Columns\tNo", "***End_of_Header***\t", "\t"),
    *("Channels\t2\t\t", "Y_Unit_Label\tVolts\tVolts\t", "X0\t0.0\t0.0\t", "Delta_X\t0.010000\t0.010000\t"),
    *("***End_of_Header***\t\t\t", "X_Value\tu\ty\tComment"),
]


def write(path, head, row, kept=slice(None)):
    samples = zip(T[kept], U[kept], Y[kept], strict=True)
    rows = (row.format(t=t, u=u, y=y, clock=f"12:01:{t:06.3f}", us=round(t * 1e6)) for t, u, y in samples)
    path.write_text("\n".join([*head, *rows]) + "\n")
    return path


def learn(path, inputs="u", outputs="y", env=None):
    """The exit status, what was printed, and the gain."""
    out = Path(f"{path}.json")
    words = ["learn", path, "--inputs", inputs, "--outputs", outputs, "--out", out]
    done = subprocess.run(
        [sys.executable, "-m", "controller.cli", *words], capture_output=True, text=True, env=env
    )
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout + done.stderr, json.loads(out.read_text()) if out.exists() else None


def feedback(gain):
    G1, G2, K = (np.array(gain[key]) for key in ("G1", "G2", "K"))
    return np.ravel(
        [K @ np.linalg.solve(z * np.eye(len(G1)) - G1 + G2[:, :1] @ K, G2[:, 1:]) for z in (1, 1j)]
    )


@pytest.fixture(scope="module")
def like_clean(tmp_path_factory):
    _, _, clean = learn(write(tmp_path_factory.mktemp("clean") / "a.csv", ["Time (s),u,y"], CSV))

    def like_clean(result, period=0.01, within=1e-6):
        status, said, gain = result
        assert status == 0, said
        assert (gain["grade"], gain.get("period")) == ("firm", period)
        assert feedback(gain) == pytest.approx(feedback(clean), rel=within)

    return like_clean


@pytest.mark.parametrize(
    ("head", "row", "columns", "period"),
    [
        pytest.param([], "{clock} -> u:{u:.0f},y:{y:.4f}", "u y", 0.01, id="monitor, labels"),
        pytest.param([], "{clock} -> {u:.0f},{y:.4f}", "2 3", 0.01, id="monitor, bare"),
        pytest.param(["ready"], "u:{u:.0f},y:{y:.4f}", "u y", None, id="plotter"),
        pytest.param([], "time_us={us} u={u:.0f} y={y:.4f}", "u y", 0.01, id="name=value"),
        pytest.param(LABVIEW, "\t{u:.6f}\t{y:.6f}", "u y", 0.01, id="LabVIEW"),
    ],
)
def test_a_capture_gives_the_gain_of_the_clean_table(tmp_path, like_clean, head, row, columns, period):
    like_clean(learn(write(tmp_path / "a.txt", head, row), *columns.split()), period)


@pytest.mark.parametrize("save", [savemat, save_73])
def test_matlab_with_ts_gives_the_same_gain(tmp_path, like_clean, save):
    save(tmp_path / "a.mat", {"u": U, "y": Y, "Ts": 0.01})
    like_clean(learn(tmp_path / "a.mat"))


def test_some_lost_rows_change_the_gain_little(tmp_path, like_clean):
    kept = np.r_[True, np.random.default_rng(0).random(N - 1) > 0.03]
    like_clean(learn(write(tmp_path / "a.csv", ["Time (s),u,y"], CSV, kept)), within=0.3)


def test_scope_channels_named_1_and_2_are_not_taken_for_columns_1_and_2(tmp_path):
    status, said, gain = learn(write(tmp_path / "a.csv", ["x-axis,1,2", "second,Volt,Volt"], CSV), "1", "2")
    assert (status, gain) == (2, None) and "the column named '1' is number 2" in said


@pytest.mark.parametrize(
    ("save", "library", "extra"), [(save_73, "h5py", "matlab"), (save_tdms, "nptdms", "tdms")]
)
def test_a_format_without_its_library_names_what_to_install(tmp_path, save, library, extra):
    status, said, _ = learn(save(tmp_path / "a", {"u": U, "y": Y}), env=without(tmp_path, library))
    assert status == 1 and f'pip install ".[{extra}]"' in said


@pytest.mark.parametrize(("more", "encoding"), [(1, "utf-8"), (5000, "utf-16")])
def test_an_oversized_table_is_refused_before_its_rows_are_parsed(tmp_path, more, encoding):
    # Parsing would stop at the open quotation mark, with another message.
    text = "u,y\n" + "1,2\n" * 1500 + '"1,2\n' + "1,2\n" * (MAX_ROWS - 1501 + more)
    (tmp_path / "a.csv").write_text(text, encoding=encoding)
    status, said, _ = learn(tmp_path / "a.csv")
    assert status == 2 and "over 2,000,000 rows" in said
