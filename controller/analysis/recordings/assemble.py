"""The last step for every format: refuse or skip bad rows, find the gaps, and make the record."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.clock import read_clock
from controller.analysis.recordings.recording import Clock, Recording, Request, check_size
from controller.learning.record import Record
from protocol.arrays import Array
from protocol.errors import BadInput


class Columns(NamedTuple):
    values: Array  # rows x (inputs + outputs), not finite where a cell is bad
    labels: list[str]
    inputs: int
    complaint: Callable[[int, int], str]  # the place and the cause of a bad cell, from its row and column
    clock: Clock | None
    breaks: Sequence[int] = ()
    excited: NDArray[np.bool_] | None = None  # the rows with a test signal, where the file tells
    names: Sequence[str] = ()  # of the table's columns, chosen or not


def kept_rows(values: Array, inputs: int, follows: NDArray[np.bool_], keep: NDArray[np.bool_]) -> Record:
    """The rows to keep, with a break wherever one does not follow the kept row before it."""
    rows = np.flatnonzero(keep)
    breaks = np.flatnonzero((np.diff(rows) > 1) | ~follows[rows[1:]]) + 1
    return Record(values[rows, :inputs], values[rows, inputs:], tuple(breaks.tolist()))


def assemble(columns: Columns, request: Request, notes: Sequence[str]) -> Recording:
    values, notes = columns.values, list(notes)
    check_size(rows=len(values))
    bad = ~np.isfinite(values)
    keep = np.count_nonzero(bad, axis=1) == 0
    if not keep.all():
        first, count = int(np.argmin(keep)), int((~keep).sum())
        complaint = columns.complaint(first, int(np.argmax(bad[first])))
        if request.of_profile and not (request.skip_bad_rows and keep.any()):
            raise BadInput(f"{complaint}. Correct it.")
        if not keep.any():
            raise BadInput(f"{complaint}, and no row is whole. Check --inputs and --outputs.")
        if not request.skip_bad_rows:
            more = f" ({count:,} rows are bad in all)" if count > 1 else ""
            raise BadInput(f"{complaint}{more}. Correct it, or give --skip-bad-rows to leave a gap there.")
        notes.append(f"Skipped {count:,} bad row(s), each as a gap. The first: {complaint}.")
    if columns.excited is not None and (keep & columns.excited).any():
        keep &= columns.excited
        notes.append(f"It is an exported run, so only its {keep.sum():,} rows of exploration are used.")
    joined = np.ones(len(values) + 1, bool)  # entry i: whether rows i - 1 and i are neighbours in time
    joined[[row for row in columns.breaks if row <= len(values)]] = False
    period, clock = None, columns.clock
    if clock and not request.of_profile:
        timing = read_clock(clock)
        notes += timing.notes
        joined[timing.gaps] = False
        period = timing.period
        if timing.newest_first:
            values, keep, joined = values[::-1], keep[::-1], joined[::-1]
    record = kept_rows(values, columns.inputs, joined, keep)
    labels = tuple(columns.labels)
    times = clock if request.of_profile else None
    inputs, outputs = labels[: columns.inputs], labels[columns.inputs :]
    return Recording(record, inputs, outputs, tuple(notes), period, times, tuple(columns.names))
