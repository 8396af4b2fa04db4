import numpy as np
import pytest

from controller.analysis.recordings import read_recording

DATA = np.random.default_rng(0).normal(size=(30, 6)).round(3)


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
