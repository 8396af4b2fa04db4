import contextlib
import os

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from controller.analysis.recordings.recording import read_recording
from controller.model.gain import constant_gain
from controller.model.gain_file import gain_to_dict
from protocol.errors import BadInput, NeedMoreData
from tests.analysis.run_logs import first_order_data, ticks, write_log

DATA = np.random.default_rng(2).normal(size=(40, 3)).round(6)
U, Y = DATA[:, :2], DATA[:, 2]
TABLE = [["a", "b", "y"], *DATA.tolist()]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def assert_data(found):
    assert np.array_equal(found.record.u, U) and np.array_equal(found.record.y[:, 0], Y)


FORMS = [
    ("a.mat", lambda path: savemat(path, {"u": U, "y": Y, "Ts": 0.1, "by": "me"}), "u y"),
    ("a.mat", lambda path: savemat(path, {"u": U.T, "y": Y}, do_compression=True), "u:1,u:2 y"),
    ("a.mat", lambda path: savemat(path, {"run": {"u": U, "y": Y}}), "run.u y"),
    ("a.mat", lambda path: savemat(path, {"data": DATA, "Ts": 0.1}, format="4"), "1,2 3"),
    ("a.npz", lambda path: np.savez(path, u=U, y=Y, notes=np.array({"a": 1})), "u y"),
    ("a.npz", lambda path: np.savez_compressed(path, DATA), "1,2 3"),
    ("a.npy", lambda path: np.save(path, np.rec.fromarrays(DATA.T, names="a,b,y")), "a,b y"),
    ("a.xlsx", lambda path: workbook(path, notes=[["Rate", 10, 2]], data=[["Run 2"], [], *TABLE]), "a,b y"),
    (
        "a.xlsx",
        lambda path: workbook(path, notes=[[1, 10, 2]], data=[[None, *row] for row in TABLE]),
        "1,2 3",
    ),
    (
        "a.xlsx",
        lambda path: workbook(path, data=[[str(x).replace(".", ",") for x in r] for r in TABLE]),
        "a,b y",
    ),
    ("named wrongly.csv", lambda path: workbook(path, data=TABLE[1:]), "1,2 3"),
]


@pytest.mark.parametrize(("name", "save", "columns"), FORMS)
def test_each_format_gives_the_same_numbers(tmp_path, name, save, columns):
    save(tmp_path / name)
    assert_data(read_recording(tmp_path / name, *columns.split()))


