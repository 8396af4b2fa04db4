"""What every format is read as: a table of named columns, within the limits of docs/recordings.md."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.cells import Mark
from controller.analysis.recordings.names import LISTED, is_position, matches, suggestion
from controller.analysis.recordings.times import Clock, Stated
from protocol.arrays import Array, brief
from protocol.control_messages import MAX_PROFILE_POINTS
from protocol.errors import BadInput

MAX_BYTES = 10**9
MAX_ROWS = 2_000_000
MAX_COLUMNS = 16_384  # as in Excel
MAX_SWELLING = 100  # times a file's size
NUMBER_BYTES = 8  # what a number counts as, however it is stored
_ALWAYS_ALLOWED = 10**8  # bytes: a saved workspace may hold arrays of zeros
_WIDEST_PROFILE = 256  # columns
SWOLLEN = (
    f"it unpacks to over {MAX_SWELLING} times its size, the limit. Save only the data that are needed, "
    "or save them as CSV."
)


class TooLarge(BadInput):
    """No other way of reading the file is worth a try."""


def room(packed: int) -> int:
    """The bytes that a file of this size may unpack to."""
    return min(_ALWAYS_ALLOWED + MAX_SWELLING * packed, MAX_BYTES)


def check_size(*, size: int = 0, packed: int = MAX_BYTES, rows: int = 0, columns: int = 0) -> None:
    """`size` is in bytes, unpacked from a file of `packed` bytes."""
    if size > MAX_BYTES:
        raise TooLarge(f"it holds over {MAX_BYTES:,} bytes, the limit. Save fewer rows or columns.")
    if size > room(packed):
        raise TooLarge(SWOLLEN)
    if rows > MAX_ROWS:
        raise TooLarge(f"it has over {MAX_ROWS:,} rows, the limit. Save a part of it.")
    if columns > MAX_COLUMNS:
        raise TooLarge(f"it has over {MAX_COLUMNS:,} columns, the limit. Save only those that are needed.")


class Request(NamedTuple):
    columns: tuple[str, ...]  # the names or numbers that are wanted, which show the header and the sheet
    sheet: str | None
    decimal: Mark | None
    progress: Callable[[str], None] = lambda message: None
    of_profile: bool = False  # it was typed, and not logged, so every row counts

    def check_size(self, *, rows: int = 0, columns: int = 0) -> None:
        if self.of_profile and (rows > MAX_PROFILE_POINTS or columns > _WIDEST_PROFILE):
            raise TooLarge(
                f"it is too large: the limit is {MAX_PROFILE_POINTS:,} points and {_WIDEST_PROFILE} columns. "
                "Keep only the times and setpoints of the corners: straight lines join them."
            )
        check_size(rows=rows, columns=columns)


class Channel(NamedTuple):
    label: str
    values: Array  # not finite where a cell is bad
    complaint: Callable[[int], str]  # the place and the cause of the bad cell in a row
    clocks: Sequence[Clock] = ()  # the likeliest first
    stated: Sequence[Stated] = ()


class Table:
    """Its names are known at once, and the rest once it has been read."""

    def __init__(self, names: list[str]) -> None:
        self.names = names  # "" for a column that has none
        self.titles = names  # the names that may tell of a time, with any unit from elsewhere
        self.numeric = list(range(len(names)))  # the columns that mostly hold numbers
        self.stamps: list[int] = []  # the columns that hold times of day
        self.vectors: dict[str, list[int]] = {}  # the columns of "u" and of "y", where the file tells
        self.notes: list[str] = []
        self.breaks: list[int] = []  # rows that do not follow the row above
        self.interruptions: list[int] = []  # rows that follow a message, so that some may be lost before them
        self.used: NDArray[np.bool_] | None = None  # the rows to learn from, where the file tells

    def read(self, needed: list[int], optional: Sequence[int] = ()) -> list[Channel]:
        """Both kinds of column, in this order. A blank `optional` cell never costs its row."""
        raise NotImplementedError

    def settings(self, inputs: list[int], outputs: list[int]) -> dict[str, Any]:
        """What the file knows of these channels, as fields of a Recording."""
        return {}

    def find_all(self, wanted: Sequence[str]) -> list[int]:
        return [index for name in wanted for index in self.find(name)]

    def find(self, wanted: str) -> list[int]:
        """The columns that a name, or a number from 1, stands for."""
        if wanted in self.vectors and wanted not in self.names:
            return self.vectors[wanted]
        if is_position(wanted):
            if not 1 <= int(wanted) <= len(self.names):
                raise BadInput(
                    f"there is no column {wanted}: they count from 1 to {len(self.names)}. {self.listing()}"
                )
            return [int(wanted) - 1]
        found = matches(wanted, self.names)
        if len(found) > 1:
            both = " and ".join(str(index + 1) for index in found)
            raise BadInput(f"the name {brief(wanted)} is ambiguous: it fits columns {both}. Give the number.")
        if not found:
            close = suggestion(wanted, self.names)
            raise BadInput(f"there is no column {brief(wanted)}.{close} {self.listing()}")
        return found

    def listing(self) -> str:
        named = [f"{index} {brief(name)}" for index, name in enumerate(self.names, 1) if name]
        if not named:
            return f"It has {len(self.names)} column(s), and no header. Give their numbers, counted from 1."
        more = ", ..." * (len(named) > LISTED)
        return f"It has {len(self.names)} column(s). Give one of: {', '.join(named[:LISTED])}{more}"

    def label(self, index: int) -> str:
        """What a column is called in the output: its name, made safe to print, or else its number."""
        name = "".join(character if character.isprintable() else " " for character in self.names[index])
        return name.strip() or f"column {index + 1}"
