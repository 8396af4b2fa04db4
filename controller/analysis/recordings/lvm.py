"""Reading a LabVIEW measurement file (.lvm): a header, then segments that may each have one of their own."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from controller.analysis.recordings.cells import Mark, to_numbers
from controller.analysis.recordings.grid import Grid
from controller.analysis.recordings.layout import Row
from controller.analysis.recordings.table import Channel, Request
from controller.analysis.recordings.text import Line, TextFile, split
from controller.analysis.recordings.times import DAY, Clock, Stated, clock_columns, time_of_day
from protocol.arrays import Array
from protocol.errors import BadInput

_X = "X_Value"
_NAMES = re.compile(rf'[" ]*{_X}[" ]*([\t,;])')
_SETTING = re.compile(r"\*\*\*|[A-Z]\w+( \w+)?$(?<!NaN)(?<!Inf)")


def is_lvm(head: Sequence[Line]) -> bool:
    opens = any(line.lstrip('" ').startswith("LabVIEW Measurement") for _, line in head[:5])
    return opens and any(_NAMES.match(line) for _, line in head)


class Lvm(Grid):
    def __init__(self, file: TextFile, request: Request) -> None:
        separator = next(found[1] for _, line in file.head if (found := _NAMES.match(line)))
        commas = any(re.match(r"\W*(Delta_X|X0)\W*[\t;]\W*\d+,\d", line) for _, line in file.head)
        self._mark: Mark = request.decimal or ("," if commas else ".")  # LabVIEW never sets off thousands
        self._segments: dict[int, dict[str, list[str]]] = {}  # by first line: each setting's cells
        super().__init__(self._data(file, separator), request._replace(decimal=self._mark), separator)

    def _data(self, file: TextFile, separator: str) -> Iterator[Row]:
        """The names once, and then the rows of every segment."""
        names: list[str] = []
        settings: dict[str, list[str]] = {}
        special = False
        for number, line in file:
            cells = [cell.strip() for cell in split(line, separator)]
            if cells[0].endswith("_Special***"):
                special = cells[0].startswith("***Start")
            elif special or not any(cells):
                continue
            elif cells[0] == _X:
                own = [name for name in cells if name not in ("", "Comment")]
                if names and own != names:
                    raise BadInput(f"the channels change at line {number}. Save each part as a file.")
                if not names:
                    yield Row(number, own)
                names, self._segments[number], settings = own, settings, {}
            elif not names or _SETTING.match(cells[0]):
                settings[cells[0]] = cells
            else:
                yield Row(number, cells[: len(names)])

    def _timers(self, index: int, chosen: Sequence[int]) -> list[int]:
        """Any column of the user's times, then the channel's X. With X_Columns Multi, each has its own."""
        xs = [at for at, name in enumerate(self.names) if name == _X]
        return clock_columns(self.titles, self.stamps, [*chosen, *xs]) + [at for at in xs if at < index][-1:]

    def _setting(self, key: str, index: int) -> list[str]:
        """For each segment. A setting stands above its channel, or once for all."""
        rows = (settings.get(key, [])[1 : self._columns[index] + 1] for settings in self._segments.values())
        return [next(filter(None, reversed(cells)), "") for cells in rows]

    def read(self, needed: list[int], optional: Sequence[int] = ()) -> list[Channel]:
        channels = []
        for index, channel in zip([*needed, *optional], super().read(needed, optional), strict=True):
            clocks = [clock for clock in channel.clocks if clock.name != _X]
            written = next((clock.times for clock in channel.clocks if clock.name == _X), None)
            steps = to_numbers(self._setting("Delta_X", index), self._mark)
            stated = []
            if self._setting("X_Dimension", index)[0].lower() in ("", "time"):
                unknown = steps[0] == 1  # it writes a step of 1 s where it knows none
                if not (unknown and any(clock.unit for clock in clocks)):
                    clocks.append(Clock(_X, self._times(index, needed[0], steps, written), 1.0))
                if steps[0] > 0 and not (unknown and (np.diff(clocks[0].times) != 1).mean() > 0.5):
                    stated = [Stated(steps[0], f"'Delta_X {steps[0]:g}'")]
            channels.append(channel._replace(clocks=clocks, stated=stated))
        return channels

    def _times(self, index: int, base: int, steps: Array, written: Array | None) -> Array:
        """X counts from the time of day of its own segment and channel, unless both tell of the same lag."""
        starts = np.searchsorted(self.lines, list(self._segments))
        segment = np.searchsorted(starts, np.arange(len(self.lines)), "right") - 1
        x0, base_x0 = (np.nan_to_num(to_numbers(self._setting("X0", at), self._mark)) for at in (index, base))
        day, base_day = (np.array([*map(time_of_day, self._setting("Time", at))]) for at in (index, base))
        counted = x0[segment] + (np.arange(len(segment)) - starts[segment]) * steps[segment]
        x = counted if written is None else written
        lag = np.nan_to_num([math.remainder(each, DAY) for each in day - base_day])
        since = np.nan_to_num(np.unwrap(base_day, period=DAY) - base_day[0])
        anew = x[np.minimum(starts, len(x) - 1)] == x[0]
        return x + (since * anew + lag * ~np.isclose(x0 - base_x0, lag, rtol=0.01))[segment]
