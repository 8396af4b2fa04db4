"""The last step for every format: refuse or skip bad rows, find the gaps, and make the record."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.names import listing
from controller.analysis.recordings.recording import Clock, Recording, Request, Stated
from controller.analysis.recordings.resample import aligned, evened
from controller.analysis.recordings.spacing import find_spacing, in_clock_unit
from controller.analysis.recordings.time_column import tells_time
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import BadInput


class Columns(NamedTuple):
    values: Array  # rows x (inputs + outputs), not finite where a cell is bad
    labels: list[str]
    inputs: int
    complaint: Callable[[int, int], str]  # the place and the cause of a bad cell, from its row and column
    clocks: Sequence[Clock]  # the likeliest first
    breaks: Sequence[int] = ()
    excited: NDArray[np.bool_] | None = None  # the rows with a test signal, where the file tells
    names: Sequence[str] = ()  # of the table's columns, chosen or not
    titles: Sequence[str] = ()  # of the chosen columns as the file has them, "" for none
    stamps: Sequence[int] = ()  # those of the chosen columns that hold times of day
    stated: Sequence[Stated] = ()
    interruptions: Sequence[int] = ()  # rows that follow a message, so that some may be lost before them
    whole: NDArray[np.bool_] | None = None  # the rows that arrived whole; the others are gaps, and no error
    # Of each cell, where channels have clocks of their own; NaN after a channel's end. `clocks` are then the
    # first output's.
    times: Array | None = None
    setpoint: Array | None = None


def kept_rows(values: Array, inputs: int, follows: NDArray[np.bool_], keep: NDArray[np.bool_]) -> Record:
    """The rows to keep, with a break wherever one does not follow the kept row before it."""
    rows = np.flatnonzero(keep)
    breaks = np.flatnonzero((np.diff(rows) > 1) | ~follows[rows[1:]]) + 1
    return Record(values[rows, :inputs], values[rows, inputs:], tuple(breaks.tolist()))


def _refuse_times(columns: Columns, notes: Sequence[str]) -> None:
    for at, title in enumerate(columns.titles):
        is_input = at < columns.inputs
        # An output with no name may well be a ramp.
        if at in columns.stamps or ((title or is_input) and tells_time(title, columns.values[:, at])):
            warnings = [note.removeprefix("Warning: ") for note in notes if note.startswith("Warning: ")]
            role = "input" if is_input else "output"
            refusal = (
                f"{columns.labels[at]} holds the time, so it cannot be an {role}. Choose another column."
            )
            raise BadInput(" ".join([refusal, *warnings, listing(columns.names)]).strip())


def assemble(columns: Columns, request: Request, notes: Sequence[str]) -> Recording:
    values, notes = columns.values, list(notes)
    request.check_table(rows=len(values))
    if not request.of_profile:
        _refuse_times(columns, notes)
    times = columns.times
    if times is not None and all(np.array_equal(own, times[:, 0], equal_nan=True) for own in times.T):
        times = None
    if times is not None and request.of_profile:
        raise BadInput("its setpoints have times of their own. Give them one column of times.")
    bad = ~np.isfinite(values) & (times is None or np.isfinite(times))
    keep = np.count_nonzero(bad, axis=1) == 0
    faulty = ~keep if columns.whole is None or not keep.any() else ~keep & columns.whole
    if faulty.any():
        first, count = int(np.argmax(faulty)), int(faulty.sum())
        complaint = columns.complaint(first, int(np.argmax(bad[first])))
        if request.of_profile and not (request.skip_bad_rows and keep.any()):
            raise BadInput(f"{complaint}. Correct it.")
        if not keep.any():
            raise BadInput(f"{complaint}, and no row is whole. Check --inputs and --outputs.")
        if not request.skip_bad_rows:
            more = f" ({count:,} rows are bad in all)" if count > 1 else ""
            raise BadInput(f"{complaint}{more}. Correct it, or give --skip-bad-rows to leave a gap there.")
        notes.append(f"Skipped {count:,} bad row(s), each as a gap. The first: {complaint}.")
    if times is not None:
        values, moved = aligned(values, times, columns.inputs, columns.labels)
        keep, notes = np.isfinite(values).all(axis=1), notes + moved
    if columns.excited is not None and (keep & columns.excited).any():
        keep &= columns.excited
        notes.append(f"It is an exported run, so only its {keep.sum():,} rows of exploration are used.")
    joined = np.ones(len(values) + 1, bool)  # entry i: whether rows i - 1 and i are neighbours in time
    joined[[row for row in columns.breaks if row <= len(values)]] = False
    period, setpoint = None, columns.setpoint
    if not request.of_profile:
        spacing = find_spacing(
            columns.clocks, columns.stated, columns.interruptions, values[:, columns.inputs :]
        )
        notes += spacing.notes
        joined[spacing.gaps] = False
        period = spacing.period
        if spacing.newest_first:
            values, keep, joined = values[::-1], keep[::-1], joined[::-1]
            setpoint = None if setpoint is None else setpoint[::-1]
        if clock := spacing.uneven:
            period, setpoint = request.period or period, None
            values, joined, step, how = evened(
                -clock.times[::-1] if spacing.newest_first else clock.times,
                np.where(keep[:, None], values, np.nan),
                columns.inputs,
                joined[:-1],
                period and in_clock_unit(period, clock),
            )
            keep, period = np.isfinite(values).all(axis=1), step if clock.unit else period
            notes.append(f"{clock.name} {how}, {step:g}{' s' * bool(clock.unit)} apart.")
    if not keep.any():
        raise BadInput("there is no time at which every channel has data. Choose ones recorded together.")
    record = kept_rows(values, columns.inputs, joined, keep)
    labels = tuple(columns.labels)
    clock = columns.clocks[0] if request.of_profile and columns.clocks else None
    inputs, outputs = labels[: columns.inputs], labels[columns.inputs :]
    return Recording(
        record,
        inputs,
        outputs,
        tuple(notes),
        period,
        clock,
        tuple(columns.names),
        setpoint=None if setpoint is None else setpoint[keep],
    )
