"""`etaloop export`: take a gain or a run to other tools, or bring a controller in."""

import os
import sys
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from controller.cli.file_work import Force, newest_log_in
from controller.cli.options import warn

Format = StrEnum("Format", "python mat c gain csv pid")


_inward = partial(Option, rich_help_panel="For a controller from MATLAB")


def command(
    source: Annotated[Path, Argument(help="A gain file, a run log, or a .mat file with A, B, C, D and Ts.")],
    out: Annotated[Path, Option(help="The file to write: .py, .mat, .c, .json (a gain file) or .csv.")],
    format: Annotated[
        Format | None, Option(help="The format, if the name does not tell. pid fits a PID, as JSON.")
    ] = None,
    rig: Annotated[
        Path | None, Option(help="The rig file whose limits go into the C code or the PID.")
    ] = None,
    force: Force = False,
    period: Annotated[
        float | None, _inward(help="Seconds per sample, to discretise a continuous one.")
    ] = None,
    positive_feedback: Annotated[
        bool,
        _inward(
            "--positive-feedback", help="Its input is y, not the error: as lqg, reg and hinfsyn return it."
        ),
    ] = False,
    add_delay: Annotated[
        bool, _inward("--add-delay", help="Run it one sample late, as one with D ≠ 0 must.")
    ] = False,
) -> None:
    """Write a gain for python-control, MATLAB or C, or as a PID; a run as CSV; or bring a controller in."""
    from controller.analysis.export.convert import Options, convert

    options = Options(format, rig, period, positive_feedback, add_delay, force)
    tell = partial(print, file=sys.stderr if _is_standard_output(out) else sys.stdout)
    written = convert(newest_log_in(source), out, options, warn=warn, tell=tell)
    # On standard error, since --out may be /dev/stdout.
    print(f"wrote {' and '.join(map(str, written))}", file=sys.stderr)


def _is_standard_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False
