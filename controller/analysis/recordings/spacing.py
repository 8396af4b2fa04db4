"""Bringing channels to rows of one period: as they are where their clock is even, or else resampled."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from controller.analysis.recordings.clock import MOST, even_timing, moves_follow, shortest_figure, wrap_of
from controller.analysis.recordings.table import Channel, Table, check_size
from controller.analysis.recordings.times import Clock, board_unit, is_counter, leading_clock, rises_evenly
from protocol.arrays import Array, brief
from protocol.errors import BadInput

Mask = NDArray[np.bool_]

_SAME = 0.05  # of a step: times this close are equal
_AGREED = 0.02  # of the period
_LONGEST = 1.8  # times the usual steps. Nothing is filled in across a longer one
_PACE_ROWS = 21
_PILED_UP = 0.1  # of the usual step: rows this close arrived together
_MOST_BUNCHED = 0.25  # of the rows, if their stamps are to be resampled by
_ROUTINE_COUNT, _ROUTINE_SHARE = 20, 0.8


def even_rows(
    table: Table, channels: Sequence[Channel], outputs: range, wanted: float | None
) -> tuple[Array, Mask, float | None]:
    """The values, with NaN in rows to leave out; whether each row follows the one above; and the period.

    The channels are the inputs, the `outputs` and then any setpoints. Uneven rows get the `wanted` period.
    """
    base, notes = channels[outputs.start], table.notes
    stated, source = _stated(channels[: outputs.stop], notes)
    values = _on_one_clock(channels, outputs, notes)
    whole = np.isfinite(values[:, : outputs.stop]).all(axis=1)
    moves = np.abs(np.diff(values[:, outputs], axis=0))
    values[~(whole if table.used is None else whole & table.used)] = np.nan
    clock = leading_clock(clocks := base.clocks or channels[0].clocks)
    follows, unheard = _neighbours(table, clocks, len(values))
    if clocks and not clock and len(values) > _PACE_ROWS and clocks[0].unit:
        notes.append(f"Warning: {clocks[0].name} hardly moves, so it cannot show lost rows.")
    notes += [f"The period comes from {source}."] * bool(stated and not (clock and clock.unit))
    if clock is None:
        return values, follows & unheard, stated
    name, times, steps = clock.name, clock.times, np.diff(clock.times)
    if (steps < 0).sum() > 4 * (steps > 0).sum():
        notes.append(f"{name} runs backwards, so the rows are read from the last to the first.")
        times, values, moves = times[::-1], values[::-1], moves[::-1]
        follows, unheard = follows[::-1], unheard[::-1]
    if wrap := wrap_of(np.diff(times), moves):
        notes.append(f"{name} wraps round after {wrap:.10g}, which is no gap.")
        times = times + wrap * np.r_[0, np.cumsum(np.diff(times) < -wrap / 2)]
    if timing := even_timing(times * (clock.unit or 1), moves, clock.unit or 1):
        follows[timing.gaps] = False
        for row in timing.gaps[:1]:
            notes.append(f"{name} jumps in {len(timing.gaps):,} place(s), first at sample {row + 1:,}.")
        if not timing.sharp:
            notes.append(f"{name} is coarse or scatters, so a lost row may not show.")
        step, follows = timing.period, follows & (timing.sharp or unheard)
    else:
        period = wanted or (None if clock.unit else stated)
        unit = clock.unit or (period and board_unit(period / np.nanmedian(np.diff(times)), 5))
        even = clock._replace(times=times * (unit or 1))
        values, step = _resampled(even, values, outputs, (follows & unheard)[1:-1], period if unit else None)
        notes.append(f"{name} is uneven, so the rows are resampled, {step:g}{' s' * bool(unit)} apart.")
        return values, np.ones(len(values), bool), step if clock.unit else period
    agreed = stated and (abs(step / stated - 1) < _AGREED if clock.unit else board_unit(stated / step, 1.02))
    if stated and not (agreed or is_counter(name)):
        notes.append(f"Warning: the file says {source}, but {name} advances by {step:g}.")
    return values, follows, step if clock.unit else stated


def _stated(channels: Sequence[Channel], notes: list[str]) -> tuple[float | None, str]:
    """The period that the file gives as a setting, and in which words."""
    own = {channel.label: channel.stated for channel in channels if channel.stated}
    if len({f"{stated[0].seconds:.6g}" for stated in own.values()}) > 1:
        periods = ", ".join(f"{brief(name)} has {stated[0].seconds:g} s" for name, stated in own.items())
        raise BadInput(f"the channels differ in their period: {periods}. Choose ones of one rate.")
    for (seconds, source), *others in own.values():
        for other in (other for other in others if abs(other.seconds / seconds - 1) > _AGREED):
            notes.append(f"Warning: the file says both {source} and {other.source}; neither is used.")
            return None, ""
        if seconds == 1 and source.startswith(("'Delta_X", "'wf_increment")):
            notes.append("Warning: LabVIEW writes a step of 1 s where it knows none. If so, give --period.")
        return seconds, source
    return None, ""


def _neighbours(table: Table, clocks: Sequence[Clock], rows: int) -> tuple[Mask, Mask]:
    """Entry i: whether row i follows row i - 1 by the file's word, and whether no message parts them."""
    follows, unheard = np.ones((2, rows + 1), bool)
    follows[table.breaks] = False
    for count in (each.times for each in clocks if is_counter(each.name) and rises_evenly(each.times)):
        follows[1:-1] &= ~(np.diff(count) > 1.5 * np.nanmedian(np.diff(count)))
    # Messages that come at even intervals are a part of the board's loop.
    apart = np.diff(np.unique(table.interruptions))
    routine = len(apart) >= _ROUTINE_COUNT and np.mean(apart == np.median(apart)) > _ROUTINE_SHARE
    unheard[table.interruptions] = routine
    return follows, unheard


