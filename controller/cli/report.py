"""`etaloop report`: one HTML page about a run, or about several side by side."""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.file_work import Force, check_destination, newest_log_in, progress_line
from protocol.errors import BadInput


def command(
    runs: Annotated[list[Path], typer.Argument(help="Run logs (.mcap); a folder stands for its newest.")],
    out: Annotated[Path, typer.Option(help="The HTML file to write.")],
    force: Force = False,
) -> None:
    """Write a self-contained HTML report on a run, or set up to six runs side by side."""
    from controller.analysis.report.comparison import render_comparison
    from controller.analysis.report.markup import printable
    from controller.analysis.report.page import render_report
    from controller.analysis.report.plots import RUN_COLORS
    from controller.analysis.run_log import read_run
    from protocol.files import write_atomically

    if len(runs) > len(RUN_COLORS):
        raise BadInput(
            f"that is {len(runs)} runs, and a page compares at most {len(RUN_COLORS)}. Name fewer."
        )
    runs = [newest_log_in(run) for run in runs]
    check_destination(out, "report", force, runs, "report.html")
    with progress_line() as progress:
        logs = [(str(run), read_run(run, progress=progress)) for run in runs]
        progress("drawing the figures")
        if len(logs) > 1:
            page, lines = render_comparison(logs)
        else:
            page, verdict = render_report(logs[0][1])
            lines = [f"{verdict.headline}.", *(f"  {line}" for line in verdict.lines)]
    write_atomically(out, page.encode())
    print(printable("\n".join(lines)))
    print(f"Wrote {out}")
