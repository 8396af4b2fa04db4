"""Bringing channels to rows of one period, from all that a file says of time: its clocks and its settings."""

from collections.abc import Sequence

import numpy as np

from controller.analysis.recordings.clock import Timing, read_clock
from controller.analysis.recordings.resample import Mask, aligned, evened
from controller.analysis.recordings.table import Channel, Table
from controller.analysis.recordings.times import Clock, Stated, is_counter
from protocol.arrays import Array, brief
from protocol.errors import BadInput

_BEST_FIRST = ("sharp", "scattered", "uneven", "unusable", "short")
_SAME = 0.005  # periods this close are one figure, rounded in two ways
_NEAR = 1.02  # times the period
_NEAR_UNIT = 1.1  # rows lost unseen lengthen the period that a host's stamps give
_FAR = 5.0
_ROUTINE_COUNT, _ROUTINE_SHARE = 20, 0.8
_BOARD_UNITS = (1.0, 1e-3, 1e-6)


def even_rows(
    table: Table, channels: Sequence[Channel], outputs: range, wanted: float | None
) -> tuple[Array, Mask, float | None]:
    """The values, with NaN in rows to leave out; whether each row follows the one above; and the period.

    The channels are the inputs, the `outputs` and then any setpoints. Uneven rows get the `wanted` period.
    """
    needed, base, notes = channels[: outputs.stop], channels[outputs.start], table.notes
    stated = _stated(needed)
    values = np.full((len(base.values), len(channels)), np.nan)
    for at, channel in enumerate(channels):
        try:
            values[:, at] = aligned(base, channel, at not in outputs, notes)
        except BadInput as error:
            if at < outputs.stop:
                raise
            notes.append(f"Warning: the setpoint is not used, since {error}")
    read = _best_first(base.clocks or channels[0].clocks, np.abs(np.diff(values[:, outputs], axis=0)))
    whole = np.isfinite(values[:, : outputs.stop]).all(axis=1)
    values[~(whole if table.used is None else whole & table.used)] = np.nan
    clock, timing = read[0]
    if timing.kind == "unusable":
        raise BadInput(
            f"{clock.name} does not advance evenly, and is too coarse or out of order to resample by. "
            "Sort the rows, or save a part with one rate. If they are evenly spaced, remove that column."
        )
    notes += timing.notes
    gaps = table.breaks + timing.gaps
    if timing.kind != "sharp" and not _is_routine(table.interruptions):
        gaps += table.interruptions
    period = None if timing.times is not None and clock.unit else _period(read, stated, gaps, notes)
    joined = ~np.isin(np.arange(len(values) + 1), gaps)  # entry i: whether rows i - 1 and i are neighbours
    if timing.newest_first:
        values, joined = values[::-1], joined[::-1]
    if timing.times is None:
        return values, joined, period
    times, period = -timing.times[::-1] if timing.newest_first else timing.times, wanted or period
    unit = 1.0 if clock.unit else period and _unit(float(np.nanmedian(np.diff(times))), period, _FAR)
    values, joined, step, how = evened(times, values, outputs, joined[:-1], period and unit and period / unit)
    notes.append(f"{clock.name} {how}, {step:g}{' s' * bool(clock.unit)} apart.")
    return values, joined, step if clock.unit else period


def _stated(channels: Sequence[Channel]) -> Sequence[Stated]:
    own = {channel.label: channel.stated for channel in channels if channel.stated}
    if len({f"{stated[0].seconds:.6g}" for stated in own.values()}) > 1:
        periods = ", ".join(f"{brief(name)} has {stated[0].seconds:g} s" for name, stated in own.items())
        raise BadInput(f"the channels differ in their period: {periods}. Choose ones of one rate.")
    return next(iter(own.values()), ())


def _best_first(clocks: Sequence[Clock], moves: Array) -> list[tuple[Clock, Timing]]:
    """The clocks that can be believed, each with what it says. The last is a blank one."""
    read = [(clock, read_clock(clock, moves)) for clock in clocks]
    # A t may be a temperature, and an index may count something else than rows.
    doubtful = [clock.name for clock in clocks if clock.name == "t" or is_counter(clock.name)]
    uneven = [(c, timing) for c, timing in read if timing.times is not None and c.name not in doubtful]
    own_uneven = any(timing.kind == "uneven" and not clock.stamped for clock, timing in uneven)
    directions = {timing.newest_first for clock, timing in read if clock.stamped}

    def believed(clock: Clock, timing: Timing) -> bool:
        # Neither a count nor a host's stamps can vouch for rows that a better clock shows to be uneven.
        outranked = (uneven and is_counter(clock.name)) or (own_uneven and clock.stamped)
        contrary = directions and timing.newest_first not in directions and not own_uneven
        return not (outranked or contrary or (timing.kind == "unusable" and clock.name in doubtful))

    read = [pair for pair in read if believed(*pair)] + [(Clock("", moves, None), Timing("short", [], []))]
    return sorted(read, key=lambda pair: (_BEST_FIRST.index(pair[1].kind), pair[0].stamped))


def _period(
    read: Sequence[tuple[Clock, Timing]], stated: Sequence[Stated], gaps: list[int], notes: list[str]
) -> float | None:
    """Seconds, from the best clock that has a unit, whose `gaps` then count too; or else from a setting."""
    clock, timing = read[0]
    step = timing.period if clock.unit is None and not is_counter(clock.name) else None  # of a board's clock
    measured = next((other for each, other in read if each.unit and other.period), None)
    period = measured.period if measured else _agreed(stated, notes)
    if period and step and measured and (unit := _unit(step, period, _NEAR_UNIT)):
        period = float(f"{step * unit:.12g}")
    elif measured and measured is not timing:
        notes += measured.notes
        gaps += measured.gaps
    elif period and step and not _unit(step, period, _NEAR):
        notes.append(f"Warning: the time column advances by {step:g}, which does not fit that period.")
    if not (period and stated):
        return period
    seconds, source = stated[0]
    by_default = seconds == 1 and source.startswith(("'Delta_X", "'wf_increment"))
    if by_default and period == 1:
        notes.append("Warning: LabVIEW also writes a step of 1 s where it knows none. If so, give --period.")
    elif not (by_default or 1 / _NEAR < seconds / period < _NEAR):
        notes.append(f"Warning: the file says {source}, but its times are {period:g} s apart.")
    return seconds if abs(seconds / period - 1) < _SAME else period


def _unit(step: float, period: float, factor: float) -> float | None:
    """The seconds in the unit that makes a clock's step the period, to within a factor."""
    return next((unit for unit in _BOARD_UNITS if 1 / factor < step * unit / period < factor), None)


def _is_routine(interruptions: Sequence[int]) -> bool:
    """Whether the messages come at even intervals, as a part of the board's loop."""
    apart = np.diff(np.unique(interruptions))
    return len(apart) >= _ROUTINE_COUNT and bool(np.mean(apart == np.median(apart)) > _ROUTINE_SHARE)


def _agreed(stated: Sequence[Stated], notes: list[str]) -> float | None:
    if not stated:
        return None
    seconds, source = stated[0]
    for other in (other for other in stated if abs(other.seconds / seconds - 1) > _SAME):
        notes.append(f"Warning: the file says both {source} and {other.source}; neither is used.")
        return None
    notes.append(f"The period comes from {source}.")
    return seconds
