"""Reading the one sheet of an Excel workbook that has the wanted columns."""

import contextlib
import datetime
import functools
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any
from xml.parsers import expat

from openpyxl.reader.excel import ExcelReader

from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import Row
from controller.analysis.recordings.names import is_position, matches
from controller.analysis.recordings.table import MAX_SWELLING, SWOLLEN, Request, TooLarge, check_size
from protocol.arrays import brief
from protocol.errors import BadInput

_NOTES_ROWS = 10  # a sheet with fewer rows of numbers holds settings, not a recording
_LONGEST_TEXT = 256  # characters: one shared string may stand in every cell
_CELL_BYTES = 24  # what a cell counts as, even an empty one
_SMALL_PART = 10**6  # bytes
_MOST_HELD = 200_000  # XML elements: those of one row, with all styles, names, merged ranges and the like
_READINGS = 2  # of a sheet: for its size, and for its rows


@contextlib.contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except TooLarge:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
        raise BadInput("the workbook is damaged. Open it in a spreadsheet and save it again.") from None


def open_workbook(file: IO[bytes], size: int, request: Request) -> Grid:
    with _parsing():
        reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
        reader.archive = _MeasuredArchive(file, size)
        reader.read()
    titles = [sheet.title for sheet in reader.wb.worksheets]
    fitting = titles if request.sheet is None else [titles[at] for at in matches(request.sheet, titles)]
    if titles and not fitting:
        raise BadInput(f"there is no sheet {brief(request.sheet)}. Give one of {brief(titles)}.")
    grids, ranks, failures = {}, {}, []
    for title in fitting:
        try:
            grid = Grid(
                _rows(reader.wb[title], reader.archive, request), request, None, f"sheet {brief(title)}, row"
            )
            grid.find_all(() if request.of_profile else request.columns)
        except TooLarge:
            raise
        except BadInput as error:
            failures.append(f"sheet {brief(title)}: {error}")
            continue
        named = any(matches(name, grid.names) for name in request.columns if not is_position(name))
        grids[title], ranks[title] = grid, (named, len(grid.first_rows) >= _NOTES_ROWS)
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise BadInput(f"it is ambiguous: the sheets {brief(best)} all have these columns. Give --sheet.")
    if not best:
        raise BadInput("\n".join(failures[:8]) or "the workbook has no sheet of cells. Save the data in one.")
    return grids[best[0]]


def _rows(sheet: Any, archive: "_MeasuredArchive", request: Request) -> Iterator[Row]:
    with _parsing():
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the data short
        for number, row in enumerate(sheet.iter_rows(), 1):
            archive.cells += 1 + len(row)  # openpyxl fills in the empty rows and cells that anything follows
            check_size(size=_CELL_BYTES * archive.cells, packed=archive.size, rows=number, columns=len(row))
            cells = ["" if cell.value is None else _as_shown(cell, request) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells, len(cells) == 1 and cells[0].startswith("# "))


def _as_shown(cell: Any, request: Request) -> str:
    """What the cell means to someone who looks at the sheet, with all its digits."""
    value, codes = cell.value, _codes(cell.number_format)
    if type(value) in (int, float):
        text = f"{100 * value:.15g}" if "%" in codes else repr(value)
        # A fourth decimal shows that the mark sets off no thousands.
        text += "0" * (text[-4:-3] == "." and "e" not in text)
        return text.replace(".", request.decimal or ".") + "%" * ("%" in codes)
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if not isinstance(value, datetime.timedelta):
        return str(value)[:_LONGEST_TEXT].strip()
    minutes, seconds = divmod(round(value.total_seconds(), 6), 60)
    if "h" not in codes:
        return f"{minutes:.0f}:{seconds:09.6f}"
    # A spreadsheet takes a typed 1:40 for hours and minutes, whatever was meant, so that stays as it is.
    as_typed = request.of_profile and not (seconds or codes & {"s", "a"})
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}" + f":{seconds:09.6f}" * (not as_typed)


@functools.lru_cache(maxsize=256)
def _codes(number_format: str) -> frozenset[str]:
    """The characters of a number format, less its literal text, colours and locale."""
    literal = r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]'
    return frozenset(re.sub(literal, "", number_format[:_LONGEST_TEXT].lower()))


class _MeasuredArchive(zipfile.ZipFile):
    """openpyxl builds a whole row, or a whole part that is no sheet, so each part is measured first."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        super().__init__(file)
        self._opened: Counter[str] = Counter()
        self.size, self.cells, self._held = size, 0, 0

    def open(self, name: Any, *args: Any, **options: Any) -> IO[bytes]:
        self._opened[name] += 1
        part = self.getinfo(name)
        # Many sheets may be one part.
        if self._opened[name] > _READINGS or part.file_size > _SMALL_PART + MAX_SWELLING * part.compress_size:
            raise TooLarge(SWOLLEN)
        if self._opened[name] == 1:
            with super().open(name) as content:
                self._measure(content)
        return super().open(name, *args, **options)

    def _measure(self, content: IO[bytes]) -> None:
        before: list[int] = []  # what was held as each open element began

        def start(tag: str, attributes: dict[str, str]) -> None:
            before.append(self._held)
            self._held += 1
            if self._held > _MOST_HELD:
                raise TooLarge(
                    f"it has over {_MOST_HELD:,} styles, names or parts of a row, the limit. "
                    "Copy the values to a new workbook."
                )

        def end(tag: str) -> None:
            held = before.pop()
            if len(before) <= 2 and tag.rpartition(":")[2] in ("row", "si"):  # these are let go one by one
                self._held = held

        def refuse(*_: Any) -> None:
            raise ValueError("a workbook has no document type, whose entities could swell")

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.StartDoctypeDeclHandler = refuse
        parser.ParseFile(content)
