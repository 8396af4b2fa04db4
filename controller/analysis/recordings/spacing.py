"""Settling the period and the gaps from all that a file says of them: its clocks and its settings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.analysis.recordings.clock import Timing, read_clock
from controller.analysis.recordings.recording import Clock, Stated
from controller.analysis.recordings.time_column import is_counter

_BEST_FIRST = ("sharp", "scattered", "uneven", "short")
_SAME = 0.005  # periods this close are one figure, rounded in two ways
_NEAR = 0.02
_ROUTINE_COUNT, _ROUTINE_SHARE = 20, 0.8
_BOARD_UNITS = (1.0, 1e-3, 1e-6)
_NEAR_UNIT = 0.1  # rows lost unseen lengthen the period that a host's stamps give


class Spacing(NamedTuple):
    period: float | None
    gaps: list[int]
    newest_first: bool
    notes: list[str]


def find_spacing(clocks: Sequence[Clock], stated: Sequence[Stated], interruptions: Sequence[int]) -> Spacing:
    """Each of the `interruptions` is a row before which some may be lost: a gap, unless a clock can tell."""
    read = [(clock, read_clock(clock)) for clock in clocks]
    # A falling temperature called t must not turn round what the stamps put in order.
    directions = {timing.newest_first for clock, timing in read if clock.stamped}
    read = [pair for pair in read if not directions or pair[1].newest_first in directions]
    read.sort(key=lambda pair: (_BEST_FIRST.index(pair[1].kind), pair[0].stamped))
    clock, timing = read[0] if read else (None, Timing("short", [], []))
    notes, gaps = list(timing.notes), list(timing.gaps)
    if timing.kind != "sharp" and not _is_routine(interruptions):
        gaps += interruptions
    # The step of a board's clock, if it has no unit.
    step = timing.period if clock and clock.unit is None and not is_counter(clock.name) else None
    measured = next((other for each, other in read if each.unit and other.kind != "short"), None)
    if measured is None:
        period = _agreed(stated, notes)
        if period and step and not _in_unit(step, period, _NEAR):
            notes.append(f"Warning: the time column advances by {step:g}, which does not fit that period.")
        return Spacing(period, gaps, timing.newest_first, notes)
    period = measured.period
    if step and period and (exact := _in_unit(step, period, _NEAR_UNIT)):
        period = exact
    elif measured is not timing:
        notes += [note for note in measured.notes if note not in notes]
        gaps += measured.gaps
    if period and stated:
        differs = abs(stated[0].seconds / period - 1)
        if differs > _NEAR:
            notes.append(f"Warning: the file says {stated[0].source}, but its times are {period:g} s apart.")
        period = stated[0].seconds if differs < _SAME else period
    return Spacing(period, gaps, timing.newest_first, notes)


def _is_routine(interruptions: Sequence[int]) -> bool:
    """Whether the messages come at even intervals, as a part of the board's loop."""
    apart = np.diff(np.unique(interruptions))
    return len(apart) >= _ROUTINE_COUNT and bool(np.mean(apart == np.median(apart)) > _ROUTINE_SHARE)


def _in_unit(step: float, period: float, within: float) -> float | None:
    """The step in seconds, in whichever unit makes it about `period`."""
    fitting = (step * unit for unit in _BOARD_UNITS if abs(step * unit / period - 1) < within)
    return next((float(f"{seconds:.12g}") for seconds in fitting), None)


def _agreed(stated: Sequence[Stated], notes: list[str]) -> float | None:
    if not stated:
        return None
    first = stated[0]
    for other in stated:
        if abs(other.seconds / first.seconds - 1) > _SAME:
            notes.append(f"Warning: the file says both {first.source} and {other.source}; neither is used.")
            return None
    notes.append(f"The period comes from {first.source}.")
    return first.seconds
