"""`etaloop ctl sweep` and `get-sweep`: measure the running loop, and save what was found."""

import json
import os
import signal
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from controller.cli.file_work import Force, progress_line
from controller.cli.options import numbers, warn
from controller.cli.status_text import span, sweep_text
from controller.client import Connection
from protocol.errors import BadInput, Refusal
from protocol.files import write_atomically

Table = Annotated[Path | None, Option(help="Save every point in this .csv file.", readable=False)]
Plot = Annotated[Path | None, Option(help="Save a Bode plot: a .png, .svg or .pdf file.", readable=False)]


def sweep(
    context: Context,
    f_min: Annotated[float | None, Option(help="The lowest frequency, in Hz.")] = None,
    f_max: Annotated[float | None, Option(help="The highest frequency, in Hz.")] = None,
    amplitude: Annotated[Any, numbers("The test signal's RMS: one value, or one for each input.")] = None,
    table: Table = None,
    plot: Plot = None,
    force: Force = False,
    no_wait: Annotated[bool, Option("--no-wait", help="Only start it; `get-sweep` has the result.")] = False,
) -> None:
    """Measure the frequency response and the margins, while regulating. Ctrl-C ends the sweep."""
    if no_wait and (table or plot):
        raise BadInput("--no-wait leaves nothing to save. Give --table or --plot to `ctl get-sweep` later.")
    _check_destinations(table, plot, force)
    daemon: Connection = context.obj
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a script's timeout ends the sweep too
    try:
        began = daemon.ask("sweep", f_min=f_min, f_max=f_max, amplitude=amplitude)
        print(f"sweeping from tick {began['tick']}; it will take {span(began['seconds'])}", flush=True)
        if no_wait:
            return
        with progress_line() as progress:
            result = daemon.finished_sweep(began["tick"], lambda sweep: progress(sweep_text(sweep)))
    except KeyboardInterrupt:
        daemon.ask("sweep", cancel=True)
        state = daemon.ask("status")["state"]
        raise Refusal(
            f"the sweep was cut short by Ctrl-C or a signal. The rig's state is: {state}."
        ) from None
    _show(result, table, plot, force)


def get_sweep(context: Context, table: Table = None, plot: Plot = None, force: Force = False) -> None:
    """Print the latest finished sweep as JSON, or save it."""
    _check_destinations(table, plot, force)
    result = context.obj.ask("get_sweep")
    if table or plot:
        _show(result, table, plot, force)
    else:
        print(json.dumps({key: value for key, value in result.items() if key != "ok"}))


def _check_destinations(table: Path | None, plot: Path | None, force: bool) -> None:
    from controller.analysis.own_files import require_replaceable

    for path, kind, suffixes in ((table, "sweep", [".csv"]), (plot, "bode", [".png", ".svg", ".pdf"])):
        if path is None:
            continue
        if path.suffix.lower() not in suffixes:
            raise BadInput(f"cannot write {path}: its name must end in {' or '.join(suffixes)}.")
        require_replaceable([path], kind, force)
        folder = Path(os.path.realpath(path)).parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise BadInput(f"cannot write {path}: {folder} is not a folder that you may write in.")


def _show(result: dict[str, Any], table: Path | None, plot: Path | None, force: bool) -> None:
    from controller.analysis.sweep_result import MARGIN_NAMES, Sweep

    found = Sweep(result)
    print(f"{len(found.frequency)} frequencies from {found.frequency[0]:.3g} to {found.frequency[-1]:.3g} Hz")
    for name, cells in (("", MARGIN_NAMES), ("measured", found.measured), ("model", found.modelled)):
        print(f"{name:<8}", *(f"{cell:>17}" for cell in cells))
    warn(*found.warnings, *found.doubts())
    _check_destinations(table, plot, force)  # again, since a sweep may take hours
    if table:
        write_atomically(table, found.as_csv())
        print(f"Wrote {table}")
    if plot:
        from controller.analysis.report.bode import bode_file

        write_atomically(plot, bode_file(found, plot.suffix[1:].lower()))
        print(f"Wrote {plot}")
