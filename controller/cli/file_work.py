"""What the commands that turn one file into another share."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from protocol.errors import BadInput
from protocol.mcap_file import MAGIC

_DATA_SUFFIXES = (".csv", ".dat", ".lvm", ".mat", ".mcap", ".npy", ".npz", ".tdms", ".toml", ".tsv", ".xlsx")
_QUIET_SECONDS = 2.0
_Mark = StrEnum("_Mark", "point comma")
MARKS: dict[str | None, Literal[".", ","]] = {"point": ".", "comma": ","}

Decimal = Annotated[_Mark | None, Option(help="The decimal mark, if it is ambiguous.")]
Force = Annotated[bool, Option("--force", help="Replace a file even if etaloop did not write it.")]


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


def check_destination(out: Path, kind: str, force: bool, sources: list[Path], example: str) -> None:
    """Refuse, before any long work, an --out that cannot be written or that would destroy data."""
    from controller.analysis.own_files import require_replaceable

    remedy = f"Give --out another name, such as {example}."
    try:
        if not out.parent.is_dir():
            raise BadInput(f"cannot write {out}: there is no folder {out.parent}. Make it first.")
        if out.is_file():
            if any(source.exists() and out.samefile(source) for source in sources):
                raise BadInput(f"--out {out} is the file being read, which would be lost. {remedy}")
            with out.open("rb") as file:
                if out.suffix.lower() in _DATA_SUFFIXES or file.read(len(MAGIC)) == MAGIC:
                    raise BadInput(f"--out {out} would overwrite a data file. {remedy}")
    except OSError as error:
        raise BadInput(f"cannot write {out}: {error.strerror}. Choose another path.") from None
    require_replaceable([out], kind, force)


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
