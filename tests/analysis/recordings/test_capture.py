import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.analysis.recordings.recording import read_recording
from protocol.errors import BadInput

N = 300
K = np.arange(N)
DATA = np.random.default_rng(5).normal(size=(N, 2)).round(3)
ESP_BOOT = [
    "ets Jun  8 2016 00:22:57",
    "rst:0x1 (POWERON_RESET),boot:0x13 (SPI_FAST_FLASH_BOOT)",
    "configsip: 0, SPIWP:0xee",
    "load:0x3fff0018,len:4",
    "entry 0x400806b4",
]
PUTTY = "=~=~=~=~=~=~=~=~=~=~=~= PuTTY log 2026.01.05 12:01:00 =~=~=~=~=~=~=~=~=~=~=~="
STAMPS = ["{} -> ", "{} > ", "[2026-01-05 {}] ", "[Mon Jan 05 {} 2026] ", "[0 {}] ", "2026-01-05 {}\t"]
LABELLED = [
    "u:{u},y:{y}",
    "u:{u} y:{y}",
    "u:{u}\ty:{y}\t",
    "u = {u}, y = {y}",
    "u: {u} V  y: {y} °C",
    "u: {u} V y: {y} C",
    "u={u}% | y={y}*C",
    "u {u} y {y}",
    "u,{u},y,{y}",
    "u={u} date=2026-01-05 y={y}",
    "u -> {u} y -> {y}",
    "a[0]=1 b-2:3 u: {u} y: {y} deg C",
    "mode=AUTO u={u} state: ON y={y} ok",
    "Sensor 1: 20, T2=3, u (V): {u}; y [K]: {y}",
    '{{"u": {u}, "y": {y}}}',
    '"u:{u}","y:{y}"',
    "\x1b[0;32mI (100) main: u={u} y={y}\x1b[0m",
    ">u:{u}\n>y:{y}",
    ">u:{u}§V|np\n>state:on|t\n>y:{y}§°C",
    "u: {u}\ny: {y}\n-----",
]


def clock(seconds):
    ms = round(1000 * seconds) % 86_400_000
    return f"{ms // 3_600_000:02}:{ms // 60_000 % 60:02}:{ms // 1000 % 60:02}.{ms % 1000:03}"


def lines(form, stamp="", times=0.02 * K, start=43_200):
    return [
        stamp.format(clock(start + t)) + line
        for k, t, (u, y) in zip(K, times, DATA, strict=True)
        for line in form.format(u=f"{u:.3f}", y=f"{y:.3f}", ms=20 * k, k=k).split("\n")
    ]


def save(path, text, end="\r\n"):
    path.write_bytes(b"\r\n".join(t if isinstance(t, bytes) else t.encode() for t in text) + end.encode())
    return path


@pytest.fixture
def read(tmp_path):
    def read(text, inputs="u", outputs="y", end="\r\n", **options):
        return read_recording(save(tmp_path / "capture.txt", text, end), inputs, outputs, **options)

    return read


def check(found, period=None, breaks=(), rows=K):
    assert np.array_equal(np.hstack([found.record.u, found.record.y]), DATA[rows])
    assert (found.period, found.record.breaks) == (period, breaks)


@pytest.mark.parametrize("form", LABELLED)
def test_labels_name_the_columns(read, form):
    check(read(["ready", *lines(form)]))


@settings(max_examples=60, derandomize=True)
@given(
    form=st.sampled_from(LABELLED),
    stamp=st.sampled_from(STAMPS),
    banner=st.sampled_from([[], [PUTTY], ESP_BOOT, [b'\xff\xfe\0\x01\x02"\x80' * 99, "Rig v1.2, 3 of 4"]]),
    start=st.sampled_from([43_200, 86_398]),
)
def test_a_terminal_adds_the_period_and_nothing_else(tmp_path_factory, form, stamp, banner, start):
    path = save(tmp_path_factory.getbasetemp() / "capture.log", [*banner, *lines(form, stamp, start=start)])
    check(read_recording(path, "u", "y"), 0.02)


