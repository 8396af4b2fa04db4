"""The gains that a rig's daemons have saved beside their logs. The page names one by its law."""

import json
import os
import re
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from controller.client import Connection
from controller.model.gain import Gain, law_id
from controller.model.gain_file import gain_from_dict
from protocol.arrays import plain, same_period
from protocol.control_messages import Message
from protocol.errors import Refusal
from protocol.files import read_text

_AFTER_THE_RIG = r"-(\d{8}-\d{6}-gain-\d+(-\d+)?|(\d+-)?latest-gain)\.json"
# Parsing holds the interpreter, and so a stop. One request reads for only so long, and the next goes on.
_LARGEST_FILE, _READING_TIME = 2**22, 0.05  # bytes, seconds


class _File(NamedTuple):
    time: float
    size: int
    path: Path


class SavedGains:
    def __init__(self) -> None:
        self._read: dict[_File, Message | None] = {}  # newest first. None is damaged, or another rig's
        self._read_for: object = None
        self._reading = threading.Lock()

    def listed(self, connection: Connection) -> Message:
        """The `gains`, newest first, and how many files are `unread` so far, or `unfit`."""
        present, status = gain_from_dict(connection.ask("get_gain")["gain"]), connection.ask("status")
        try:
            folder = Path(status["log"]["path"]).parent
            files = _files(folder, Path(status["rig"]).stem)
        except (OSError, TypeError):
            return {"gains": [], "unreadable": True}
        owner = os.path.relpath(os.path.realpath(status["rig"]), os.path.realpath(folder))
        with self._reading:
            rig = status["processes"], present.rig
            known, read = self._read if self._read_for == rig else {}, {}
            deadline = time.monotonic() + _READING_TIME
            for file in files:
                if file in known:
                    read[file] = known[file]
                elif time.monotonic() < deadline:
                    read[file] = _facts(file, present, status["period"], owner)
            self._read, self._read_for = read, rig
        # A gain is saved again each time that it is chosen. Its time is the first.
        gains = {facts["id"]: facts for facts in read.values() if facts}
        counts = {"unread": len(files) - len(read), "unfit": [*read.values()].count(None)}
        return counts | {"gains": sorted(gains.values(), key=lambda facts: -facts["time"])}

    def content(self, law: object) -> Message:
        """Of a gain that has been listed."""
        for file in (file for file, facts in self._read.items() if facts and facts["id"] == law):
            with suppress(Exception):
                if law_id(gain_from_dict(content := _content(file))) == law:
                    return content
        raise Refusal("that gain is no longer among the saved ones. Choose another from the list.")


def _files(folder: Path, rig: str) -> list[_File]:
    found, pattern = [], re.compile(re.escape(rig) + _AFTER_THE_RIG)
    for path in (folder / name for name in os.listdir(folder) if pattern.fullmatch(name)):
        with suppress(OSError):
            if path.is_file():
                found.append(_File(path.stat().st_mtime, path.stat().st_size, path))
    return sorted(found, reverse=True)


def _content(file: _File) -> Message:
    return dict(json.loads(read_text(file.path, "gain file", _LARGEST_FILE)))


def _facts(file: _File, present: Gain, period: float, owner: str) -> Message | None:
    with suppress(Exception):  # whatever is wrong with one file, the rest are listed
        gain = gain_from_dict(_content(file))
        ours, speed = (present.rig or {}) | {"file": owner}, gain.evidence.get("speed")
        theirs = {"forgotten": None} | (gain.rig or {})
        if (
            (gain.inputs, gain.outputs, gain.roles.held)
            == (present.inputs, present.outputs, present.roles.held)
            and same_period(gain.period or period, period)
            and all(theirs.get(key, value) == value for key, value in ours.items())
        ):
            facts = {"range": gain.learned_range, "speed": speed and float(speed), "time": file.time}
            kinds = {"adapted": gain.change is not None, "gentle": theirs.get("source") == "gentle"}
            return dict(plain(facts | kinds | {"id": law_id(gain)}))
    return None
