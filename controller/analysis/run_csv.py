"""A run as CSV, one line to a tick, for spreadsheets and for `etaloop learn`."""

import csv
import io
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from controller.analysis.run_log import Channel, RunLog
from protocol.files import write_atomically
from protocol.runlog_schemas import STATES

_BLOCK = 4096


def write_run_csv(run: RunLog, path: Path) -> None:
    """Write every tick, with floats that read back exactly and an empty cell where there is no number."""
    write_atomically(path, b"".join(_blocks(run)))


def heading(channel: Channel, suffix: str = "") -> str:
    text = channel.name + suffix + (f" ({channel.unit})" if channel.unit else "")
    # A spreadsheet may split the line at a semicolon or a tab instead, and run what follows.
    text = "".join(
        " " if character == ";" or not character.isprintable() else character for character in text
    )
    first, *others = text.replace('"', "'").split(",")
    return ",".join(_defused(part) for part in (first.strip(), *others))


def _defused(text: str) -> str:
    return (
        "'" + text if unicodedata.normalize("NFKC", text).lstrip().startswith(("=", "+", "-", "@")) else text
    )


def _blocks(run: RunLog) -> Iterator[bytes]:
    headings = [
        "time (s)",
        "k",
        *map(heading, run.inputs + run.outputs),
        *(heading(channel, " excitation") for channel in run.inputs),
        *(heading(channel, " setpoint") for channel in run.outputs),
        *("lateness (us)", "turnaround (us)", "epoch time (s)", "follows", "state"),
    ]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(headings)
    # Excel reads UTF-8 only after a byte-order mark.
    yield line.getvalue().encode("ascii" if line.getvalue().isascii() else "utf-8-sig")
    seconds = run.seconds().round(9)
    numbers = (run.u, run.y, run.xi, run.setpoint, run.lateness_us, run.turnaround_us, run.time_ns / 1e9)
    for start in range(0, len(run), _BLOCK):
        rows = slice(start, start + _BLOCK)
        values = np.column_stack([array[rows] for array in numbers])
        columns = (seconds[rows], run.k[rows], values, run.follows[rows], run.state[rows])
        lines = (
            f"{time!r},{k},{','.join(map(repr, row))},{follows:d},{STATES[state]}\n"
            for time, k, row, follows, state in zip(*(column.tolist() for column in columns), strict=True)
        )
        yield "".join(lines).replace(",nan", ",").encode()
