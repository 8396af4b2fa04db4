"""Writing out the firmware, example rigs, unit and udev rule that come with etaloop."""

import os
from fnmatch import fnmatch
from pathlib import Path

from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.files import write_atomically

_PACKAGE = Path(__file__).parents[1]
# A wheel has the folder inside the package (see pyproject.toml), and a checkout has it beside.
_PLACES = (_PACKAGE / "deploy", _PACKAGE.parent / "deploy")
_LEFT_BY_USE = ("runs", "*.mcap", "__pycache__", ".*")


def shipped_files() -> dict[Path, bytes]:
    """The content of each file, by its path within the folder."""
    source = next((place for place in _PLACES if place.is_dir()), None)
    if source is None:
        raise EtaloopError(f"this install has lost its folder {_PLACES[0]}. Install etaloop again.")
    names = sorted(path.relative_to(source) for path in source.rglob("*") if path.is_file())
    return {
        name: (source / name).read_bytes()
        for name in names
        if not any(fnmatch(part, pattern) for part in name.parts for pattern in _LEFT_BY_USE)
    }


def write_files(folder: Path, overwrite: bool) -> list[Path]:
    """Bring `folder` up to date, and return the files that had to be written."""
    try:
        wanted = {folder / name: content for name, content in shipped_files().items()}
        due = {path: data for path, data in wanted.items() if not _holds(path, data)}
        changed = [path for path in due if os.path.lexists(path)]
        # All or nothing, since a firmware that is part old and part new may compile and misbehave.
        if changed and not overwrite:
            listing = "".join(f"\n  {path}" for path in changed)
            raise Refusal(
                "nothing was written, since these files differ from etaloop's. Choose another folder, or "
                f"add --force to overwrite them:{listing}"
            )
        for parent in sorted({path.parent for path in due}):
            parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot use {error.filename}: {error.strerror}. Choose another folder.") from None
    for path, data in due.items():
        write_atomically(path, data)
    return list(due)


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
