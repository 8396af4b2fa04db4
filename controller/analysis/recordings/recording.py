"""What is asked of a recording, and what comes back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from controller.analysis.recordings.limits import TooLarge, check_size
from controller.learning.record import Record
from controller.model.gain import Gain
from protocol.arrays import Array
from protocol.control_messages import MAX_PROFILE_POINTS
from protocol.roles import Roles

_WIDEST_PROFILE = 256  # columns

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
    period: float | None = None  # the user's, which uneven rows are brought to
    setpoints: tuple[str, ...] = ()
    roles: Sequence[str] | None = None

    def held(self, outputs: Sequence[int]) -> list[int]:
        roles = self.roles or ["held"] * len(outputs)
        return [output for output, role in zip(outputs, roles, strict=False) if role == "held"]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    def check_table(self, *, rows: int = 0, columns: int = 0) -> None:
        if self.of_profile and columns > _WIDEST_PROFILE:
            raise TooLarge(
                f"it has over {_WIDEST_PROFILE} columns, the limit. Keep only times and setpoints."
            )
        if self.of_profile and rows > MAX_PROFILE_POINTS:
            raise TooLarge(
                f"it has too many points: the limit is {MAX_PROFILE_POINTS:,}. Keep only the corners: "
                "straight lines join them."
            )
        check_size(rows=rows, columns=columns)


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
    setpoint: Array | None = None  # rows x held outputs, NaN where there was none
