import numpy as np
import pytest

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput
from tests.analysis.run_logs import ticks, write_log

DATA = np.random.default_rng(0).normal(size=(30, 6)).round(3)
K, (U, Y, R) = range(30), DATA.T[:3]


def table(path, header):
    np.savetxt(path, DATA[:, : header.count(",") + 1], "%.3f", ",", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("header", "outputs", "options", "columns"),
    [
        ("u,y,setpoint", "y", {}, [2]),
        ("u,SP,PV", "pv", {}, [1]),
        ("u,Oven temperature (C),targetTemp,fan setpoint", "2", {}, [2]),
        ("u,Temperature 1,Temperature 2,Set Point 2,Set Point 1", "2,3", {}, [4, 3]),
        ("u,Temp (C),Temp (SP)", "2", {}, [2]),
        ("u,y,room,ref", "y,room", {"roles": ["held", "disturbance"]}, [3]),
        ("u,y,r,sp", "y", {"setpoints": "r"}, [2]),
        ("u,y,room,ref", "y,room", {}, None),
        ("u,y,sp,target", "y", {}, None),
        ("u,y (C),Reference (V)", "y", {}, None),
        ("u,y,speed,reference junction", "y", {}, None),
        ("setpoint,y", "y", {}, None),
    ],
)
def test_a_setpoint_is_taken_only_where_it_is_plain(tmp_path, header, outputs, options, columns):
    found = read_recording(table(tmp_path / "a.csv", header), "1", outputs, **options)
    assert np.array_equal(found.setpoint, columns and DATA[:, columns])


@pytest.mark.parametrize(
    "save",
    [
        lambda path: np.savez(path, u=U, y=Y, y_ref=R),
        lambda path: np.savez(path, **{"u": U, "y.data": Y, "y.setpoint": R}),
        lambda path: path.write_text("".join(map("u:{} Setpoint:{} y:{}\n".format, U, R, Y))),
        lambda path: path.write_text(
            "t,u,y,sp\n" + "".join([*map("{},{},{},{}\n".format, K, U, Y, R)][::-1])
        ),
        lambda path: write_log(path, [(*tick[:-1], [r]) for tick, r in zip(ticks(U, Y), R, strict=True)]),
    ],
)
def test_every_kind_of_file_gives_its_setpoint(tmp_path, save):
    save(tmp_path / "a.npz")
    found = read_recording(tmp_path / "a.npz", "u", "y")
    assert np.array_equal(np.c_[found.record.u, found.record.y, found.setpoint], DATA[:, :3])


def test_a_setpoint_keeps_to_resampled_rows_and_a_blank_one_costs_none(tmp_path):
    times = np.cumsum(np.random.default_rng(0).exponential(1, 300))
    rows = [f"{t},1,{t},{5 + (t > 200) if t > 100 else ''}" for t in times]
    (tmp_path / "a.csv").write_text("\n".join(["time (s),u,y,setpoint", *rows]))
    found = read_recording(tmp_path / "a.csv", "u", "y")
    t, setpoint = found.record.y[:, 0], found.setpoint[:, 0]
    assert t[0] < 10 and np.isnan(setpoint[t < 99]).all()
    assert (setpoint[(t > 105) & (t < 199)] == 5).all() and (setpoint[t > 205] == 6).all()


@pytest.mark.parametrize(
    "save",
    [
        lambda path: table(path, "u,y (setpoint)"),
        lambda path: path.write_text("".join(map("u:{} target y:{}\n".format, U, R))),
        lambda path: np.savez(path, **{"u": U, "y.setpoint": R}),
    ],
)
def test_a_setpoint_never_stands_in_for_its_output(tmp_path, save):
    save(tmp_path / "a.npz")
    with pytest.raises(BadInput, match=r"there is no \w+ 'y'"):
        read_recording(tmp_path / "a.npz", "u", "y")
