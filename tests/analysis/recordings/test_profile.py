import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from controller.analysis.recordings.profile import read_profile
from protocol.errors import BadInput

T, Y = [0, 90, 180], [[25], [150.5], [60]]


@pytest.mark.parametrize(
    "text",
    [
        "0,25\n90,150.5\n180,60\n",
        "t,y\r\n0,25\r\n90,150.5\r\n180,60",
        "# paste\n0 25\n90 150.5\n180 60\n",
        "Zeit (min);Soll\n0;25\n1,5;150,5\n3;60\n",
        "\ufefftime (ms)\tSetpoint (°C)\n0\t25\n90000\t150.5\n180000\t60\n",
        "oven,time\n25,0\n150.5,90\n60,180\n",
        "target,seconds\n25,0\n150.5,90\n60,180\n",
        "when (min),target\n0,25\n1.5,150.5\n3,60\n",
        "stage,time,fan,Oven (°C)\nstart,0,1,25\nsoak,90,0,150.5\ncool,180,1,60\n",
        "time (s),oven,oven setpoint\n0,1,25\n90,2,150.5\n180,3,60\n",
        "time,oven\n0:00:00,25\n0:01:30,150.5\n0:03:00,60\n",
        "2026-01-05 14:00:00,25\n2026-01-05 14:01:30,150.5\n2026-01-05 14:03:00,60\n",
        "index,time,target\n0,0,25\n1,90,150.5\n2,180,60\n".replace("target", "setpoint"),
        "Time (mm:ss),Temp\n0:00,25\n1:30,150.5\n3:00,60\n",
        "Zeit [min:sec];Soll\n00:00;25\n01:30;150,5\n03:00;60\n",
        "Time m:ss\tTemp\n0:00\t25\n1:30\t150.5\n3:00\t60\n",
        "Temp,Time (mm:ss)\n25,0\n150.5,1:30\n60,3:00\n",
        "Time (s),Temp,Notes\n0,25,start\n90,150.5,soak at 150\n180,60,\n",
        "Time (s),Temp,Notes\n0,25\n90,150.5,soak\n180,60\n",
        'Time (mm:ss),Notes,Temp\n0:00,"lid on, fan off",25\n1:30,,150.5\n3:00,cool,60\n',
        "Stage,When,Temp\npreheat,0,25\nsoak,90,150.5\ncool down,180,60\n",
        "0,25,start\n90,150.5,soak\n180,60,cool\n",
        "0 25 start\n90 150.5 soak for a while\n180 60\n",
    ],
)
def test_a_profile_is_read_in_the_forms_that_people_save(tmp_path, text):
    (path := tmp_path / "profile.csv").write_bytes(text.encode())
    assert [part.tolist() for part in read_profile(path, ["oven"])] == [T, Y]


def test_a_profile_is_read_from_a_workbook_and_from_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in [("time (s)", "target"), *np.c_[T, Y].tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    savemat(tmp_path / "b.mat", {"t": T, "y": Y})
    np.savez(tmp_path / "c.npz", time=T, target=Y)
    np.save(tmp_path / "d.npy", np.c_[T, Y])
    for path in tmp_path.iterdir():
        assert [part.tolist() for part in read_profile(path, ["oven"])] == [T, Y], path


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("Time (hh:mm)", ["0:00", "14:00", "44:00"]),
        ("Time", ["0:00:00", "14:00:00", "44:00:00"]),
        ("Time", ["2026-01-05 08:00", "2026-01-05 22:00", "2026-01-07 04:00"]),
    ],
)
def test_a_profile_may_last_for_days(tmp_path, name, times):
    (path := tmp_path / "kiln.csv").write_text(f"{name},kiln\n" + "".join(f"{time},500\n" for time in times))
    assert read_profile(path, ["kiln"])[0].tolist() == [0, 14 * 3600, 44 * 3600]


@pytest.mark.parametrize(("shown", "scale"), [("h:mm", 60), ("[h]:mm", 60), ("mm:ss", 1), ("h:mm:ss", 1)])
def test_a_workbook_gives_the_times_and_percentages_that_it_shows(tmp_path, shown, scale):
    book = openpyxl.Workbook()
    book.active.append(["Time (mm:ss)", "Level", "Notes"])
    for row, (t, [y]) in enumerate(zip(T, Y, strict=True), 2):
        book.active.append([scale * t / 86400, y / 100, "a remark"])
        book.active.cell(row, 1).number_format, book.active.cell(row, 2).number_format = shown, "0.0%"
    book.save(tmp_path / "a.xlsx")
    assert [part.tolist() for part in read_profile(tmp_path / "a.xlsx", ["tank"])] == [T, Y]


def test_a_first_point_of_0_and_1_is_no_header(tmp_path):
    (path := tmp_path / "profile.csv").write_text("0,1\n10,2.5\n20,3.5\n")
    assert read_profile(path, ["a"])[0].tolist() == [0, 10, 20]


def test_columns_go_by_name_and_one_point_will_do(tmp_path):
    (path := tmp_path / "profile.csv").write_text("t,b,a\n60,2,1\n")
    assert [part.tolist() for part in read_profile(path, ["a", "b"])] == [[60], [[1, 2]]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,a,b\n0,1,2\n5,3,4\n", r"3 column\(s\), and the rig has 1 held output"),
        ("zero,25\n90,30\n180,60\n", "line 1"),
        ("0 s,25 C\n90,30\n180,60\n", "line 1"),
        ("oven\n25\n60\n", "column of times"),
        ("t,oven\n0,25\n90,\n180,60\n", "line 3"),
        ("t,oven\n0,25\n90,hot\n180,60\n", "line 3"),
        ("t,oven\n0,25\n,30\n180,60\n", "point 2 has no time"),
        ("t,oven\n0,25\n90,30\n180,60\n200,\n", "line 5"),
        ("t,oven\n0,25\n90,30\n180,60\n200\n", "line 5"),
        ("time (days),oven\n0,25\n1,60\n", "unit"),
        ("index,oven\n0,25\n1,60\n", "column of times"),
        ("Time,oven\n0:00,25\n1:40,60\n", r"ambiguous.*\(mm:ss\)"),
        ("Time (mm:ss),oven\n00:00:00,25\n01:40:00,60\n", r"point 2 has no time.*mm:ss"),
        ("Time,Temp,Notes\n0,25,a\n90,hot,b\n180,60,c\n", "line 3"),
        ("t,oven\n" + "".join(f"{k},1\n" for k in range(10_001)), "the limit is 10,000"),
        ("t,oven\n" + "".join(f"{20 - k},1\n" for k in range(20)), "must rise"),
        ("", "empty"),
    ],
    ids=lambda value: value[:30],
)
def test_a_doubtful_profile_is_refused(tmp_path, text, words):
    (path := tmp_path / "profile.csv").write_text(text)
    with pytest.raises(BadInput, match=words) as refusal:
        read_profile(path, ["oven"])
    assert "--" not in str(refusal.value).replace("--decimal", "")
