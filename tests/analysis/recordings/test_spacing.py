import numpy as np
import pytest

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput
from tests.analysis.recordings.test_capture import clock

N = 1000
K = np.arange(N)
U = np.random.default_rng(0).normal(size=N).round(2)


@pytest.fixture
def read(tmp_path):
    def read(head, times=None, columns=("u", "y")):
        rows = [f"{u},0.5" for u in U] if times is None else map("{},{},0.5".format, times, U)
        (tmp_path / "a.csv").write_text("\n".join([*head, *rows]), encoding="utf-8")
        return read_recording(tmp_path / "a.csv", *columns)

    return read


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *((name, 1) for name in ("TimeSec", "Time/s", "t[s]", "Zeit in s", "Elapsed Time (Sec.)", "seconds")),
        *((name, 1e-3) for name in ("t_ms", "timeMs", "millis()", "ms", "uptime_ms", "Time Stamp [msec]")),
        *((name, 1e-6) for name in ("time_us", "Time (µs)", "micros", "timestamp.us")),
        ("Run time (hr)", 3600),
    ],
)
def test_the_unit_of_time_is_known_in_its_usual_spellings(read, name, unit):
    assert read([f"{name},u,y"], 5 * K).period == pytest.approx(5 * unit)


@pytest.mark.parametrize(
    ("head", "times"),
    [
        (["time,u,y", "ms,V,V"], 5 * K),
        (["x-axis,u,y", "second,Volt,Volt"], 0.005 * K),
        (["t,u,y", "[s],[-],[K]"], 0.005 * K),
        (["time,u,y"], [f"{5 * k} ms" for k in K]),
        (["time,u,y"], [clock(0.005 * k)[3:] for k in K]),
        (["timestamp,u,y"], 1_767_600_000_000 + 5 * K),
        (["Sample Interval,5e-3", "TIME,u,y"], 0.005 * K),
    ],
)
def test_the_unit_may_stand_elsewhere(read, head, times):
    assert read(head, times).period == 0.005


@pytest.mark.parametrize(
    "line",
    [
        *("Sample rate: 200 Hz", "# fs=200", "Sampling frequency (kHz),0.2", "SampleRate,200", "Rate,200,Hz"),
        *("# rig 3, dt = 5 ms, run 2", "% Ts = 0.005", "Interval: 5ms", "sample_period_us=5000"),
        *("Sampling at 200 Hz", "Abtastzeit: 0,005 s", "Sample Rate: 200 Sa/s", "Period: 2 s; fs: 200"),
    ],
)
def test_a_line_above_the_table_may_state_the_period(read, line):
    assert read([line, "u,y"]).period == pytest.approx(0.005)


@pytest.mark.parametrize(
    "line",
    [
        "Gyro FS: 250",
        *("Baud rate: 9600", "interval: 10", "Ts = 25 C", "Frequency: 2 Hz", "PWM period: 20 ms", "fs=0"),
        *("Sample time: 12:01:00", "Sample rate: 1,000 Hz", "fs = 100; dt = 0.5", "Flow rate: 3", "Ts=-1"),
    ],
)
def test_no_period_is_made_of_other_settings(read, line):
    assert read([line, "u,y"]).period is None


def test_a_column_may_hold_the_period_but_a_steady_temperature_is_none(read):
    assert read(["Ts,u,y"], [4, *[""] * (N - 1)]).period == 4
    assert read(["Ts,u,y"], [25] * N).period is None


def test_the_time_column_outweighs_a_setting(read):
    found = read(["Sample rate: 1000 Hz", "Time (s),u,y"], 0.01 * K)
    assert found.period == 0.01 and "Warning: the file says 'Sample rate: 1000 Hz'" in found.notes[-1]


@pytest.mark.parametrize(("share", "jitter"), [(0.03, 0), (0.25, 0), (0.15, 0.001), (0.02, 0.004)])
def test_every_lost_row_is_a_gap(read, share, jitter):
    random = np.random.default_rng(1)
    kept = np.flatnonzero(random.random(2 * N) > share)[:N]
    found = read(["Time (s),u,y"], (0.01 * kept + random.uniform(0, jitter, N)).round(4))
    assert (found.period, found.record.breaks) == (0.01, tuple(np.flatnonzero(np.diff(kept) > 1) + 1))


