"""Reading text as people save it, and writing files so that a crash loses nothing."""

import codecs
import itertools
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

from protocol.errors import BadInput

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes prove, by a byte-order mark or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4096:2].count(0), head[1:4096:2].count(0)
    if max(even, odd) > len(head[:4096]) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else Windows-1252, and make every line end a newline."""
    encoding = detect_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    # DOS editors end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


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
    return decode_text(data)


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
