import datetime

import numpy as np
import pytest

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput

K = np.arange(100)


@pytest.fixture
def read(tmp_path):
    def read(name, times):
        lines = [f"{name},u,y", *(f"{time},{row},0.5" for row, time in enumerate(times))]
        (tmp_path / "a.csv").write_text("\n".join(lines))
        return read_recording(tmp_path / "a.csv", "u", "y")

    return read


@pytest.mark.parametrize(
    ("name", "times", "period"),
    [
        ("Time (s)", 0.0125 * K, 0.0125),
        ("time_ms", 20 * K, 0.02),
        ("Time [min]", K, 60),
        ("Time (sec)", 3.002 * K + np.random.default_rng(0).normal(0, 0.01, 100), 3),
        ("time", K, None),
        (
            "Timestamp",
            [datetime.datetime(2024, 3, 1, 23, 59) + datetime.timedelta(seconds=2 * k) for k in range(100)],
            2,
        ),
    ],
)
def test_the_period_needs_a_stated_unit(read, name, times, period):
    found = read(name, times)
    assert (found.period, found.record.breaks) == (period, ())


@pytest.mark.parametrize(
    ("times", "breaks"),
    [(K + (K >= 40), (40,)), (K + 500 * (K >= 40), (40,)), (K % 60, (60,)), (K + 0.9 * (K == 40), ())],
)
def test_lost_samples_are_a_gap_but_a_late_stamp_is_not(read, times, breaks):
    assert read("t", times).record.breaks == breaks


def test_newest_first_is_turned_round(read):
    found = read("time (s)", (K + 5 * (K >= 30))[::-1])
    assert np.array_equal(found.record.u[:, 0], K[::-1]) and found.record.breaks == (30,)


def test_stamps_rounded_to_the_period_are_no_gaps(read):
    found = read("time (s)", np.floor(K * 1.06))
    assert found.record.breaks == () and found.period == 1.06


def test_a_counter_or_unnamed_stamps_serve_as_the_clock(read):
    assert read("Sample", K + (K >= 40)).record.breaks == (40,)
    found = read("logged", [f"3/1/2024 1:{k // 60:02}:{k % 60:02} PM" for k in K[::-1]])
    assert found.period == 1 and np.array_equal(found.record.u[:, 0], K[::-1])


def test_a_coarse_clock_gives_the_period_and_no_gaps(read):
    found = read("time (s)", K // 10)
    assert (found.period, found.record.breaks) == (0.1, ())


def test_a_falling_temperature_is_no_clock(read):
    assert np.array_equal(read("T", 200 - K).record.u[:, 0], K)


@pytest.mark.parametrize(("name", "period"), [("Time", 0.1), ("Timestamp", 1), ("Time", 60), ("Date", 900)])
def test_a_spreadsheets_serial_dates_give_the_period(read, name, period):
    found = read(name, [f"{46027.999 + period * k / 86400:.10f}" for k in K + 3 * (K >= 40)])
    assert (found.period, found.record.breaks) == (period, (40,))


@pytest.mark.parametrize("step", [1, 0.01, 0.0005, 1 / 2048])
def test_seconds_as_large_as_a_serial_date_are_not_taken_for_days(read, step):
    assert read("time", 46027 + step * K).period is None


@pytest.mark.parametrize("times", [0.5 * K, [f"12:{k // 60:02}:{k % 60:02}" for k in K]])
def test_a_word_in_a_time_cell_is_a_bad_row(read, times):
    with pytest.raises(BadInput, match=r"line 42 has 'oops'.*--skip-bad-rows"):
        read("time (s)", [*times[:40], "oops", *times[41:]])
