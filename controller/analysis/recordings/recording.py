"""What is asked of a recording, what comes back, and how large it may be."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import BadInput
from protocol.gain import Gain
from protocol.roles import Roles

MAX_BYTES = 10**9
MAX_ROWS = 2_000_000

Mark = Literal[".", ","]


class Clock(NamedTuple):
    name: str
    times: Array  # NaN where unreadable
    unit: float | None  # in seconds, if the file states it
    stamped: bool = False  # read from times of day


class Stated(NamedTuple):
    """A period that the file gives as a setting."""

    seconds: float
    source: str  # the words that give it


@dataclass(frozen=True)
class Request:
    """Which columns to read, each by its name or by its number from 1, and how."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    sheet: str | None
    decimal: Mark | None
    skip_bad_rows: bool
    progress: Callable[[str], None]
    of_profile: bool = False  # it has no inputs, its times need not be even, and every row counts

    @property
    def columns(self) -> tuple[str, ...]:
        return self.inputs + self.outputs


@dataclass(frozen=True, eq=False)
class Recording:
    """A record, with what its file says about it."""

    record: Record
    inputs: tuple[str, ...]  # each channel's name
    outputs: tuple[str, ...]
    notes: tuple[str, ...]  # every choice made in reading that the user should know of
    period: float | None = None
    clock: Clock | None = None  # of a profile
    columns: tuple[str, ...] = ()  # the names of all that a table has
    Qy: Array | None = None  # the rest come from a run log only
    R: Array | None = None
    experiment_controller: Gain | None = None  # the gain that ran the plant meanwhile
    roles: Roles | None = None


def check_size(*, size: int = 0, rows: int = 0) -> None:
    if size > MAX_BYTES:
        raise BadInput(f"it holds over {MAX_BYTES:,} bytes, the limit. Save fewer rows or columns.")
    if rows > MAX_ROWS:
        raise BadInput(f"it has over {MAX_ROWS:,} rows, the limit. Save a part of it.")
