"""From a table to a record: choose the channels, refuse or skip bad rows, and bring them to one period."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.analysis.recordings.cells import Mark
from controller.analysis.recordings.formats import open_table
from controller.analysis.recordings.names import Columns, is_position, matches, plain_setpoints, split_names
from controller.analysis.recordings.spacing import even_rows, own_times
from controller.analysis.recordings.table import Channel, Request, Table
from controller.analysis.recordings.times import tells_time
from controller.learning.record import Record
from controller.model.gain import Gain
from protocol.arrays import Array, brief
from protocol.errors import BadInput
from protocol.roles import Roles


@dataclass(frozen=True, eq=False)
class Recording:
    """A record, with what its file says about it."""

    record: Record
    inputs: tuple[str, ...]  # each channel's name
    outputs: tuple[str, ...]
    notes: tuple[str, ...]  # every choice made in reading that the user should know of
    period: float | None = None
    setpoint: Array | None = None  # rows x held outputs, NaN where there was none
    Qy: Array | None = None  # the rest come from a run log only
    R: Array | None = None
    experiment_controller: Gain | None = None  # the gain that ran the plant meanwhile
    roles: Roles | None = None


def read_recording(
    path: Path | str,
    inputs: Columns = None,
    outputs: Columns = None,
    *,
    setpoints: Columns = None,
    roles: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: Mark | None = None,
    skip_bad_rows: bool = False,
    period: float | None = None,
    progress: Callable[[str], None] = lambda message: None,
) -> Recording:
    """Read the named or numbered (from 1) columns of a recording in any format of docs/recordings.md.

    Only a run log needs no `inputs` and `outputs`. Without `setpoints`, those that are plainly named are
    taken, for the outputs that `roles` calls held. Uneven rows are brought to `period`, or else to one of
    their own. Whatever could be read in two ways raises BadInput.
    """
    u, y, r = map(split_names, ("--inputs", "--outputs", "--setpoints"), (inputs, outputs, setpoints))
    with open_table(Path(path), Request(u + y + r, sheet, decimal, progress)) as table:
        if not ((u and y) or table.vectors):
            raise BadInput(
                "say which columns to use, by name or by number from 1, as in --inputs u1 --outputs y1,y2. "
                + table.listing()
            )
        ins, outs = table.find_all(u) or table.vectors["u"], table.find_all(y) or table.vectors["y"]
        settings = table.settings(ins, outs)
        roles = roles or (settings.get("roles") or Roles.plain(len(outs))).names
        held = [index for index, role in zip(outs, roles, strict=False) if role == "held"]
        refs = table.find_all(r) or plain_setpoints(table.names, held, ins + outs)
        if len(refs) not in (0, len(held)):
            raise BadInput(
                f"--setpoints has {len(refs)} column(s). Give one for each of the {len(held)} held output(s)."
            )
        channels = _read(table, ins, outs, refs, u + y + r)
        m, p = len(ins), len(outs)
        _refuse_bad_rows(table, channels[: m + p], skip_bad_rows)
        values, follows, period = even_rows(table, channels, range(m, m + p), period)
        rows = np.flatnonzero(np.isfinite(values[:, : m + p]).all(axis=1))
        if not len(rows):
            raise BadInput("there is no time at which every channel has data. Choose ones recorded together.")
    breaks = np.flatnonzero((np.diff(rows) > 1) | ~follows[rows[1:]]) + 1
    record = Record(values[rows, :m], values[rows, m : m + p], tuple(breaks.tolist()))
    labels = tuple(channel.label for channel in channels)
    setpoint = values[rows, m + p :] if np.isfinite(values[rows, m + p :]).any() else None
    if setpoint is not None:
        table.notes.append(f"The setpoint is {', '.join(labels[m + p :])}.")
    return Recording(record, labels[:m], labels[m : m + p], tuple(table.notes), period, setpoint, **settings)


def _read(
    table: Table, ins: list[int], outs: list[int], refs: list[int], wanted: Sequence[str]
) -> list[Channel]:
    """The channels, unless one of them was plainly chosen by mistake."""
    needed = ins + outs
    for index in (index for index in needed + refs if (needed + refs).count(index) > 1):
        raise BadInput(f"{table.label(index)} is chosen twice. Give each column once, in one role.")
    channels = table.read(needed, refs)
    # An oscilloscope's channels have numbers as their names.
    namesakes = [
        f"{number} is taken as a column's number, but the column named {brief(number)} is number "
        f"{index + 1}. Give {index + 1} if you mean that one."
        for number in filter(is_position, wanted)
        for index in matches(number, table.names)[:1]
        if index + 1 != int(number)
    ]
    table.notes += [f"Warning: {namesake}" for namesake in namesakes]
    for index, channel in zip(needed, channels, strict=False):
        title = table.titles[index]
        # An output with no name may well be a ramp.
        if index in table.stamps or ((title or index in ins) and tells_time(title, channel.values)):
            role = "input" if index in ins else "output"
            refusal = f"{channel.label} holds the time, so it cannot be an {role}. Choose another column."
            raise BadInput(" ".join([refusal, *namesakes, table.listing()]))
    return channels


def _refuse_bad_rows(table: Table, channels: Sequence[Channel], skip: bool) -> None:
    """A channel with times of its own may end before the others, and an unused row may hold anything."""
    apart = any(own_times(channels[0], channel) for channel in channels)
    bad: dict[int, Channel] = {}
    for channel in reversed(channels):
        faulty = ~np.isfinite(channel.values) & (table.used is None or table.used)
        if apart and channel.clocks:
            faulty &= np.isfinite(channel.clocks[0].times)
        bad |= dict.fromkeys(np.flatnonzero(faulty).tolist(), channel)
    if not bad:
        return
    complaint = bad[min(bad)].complaint(min(bad))
    if len(bad) == len(channels[0].values):
        raise BadInput(f"{complaint}, and no row is whole. Check --inputs and --outputs.")
    if not skip:
        more = f" ({len(bad):,} rows are bad in all)" if len(bad) > 1 else ""
        raise BadInput(f"{complaint}{more}. Correct it, or give --skip-bad-rows to leave a gap there.")
    table.notes.append(f"Skipped {len(bad):,} bad row(s), each as a gap. The first: {complaint}.")
