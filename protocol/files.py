"""Reading text as people save it, and writing files so that a crash loses nothing."""

import codecs
import io
import itertools
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

from protocol.errors import BadInput


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("etaloop-cp1252", _as_cp1252)


def as_text(file: BinaryIO) -> TextIO:
    """UTF-16 after its byte-order mark, or else UTF-8, in which any other byte is Windows-1252."""
    head = file.read(4096)
    file.seek(0)
    # A board's boot noise may begin like that mark, but has no such share of zeros.
    wide = head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) and head.count(0) > len(head) // 10
    return io.TextIOWrapper(file, "utf-16" if wide else "utf-8-sig", "etaloop-cp1252")


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """Read a small text file; `what` names it in errors, as in "rig file"."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise BadInput(f"cannot read the {what} {path}: {reason}. Check the path.") from None
    if len(data) > max_bytes:
        raise BadInput(f"{path} is over {max_bytes:,} bytes, too large for a {what}. Check the path.")
    text = as_text(io.BytesIO(data)).read().rstrip("\x1a")  # DOS editors end a file with Ctrl-Z
    if "\0" in text[:4]:
        raise BadInput(f"the {what} {path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    return text.lstrip("\ufeff")


def write_atomically(path: Path, data: bytes) -> None:
    """Replace `path` in one step: a reader, or a restart after a power cut, sees the old or the new."""
    try:
        if path.exists() and not stat.S_ISREG(path.stat().st_mode):
            path.write_bytes(data)  # a pipe or a device must be written to, never replaced
            return
        _replace(path.resolve(), data)
    except OSError as error:
        # Windows will not replace a file that is open, as in a spreadsheet.
        is_held = sys.platform == "win32" and isinstance(error, PermissionError)
        remedy = (
            "Close the program that has it open, or choose another path."
            if is_held
            else "Choose another path or make room."
        )
        raise BadInput(f"cannot write {path}: {error.strerror}. {remedy}") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def numbered_names(stem: str, suffix: str) -> Iterator[Path]:
    """Names to try in turn, until one is free."""
    return (Path(f"{stem}-{n}{suffix}" if n > 1 else stem + suffix) for n in itertools.count(1))
