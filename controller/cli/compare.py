"""`etaloop compare`: reproduce the paper's study, on its examples or on a model."""

from pathlib import Path
from typing import Annotated, Any

import typer

from controller.cli.file_work import Force
from controller.cli.options import numbers, seconds
from protocol.errors import BadInput
from protocol.files import write_atomically

_WEIGHT = "one number or a diagonal. Default: the paper's, or 1."


def command(
    name_or_file: Annotated[
        str | None, typer.Argument(help="example1, aircraft, or a model file. Default: both examples.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the figures to this folder.")] = None,
    qy: Annotated[Any, numbers(f"Weight on the outputs: {_WEIGHT}")] = None,
    r: Annotated[Any, numbers(f"Weight on the inputs: {_WEIGHT}")] = None,
    period: Annotated[float | None, seconds("Seconds per sample, for a continuous model.")] = None,
    force: Force = False,
) -> None:
    """Reproduce the paper's study: how VI, PI and SI converge, and what each controller costs."""
    from controller.analysis.compare.case import EXAMPLES, load_case
    from controller.analysis.compare.figures import draw_figures
    from controller.analysis.compare.study import Study
    from controller.analysis.compare.table import study_text
    from controller.analysis.own_files import require_replaceable

    names = EXAMPLES if name_or_file is None else [name_or_file]
    cases = [load_case(name, Qy=qy, R=r, period=period) for name in names]
    try:
        if out:
            out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make the folder {out}: {error.strerror}. Give --out another.") from None
    figures: dict[Path, bytes] = {}
    for study in map(Study, cases):
        print(study_text(study), end="\n\n", flush=True)
        figures |= {out / name: image for name, image in draw_figures(study)} if out else {}
    require_replaceable(figures, "figure", force)
    for path, image in figures.items():
        write_atomically(path, image)
    print(f"Wrote {', '.join(map(str, figures))}" if out else "Add --out DIR for the figures.")
