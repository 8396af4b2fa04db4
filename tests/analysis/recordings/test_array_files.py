import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, GroupObject, TdmsWriter
from scipy.io import savemat

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput
from tests.analysis.recordings.test_formats import DATA, TABLE, U, Y, assert_data, workbook

K = np.arange(len(Y))


def save_73(path, variables):
    """As MATLAB lays it out: behind a header of 512 bytes, transposed, and each with its class."""

    def write(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                node, kind = group.create_group(name), "struct"
                write(node, value)
            elif isinstance(value, str):
                node, kind = group.create_dataset(name, data=np.c_[list(value.encode())].astype("u2")), "char"
            else:
                node, kind = group.create_dataset(name, data=np.c_[value].T, compression="gzip"), "double"
            node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")
    return path


def save_tdms(path, channels, properties=None, group=None):
    """In two segments. `properties` are by channel."""
    with TdmsWriter(path) as writer:
        for rows in np.split(K, 2):
            parts = [ChannelObject("rig", n, x[rows], (properties or {}).get(n)) for n, x in channels.items()]
            writer.write_segment([GroupObject("rig", group), *parts])
    return path


CHANNELS = {"Dev1/ao0": U[:, 0], "valve 1.5": U[:, 1], "y": Y}
BY_NAME = ("Dev1/ao0,valve 1.5", "rig.y")


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"u": U, "y": Y, "Ts": 0.05, "by": "someone"}, "u y"),
        ({"run": {"u": U, "out": {"y": Y}, "fs": 20}}, "run.u y"),
        ({"data": DATA, "dt": 0.05}, "1,2 3"),
    ],
)
def test_matlab_73_is_read(tmp_path, variables, columns):
    found = read_recording(save_73(tmp_path / "a.mat", variables), *columns.split())
    assert_data(found)
    assert found.period == 0.05


def test_matlab_73_is_known_by_its_version_whatever_its_header_says(tmp_path):
    path = save_73(tmp_path / "a.mat", {"u": U, "y": Y})
    path.write_bytes(path.read_bytes().replace(b"MATLAB 7.3", b"MATLAB 7.0"))
    assert_data(read_recording(path, "u", "y"))


def test_matlab_73_gives_no_text_no_other_file_and_no_endless_struct(tmp_path):
    np.asarray(Y).tofile(tmp_path / "other")
    other = save_73(tmp_path / "other.mat", {"y": Y})
    with h5py.File(path := save_73(tmp_path / "a.mat", {"u": U, "text": "a" * 40, "s": {}}), "r+") as file:
        file["link"] = h5py.ExternalLink(str(other), "y")
        file.create_dataset("raw", (40,), "f8", external=[(str(tmp_path / "other"), 0, 320)])
        file["s/s"] = file["s"]
    with pytest.raises(BadInput, match=r"It holds 'u' \(40x2\)\.$"):
        read_recording(path)


def test_matlab_73_that_would_unpack_past_the_limit_is_refused(tmp_path):
    with h5py.File(path := save_73(tmp_path / "a.mat", {"u": U}), "r+") as file:
        file.create_dataset("y", (1, 10**11), "f8", chunks=(1, 1000))
    with pytest.raises(BadInput, match="over 1,000,000,000 bytes"):
        read_recording(path, "u", "y")


@pytest.mark.parametrize(
    ("more", "properties", "group"),
    [
        (
            {"fast": Y},
            {**{name: {"wf_increment": 0.05} for name in CHANNELS}, "fast": {"wf_increment": 1e-3}},
            {},
        ),
        ({"Time": 50 * K}, {"Time": {"unit_string": "ms"}}, {}),
        ({"Time": np.datetime64("2026-01-05T12:00", "us") + 50_000 * K}, {}, {}),
        ({}, {}, {"Sample Rate (Hz)": 20, "Operator": "someone"}),
    ],
)
def test_tdms_is_read_with_its_period(tmp_path, more, properties, group):
    found = read_recording(save_tdms(tmp_path / "a.tdms", CHANNELS | more, properties, group), *BY_NAME)
    assert_data(found)
    assert found.period == 0.05


def test_tdms_channels_of_two_rates_are_refused(tmp_path):
    properties = {"Dev1/ao0": {"wf_increment": 0.1}, "y": {"wf_increment": 0.2}}
    with pytest.raises(BadInput, match="differ in their period"):
        read_recording(save_tdms(tmp_path / "a.tdms", CHANNELS, properties), *BY_NAME)