@pytest.mark.parametrize(
    "form", ["{u},{y}", "{u} {y}", "{u}\t{y}", "{u} V, {y} mA", "DATA,{u},{y}", "{u},ON,{y},ok"]
)
def test_the_stamp_is_column_one_of_bare_numbers(read, form):
    check(read(["12:00:00.000 -> 2 sensors on 1 bus", *lines(form, "{} -> ")], "2", "3"), 0.02)


@pytest.mark.parametrize("banner", [[], ESP_BOOT, [PUTTY], [b"\xff\xfe\x80\x01"], ["Starting...", "v 1.2"]])
@pytest.mark.parametrize("separator", ", \t")
def test_a_header_printed_once_names_bare_numbers(read, banner, separator):
    table = [row.replace(",", separator) for row in ["millis,u,y", *lines("{ms},{u},{y}")]]
    check(read([*banner, *table]), 0.02)
    check(read([*banner, *table[1:]], "2", "3"))


@pytest.mark.parametrize(
    "form",
    [
        "time_ms={ms} u={u} y={y}",
        "t:{ms}ms,u:{u},y:{y}",
        "Time: {ms} ms  u: {u}  y: {y}",
        "millis:{ms}\nu:{u}\ny:{y}",
        ">u:{ms}:{u}\n>y:{ms}:{y}|g",
    ],
)
def test_the_boards_own_time_shows_a_lost_sample(read, form):
    text, each = lines(form), form.count("\n") + 1
    del text[100 * each : 101 * each]
    check(read(text), 0.02, (100,), np.delete(K, 100))


@pytest.mark.parametrize("form", ["t:{ms},u:{u},y:{y}", "t:{ms}000,u:{u},y:{y}"])
def test_the_hosts_stamps_give_the_unit_of_the_boards_time(read, form):
    text = lines(form, "{} -> ", np.ceil(0.02 * K / 0.047) * 0.047)
    del text[100]
    check(read(text), 0.02, (100,), np.delete(K, 100))


@pytest.mark.parametrize("form", ["u:{u},y:{y}", "{u},{y}", "{u} {y}"])
@pytest.mark.parametrize("message", ["WiFi connected", "Setpoint changed to 50", "ERROR: 3 retries, 2 left"])
def test_a_message_is_a_gap_unless_a_clock_shows_that_nothing_is_lost(read, form, message):
    plain, stamped = lines(form), lines(form, "{} -> ")
    check(read([*plain[:99], message, *plain[99:]], "1", "2"), None, (99,))
    check(read([*stamped[:99], f"12:00:01.970 -> {message}", *stamped[99:]], "2", "3"), 0.02)


@pytest.mark.parametrize("form", ["millis:{ms},u:{u},y:{y}", "{ms},{u},{y}"])
def test_a_restart_is_a_gap(read, form):
    first = lines(form)
    found = read([*first[:200], *ESP_BOOT, *first], "2", "3")
    check(found, 0.02 if "millis" in form else None, (200,), np.r_[:200, :N])


@pytest.mark.parametrize(
    "damaged",
    ["u:0.1", "u:0.1,y:0.2u:0.3,y:0.4", "u:0.1,y:0.20.4", "u:0.1,\x80:3", "u:1,y:(3.0)", "u:1,y:3.0-"],
)
def test_a_damaged_line_is_a_gap(read, damaged):
    text = lines("u:{u},y:{y}")
    text[50] = damaged
    check(read(text), None, (50,), np.delete(K, 50))


@pytest.mark.parametrize("cut", [1, 3, 6, 9])
def test_cut_first_and_last_lines_are_left_out(read, cut):
    first, *middle, last = lines("u:{u},y:{y}")
    check(read([first[cut:], *middle, last[:-cut]], end=""), rows=K[1:-1])
    check(read([first, *middle, last], end=""))


@pytest.mark.parametrize("cut", [2, 3, 6])
def test_the_end_of_a_number_is_no_first_sample(read, cut):
    first, *rest = lines("{u},{y}")
    check(read([first[cut:], *rest], "1", "2"), rows=K[1:])
    check(
        read([f"12:00:00.000 -> {first[cut:]}", *lines("{u},{y}", "{} -> ")[1:]], "2", "3"), 0.02, rows=K[1:]
    )


