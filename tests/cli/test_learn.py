import json
import sys

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from controller.cli.main import main
from controller.design.closed_loop import loop_matrix
from controller.linalg import spectral_radius
from controller.model.gain_file import load_gain
from tests.analysis.run_logs import first_order_data, ticks, write_log

U, Y = first_order_data(500)
COLUMNS = ("--inputs", "u", "--outputs", "y")


@pytest.fixture
def learn(tmp_path, monkeypatch, capsys):
    """Run the command in this process; gives its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)
    save_csv("a.csv", U, Y)

    def learn(*arguments):
        out = () if "--out" in arguments else ("--out", "gain.json")
        monkeypatch.setattr(sys, "argv", ["etaloop", "learn", *arguments, *out])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capsys.readouterr())

    return learn


def save_csv(name, u, y, names="u,y"):
    np.savetxt(name, np.column_stack([u, y]), delimiter=",", header=names, comments="")


def test_the_gain_holds_the_true_plant_and_its_evidence_is_printed(learn, tmp_path):
    status, printed = learn("a.csv", *COLUMNS, "--qy", "100", "--r", "0.5", "--period", "0.2")
    gain = load_gain(tmp_path / "gain.json")
    assert status == 0 and "Read 500 samples, 0.2 s apart" in printed and "Grade: firm" in printed
    assert (gain.period, gain.evidence["Qy"], gain.evidence["R"]) == (0.2, [[100]], [[0.5]])
    assert spectral_radius(loop_matrix(np.array([[0.8]]), np.array([[0.5]]), np.eye(1), gain)) < 0.8


def test_each_saved_form_gives_the_same_gain_file(learn, tmp_path):
    u, y = U.round(6), Y.round(6)
    save_csv("a.csv", u, y)
    text = "Messung 3\r\n\r\n" + (tmp_path / "a.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "a.txt").write_text(text, encoding="utf-16")
    savemat("a.mat", {"u": u, "y": y})
    np.savez("a.npz", u=u, y=y)
    book = openpyxl.Workbook()
    for row in [("u", "y"), *zip(u, y, strict=True)]:
        book.active.append(row)
    book.save("a.xlsx")
    gains = set()
    for name in ("a.csv", "a.txt", "a.mat", "a.npz", "a.xlsx"):
        assert learn(name, *COLUMNS)[0] == 0
        gains.add((tmp_path / "gain.json").read_text())
    assert len(gains) == 1


def test_flags_override_a_log_s_settings(learn, tmp_path):
    write_log(tmp_path / "a.mcap", ticks(U, Y))
    status, printed = learn("a.mcap", "--qy", "3", "--period", "1")
    gain = json.loads((tmp_path / "gain.json").read_text())
    assert (status, gain["period"], gain["evidence"]["Qy"], gain["evidence"]["R"]) == (0, 1, [[3]], [[2]])
    assert "Warning: --period is 1 s, but the file's samples are 0.01 s apart" in printed


@pytest.mark.parametrize(
    ("u", "reason"),
    [
        (np.ones(500), "constant"),
        (np.sin(0.3 * np.arange(500)), "sin"),
        (U[:6], "too few"),
        (np.c_[U, 2 * U], "together"),
    ],
)
def test_data_that_cannot_answer_get_the_reason_and_no_gain(learn, tmp_path, u, reason):
    save_csv("b.csv", Y[: len(u)], u, names="")
    status, printed = learn("b.csv", "--inputs", "2" if u.ndim == 1 else "2,3", "--outputs", "1")
    assert status == 1 and reason in printed.partition("etaloop:")[2]
    assert not (tmp_path / "gain.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.csv"], "--inputs u1 --outputs"),
        (["nowhere.csv", *COLUMNS], "No such file"),
        ([".", *COLUMNS], "directory"),
        (["a.csv", *COLUMNS, "--qy", "much"], "wanted numbers"),
        (["a.csv", *COLUMNS, "--qy", "1,2"], "--qy must have 1 value"),
        (["a.csv", *COLUMNS, "--r", "0"], "--r must be positive"),
        (["a.csv", *COLUMNS, "--period", "nan"], "it must be a number"),
        (["a.csv", *COLUMNS, "--sheet", "1"], "for Excel"),
        (["a.csv", *COLUMNS, "--out", "./a.csv"], "the file being read"),
        (["a.csv", *COLUMNS, "--out", "link.json"], "the file being read"),
        (["link.json", *COLUMNS, "--out", "b.csv"], "overwrite a data file"),
        (["a.csv", *COLUMNS, "--out", "nowhere/gain.json"], "no folder"),
    ],
)
def test_bad_usage_is_explained_and_loses_nothing(learn, tmp_path, arguments, message):
    before = (tmp_path / "a.csv").read_bytes()
    (tmp_path / "b.csv").write_bytes(before)
    (tmp_path / "link.json").symlink_to("a.csv")
    status, printed = learn(*arguments)
    assert status == 2 and message in printed
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes() == before
