"""`etaloop learn`: learn and check a gain from a recording."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.file_work import MARKS, Decimal, Force, check_destination, newest_log_in, progress_line
from controller.cli.options import numbers, seconds

if TYPE_CHECKING:
    from controller.analysis.recordings.recording import Recording


_FORMATS = "CSV or other text, a serial capture, .xlsx, .lvm, .tdms, .mat (v7.3 too), .npz, or a run log."
_COLUMNS = (
    "Column names, or numbers from 1, with commas between. Default: the rig file's names, or the run log's."
)
_WEIGHT = "one number or a diagonal. With a weight the gain is the LQ optimum at one operating point."


def command(
    recording: Annotated[Path, typer.Argument(help=_FORMATS)],
    out: Annotated[Path, typer.Option(help="The gain file to write.")],
    inputs: Annotated[str | None, typer.Option(metavar="COLS", help=_COLUMNS)] = None,
    outputs: Annotated[str | None, typer.Option(metavar="COLS", help=_COLUMNS)] = None,
    setpoints: Annotated[
        str | None, typer.Option(metavar="COLS", help="Default: those named as such.")
    ] = None,
    rig: Annotated[
        Path | None, typer.Option(help="The rig file, for its limits, range, roles and names.")
    ] = None,
    qy: Annotated[Any, numbers(f"Weight on the outputs: {_WEIGHT}")] = None,
    r: Annotated[Any, numbers(f"Weight on the inputs: {_WEIGHT}")] = None,
    period: Annotated[float | None, seconds("Seconds between rows. Default: what the file says.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The sheet, if several have these columns.")] = None,
    decimal: Decimal = None,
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
    wrap: Annotated[Any, numbers("For each output: a turn, such as 360, or 0 if it is no angle.")] = None,
    force: Force = False,
) -> None:
    """Learn and check a gain from recorded inputs and outputs."""
    from controller.analysis.from_recording import described, gain_from
    from controller.analysis.recordings.recording import read_recording
    from controller.design.period import missing_period
    from controller.learning.auto import describe
    from controller.model.gain_file import save_gain
    from protocol.errors import Refusal
    from protocol.names import Names
    from protocol.rig import load_rig

    recording, its_rig = newest_log_in(recording), load_rig(rig) if rig else None
    check_destination(out, "gain", force, [recording], "gain.json")
    named = its_rig.file.channels if its_rig else None
    names = roles.replace(",", " ").split() if roles else None
    with progress_line() as progress:
        found = read_recording(
            recording,
            inputs or (named.inputs if named else None),
            outputs or (named.outputs if named else None),
            setpoints=setpoints,
            roles=named.roles if named else names,
            sheet=sheet,
            decimal=MARKS.get(decimal),
            skip_bad_rows=skip_bad_rows,
            period=period or (its_rig.period if its_rig else None),
            progress=progress,
        )
    asked = described(found, its_rig, qy, r, period, names, wrap, "--")
    print("\n".join(_summary(found, period)), end="\n\n", flush=True)
    channels = Names(found.inputs, found.outputs)
    try:
        with progress_line() as progress:
            gain = gain_from(
                asked, its_rig, stable=stable, same_row=same_row, open_loop=open_loop, progress=progress
            )
    except Refusal as refusal:
        raise Refusal(channels.put_into(str(refusal))) from None
    save_gain(gain, out)
    print(channels.put_into("\n".join(describe(gain))))
    if open_loop and gain.evidence.get("feedback", "none") != "none":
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