def test_tdms_that_was_cut_short_is_read_as_far_as_it_goes(tmp_path):
    path = save_tdms(tmp_path / "a.tdms", CHANNELS)
    path.write_bytes(path.read_bytes()[:-40])
    found = read_recording(path, *BY_NAME)
    assert np.array_equal(found.record.y[:, 0], Y[:-5]) and "no proper end" in found.notes[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("save", [save_tdms, save_73])
def test_a_damaged_file_is_refused_with_a_message(tmp_path, save, seed):
    data = (path := save(tmp_path / "a", {"u": U[:, 0], "y": Y})).read_bytes()
    kept = 8 + 30 * seed if save is save_tdms else 520 + 150 * seed
    path.write_bytes(data[:kept] + np.random.default_rng(seed).bytes(len(data) - kept))
    with pytest.raises(BadInput, match=r"damaged|no variable"):
        read_recording(path, "u", "y")


# As Octave 10 writes them, less the empty lines.
OCTAVE = """# Created by Octave 10.3.0, Mon Jan 05 12:00:00 2026 UTC
# name: Ts
# type: scalar
0.10000000000000001
# name: c
# type: cell
# rows: 1
# columns: 1
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 1
a
# name: run
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: u
# type: int16 matrix
# ndims: 2
 3 2
  1
  3
  5
  2
  4
  6
# name: ramp
# type: double_range
# base, limit, increment
0 0.20000000000000001 0.10000000000000001
# name: y
# type: global matrix
# rows: 3
# columns: 2
 7 8
 9 10
 11 12
"""


def test_octaves_text_is_read(tmp_path):
    (path := tmp_path / "a.mat").write_text(OCTAVE)
    found = read_recording(path, "run.u", "y,ramp")
    assert found.record.u.tolist() == [[1, 2], [3, 4], [5, 6]] and found.period == 0.1
    assert found.record.y.tolist() == [[7, 8, 0], [9, 10, 0.1], [11, 12, 0.2]]
    for size in range(1, len(OCTAVE) - 4):
        path.write_text(OCTAVE[:size])
        with pytest.raises(BadInput):
            read_recording(path, "run.u", "y,ramp")


@pytest.mark.parametrize(
    ("more", "period"),
    [
        ({"Ts": 0.1}, 0.1),
        ({"Ts": 4}, 4),
        ({"Fs": 50}, 0.02),
        ({"sample_time_ms": 20}, 0.02),
        ({"settings.dt": 0.1}, 0.1),
        ({"tout": 0.5 * K}, 0.5),
        ({"t": 0.5 * K, "dt": 0.5}, 0.5),
        ({"other.u": U, "other.Ts": 0.1}, None),
        ({"Ts": -1}, None),
        ({"dT": 5}, None),
        ({"Ts": 0.1, "fs": 100}, None),
    ],
)
def test_a_variable_may_state_the_period(tmp_path, more, period):
    np.savez(tmp_path / "a.npz", u=U, y=Y, **more)
    assert read_recording(tmp_path / "a.npz", "u", "y").period == period


def test_each_run_has_its_own_clock(tmp_path):
    runs = {"one": {"time_s": K, "u": U, "y": Y}, "two": {"time_s": 2 * (K + (K > 9)), "u": U, "y": Y}}
    savemat(tmp_path / "a.mat", runs)
    found = read_recording(tmp_path / "a.mat", "two.u", "two.y")
    assert (found.period, found.record.breaks) == (2, (10,))


@pytest.mark.parametrize("inputs", ["t", "data:1"])
def test_the_time_is_no_input(tmp_path, inputs):
    np.savez(tmp_path / "a.npz", t=0.1 * K, data=np.c_[K, U], y=Y)
    with pytest.raises(BadInput, match="holds the time"):
        read_recording(tmp_path / "a.npz", inputs, "y")


@pytest.mark.parametrize(
    ("save", "listed"),
    [
        (lambda path: path.write_text("Time (s),u\n" + "1,2\n" * 9), "1 'Time (s)', 2 'u'"),
        (lambda path: path.write_text("1.5,2\n" * 9), "2 column(s), and no header"),
        (lambda path: path.write_text("12:00:00.000 -> u:1,y:2\n" * 9), "1 'time stamp', 2 'u', 3 'y'"),
        (lambda path: workbook(path, data=TABLE), "1 'a', 2 'b', 3 'y'"),
        (lambda path: np.savez(path, u=U, y=Y), "'u' (40x2), 'y' (40x1)"),
        (lambda path: save_tdms(path, CHANNELS), "'rig.Dev1/ao0' (40x1), 'rig.valve 1.5' (40x1)"),
    ],
)
def test_without_columns_the_choices_are_listed(tmp_path, save, listed):
    save(tmp_path / "a.npz")
    with pytest.raises(BadInput, match="say which columns") as refusal:
        read_recording(tmp_path / "a.npz")
    assert listed in str(refusal.value)


def structs(**fields):
    return np.rec.fromarrays([np.fromiter(each, object) for each in fields.values()], names=list(fields))


@pytest.mark.parametrize(
    ("variables", "columns"),
    [
        ({"run": {"X": {"Data": K}, "Y": structs(Name="uy", Data=[U, Y])}}, "u y"),
        ({"out": {"time": K, "signals": structs(values=[U, Y], label=["", ""])}}, "signals.1 out.signals.2"),
        ({"data": np.fromiter([U, Y], object)}, "data.1 data.2"),
    ],
)
def test_arrays_of_structs_and_cell_arrays_are_read(tmp_path, variables, columns):
    savemat(tmp_path / "a.mat", variables)
    assert_data(read_recording(tmp_path / "a.mat", *columns.split()))


def test_an_array_of_structs_in_matlab_73_is_refused(tmp_path):
    path = save_73(tmp_path / "a.mat", {"#refs#": {"a": "u", "b": "y", "c": U, "d": Y}, "Y": {}})
    with h5py.File(path, "r+") as file:
        for field, parts in {"Name": "ab", "Data": "cd"}.items():
            file["Y"][field] = np.array([[file["#refs#"][part].ref] for part in parts], h5py.ref_dtype)
    with pytest.raises(BadInput, match="not a plain array"):
        read_recording(path, "u", "Y.y")


def test_a_struct_for_each_sample_is_refused(tmp_path):
    savemat(tmp_path / "a.mat", {"log": structs(u=U[:, 0], y=Y)})
    with pytest.raises(BadInput, match="not a plain array"):
        read_recording(tmp_path / "a.mat", "log.u", "log.y")
