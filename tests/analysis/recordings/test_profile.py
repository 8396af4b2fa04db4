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


def test_columns_go_by_name_and_one_point_will_do(tmp_path):
    (path := tmp_path / "profile.csv").write_text("t,b,a\n60,2,1\n")
    assert [part.tolist() for part in read_profile(path, ["a", "b"])] == [[60], [[1, 2]]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,a,b\n0,1,2\n5,3,4\n", r"3 column\(s\), and the rig has 1 held output"),
        ("oven\n25\n60\n", "column of times"),
        ("t,oven\n0,25\n90,\n180,60\n", "line 3"),
        ("t,oven\n0,25\n90,hot\n180,60\n", "line 3"),
        ("t,oven\n0,25\n,30\n180,60\n", "point 2 has no time"),
        ("t,oven\n0,25\n90,30\n180,60\n200,\n", "line 5"),
        ("t,oven\n0,25\n90,30\n180,60\n200\n", "line 5"),
        ("time (days),oven\n0,25\n1,60\n", "unit"),
        ("index,oven\n0,25\n1,60\n", "column of times"),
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