def test_rows_lost_at_even_intervals_show_in_a_fine_clock(read):
    found = read(["time_ms,u,y"], 10 * (K + K // 50))
    assert (found.period, found.record.breaks) == (0.01, tuple(range(50, N, 50)))


@pytest.mark.parametrize("period", [0.0102, 0.0125, 0.014, 0.015, 0.0167, 0.004])
def test_times_printed_too_coarsely_lose_no_rows(read, period):
    found = read(["Time (s),u,y"], [f"{period * k:.2f}" for k in K])
    assert found.period == pytest.approx(period, rel=0.005) and found.record.breaks == ()


def arrivals(times, kind, seed):
    random = np.random.default_rng(seed)
    polls = np.cumsum(random.uniform(0.03, 0.05, 2 * N))
    return {
        "jitter": np.maximum.accumulate(times + random.uniform(0, 0.008, N)),
        "delays": np.maximum.accumulate(times + random.exponential(0.004, N)),
        "ticks": np.ceil(times * 64) / 64,
        "bunches": polls[np.searchsorted(polls, times)],
        "seconds": np.floor(times + random.random()),
        "stall": np.where((times > 3) & (times < 3.3), 3.3, times),
        "backlog": np.maximum(times, 0.5),
    }[kind]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["jitter", "delays", "ticks", "bunches", "seconds", "stall", "backlog"])
def test_late_stamps_give_the_period_and_no_gaps(read, kind, seed):
    found = read(["time,u,y"], map(clock, 86_395 + arrivals(0.01 * K, kind, seed)))
    assert (found.period, found.record.breaks) == (0.01, ())


@pytest.mark.parametrize("kind", ["jitter", "delays", "ticks", "bunches"])
def test_a_pause_shows_through_late_stamps(read, kind):
    found = read(["time,u,y"], map(clock, arrivals(0.01 * K + 1.5 * (K >= 400), kind, 0)))
    assert (found.period, found.record.breaks) == (0.01, (400,))


@pytest.mark.parametrize(
    ("times", "period", "breaks"),
    [
        (K - (K > 400), 1, [401]),
        (K + 50 * (K // 5), 1, range(5, N, 5)),
        (np.floor(1.02 * K + 50 * (K >= 420)), 1.02, [420]),
        (np.floor(0.98 * K), 0.98, []),
        (np.cumsum(1 + 59 * (K > 300)), 60, range(1, 301)),
    ],
    ids=["a row twice", "bursts", "rounded, with a pause", "rounded, and quicker", "far quicker at first"],
)
def test_the_clock_tells_which_rows_are_neighbours(read, times, period, breaks):
    found = read(["Time (s),u,y"], times)
    assert (found.period, found.record.breaks) == (period, tuple(breaks))


def test_a_count_shows_a_lost_row_that_late_stamps_hide(read):
    stamps = map(clock, arrivals(0.01 * (K + (K >= 400)), "seconds", 0))
    assert read(["time,seq,u,y"], map("{},{}".format, stamps, K + (K >= 400))).record.breaks == (400,)


def test_a_first_column_with_no_name_shows_lost_rows(read):
    assert read([], K + (K >= 40), ("2", "3")).record.breaks == (40,)


@pytest.mark.parametrize(
    ("head", "times", "columns"),
    [
        (["Time (s),u,y"], 0.01 * K, ("time", "y")),
        (["Time (s),u,y"], K // 10, ("1", "y")),
        (["Time (s),u,y"], 0.01 * K, ("u", "1")),
        (["sample,u,y"], K, ("1", "2")),
        (["x-axis,1,2"], 0.01 * K, ("1", "2")),
        (["logged,u,y"], [clock(k) for k in K], ("1", "2")),
        ([], 0.01 * K, ("1", "2")),
    ],
)
def test_the_time_is_no_channel(read, head, times, columns):
    with pytest.raises(BadInput, match="holds the time"):
        read(head, times, columns)


def test_the_numbered_header_of_a_data_frame_is_pointed_out(read):
    assert "named '1' is number 2" in str(read(["0,1"], columns=("1", "2")).notes)


def test_a_channel_that_is_merely_called_t_is_read(read):
    assert read(["t,u,y"], U[::-1], ("t", "y")).inputs == ("t",)


@pytest.mark.parametrize("head", [["x-axis,1,2", "second,Volt,Volt"], ["Time (s),1,2"]])
def test_a_number_that_is_another_columns_name_is_pointed_out(read, head):
    found = read(head, 0.01 * K, ("2", "3"))
    assert np.array_equal(found.record.u[:, 0], U) and found.period == 0.01
    assert any("Warning" in note and "named '2' is number 3" in note for note in found.notes)
    with pytest.raises(BadInput, match=r"holds the time.*named '1' is number 2"):
        read(head, 0.01 * K, ("1", "2"))