@pytest.mark.parametrize(
    "form", ["(0, {u}, {y})", "<0,{u},{y}>", "$0 {u} {y};", "/*0,{u},{y}*/", "{k}: {u} {y}"]
)
def test_a_frame_round_the_numbers_is_passed_over(read, form):
    check(read(lines(form), "2", "3"))


def test_the_export_of_the_arduino_ide_is_read(read):
    check(read(["Timestamp;Value", *lines("{u},{y}", "{};")], "2", "3"), 0.02)


def test_a_capture_that_begins_in_mid_sample_pairs_the_right_lines(read):
    check(read(lines(">u:{u}\n>y:{y}", "{} > ")[1:]), 0.02, rows=K[1:])
    check(read(lines(">u:{ms}:{u}\n>y:{ms}:{y}")[1:]), 0.02, rows=K[1:])


@pytest.mark.parametrize("line", [100, 101])
def test_a_sample_that_lacks_a_line_is_a_gap(read, line):
    text = lines(">u:{u}\n>y:{y}")
    del text[line]
    check(read(text), None, (50,), np.delete(K, 50))


def test_lines_that_differ_only_in_a_tag_are_kept_apart(read):
    check(read(lines("left: rpm={u}\nright: rpm={y}"), "left rpm", "right rpm"))


@pytest.mark.parametrize("value", ["nan V", "ovf V", "3 mV"])
def test_a_failed_reading_is_refused_or_skipped(read, value):
    text = lines("u:{u},y:{y} V")
    text[7] = f"u:1.0,y:{value}"
    with pytest.raises(BadInput, match=r"line 8, column 2 \('y'\) .*--skip-bad-rows"):
        read(text)
    check(read(text, skip_bad_rows=True), None, (7,), np.delete(K, 7))


def test_decimal_commas_are_not_guessed(read):
    text = [line.replace(".", ",") for line in lines("u:{u} y:{y}")]
    with pytest.raises(BadInput, match="--decimal comma"):
        read(text)
    check(read(text, decimal=","))
    with pytest.raises(BadInput, match="--decimal comma"):
        read(lines("{u};{k},5", "{} -> "), "2", "3")


def test_a_banner_may_state_the_period(read):
    check(read(["Sample rate: 50 Hz", *lines("u:{u},y:{y}")]), 0.02)
    check(read([*lines("u:{u},y:{y}"), "overrun, dt=35ms"]))


def test_a_label_is_no_column(read):
    check(read(lines("u: {u} y: {y} a: 1 b: 2"), "1", "2"))


def test_a_header_printed_after_a_restart_names_the_rows_above_it_too(read):
    text = lines("{u},{y}")
    check(read([*text[:50], *ESP_BOOT, "u,y", *text[50:]]), None, (50,))
    check(read(["calibration", "1,2", "3,4", "u,y", *text]))


def test_the_stamp_is_no_input(read):
    with pytest.raises(BadInput, match="time stamp holds the time"):
        read(lines("{u},{y}", "{} -> "), "1", "2")


PIECES = [
    "u:",
    "y=",
    ">",
    "1",
    "2.5",
    "-",
    ",",
    " ",
    "\n",
    "\n",
    "nan",
    "12:00:01.5 -> ",
    ":",
    "u:1,y:2\n",
    "§",
]


@settings(max_examples=300, derandomize=True)
@given(st.lists(st.sampled_from(PIECES), max_size=60), st.sampled_from(["1 2", "2 3", "u y"]))
def test_any_capture_gives_finite_numbers_or_a_message(tmp_path_factory, pieces, columns):
    path = save(tmp_path_factory.getbasetemp() / "noise.log", ["".join(pieces)], "")
    with contextlib.suppress(BadInput):
        record = read_recording(path, *columns.split()).record
        assert len(record) and np.isfinite(record.u).all() and np.isfinite(record.y).all()
