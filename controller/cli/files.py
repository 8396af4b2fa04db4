"""`etaloop files`: write out the firmware, example rigs, unit and udev rule that come with etaloop."""

import os
from fnmatch import fnmatch
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.errors import BadInput, EtaloopError, Refusal
from protocol.files import write_atomically

_PACKAGE = Path(__file__).parents[1]
# A wheel has the folder inside the package (see pyproject.toml), and a checkout has it beside.
_PLACES = (_PACKAGE / "deploy", _PACKAGE.parent / "deploy")
_LEFT_BY_USE = ("runs", "*.mcap", "__pycache__", ".*")


def command(
    folder: Annotated[Path, Argument(help="The folder to fill. The manual calls it deploy.", readable=False)],
    force: Annotated[bool, Option("--force", help="Overwrite files that differ from etaloop's.")] = False,
) -> None:
    """Write out the firmware, the example rigs, the systemd unit and the udev rule."""
    if not (source := next(filter(Path.is_dir, _PLACES), None)):
        raise EtaloopError(f"this install has lost its folder {_PLACES[0]}. Install etaloop again.")
    try:
        due = {}
        for path in sorted(filter(Path.is_file, source.rglob("*"))):
            name, data = path.relative_to(source), path.read_bytes()
            is_litter = any(fnmatch(part, pattern) for part in name.parts for pattern in _LEFT_BY_USE)
            if not (is_litter or _holds(folder / name, data)):
                due[folder / name] = data
        # All or nothing, since a firmware that is part old and part new may compile and misbehave.
        if not force and (changed := "".join(f"\n  {path}" for path in due if os.path.lexists(path))):
            raise Refusal(
                "nothing was written, since these files differ from etaloop's. Choose another folder, or "
                f"add --force to overwrite them:{changed}"
            )
        for parent in sorted({path.parent for path in due}):
            parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot use {error.filename}: {error.strerror}. Choose another folder.") from None
    for path, data in due.items():
        write_atomically(path, data)
        print(path)
    print(f"Wrote {len(due)} file(s)." if due else f"{folder} already has every file.")


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
