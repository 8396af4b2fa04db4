"""Reading a profile: a time, and a setpoint for each held output, from any file that may hold a recording."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller.analysis.recordings.cells import Mark
from controller.analysis.recordings.formats import open_table
from controller.analysis.recordings.names import name_and_unit
from controller.analysis.recordings.spacing import own_times
from controller.analysis.recordings.table import Request
from controller.analysis.recordings.times import Clock, clock_columns, is_counter, unit_seconds
from protocol.arrays import Array
from protocol.errors import BadInput

# Seconds. Times that begin this late were read off a clock, and count from the first.
_FIRST_TIME_OF_DAY, _FIRST_EPOCH_TIME = 3600.0, 1e9
_LAYOUT = "Give it a column of times in seconds, then one for each held output"


def read_profile(
    path: Path, held: Sequence[str], sheet: str | None = None, decimal: Mark | None = None
) -> tuple[Array, Array]:
    """(seconds, a row of setpoints for each). Columns are found by the outputs' names, or else by order."""
    namings = [[f"{name} setpoint" for name in held], held, ["setpoint"], ["y"]]
    wanted = tuple(name for names in namings for name in names)
    with open_table(path, Request(wanted, sheet, decimal, of_profile=True)) as table:
        timed = clock_columns(table.titles, table.stamps)[:1]
        first = [] if timed else table.numeric[:1]  # the time, if nothing else tells it
        columns = [index for index in table.numeric if index not in timed + first]
        for names in reversed(namings):  # so the first that fits is kept
            with contextlib.suppress(BadInput):
                if len(found := table.find_all(names)) == len(held) and not set(found) & {*timed, *first}:
                    columns = found
        if len(columns) != len(held):
            raise BadInput(
                f"it has {len(columns) + 1} column(s), and the rig has {len(held)} held output(s). "
                f"{_LAYOUT}, or name the columns as the outputs are named."
            )
        channels = table.read(first + columns)
        for channel in channels:
            for row in np.flatnonzero(~np.isfinite(channel.values)).tolist():
                raise BadInput(f"{channel.complaint(row)}. Correct it.")
        head = channels[0]
        alike = all(len(each.values) == len(head.values) and not own_times(head, each) for each in channels)
        if not (alike and (first or head.clocks)):
            raise BadInput(f"its setpoints do not share one column of times. {_LAYOUT}.")
        name = table.titles[first[0]] or head.label if first else ""
        seconds = _seconds(Clock(name, head.values, unit_seconds(name)) if first else head.clocks[0])
        return seconds, np.column_stack([channel.values for channel in channels[len(first) :]])


def _seconds(clock: Clock) -> Array:
    name, times, unit, stamped = clock
    if is_counter(name):
        raise BadInput(f"{name} counts rows, and is no time. {_LAYOUT}.")
    if unit is None and stamped:
        raise BadInput("a time such as 1:40 is ambiguous. Name its column Time (mm:ss) or Time (hh:mm).")
    if unit is None and name_and_unit(name)[1]:
        raise BadInput(f"the unit of {name} is not known. Give the times in s, ms, min or h.")
    for row in np.flatnonzero(~np.isfinite(times)):
        raise BadInput(f"point {row + 1} has no time that can be read as {name}. {_LAYOUT}.")
    t = times * (unit or 1.0)
    t -= t[0] if t[0] >= (_FIRST_TIME_OF_DAY if stamped else _FIRST_EPOCH_TIME) else 0.0
    for i in np.flatnonzero(t[1:] <= t[:-1]):
        raise BadInput(f"the times must rise; point {i + 2} is at {t[i + 1]:g} s, after {t[i]:g} s.")
    return t
