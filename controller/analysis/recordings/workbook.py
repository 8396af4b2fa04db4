"""Reading a recording from the one sheet of an Excel workbook that has the chosen columns."""

import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controller.analysis.recordings.layout import Row, used_length
from controller.analysis.recordings.names import matches
from controller.analysis.recordings.recording import Recording, Request
from controller.analysis.recordings.table import Table
from protocol.arrays import brief
from protocol.errors import BadInput

_DAMAGED = "the workbook is damaged. Open it in a spreadsheet and save it again."
_NOTES_ROWS = 10  # a sheet with fewer rows of numbers holds settings, not a recording


def read_workbook(path: Path, request: Request) -> Recording:
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
            raise BadInput(_DAMAGED) from None
        title, table = _choose(book.worksheets, request)
        try:
            recording = table.read()
        except BadInput as error:
            raise BadInput(f"sheet {brief(title)}: {error}") from None
    return dataclasses.replace(recording, notes=(f"The sheet is {brief(title)}.", *recording.notes))


def _choose(sheets: list[Any], request: Request) -> tuple[str, Table]:
    titles = [sheet.title for sheet in sheets]
    if request.sheet is not None:
        sheets = [sheets[index] for index in matches(request.sheet, titles)]
        if not sheets:
            raise BadInput(
                f"there is no sheet {brief(request.sheet)}. Give one of {', '.join(map(brief, titles))}."
            )
    tables, failures = {}, []
    for sheet in sheets:
        try:
            tables[sheet.title] = Table(_rows(sheet), request, None)
        except BadInput as error:
            failures.append(f"sheet {brief(sheet.title)}: {error}")
    long = {title: table for title, table in tables.items() if len(table.first_rows) >= _NOTES_ROWS}
    tables = long or tables
    if len(tables) > 1:
        raise BadInput(
            f"it is ambiguous: sheets {', '.join(map(brief, tables))} all have these columns. Give --sheet."
        )
    if not tables:
        raise BadInput("\n".join(failures[:8]) or "the workbook has no sheet of cells. Save the data in one.")
    return tables.popitem()


def _rows(sheet: Any) -> Iterator[Row]:
    try:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the data short
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = ["" if value is None else value for value in values]
            if used := used_length(cells):
                comment = isinstance(cells[0], str) and cells[0].startswith("# ") and used == 1
                yield Row(number, cells[:used], comment)
    except Exception:
        raise BadInput(_DAMAGED) from None
