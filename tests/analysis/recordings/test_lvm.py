import contextlib

import numpy as np
import pytest

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput

DATA = np.random.default_rng(4).normal(size=(60, 2)).round(6)


def lvm(x_columns="One", starts=(0.0,), pref="Relative", steps=(0.01, 0.01), mark=".", separator="\t"):
    """A file with a segment for each start. An Absolute one counts X from 0 in each segment."""
    lines = [["LabVIEW Measurement", ""], ["Writer_Version", "2"], ["Decimal_Separator", "."]]
    lines += [["X_Columns", x_columns], ["Time_Pref", pref], ["***End_of_Header***", ""]]
    lines += [["***Start_Special***"], ["1", "2", "3"], ["***End_Special***"]]
    between = [""] * (x_columns == "Multi")
    for start, part in zip(starts, np.split(DATA, len(starts)), strict=True):
        x0 = start * (pref == "Relative")
        lines += [["", ""], ["Channels", "2", "", ""]]
        for key, (a, b) in {
            "Samples": [str(len(part))] * 2,
            "Time": [f"09:51:{10 + start:.7f}"] * 2,
            "X_Dimension": ["Time"] * 2,
            "X0": [f"{x0:.16E}"] * 2,
            "Delta_X": [f"{step:.6f}" for step in steps],
        }.items():
            lines.append([key, a, *between, b, ""])
        lines += [
            ["***End_of_Header***", "", ""],
            ["X_Value", "u", *["X_Value"] * len(between), "y", "Comment"],
        ]
        for k, (u, y) in enumerate(part):
            x = "" if x_columns == "No" else f"{x0 + steps[0] * k:.6f}"
            lines.append([x, f"{u:.6f}", *[x] * len(between), f"{y:.6f}", *["valve 2 open"] * (k == 3)])
    return "".join(separator.join(line).replace(".", mark) + "\r\n" for line in lines)


@pytest.fixture
def read(tmp_path):
    def read(text, inputs="u", outputs="y"):
        (tmp_path / "a.lvm").write_bytes(text.encode())
        return read_recording(tmp_path / "a.lvm", inputs, outputs)

    return read


def values(found):
    return np.hstack([found.record.u, found.record.y])


@pytest.mark.parametrize(("x_columns", "numbers"), [("No", "1 2"), ("One", "2 3"), ("Multi", "2 4")])
@pytest.mark.parametrize(("mark", "separator"), [(".", "\t"), (",", "\t"), (".", ",")])
def test_each_layout_gives_the_numbers_and_the_period(read, x_columns, numbers, mark, separator):
    for columns in ("u y", numbers):
        found = read(lvm(x_columns, mark=mark, separator=separator), *columns.split())
        assert np.array_equal(values(found), DATA) and (found.period, found.record.breaks) == (0.01, ())


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("pref", ["Relative", "Absolute"])
def test_segments_are_joined_only_where_they_follow_on(read, x_columns, pref):
    found = read(lvm(x_columns, (0, 0.2, 5), pref))
    assert np.array_equal(values(found), DATA) and (found.period, found.record.breaks) == (0.01, (40,))


def test_single_readings_take_their_period_from_their_stamps(read):
    found = read(lvm("No", 0.25 * np.arange(60), "Absolute", (1, 1)))
    assert (found.period, found.record.breaks) == (0.25, ()) and "Warning" not in str(found.notes)


def test_labviews_default_step_gets_a_warning(read):
    assert "--period" in str(read(lvm("No", steps=(1, 1))).notes)


def test_a_spectrum_has_no_period(read):
    assert read(lvm().replace("X_Dimension\tTime\tTime", "X_Dimension\tFrequency\tFrequency")).period is None


@pytest.mark.parametrize(
    ("text", "inputs", "message"),
    [
        (lvm("Multi", steps=(0.01, 0.02)), "u", "differ in their period"),
        (lvm(), "1", "X_Value holds the time"),
        (lvm(starts=(0, 0.3)).replace("\ty\t", "\tz\t", 1), "u", "the channels change at line"),
        (lvm().replace(f"{DATA[5, 1]:.6f}", "NaN"), "u", "line 24, column 3 .'y'. holds 'NaN'"),
        (lvm(), None, "1 'X_Value', 2 'u', 3 'y'"),
    ],
    ids=range(5),
)
def test_doubt_is_refused(read, text, inputs, message):
    with pytest.raises(BadInput, match=message):
        read(text, inputs)


def test_a_file_cut_anywhere_is_refused_or_read_as_far_as_it_is_whole(read):
    text = lvm(starts=(0, 0.3))
    for size in range(1, len(text), 17):
        with contextlib.suppress(BadInput):
            found = values(read(text[:size]))
            assert len(found) == 1 or np.array_equal(found, DATA[: len(found)])