@pytest.mark.parametrize(("name", "save", "columns"), FORMS)
def test_a_file_cut_short_is_refused_or_still_whole(tmp_path, name, save, columns):
    save(tmp_path / name)
    data = (tmp_path / name).read_bytes()
    for size in range(200, len(data), len(data) // (2 if name == "a.mat" else 15)):
        (tmp_path / name).write_bytes(data[:size])
        with contextlib.suppress(BadInput):
            assert_data(read_recording(tmp_path / name, *columns.split()))


@pytest.mark.parametrize(
    ("arrays", "columns", "message"),
    [
        ({"u": U, "y": Y}, "1 2", r"ambiguous.*'u' \(40x2\)"),
        ({"u": U, "y": Y}, "u z", "no variable 'z'"),
        ({"u": U, "y": Y}, "u:3 y", "count from 1 to 2"),
        ({"u": U, "y": Y}, "u u:2", "chosen twice"),
        ({"u": U, "y": Y[1:]}, "u y", "'u:1' has 40, 'y' has 39"),
        ({"u": U, "y": Y * 1j}, "u y", "not a plain array of real numbers"),
        ({"u": U, "y": np.array([print] * 40)}, "u y", "not a plain array"),
        ({"u": U, "y": np.where(np.arange(40) == 6, np.nan, Y)}, "u y", "row 7 of 'y' is nan"),
    ],
)
def test_arrays_that_cannot_be_used_are_named(tmp_path, arrays, columns, message):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(BadInput, match=message):
        read_recording(tmp_path / "a.npz", *columns.split())


def test_a_mat_file_that_crashes_scipy_is_refused(tmp_path):
    savemat(tmp_path / "a.mat", {"u": U, "y": Y})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[177] = 0x7F  # within the type code of the first array's numbers
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(BadInput, match="damaged"):
        read_recording(tmp_path / "a.mat", "u", "y")


def test_two_fitting_sheets_need_a_choice(tmp_path):
    workbook(tmp_path / "a.xlsx", one=[*TABLE[:20], [1, "#DIV/0!", 1], *TABLE[20:]], two=TABLE)
    with pytest.raises(BadInput, match=r"'one', 'two'.*--sheet"):
        read_recording(tmp_path / "a.xlsx", "a,b", "y")
    with pytest.raises(BadInput, match=r"sheet 'one', row 21, column 2"):
        read_recording(tmp_path / "a.xlsx", "a,b", "y", sheet="one")
    assert_data(read_recording(tmp_path / "a.xlsx", "a,b", "y", sheet="Two"))


@pytest.mark.parametrize(
    ("head", "remedy"), [(b"MATLAB 7.3 MAT-file", "-v7"), (b"\xd0\xcf\x11\xe0", ".xlsx")]
)
def test_formats_that_are_not_read_say_how_to_save(tmp_path, head, remedy):
    (tmp_path / "a").write_bytes(head + bytes(200))
    with pytest.raises(BadInput, match=remedy):
        read_recording(tmp_path / "a", "1", "2")


def test_a_pipe_is_refused_without_waiting_for_it(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(BadInput, match="Record its data to a file"):
        read_recording(tmp_path / "pipe", "a,b", "y")


def test_a_log_gives_its_excited_ticks_and_its_settings(tmp_path):
    u, y = first_order_data(100)
    y[80] = np.nan
    start = gain_to_dict(constant_gain(np.array([0.5]), 1))
    path = write_log(
        tmp_path / "a.mcap",
        ("/gain", {"k": 0, "source": "start", "gain": start}),
        ticks(u[:10], y[:10], state="idle"),
        ticks(u[10:50], y[10:50], first=10),
        ticks(u[50:90], y[50:90], first=50, follows=False),
        ("/gain", {"k": 90, "source": "learned", "gain": {**start, "K": [[1.0]]}}),
        ticks(u[90:95], y[90:95], first=90, state="regulating"),
        ticks(u[95:], y[95:], first=95),
        finish=False,
    )
    found = read_recording(path)
    assert np.array_equal(found.record.y[:, 0], np.r_[y[10:80], y[81:90]])
    assert found.record.breaks == (40, 70)
    assert (
        found.period,
        found.Qy,
        found.R,
        found.experiment_controller.u0,
        found.experiment_controller.K,
    ) == (0.01, 100, 2, 0.5, 0)
    for columns in (("heater", "temperature"), ("1", "2"), ("u", "y")):
        assert np.array_equal(read_recording(path, *columns).record.u, found.record.u)


def test_a_log_that_was_never_armed_says_so(tmp_path):
    with pytest.raises(NeedMoreData, match="never armed"):
        read_recording(write_log(tmp_path / "a.mcap", ticks([0, 0], [1, 1], state="idle")))


def test_cells_shown_as_percent_are_read_as_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [TABLE[0], *(DATA / [100, 1, 1]).tolist()]:
        book.active.append(row)
    for shown, literal, _ in book.active.iter_rows(min_row=2):
        shown.number_format, literal.number_format = "0.0%", '0.0" %"'
    book.save(tmp_path / "a.xlsx")
    assert_data(read_recording(tmp_path / "a.xlsx", "a,b", "y"))
    book.active["A9"].number_format = "General"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(BadInput, match=r"row 9, column 1.*unit differs"):
        read_recording(tmp_path / "a.xlsx", "a,b", "y")
