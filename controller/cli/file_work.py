"""What the commands that turn one file into another share."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Literal

from protocol.errors import BadInput
from protocol.mcap_file import MAGIC

_DATA_SUFFIXES = (".csv", ".dat", ".lvm", ".mat", ".mcap", ".npy", ".npz", ".tdms", ".toml", ".tsv", ".xlsx")
_QUIET_SECONDS = 2.0


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"

    @property
    def mark(self) -> Literal[".", ","]:
        return "." if self is DecimalMark.point else ","


def newest_log_in(path: Path) -> Path:
    """A folder stands for its newest run log; any other path for itself."""
    if not path.is_dir():
        return path
    logs = [log for log in path.glob("*.mcap") if log.is_file()]
    if not logs:
        raise BadInput(f"{path} is a folder with no run log in it. Name a file, or the rig's log directory.")
    newest = max(logs, key=lambda log: (log.stat().st_mtime_ns, log.name))
    print(f"Reading the newest log, {newest}", file=sys.stderr)
    return newest


def check_destination(out: Path, source: Path, example: str) -> None:
    """Refuse, before any long work, an --out that cannot be written or that would destroy data."""
    remedy = f"Give --out another name, such as {example}."
    try:
        if out.is_dir():
            raise BadInput(f"--out {out} is a folder. {remedy}")
        if not out.parent.is_dir():
            raise BadInput(f"cannot write {out}: there is no folder {out.parent}. Make it first.")
        if not out.is_file():
            return
        if source.exists() and out.samefile(source):
            raise BadInput(f"--out {out} is the file being read, which would be lost. {remedy}")
        with out.open("rb") as file:
            if out.suffix.lower() in _DATA_SUFFIXES or file.read(len(MAGIC)) == MAGIC:
                raise BadInput(f"--out {out} would overwrite a data file. {remedy}")
    except OSError as error:
        raise BadInput(f"cannot write {out}: {error.strerror}. Choose another path.") from None


@contextlib.contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """Show progress on standard error: a spinner on a terminal, or else a line every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("working") as status:
            yield lambda message: status.update(Text(message))
        return
    shown = time.monotonic()

    def show(message: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _QUIET_SECONDS:
            shown = time.monotonic()
            print(message, file=sys.stderr, flush=True)

    yield show
