"""The small file that says which rig the saved files in a folder belong to, and what fault it has."""

import fcntl
import glob
import json
import os
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.files import numbered_names, read_text, write_atomically

SUFFIX = "-state.json"
_MOST_BYTES = 2**20

RigState = dict[str, Any]


def claim_state_file(stem: Path, owner: str) -> tuple[Path, RigState]:
    """The owner's own file, or else the first name that belongs to no rig file that is still there."""
    with ExitStack() as held:
        with suppress(OSError):  # where nothing can be written, saving will say so
            stem.parent.mkdir(parents=True, exist_ok=True)
            held.callback(os.close, folder := os.open(stem.parent, os.O_RDONLY))
            fcntl.flock(folder, fcntl.LOCK_EX)  # two daemons may start at once
        found = {Path(name): _read(Path(name)) for name in glob.glob(f"{glob.escape(str(stem))}*{SUFFIX}")}
        for path, state in found.items():
            if state["rig"] == owner:
                return path, state
        others = {path for path, state in found.items() if os.path.isfile(path.parent / state["rig"])}
        path = next(path for path in numbered_names(str(stem), SUFFIX) if path not in others)
        if path not in found:
            found[path] = {"rig": owner, "fault": None, "dropped": False}
            with suppress(BadInput):
                write_state(found[path], path)
        return path, found[path]


def write_state(state: RigState, path: Path) -> None:
    write_atomically(path, json.dumps(state).encode() + b"\n")


def _read(path: Path) -> RigState:
    with suppress(BadInput, ValueError, RecursionError):
        match state := json.loads(read_text(path, "state file", _MOST_BYTES)):
            case {"rig": str(), "fault": str() | None}:
                return dict(state)
    return {"rig": "", "fault": f"{path} cannot be read, and may have held a fault. Check the rig."}
