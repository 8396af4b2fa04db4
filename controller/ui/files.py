"""The files that the page takes and offers. The usual commands do the work, each in a process of its own.

In a thread it would share the interpreter with Stop.
"""

import base64
import json
import os
import re
import subprocess
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from controller.client import Connection
from protocol.children import RUN_MODULE, child_environment
from protocol.control_messages import Message
from protocol.errors import BadInput, Refusal

_DOWNLOADS = {"gain": "gain.json", "c": "c.zip", "pid": "pid.json", "report": "report.html"}
_LONGEST_READING, _LONGEST_WRITING = 60.0, 900.0  # seconds
_READING = threading.Lock()  # one file at a time, so that uploads cannot take every processor
_EDITED = "the rig file has changed since the daemon read it, and the limits here are the new ones"
_SAID = "said.txt"  # in a request's folder: a command's standard error, as far as it has come
_under_way: dict[Path, str] = {}  # what is being done in each download's folder


def _etaloop(
    folder: Path, command: str, *arguments: str | Path, longest: float = _LONGEST_WRITING
) -> Message:
    """The `text` that it prints, and its `warnings`."""
    try:
        with (folder / _SAID).open("wb") as errors:
            done = subprocess.run(
                [*RUN_MODULE, "controller.cli", *command.split(), *arguments],
                env=child_environment() | {"PYTHONIOENCODING": "utf-8"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
                timeout=longest,
            )
    except subprocess.TimeoutExpired:
        raise Refusal(f"that took over {longest:g} s. Run `etaloop {command}` in a terminal.") from None
    said = (folder / _SAID).read_text("utf-8", "replace")
    if done.returncode:
        reason = said.partition("etaloop: ")[2].strip()
        raise Refusal(reason or f"`etaloop {command}` failed. Try it in a terminal.")
    return {"text": done.stdout.decode(), "warnings": re.findall(r"(?m)^warning: (.*)", said)}


def download_stages() -> list[str]:
    """What each download is doing, with its command's latest line of progress."""
    stages = []
    for folder, doing in _under_way.copy().items():
        with suppress(OSError):
            said = (folder / _SAID).read_text("utf-8", "replace")
            lines = re.findall(r"(?m)^(?!warning: |wrote |etaloop: )(.+)\n", said)
            stages.append(f"{doing} ({lines[-1]})" if lines else doing)
    return stages


def follow_profile(connection: Connection, table: bytes, options: dict[str, str]) -> Message:
    """`options` has the file's `name`, `repeat`, `preview`, and perhaps a `decimal` mark and a `sheet`."""
    given = asdict(connection) | {key: options.get(key) for key in ("sheet", "decimal")}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in given.items() if value]
    flags += [f"--{flag}" for flag in ("repeat", "preview") if options.get(flag) == "true"]
    with _READING, tempfile.TemporaryDirectory() as folder:
        (upload := Path(folder, "upload")).write_bytes(table)
        try:
            return _etaloop(upload.parent, "ctl profile", upload, "--json", *flags, longest=_LONGEST_READING)
        except (Refusal, ValueError) as error:
            raise Refusal(str(error).replace(str(upload), options.get("name", "the file"))) from None


def download(connection: Connection, kind: str) -> Message:
    """A file's `name`, its `content` in base 64, and any `warnings` about it."""
    if kind not in _DOWNLOADS:
        raise BadInput(f"the downloads are {', '.join(_DOWNLOADS)}")
    if "outputs" not in (status := connection.ask("status")):
        raise Refusal("the plant has not answered yet")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, _DOWNLOADS[kind])
        try:
            warnings = _report(status, file) if kind == "report" else _gain(connection, status, kind, file)
        finally:
            _under_way.pop(file.parent, None)
        content = base64.b64encode(file.read_bytes()).decode()
    name = "-".join([Path(status["rig"]).stem, *([] if kind == "report" else _which_gain(status)), file.name])
    return {"name": name, "content": content, "warnings": warnings}


def _which_gain(status: Message) -> Iterator[str]:
    """Its source, its speed, and when it went in by the page's clock."""
    gain = status["gain"]
    yield gain["source"]
    if isinstance(speed := gain["evidence"].get("speed"), float):
        yield f"speed{speed:.2g}"
    if gain["tick"] is not None:
        minutes, seconds = divmod(round(gain["tick"] * status["period"]), 60)
        yield f"{minutes // 60}h{minutes % 60:02}m{seconds:02}s"


def _report(status: Message, file: Path) -> list[str]:
    if not status["log"]["path"]:
        raise Refusal(f"there is no log to report on: {status['log']['problem'] or 'none has been begun'}")
    log = _here(status["log"]["path"], "log")
    _under_way[file.parent] = f"Making the report from {os.path.getsize(log) / 1e6:,.1f} MB of log"
    return _etaloop(file.parent, "report", log, "--out", file)["warnings"]


def _gain(connection: Connection, status: Message, kind: str, file: Path) -> list[str]:
    if status["gain"]["source"] == "none":
        raise Refusal("there is no gain yet. Arm the rig, and let it learn.")
    (gain := file.with_name("gain.json")).write_text(json.dumps(connection.ask("get_gain")["gain"]))
    if kind == "gain":
        return []
    out = file.with_name("controller.c") if kind == "c" else file
    flags = "--rig", _here(status["rig"], "rig file"), "--format", kind
    _under_way[file.parent] = "Writing the C code" if kind == "c" else "Fitting a PID, and trying it out"
    done = _etaloop(file.parent, "export", gain, *flags, "--out", out)
    if kind == "c":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in sorted(file.parent.glob("*.[ch]")):
                archive.write(part, part.name)
    return [_EDITED] * status["rig_has_changed"] + done["warnings"]


def _here(path: str, what: str) -> str:
    if not os.access(path, os.R_OK):
        raise Refusal(
            f"this needs the daemon's {what}, and {path} cannot be read. Run `etaloop ui` on the daemon's "
            "machine, as its user."
        )
    return path
