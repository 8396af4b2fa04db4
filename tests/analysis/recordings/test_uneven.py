"""Clocks that are not what they seem. The plant is dy/dt = (u − y) / TAU, solved exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput
from tests.analysis.recordings.test_capture import clock
from tests.analysis.recordings.test_formats import workbook

N, TAU = 1000, 0.1
K = np.arange(N)
U = np.random.default_rng(0).choice([-1.0, 1.0], N)


def response(switches, at):
    """The output at the times `at`, as the input takes the values U at the times `switches`."""
    waited = np.maximum(at[:, None] - switches, 0)
    return (1 - np.exp(-waited / TAU)) @ np.diff(U, prepend=0)


def uneven(steps):
    times = np.cumsum(steps) - steps[0]
    return times, response(times, times)


T, Y = 0.01 * K, response(0.01 * K, 0.01 * K)


def assert_plant(found):
    record = found.record
    rows = np.setdiff1d(np.arange(1, len(record)), record.breaks)
    past = np.c_[record.y[rows - 1], record.u[rows - 1]]
    a, b = np.linalg.lstsq(past, record.y[rows, 0], rcond=None)[0]
    assert (-found.period / np.log(a), b / (1 - a)) == pytest.approx((TAU, 1), rel=0.04)
    assert len(rows) > 300 and np.std(record.y[rows, 0] - past @ [a, b]) < 0.06 * b


def table(path, name, times, y=Y, **options):
    rows = [f"{t},{u:.0f},{value:.6f}" for t, u, value in zip(times, U, y, strict=True)]
    path.write_text("\n".join([f"{name},u,y"] * bool(name) + rows))
    return read_recording(path, *(("u", "y") if name else ("2", "3")), **options)


RANDOM = np.random.default_rng(1)
STEPS = {
    "slows to a third": np.where(K > 500, 0.03, 0.01),
    "slows a little": np.where(K > 700, 0.012, 0.01),
    "slows early": np.where(K > 200, 0.03, 0.01),
    "hurries": np.where(K > 800, 0.0025, 0.01),
    "hurries at first": np.where(K < 80, 0.003, 0.01),
    "drifts": np.linspace(0.01, 0.013, N),
    "sleeps between samples": RANDOM.uniform(0.007, 0.013, N),
    "jitters round a grid": 0.01 + np.diff(RANDOM.uniform(0, 0.008, N + 1)),
    "alternates": np.where(K % 2, 0.005, 0.015),
    "a solver's": RANDOM.exponential(0.01, N),
}


@pytest.mark.parametrize("kind", STEPS)
def test_uneven_rows_give_the_true_plant(tmp_path, kind):
    times, y = uneven(STEPS[kind])
    assert_plant(table(tmp_path / "a.csv", "Time (s)", times, y))
    assert_plant(newest_first(tmp_path))


def newest_first(folder):
    head, *rows = (folder / "a.csv").read_text().splitlines()
    (folder / "a.csv").write_text("\n".join([head, *reversed(rows)]))
    return read_recording(folder / "a.csv", "u", "y")


@pytest.mark.parametrize(
    "save",
    [
        lambda path, t, y: np.savez(path, time_s=t, u=U, y=y, index=K),
        lambda path, t, y: savemat(path, {"tout": t, "u": U, "y": y}, appendmat=False),
        lambda path, t, y: path.write_text(
            "".join(map("{} -> time_s={:.5f} u={} y={}\n".format, map(clock, np.ceil(t * 4) / 4), t, U, y))
        ),
        lambda path, t, y: workbook(path, a=[["Time (s)", "u", "y"], *np.c_[t, U, y].tolist()]),
        lambda path, t, y: path.write_text("".join(map("micros:{:.0f} u:{} y:{}\n".format, 1e6 * t, U, y))),
        lambda path, t, y: path.write_text(
            "sample,at,u,y\n" + "".join(map("{},{},{},{}\n".format, K, map(clock, t), U, y))
        ),
    ],
)
def test_uneven_rows_are_resampled_in_every_format(tmp_path, save):
    save(tmp_path / "a.npz", *uneven(STEPS["sleeps between samples"]))
    assert_plant(read_recording(tmp_path / "a.npz", "u", "y"))


@pytest.mark.parametrize(("name", "unit"), [("Time (s)", 1), ("time", 1000)])
@pytest.mark.parametrize(("kind", "period"), [("a solver's", 0.02), ("slows to a third", 0.03)])
def test_the_users_period_is_the_one_that_the_rows_are_brought_to(tmp_path, name, unit, kind, period):
    times, y = uneven(STEPS[kind])
    found = table(tmp_path / "a.csv", name, unit * times, y, period=period)
    assert found.period == period
    assert_plant(found)


@pytest.mark.parametrize(
    "times", [RANDOM.permutation(T), np.ceil(uneven(STEPS["slows to a third"])[0] * 8) / 8]
)
def test_times_that_cannot_be_resampled_by_are_refused(tmp_path, times):
    with pytest.raises(BadInput, match=r"Time \(s\) does not advance evenly"):
        table(tmp_path / "a.csv", "Time (s)", times)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1e-9, 1, 1, 1, 1.3, 2, 7, 1e9, -5, np.nan]), min_size=3, max_size=40))
def test_any_clock_gives_values_within_the_files_or_a_message(tmp_path_factory, steps):
    steps = np.resize(steps, N)
    try:
        found = table(tmp_path_factory.getbasetemp() / "t.csv", "time_ms", np.nancumsum(steps) + 0 * steps)
    except BadInput as error:
        assert "time" in str(error)
    else:
        assert 0 < len(found.record) < 5 * N and np.abs(np.c_[found.record.u, found.record.y]).max() < 1.001


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time_us", K % 10 * 10_000),
        ("millis", 10 * K % 256),
        ("Time (s)", (K % 100) / 100),
    ],
)
def test_a_clock_that_wraps_leaves_no_gap(tmp_path, name, times):
    found = table(tmp_path / "a.csv", name, times)
    assert (found.period, found.record.breaks) == (0.01, ())


def test_a_clock_that_overflows_once_leaves_one_gap(tmp_path):
    found = table(tmp_path / "a.csv", "micros", (10_000 * K - 4_000_000) % 2**32)
    assert (found.period, found.record.breaks) == (0.01, (400,))


def test_trials_that_each_begin_at_0_are_kept_apart(tmp_path):
    found = table(tmp_path / "a.csv", "time_ms", 10 * (K % 250), np.tile(1 - np.exp(-K[:250] / 50), 4))
    assert found.record.breaks == (250, 500, 750)


@pytest.mark.parametrize("name", ["", "time"])
@pytest.mark.parametrize("period", [1.072, 0.01, 2.0])
def test_stamps_may_have_a_decimal_comma(tmp_path, name, period):
    stamps = [f"2026-01-05 {clock(0.072 + period * k)}".replace(".", ",") for k in K]
    found = table(tmp_path / "a.csv", name, stamps)
    assert (found.period, found.record.breaks) == (period, ()) and np.array_equal(found.record.u[:, 0], U)


def test_a_column_of_three_digits_after_a_stamp_is_no_fraction(tmp_path):
    counts = 500 + 100 * U.astype(int)
    (tmp_path / "a.csv").write_text("".join(f"{clock(k)[:8]},{counts[k]},{Y[k]}\n" for k in K))
    assert np.array_equal(read_recording(tmp_path / "a.csv", "2", "3").record.u[:, 0], counts)


START = np.datetime64("2026-01-05T12:00:00", "us")


def tdms(path, late, y, by):
    starts = {
        "time": [{"wf_start_time": START + np.timedelta64(round(1e6 * each), "us")} for each in (0, late)],
        "offset": [{"wf_start_offset": each} for each in (0.0, late)],
    }[by]
    with TdmsWriter(path) as file:
        channels = zip("uy", (U, y), starts, strict=True)
        file.write_segment([ChannelObject("rig", n, x, {"wf_increment": 0.01, **s}) for n, x, s in channels])


def lvm(path, late, y, by):
    x0, day, multi = late * (by != "time"), late * (by in ("time", "both")), by == "columns"
    between = "\t" * (1 + multi)
    head = ["LabVIEW Measurement\t", "***End_of_Header***\t", f"Time\t{clock(9)}{between}{clock(9 + day)}"]
    head += [f"X0\t0{between}{x0}", f"Delta_X\t0.01{between}0.01", "***End_of_Header***"]
    row = "{0:.4f}\t{1}\t{2:.4f}\t{3}" if multi else "\t{1}\t{3}"
    names = "X_Value\tu\t" + "X_Value\t" * multi + "y\tComment"
    path.write_text("\n".join([*head, names, *map(row.format, T, U, T + late, y), ""]))


def own_clocks(path, late, y, by):
    if by == "mat":
        signals = {"u": (T, U), "y": ((T + late)[:-50], y[:-50])}
        content = {name: {"time_s": t, "signals": {"values": x}} for name, (t, x) in signals.items()}
        savemat(path, content, appendmat=False)
    else:
        np.savetxt(path, np.c_[T, U, T + late, y], delimiter=",", header="Time (s),u,Time (s),y", comments="")


@pytest.mark.parametrize("late", [0.05, -0.024])
@pytest.mark.parametrize(
    ("save", "by"),
    [
        *((tdms, by) for by in ("time", "offset")),
        *((lvm, by) for by in ("time", "x0", "both", "columns")),
        *((own_clocks, by) for by in ("mat", "csv")),
    ],
)
def test_channels_that_start_apart_are_aligned(tmp_path, save, by, late):
    save(tmp_path / "a", late, response(T, T + late), by)
    found = read_recording(tmp_path / "a", "u", "y")
    assert_plant(found)
    assert late < 0 or np.array_equal(found.record.u[:900, 0], U[5:905])


@pytest.mark.parametrize("save", [tdms, lvm])
def test_channels_that_do_not_overlap_are_refused(tmp_path, save):
    save(tmp_path / "a", 60.0, Y, "time")
    with pytest.raises(BadInput, match="do not overlap"):
        read_recording(tmp_path / "a", "u", "y")
