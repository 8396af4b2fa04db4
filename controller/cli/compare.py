"""`etaloop compare`: reproduce the paper's study, on its examples or on a model."""

import math
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.file_work import parse_diagonal
from protocol.errors import BadInput

_WEIGHT = "one number or a diagonal. Default: the paper's, or 1."


def command(
    name_or_file: Annotated[
        str | None, typer.Argument(help="example1, aircraft, or a model file. Default: both examples.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the figures to this folder.")] = None,
    qy: Annotated[str | None, typer.Option(metavar="W", help=f"Weight on the outputs: {_WEIGHT}")] = None,
    r: Annotated[str | None, typer.Option(metavar="W", help=f"Weight on the inputs: {_WEIGHT}")] = None,
    period: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds per sample, for a continuous model.")
    ] = None,
) -> None:
    """Reproduce the paper's study: how VI, PI and SI converge, and what each controller costs."""
    from controller.analysis.compare.case import EXAMPLES, load_case
    from controller.analysis.compare.study import run_study
    from controller.analysis.compare.table import study_text

    if period is not None and not 0 < period < math.inf:
        raise BadInput(f"--period must be a number of seconds above 0; found {period}")
    Qy, R = parse_diagonal("--qy", qy), parse_diagonal("--r", r)
    names = EXAMPLES if name_or_file is None else [name_or_file]
    cases = [load_case(name, Qy=Qy, R=R, period=period) for name in names]
    if out:
        _make_folder(out)
    for case in cases:
        study = run_study(case)
        print(study_text(study), end="\n\n", flush=True)
        if out:
            from controller.analysis.compare.figures import save_figures

            print("Wrote", ", ".join(map(str, save_figures(study, out))), end="\n\n")
    if not out:
        print("Add --out DIR for the figures.")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the folder {folder}: {error.strerror}. Give --out another.") from None
