"""`etaloop bench`: what rate can this machine hold?"""

import json
from typing import Annotated

from typer import Option

from controller.cli.file_work import progress_line


def command(
    seconds: Annotated[float, Option(help="The length of each of 8 measurements.", min=0.1, max=600)] = 5.0,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Measure the tick, the turnaround and wake-up lateness, idle and while learning."""
    from controller.tools.bench.summary import lines, measure

    with progress_line() as progress:
        results = measure(seconds, progress)
    print(json.dumps(results, indent=2) if as_json else "\n".join(lines(results)))
