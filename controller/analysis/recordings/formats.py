"""Telling a recording's format from its first bytes, and handing it to the right reader."""

import contextlib
import dataclasses
import stat
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

from controller.analysis.recordings.array_files import read_mat, read_mat_73, read_numpy, read_tdms
from controller.analysis.recordings.capture import Capture
from controller.analysis.recordings.capture_forms import is_capture, is_labelled
from controller.analysis.recordings.comma_stamps import has_comma_stamps
from controller.analysis.recordings.limits import TooLarge, check_size
from controller.analysis.recordings.lines import TextFile
from controller.analysis.recordings.lvm import is_lvm, read_lvm
from controller.analysis.recordings.names import UnknownColumn, is_position, split_names
from controller.analysis.recordings.octave import is_octave, load_octave
from controller.analysis.recordings.recording import Mark, Recording, Request
from controller.analysis.recordings.runlog import read_log
from controller.analysis.recordings.text import read_text_table
from controller.analysis.recordings.variables import read_variables
from controller.analysis.recordings.workbook import read_workbook
from protocol.errors import BadInput
from protocol.mcap_file import MAGIC as MCAP_MAGIC

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as .xlsx or CSV.",
    b"\x89HDF": "an HDF5 file. Save the data as CSV, .npz or .mat (-v7).",
    b"TDSh": "the index of a TDMS file. Name the .tdms file beside it.",
    b"Octave-1-": "in Octave's binary format. Save it again with save('-v7', FILE).",
    b"\x1f\x8b": "compressed with gzip. Unpack it first.",
    b"%PDF": "a PDF document. Save the data as CSV.",
}

Columns = str | Sequence[str | int] | None


def read_recording(
    path: Path | str,
    inputs: Columns = None,
    outputs: Columns = None,
    *,
    setpoints: Columns = None,
    roles: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: Mark | None = None,
    skip_bad_rows: bool = False,
    period: float | None = None,
    progress: Callable[[str], None] | None = None,
) -> Recording:
    """Read the named or numbered (from 1) columns of a recording in any format of docs/recordings.md.

    Only a run log needs no `inputs` and `outputs`. Whatever could be read in two ways raises BadInput.
    Uneven rows are brought to `period`, or else to one of their own.
    """
    request = Request(
        split_names("--inputs", inputs),
        split_names("--outputs", outputs),
        sheet,
        decimal,
        skip_bad_rows,
        progress or (lambda message: None),
        period=period,
        setpoints=split_names("--setpoints", setpoints),
        roles=roles,
    )
    return read_columns(Path(path), request)


def read_columns(path: Path, request: Request) -> Recording:
    try:
        if stat.S_ISFIFO(path.stat().st_mode):
            return _read_pipe(path, request)
        return _read(path, request)
    except OSError as error:
        raise BadInput(
            f"cannot read the recording {path}: {error.strerror or error}. Check the path."
        ) from None
    except MemoryError:
        raise TooLarge(f"{path}: it does not fit in this computer's memory. Save a part of it.") from None
    except BadInput as error:
        raise type(error)(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _read_pipe(path: Path, request: Request) -> Recording:
    with tempfile.TemporaryDirectory() as folder:
        with path.open("rb") as pipe, Path(folder, "piped").open("wb") as copy:
            while block := pipe.read(2**20):
                copy.write(block)
                check_size(size=copy.tell())
        return _read(Path(copy.name), request)


def _read(path: Path, request: Request) -> Recording:
    if not (path.is_file() or path.is_dir()):
        raise BadInput("it is a device, not a file. Record its data to a file first.")
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise BadInput("the file is empty. Save the recording again.")
    if not head.startswith(MCAP_MAGIC):  # of a run log, only a part is kept
        check_size(size=path.stat().st_size)
    reader = _reader(path, head)
    if request.of_profile and reader is read_log:
        raise BadInput("it is a run log. Give a table of times and setpoints.")
    if request.sheet is not None and reader is not read_workbook:
        raise BadInput("--sheet is for Excel workbooks, and this is none. Leave it out.")
    return reader(path, request)


def _reader(path: Path, head: bytes) -> Callable[[Path, Request], Recording]:
    for magic, what in _UNREAD.items():
        if head.startswith(magic):
            raise BadInput(f"it is {what}")
    if head.startswith(MCAP_MAGIC):
        return read_log
    if head.startswith(b"MATLAB 7.3") or head[124:128] in (b"\0\2IM", b"\2\0MI"):
        return read_mat_73
    if head.startswith(b"TDSm"):
        return read_tdms
    if head.startswith(b"\x93NUMPY"):
        return read_numpy
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_reader(path)
    version_4 = path.suffix.lower() == ".mat" and b"\0" in head[:4]  # it has no magic
    if version_4 or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return read_mat
    return _read_text


def _read_text(path: Path, request: Request) -> Recording:
    file = TextFile(path)
    head = file.head()
    if is_octave(head):
        return read_variables(load_octave(file), request)
    if is_lvm(head) and not request.of_profile:
        return read_lvm(file, request)
    if has_comma_stamps([line for _, line in head]):
        file.comma_stamps = True
        head = file.head()
    if request.of_profile or not is_capture(head):
        return read_text_table(file, head, request)
    # Labels set off by spaces make a table too, and its columns keep their numbers.
    if request.columns and all(map(is_position, request.columns)) and is_labelled(head):
        with contextlib.suppress(BadInput):
            found = read_text_table(file, head, request)
            note = "Warning: each label counts as a column here. It is safer to give the columns by name."
            return dataclasses.replace(found, notes=(*found.notes, note))
    try:
        capture = Capture(file, request)
    except UnknownColumn:
        with contextlib.suppress(BadInput):
            return read_text_table(file, head, request)
        raise
    return capture.read()


def _archive_reader(path: Path) -> Callable[[Path, Request], Recording]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise BadInput("the file is damaged or cut short. Save or copy it again.") from None
    check_size(size=sum(member.file_size for member in members), packed=path.stat().st_size)
    # zipfile unpacks the other methods with no bound, whatever size a member states.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        members = []
    if any(member.filename.endswith(".npy") for member in members):
        return read_numpy
    if any(
        member.filename.startswith("xl/") and member.filename.endswith("workbook.xml") for member in members
    ):
        return read_workbook
    raise BadInput("it is an archive, but neither .xlsx nor .npz. Unpack it, or save it as .xlsx or CSV.")
