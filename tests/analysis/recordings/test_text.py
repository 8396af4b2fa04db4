import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.analysis.recordings.recording import read_recording
from controller.analysis.recordings.table import MAX_BYTES, MAX_ROWS
from protocol.errors import BadInput

DATA = (np.random.default_rng(1).normal(size=(30, 2)) * [3, 900] + [0, 1500]).round(2)
ROWS = [f"{u},{y}" for u, y in DATA]


@pytest.fixture
def read(tmp_path):
    def read(lines, inputs="u", outputs="y", **options):
        (tmp_path / "a.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_recording(tmp_path / "a.csv", inputs, outputs, **options)

    return read


def values(found):
    return np.hstack([found.record.u, found.record.y])


@settings(max_examples=120)
@given(
    separator=st.sampled_from([",", ", ", ";", "; ", "\t", " ", "   ", " \t", "|"]),
    comma=st.booleans(),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:.3f}", '"{!r}"', "{:+.2f}"]),
    names=st.sampled_from([None, ("t", "u", "y"), ('"Time (s)"', '"Heater 1"', '"Temp (°C)"')]),
    title=st.sampled_from(
        [[], ["Rig 3, run 2", ""], ["# 30 rows", "% made 2024-03-01"], ["Rate{0}100", "By{0}me"]]
    ),
    filler=st.sampled_from([[], [""], ["   "], ["# paused, 12:30"]]),
    footer=st.sampled_from([[], ["", ""], ["End of data"], ["Mean{0}1{0}2"]]),
    trailing=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_every_saved_form_gives_the_same_numbers(
    tmp_path_factory, separator, comma, style, names, title, filler, footer, trailing, encoding, newline
):
    mark = "," if comma and ("," not in separator or '"' in style) else "."
    table = [
        [style.format(x).replace(".", mark) for x in (k / 2, *row)] for k, row in enumerate(DATA.tolist())
    ]
    rows = [separator.join(row) + separator * trailing for row in [names] * bool(names) + table]
    lines = [line.format(separator) for line in [*title, *rows[:9], *filler, *rows[9:], *footer]]
    path = tmp_path_factory.getbasetemp() / "form.txt"
    path.write_bytes(newline.join(lines).encode(encoding))
    for inputs, outputs in [("2", "3"), *([names[1:]] if names else [])]:
        found = read_recording(path, inputs, outputs)
        assert np.array_equal(values(found), DATA) and found.record.breaks == ()


@pytest.mark.parametrize(
    "lines",
    [
        ["# u,y", *ROWS],
        ["# u, y", *(row.replace(",", " ") for row in ROWS)],
        ["u (V)  y (deg C)", *(row.replace(",", " ") for row in ROWS)],
        ["sep=;", "u;y", *(row.replace(",", ";") for row in ROWS)],
        ["Drive,Sensor", "U ,Y", "-,1/s", *ROWS],
        ["u,y,note", ROWS[0] + ',"two', 'lines"', ROWS[1] + ',5" pipe', *ROWS[2:]],
        ["u,y", *(f'{u} V,"{y:,}"'.replace("-", "−") for u, y in DATA)],
        ["u;y", *(f"{u};{y:_}".replace(".", ",").replace("_", ".") for u, y in DATA)],
        ["| u | y |", "|---|---|", *(f"| {u} | {y} |" for u, y in DATA)],
        ["u\ty", *(f"{u}" + "\t" * (1 + k % 2) + f"{y}" for k, (u, y) in enumerate(DATA))],
        ["u,y,longer", *(row + ",1" for row in ROWS), ",,1", ",,1"],
        ["u,y", *ROWS, "1.2"],
        ["u,y", ROWS[0] + "  # door 2 opened", *ROWS[1:]],
        ["stage,u,mode,y", *(f"{'abc'[k // 10] * 3},{u},auto,{y}" for k, (u, y) in enumerate(DATA))],
        ["event,u,y", *("mark" * (k % 9 == 0) + f",{row}" for k, row in enumerate(ROWS))],
        ["at,u,y", *(f"12:00:{k:02},{row}" for k, row in enumerate(ROWS)), "Total,1,2"],
        [",u,y", *(f"{k},{row}" for k, row in enumerate(ROWS))],
    ],
)
def test_named_columns_are_found(read, lines):
    assert np.array_equal(values(read(lines)), DATA)


@pytest.mark.parametrize("top", [["0,1"], ["5"], ["30 samples"], ["1st,2nd"], ["Input,Output", "V,K"]])
def test_what_stands_above_the_numbers_is_no_sample(read, top):
    assert np.array_equal(values(read([*top, *ROWS], "1", "2")), DATA)


def test_channels_may_be_rows(read):
    data = np.tile(DATA, (50, 1))
    lines = [f"{name}," + ",".join(map(str, row)) for name, row in zip("uy", data.T, strict=True)]
    assert np.array_equal(values(read(lines)), data)


@pytest.mark.parametrize("encoding", ["utf-32", "utf-16-le", "utf-16-be"])
def test_wide_text_but_for_marked_utf_16_is_refused(tmp_path, encoding):
    (tmp_path / "a.csv").write_text("\n".join(ROWS), encoding)
    with pytest.raises(BadInput, match="Save the data as CSV in UTF-8"):
        read_recording(tmp_path / "a.csv", "1", "2")


@pytest.mark.parametrize("at", [0, 1, 15, 29])
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize(
    "cell", ["", "NaN", "inf", "#N/A", "oops", "1.2.3", "1_0", "1e999", "3 mV", "(3)", "1.0D+2", '"1,5"']
)
def test_a_bad_cell_is_named_or_else_skipped_as_a_gap(read, at, column, cell):
    cells = ROWS[at].split(",")
    cells[column] = cell
    lines = ["u,y", *ROWS[:at], ",".join(cells), *ROWS[at + 1 :]]
    with pytest.raises(BadInput, match=rf"line {at + 2}, column {column + 1} .*--skip-bad-rows"):
        read(lines)
    found = read(lines, skip_bad_rows=True)
    assert np.array_equal(values(found), np.delete(DATA, at, axis=0))
    assert found.record.breaks == ((at,) if 0 < at < 29 else ())


@pytest.mark.parametrize(
    ("lines", "columns", "message"),
    [
        (["u,y", *ROWS], "u z", "no column 'z'.*1 'u', 2 'y'"),
        (["u,y", *ROWS], "0 1", "count from 1 to 2"),
        (["u,y", *ROWS], "u 1", "chosen twice"),
        (["u,y", *ROWS], "u,,y y", "empty entry"),
        (ROWS, "u y", "no header"),
        (["u,y,y", *(row + ",1" for row in ROWS)], "u y", "ambiguous: it fits columns 2 and 3"),
        (["u,y", *("7," + row for row in ROWS)], "u y", "line 1 has 2 names.*3 cells"),
        (["u,y", *ROWS[:9], "1,234.5,6", *ROWS[9:]], "u y", "line 11 has 3 cell"),
        (["u,y", *ROWS[:9], "4.5", *ROWS[9:]], "u y", "line 11 has 1 cell"),
        (["u,y", *ROWS[:9], '"4.5,1', *ROWS[9:]], "u y", "line 11 opens a quotation"),
        (["u,y", *(row.replace(".", ",") for row in ROWS)], "1 2", "both separators and decimal marks"),
        ([row.replace(".", ",") for row in ROWS], "1 2", "both separators and decimal marks"),
        (["u\ty", *["1\t1,250"] * 30], "u y", "line 2, column 2.*'1,250'.*ambiguous.*--decimal"),
        (["u;y", *["0,5;1.250"] * 30], "u y", "ambiguous"),
        (["u\ty", *["1\t1.250", "2\t987"] * 15], "u y", "ambiguous"),
        (["u;y", *["1;1.250"] * 30], "u y", "ambiguous"),
        (["u,y"], "u y", "no rows of numbers"),
        (["\x01\x02\x03" * 99], "1 2", "neither text"),
    ],
)
def test_doubt_is_refused_with_its_place(read, lines, columns, message):
    with pytest.raises(BadInput, match=message):
        read(lines, *columns.split())


@pytest.mark.parametrize(("mark", "value"), [(",", 1.25), (".", 1250)])
def test_the_user_settles_the_decimal_mark(read, mark, value):
    assert (read(["u\ty", *["1\t1,250"] * 30], decimal=mark).record.y == value).all()


@pytest.mark.parametrize("between", ["u,y", "# 1.0,2.0"])
def test_joined_files_and_rows_commented_out_leave_a_gap(read, between):
    found = read(["u,y", *ROWS[:9], between, *ROWS[9:]])
    assert np.array_equal(values(found), DATA) and found.record.breaks == (9,)


def test_a_file_past_the_limits_is_refused_before_it_is_parsed(read, tmp_path):
    with pytest.raises(BadInput, match="over 2,000,000 rows"):
        read(["x"] * (MAX_ROWS + 2000))
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(BadInput, match="over 1,000,000,000 bytes"):
        read_recording(tmp_path / "big.csv", "1", "2")


PIECES = [
    *'0123-.,;\t "#|eu(\n\n\n',
    "y",
    "nan",
    "t",
    "1.5,2\n",
    "u,y\n",
    "1 2\n",
    "1;2,5\n",
    "\0",
    "é",
    "1:02:03",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=60), st.sampled_from(["1 2", "u y"]), st.booleans())
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, pieces, columns, skip):
    path = tmp_path_factory.getbasetemp() / "noise.txt"
    path.write_text("".join(pieces), encoding="utf-8")
    with contextlib.suppress(BadInput):
        found = read_recording(path, *columns.split(), skip_bad_rows=skip)
        assert len(found.record) and np.isfinite(values(found)).all()