def own_times(base: Channel, channel: Channel) -> tuple[Array, Array] | None:
    """The times of both, if they can be compared and are not the same."""
    clocks = [clock for each in (base, channel) for clock in each.clocks[:1] if not is_counter(clock.name)]
    if len(clocks) < 2 or len({clock.unit is None for clock in clocks}) > 1:
        return None
    at, own = (clock.times * (clock.unit or 1.0) for clock in clocks)
    return None if np.array_equal(at, own, equal_nan=True) else (at, own)


def _on_one_clock(channels: Sequence[Channel], outputs: range, notes: list[str]) -> Array:
    """Each channel at the times of the first output. A setpoint that cannot be had there is blank."""
    base = channels[outputs.start]
    values, first = np.full((len(base.values), len(channels)), np.nan), brief(base.label)
    for index, (channel, column) in enumerate(zip(channels, values.T, strict=True)):
        name, both = brief(channel.label), own_times(base, channel)
        if both:
            rows, known = map(np.isfinite, both)
            at, own = both[0][rows], both[1][known]
            if all(len(each) > 1 and (np.diff(each) > 0).all() for each in (own, at)):
                bridged = _is_usual(np.diff(own))
                column[rows] = _sampled(own, channel.values[known], bridged, at, held=index not in outputs)
            notes.append(f"{name} has times of its own, and is taken at those of {first}.")
        elif len(channel.values) == len(column):
            column[:] = channel.values
        if np.isnan(column).all() and index < outputs.stop:
            counts = f"differ in length: {name} has {len(channel.values):,}, {first} has {len(column):,}"
            problem = "have times of their own, which do not overlap or do not rise" if both else counts
            raise BadInput(f"{name} and {first} {problem}. Save them with one time column.")
    return values


def _is_usual(steps: Array) -> Mask:
    return (steps >= 0) & (steps <= _LONGEST * np.quantile(steps[steps > 0], MOST))


def _resampled(
    clock: Clock, values: Array, outputs: range, follows: Mask, wanted: float | None
) -> tuple[Array, float]:
    """Rows at the `wanted` step, or the quickest that a third of them keep. Much slower rows are left out."""
    steps, moves = np.diff(clock.times), np.abs(np.diff(values[:, outputs], axis=0))
    usual, known = _is_usual(steps), steps[np.isfinite(steps)]
    bunched = np.mean(known < _PILED_UP * steps[usual].mean()) > _MOST_BUNCHED
    if np.mean(known >= 0) < MOST or np.median(known) <= 0 or (bunched and not moves_follow(steps, moves)):
        raise BadInput(
            f"{clock.name} does not advance evenly, and is too coarse or out of order to resample by. "
            "Sort the rows, or save a part with one rate. If they are evenly spaced, remove that column."
        )
    pace = np.convolve(np.pad(steps[usual], _PACE_ROWS // 2, "reflect"), np.ones(_PACE_ROWS), "valid")
    quick = float(np.quantile(pace[pace > 0], 1 / 3)) / _PACE_ROWS
    period = wanted or shortest_figure(quick, quick, _SAME)
    usual[usual] = pace / _PACE_ROWS <= _LONGEST * max(period, quick)
    bridged = follows & usual
    times = np.r_[0, np.cumsum(np.where(bridged, steps, 2 * period))]  # a gap needs no more room
    check_size(rows=int(times[-1] / period))
    at = np.arange(int(times[-1] / period) + 2, dtype=float) * period
    even = [_sampled(times, x, bridged, at, held=index not in outputs) for index, x in enumerate(values.T)]
    return np.column_stack(even), period


def _sampled(times: Array, column: Array, bridged: Mask, at: Array, *, held: bool) -> Array:
    """An output at the times `at`, or the mean of a `held` input from each of them to the next.

    NaN where that needs a bad cell, a time outside `times`, or a step that may not be `bridged`.
    """
    step = float(np.median(np.diff(at)))
    at = np.r_[at, at[-1] + step]
    nearest = times[np.rint(np.interp(at, times, np.arange(len(times)))).astype(int)]
    at = np.where(np.abs(nearest - at) < _SAME * step, nearest, at)
    row = np.searchsorted(times, at[:-1], "right") - 1
    if not held:
        known = (row >= 0) & ((times[row] == at[:-1]) | np.r_[bridged, False][row])
        return np.where(known, np.interp(at[:-1], times, column), np.nan)
    edges = np.r_[times, times[-1] + (1 + _SAME) * step]
    unknown = ~(np.r_[bridged, True] & np.isfinite(column))
    area, missing = (
        np.diff(np.interp(at, edges, np.r_[0, np.cumsum(np.diff(edges) * each)]))
        for each in (np.where(unknown, 0, column), unknown)
    )
    changes = np.cumsum(np.r_[0, np.diff(column) != 0])
    steady = changes[row] == changes[np.searchsorted(times, at[1:]) - 1]  # then no rounding is added
    mean = np.where(steady, column[row], area / np.diff(at))
    return np.where((row >= 0) & (at[1:] <= edges[-1]) & (missing == 0), mean, np.nan)
