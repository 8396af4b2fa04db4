"""`etaloop learn`: learn and check a gain from a recording."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.export import Force
from controller.cli.file_work import (
    DecimalMark,
    check_destination,
    newest_log_in,
    parse_diagonal,
    progress_line,
)
from controller.cli.options import parse_numbers
from protocol.errors import BadInput

if TYPE_CHECKING:
    from controller.analysis.recordings import Recording


_FORMATS = "CSV or other text, a serial capture, .xlsx, .lvm, .tdms, .mat (v7.3 too), .npz, or a run log."
_COLUMNS = "Column names, or numbers from 1, with commas between. A run log needs none."
_WEIGHT = "one number or a diagonal. Default: the run log's, or else scaled by the data."


def command(
    recording: Annotated[Path, typer.Argument(help=_FORMATS)],
    out: Annotated[Path, typer.Option(help="The gain file to write.")],
    inputs: Annotated[str | None, typer.Option(metavar="COLS", help=_COLUMNS)] = None,
    outputs: Annotated[str | None, typer.Option(metavar="COLS", help=_COLUMNS)] = None,
    qy: Annotated[str | None, typer.Option(metavar="W", help=f"Weight on the outputs: {_WEIGHT}")] = None,
    r: Annotated[str | None, typer.Option(metavar="W", help=f"Weight on the inputs: {_WEIGHT}")] = None,
    period: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds between rows. Default: what the file says.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet, if several have these columns.")] = None,
    decimal: Annotated[DecimalMark | None, typer.Option(help="The decimal mark, if it is ambiguous.")] = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="Leave a gap at each row with a missing or bad cell.")
    ] = False,
    stable: Annotated[
        bool, typer.Option("--stable", help="The plant does not run away by itself: drift is a disturbance.")
    ] = False,
    same_row: Annotated[
        bool, typer.Option("--same-row", help="Each y was read after the u in its row had acted.")
    ] = False,
    open_loop: Annotated[
        bool, typer.Option("--open-loop", help="No controller or person set the inputs from the outputs.")
    ] = False,
    roles: Annotated[
        str | None, typer.Option(metavar="LIST", help="For each output: held, free, disturbance or monitor.")
    ] = None,
    wrap: Annotated[
        str | None,
        typer.Option(metavar="V", help="For each output: a turn, such as 360, or 0 if it is no angle."),
    ] = None,
    force: Force = False,
) -> None:
    """Learn and check a gain from recorded inputs and outputs."""
    from controller.analysis.own_files import require_replaceable
    from controller.analysis.recordings import read_recording
    from controller.design.period import missing_period
    from controller.learning.auto import describe, learn_from_recording
    from controller.model.gain_file import save_gain
    from protocol.arrays import weight
    from protocol.roles import Roles, checked_roles

    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"--period must be a number of seconds above 0; found {period}")
    on_outputs, on_inputs = parse_diagonal("--qy", qy), parse_diagonal("--r", r)
    recording = newest_log_in(recording)
    check_destination(out, recording, "gain.json")
    require_replaceable([out], "gain", force)
    with progress_line() as progress:
        found = read_recording(
            recording,
            inputs,
            outputs,
            sheet=sheet,
            decimal=decimal.mark if decimal else None,
            skip_bad_rows=skip_bad_rows,
            period=period,
            progress=progress,
        )
    logged = found.roles or Roles.plain(len(found.outputs))
    names = logged.names if roles is None else roles.replace(",", " ").split()
    of_outputs = checked_roles(
        names, logged.wrap if wrap is None else parse_numbers(wrap), len(found.outputs), "--"
    )
    Qy = found.Qy if on_outputs is None else of_outputs.output_weight("--qy", on_outputs)
    R = found.R if on_inputs is None else weight("--r", on_inputs, len(found.inputs), definite=True)
    print("\n".join(_summary(found, period)), end="\n\n", flush=True)
    with progress_line() as progress:
        gain = learn_from_recording(
            replace(found.record, y=of_outputs.unwrapped(found.record.y)),
            Qy,
            R,
            period=period or found.period,
            experiment_controller=found.experiment_controller,
            stable=stable,
            same_row=same_row,
            open_loop=open_loop,
            roles=of_outputs,
            progress=progress,
        )
    save_gain(gain, out)
    print("\n".join(describe(gain)))
    if open_loop and gain.evidence["feedback"] != "none":
        print("Warning: --open-loop was not used, since the inputs plainly follow the outputs.")
    if warning := missing_period(gain):
        print(f"Warning: {warning}")
    print(f"\nWrote the {gain.grade} gain to {out}")


def _summary(found: "Recording", period: float | None) -> list[str]:
    record = found.record
    gaps = f" in {len(record.stretches()):,} stretches" if record.breaks else ""
    spacing = f", {period or found.period:g} s apart" if period or found.period else ""
    lines = [f"Read {len(record):,} samples{gaps}{spacing}.", *found.notes]
    if period and found.period and abs(period / found.period - 1) > 0.02:
        lines.append(
            f"Warning: --period is {period:g} s, but the file's samples are {found.period:g} s apart."
        )
    for kind, names, values in (("input", found.inputs, record.u), ("output", found.outputs, record.y)):
        for number, (name, column) in enumerate(zip(names, values.T, strict=True), 1):
            lines.append(f"  {kind} {number}: {name}, from {column.min():.6g} to {column.max():.6g}")
    return lines
