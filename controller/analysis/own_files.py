"""Telling a file that etaloop wrote from a user's, so that no command replaces the second unasked."""

import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from protocol.errors import BadInput, Refusal

BODE_MARK = "etaloop Bode plot"
_HEAD_BYTES, _MOST_PLOT_BYTES, _MOST_MAT_BYTES = 2**16, 2**24, 2**28
_SIGNED = b"A controller exported by etaloop."
_CHECKSUM = rb"(?P<checksum> Checksum \w{8}\.)?"  # files of the first release have none
# What each kind is called, and how it begins. A kind replaces only its own, so a PID cannot replace a gain.
_KINDS = {
    "python": ("script", b'"""' + _SIGNED + _CHECKSUM),
    "c": ("C file", rb"/\* " + _SIGNED + _CHECKSUM),
    "mat": ("MATLAB file", rb"MATLAB 5\.0 MAT-file Platform: "),
    "gain": ("gain file", rb'\{(\r?\n  )?"format": \d+,\s+"G1": \[\['),
    "pid": ("PID file", rb'\{\r?\n  "kp": \[.*\n  "algorithm": \["at the start: '),
    "csv": ("CSV file", rb"(\xef\xbb\xbf)?time \(s\),k,[^\n]*,epoch time \(s\),follows,state\r?\n"),
    "report": ("report", rb"<!DOCTYPE html>.*: etaloop run report</title>"),
    "figure": ("figure", rb"\x89PNG.*Software\0Matplotlib.*pHYs\0\0\x12\x74"),  # at 120 dots an inch
    "sweep": ("sweep's table", rb"(\xef\xbb\xbf)?frequency \(Hz\),response,from,to,[^\n]*,model phase\r?\n"),
    "bode": ("Bode plot", rb"(\x89PNG|%PDF|<\?xml [^>]*>\s*<!DOCTYPE svg).*" + BODE_MARK.encode()),
}
_MAT_VARIABLES = re.compile(r"A B C D Ts G1 G2 K u0 y0( model_\w)*( note)?")


def with_checksum(code: str) -> bytes:
    """Exported code, marked so that a later export can tell whether it has been edited."""
    content = code.encode()
    return content.replace(_SIGNED, _SIGNED + _checksum(content), 1)


def require_replaceable(paths: Iterable[Path], kind: str, force: bool) -> None:
    """Refuse, before any is written, if one of the paths holds anything but etaloop's file of this kind."""
    for path in paths:
        try:
            if path.is_dir():
                raise BadInput(f"cannot write {path}: it is a folder. Choose another name.")
            # Nothing is lost with an empty file, a pipe or a device.
            if force or not path.is_file() or not path.stat().st_size or _is_own(path, kind):
                continue
        except OSError as error:
            raise BadInput(f"cannot write {path}: {error.strerror}. Choose another path.") from None
        raise Refusal(
            f"{path} is in the way, and is not a {_KINDS[kind][0]} as etaloop wrote it, so nothing was "
            "written. Choose another name, or add --force to replace it."
        )


def _is_own(path: Path, kind: str) -> bool:
    with path.open("rb") as file:
        head = file.read(_MOST_PLOT_BYTES if kind == "bode" else _HEAD_BYTES)  # a PDF is marked at its end
    found = re.match(_KINDS[kind][1], head, re.DOTALL)
    if found and kind == "mat":  # it begins like any other of SciPy's
        from controller.analysis.recordings.mat_loader import load_mat

        loaded = load_mat(path, _MOST_MAT_BYTES)
        return bool(loaded and _MAT_VARIABLES.fullmatch(" ".join(loaded[1])))
    if found and (stated := found.groupdict().get("checksum")):
        return bool(stated == _checksum(path.read_bytes().replace(stated, b"", 1)))
    return bool(found)


def _checksum(content: bytes) -> bytes:
    """Git may change the line ends, which is no edit."""
    return b" Checksum %08x." % zlib.crc32(content.replace(b"\r\n", b"\n"))
