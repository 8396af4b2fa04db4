"""Small files that would swell. Each is read in a process that may take 600 MB."""

import io
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from controller.analysis.recordings.recording import read_recording
from protocol.children import child_environment

SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"
STRINGS_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
READ = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (600 * 10**6,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from controller.analysis.recordings.recording import read_recording
read_recording(sys.argv[1], "u", "y")
"""


def xlsx(path, rows="", strings="", edits=(), method=zipfile.ZIP_DEFLATED):
    """A workbook of u and y, with `rows` below them. Each edit is (part, old, new)."""
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["u", "y"], *([k % 3, k % 7] for k in range(30))]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as source:
        parts = {name: source.read(name).decode() for name in source.namelist()}
    edits = [(SHEET, "</sheetData>", rows + "</sheetData>"), *edits]
    if strings:
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        parts["xl/more.xml"] = f'<sst xmlns="{space}"><si><t>u</t></si><si><t>y</t></si>{strings}</sst>'
        listed = f'<Override PartName="/xl/more.xml" ContentType="{STRINGS_TYPE}"/><Override'
        edits.append(("[Content_Types].xml", "<Override", listed))
    for part, old, new in edits:
        assert old in parts[part]
        parts[part] = parts[part].replace(old, new, 1)
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def mat_of_zeros(path):
    """The listing of the file shows only a struct of one element."""
    savemat(
        path, {"run": {"u": np.zeros(2 * 10**7, np.uint8), "y": 0.0}}, appendmat=False, do_compression=True
    )


def mat_of_endless_cells(path):
    savemat(path, {"run": {"u": np.zeros((3, 77), object)}}, appendmat=False)
    data = path.read_bytes().replace(struct.pack("<ii", 3, 77), struct.pack("<ii", 30_000, 10_000))
    packed = zlib.compress(data[128:])
    path.write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)


STORED = {"method": zipfile.ZIP_STORED}
ALIAS = '<sheet name="s{}" sheetId="2" r:id="rId1" xmlns:r="http://schemas.openxmlformats.org/officeDocument/2006/relationships"/>'
RANGE = "# name: r{}\n# type: double_range\n0 1999999 1\n"
SWELLS = "over 100 times its size"
FILES = {
    "a row of empty cells": (lambda p: xlsx(p, f"<row>{'<c/>' * 6 * 10**6}</row>"), SWELLS),
    "the same, not packed": (lambda p: xlsx(p, f"<row>{'<c/>' * 10**5}</row>", **STORED), "16,384 columns"),
    "a far row": (lambda p: xlsx(p, '<row r="2000000000"><c><v>1</v></c></row>'), "2,000,000 rows"),
    "far cells": (lambda p: xlsx(p, '<row><c r="XFD1"><v>1</v></c></row>' * 2000), SWELLS),
    "a cell of many parts": (
        lambda p: xlsx(p, f"<row><c>{'<v/>' * 3 * 10**5}</c></row>", **STORED),
        "parts of a row, the limit",
    ),
    "many strings": (lambda p: xlsx(p, strings="<si/>" * 5 * 10**6), SWELLS),
    "many styles": (
        lambda p: xlsx(p, edits=[(STYLES, "</cellXfs>", "<xf/>" * 300_000 + "</cellXfs>")], **STORED),
        "200,000 styles",
    ),
    "entities": (
        lambda p: xlsx(p, edits=[(SHEET, "<worksheet", '<!DOCTYPE a [<!ENTITY b "c">]><worksheet')]),
        "damaged",
    ),
    "sheets that are one": (
        lambda p: xlsx(
            p, edits=[("xl/workbook.xml", "</sheets>", "".join(map(ALIAS.format, range(99))) + "</sheets>")]
        ),
        SWELLS,
    ),
    "bzip2": (lambda p: xlsx(p, method=zipfile.ZIP_BZIP2), "Unpack it"),
    "npz": (lambda p: np.savez_compressed(p, u=np.zeros((10**6, 15)), y=np.zeros(10**6)), SWELLS),
    "mat": (mat_of_zeros, SWELLS),
    "mat cells": (mat_of_endless_cells, SWELLS),
    "octave": (lambda p: p.write_text("".join(map(RANGE.format, range(50)))), SWELLS),
    "wide text": (lambda p: p.write_text("u,y" + ",a" * 10**5 + "\n" + "1,2\n" * 99), "16,384 columns"),
}


@pytest.mark.parametrize(
    "kind", [kind if kind == "npz" else pytest.param(kind, marks=pytest.mark.slow) for kind in FILES]
)
def test_a_file_that_swells_is_refused_by_a_limit(tmp_path, kind):
    save, words = FILES[kind]
    save(path := tmp_path / "a.npz")
    done = subprocess.run(
        [sys.executable, "-c", READ, path], capture_output=True, text=True, env=child_environment()
    )
    assert words in done.stderr.splitlines()[-1]


def test_a_long_shared_string_is_not_copied_for_each_cell(tmp_path):
    row = '<row><c t="s"><v>2</v></c><c><v>1</v></c></row>'
    xlsx(path := tmp_path / "a.xlsx", row * 2000, f"<si><t>{'long ' * 150_000}</t></si>")
    assert len(read_recording(path, "u", "y", skip_bad_rows=True).record) == 30


def test_formatting_in_the_last_row_and_column_of_excel_is_no_fault(tmp_path):
    xlsx(path := tmp_path / "a.xlsx", '<row r="1048576"><c r="XFD1048576" s="0"/></row>')
    assert len(read_recording(path, "u", "y").record) == 30
