"""Telling a file's format from its first bytes, and opening it as a table."""

import contextlib
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from controller.analysis.recordings.arrays import Arrays
from controller.analysis.recordings.capture import is_capture, open_capture
from controller.analysis.recordings.lvm import Lvm, is_lvm
from controller.analysis.recordings.mat_loader import Kind, leaves, load_mat
from controller.analysis.recordings.octave import is_octave, load_octave
from controller.analysis.recordings.runlog import Log
from controller.analysis.recordings.table import Request, Table, TooLarge, check_size, room
from controller.analysis.recordings.text import TextFile, open_text
from protocol.errors import BadInput
from protocol.mcap_file import MAGIC as MCAP_MAGIC
from protocol.platforms import import_extra

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    b"\x89HDF": "an HDF5 file. Save the data as CSV, .npz or .mat (-v7).",
    b"TDSh": "the index of a TDMS file. Name the .tdms file beside it.",
    b"Octave-1-": "in Octave's binary format. Save it again with save('-v7', FILE).",
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"%PDF": "a PDF document. Save the data as CSV.",
}


@contextlib.contextmanager
def open_table(path: Path, request: Request) -> Iterator[Table]:
    """Any BadInput, also from within the block, names the file."""
    try:
        if path.exists() and not (path.is_file() or path.is_dir()):  # opening a port may restart its board
            raise BadInput("it is a device or a pipe, not a file. Record its data to a file first.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a workbook's styles, and of sums that are refused later
            yield _open(path, file, request)
    except OSError as error:
        raise BadInput(f"cannot read the recording {path}: {error.strerror}. Check the path.") from None
    except MemoryError:
        raise TooLarge(f"{path}: it does not fit in this computer's memory. Save a part of it.") from None
    except BadInput as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _open(path: Path, file: IO[bytes], request: Request) -> Table:
    head, size = file.read(128), path.stat().st_size
    if not head:
        raise BadInput("the file is empty. Save the recording again.")
    for magic, what in _UNREAD.items():
        if re.match(magic, head):
            raise BadInput(f"it is {what}")
    check_size(size=0 if head.startswith(MCAP_MAGIC) else size)  # of a run log, only a part is kept
    zipped = head.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if zipped and _is_workbook(file, size):
        from controller.analysis.recordings.workbook import open_workbook

        return open_workbook(file, size, request)
    if request.sheet is not None:
        raise BadInput("--sheet is for Excel workbooks, and this is none. Leave it out.")
    if head.startswith(MCAP_MAGIC):
        return Log(path, request)
    if zipped or head.startswith(b"\x93NUMPY"):
        return Arrays(_load_numpy(file), request)
    if head.startswith(b"MATLAB 7.3") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        import_extra("h5py", "matlab", "a MATLAB v7.3 file")
        return _load_apart(path, "hdf5", request)
    if head.startswith(b"TDSm"):
        import_extra("nptdms", "tdms", "a TDMS file")
        return _load_apart(path, "tdms", request)
    version_4 = path.suffix.lower() == ".mat" and b"\0" in head[:4]  # it has no magic
    if version_4 or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _load_apart(path, "mat", request)
    text = TextFile(path, logged=not request.of_profile)
    if is_octave(text.head):
        return Arrays(dict(leaves("", load_octave(text, size))), request)
    captured = not request.of_profile and is_capture(text.head, request.columns)
    table = (Lvm if is_lvm(text.head) else open_capture if captured else open_text)(text, request)
    table.notes += ["The last line is cut short, and left out."] * text.cut_short
    return table


def _is_workbook(file: IO[bytes], size: int) -> bool:
    """False for NumPy's archive. Any other is refused."""
    try:
        members = zipfile.ZipFile(file).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise BadInput("the file is damaged or cut short. Save or copy it again.") from None
    check_size(size=sum(member.file_size for member in members), packed=size)
    # zipfile unpacks the other methods with no bound, whatever size a member states.
    bounded = all(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members)
    names = [member.filename for member in members if bounded]
    if not any(name.endswith((".npy", "workbook.xml")) for name in names):
        raise BadInput("it is an archive, but neither .xlsx nor .npz. Unpack it, or save it as .xlsx or CSV.")
    return not any(name.endswith(".npy") for name in names)


def _load_numpy(file: IO[bytes]) -> dict[str, Any]:
    try:
        file.seek(0)
        content = np.load(file, allow_pickle=False)  # a pickle could run any code
        if isinstance(content, np.ndarray):
            return dict(leaves("data", content))
        arrays = dict.fromkeys(content.files)
        for name in arrays:
            with contextlib.suppress(ValueError):  # it holds Python objects
                arrays[name] = content[name]
        return dict(leaves("", arrays))
    except Exception:  # from zipfile, zlib, or the parser of an array's header
        raise BadInput("the NumPy file is damaged, or holds Python objects. Save plain arrays.") from None


def _load_apart(path: Path, kind: Kind, request: Request) -> Arrays:
    packed = path.stat().st_size
    size, variables = load_mat(path, room(packed), kind) or (0, {})
    check_size(size=size, packed=packed)
    cut_short = variables.pop("", False)
    if not variables:
        how = "export it from LabVIEW as .lvm" if kind == "tdms" else "save it with save(FILE, '-v7')"
        raise BadInput(f"the file is damaged, cut short or empty. Copy it again, or {how}.")
    return Arrays(variables, request, cut_short)
