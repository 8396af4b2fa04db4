"""The options by which `ctl`, `watch` and `ui` find a daemon."""

from pathlib import Path
from typing import Annotated

from typer import Option

Endpoint = Annotated[str | None, Option(help="The daemon's control endpoint; else the only daemon's.")]
RigPath = Annotated[Path | None, Option("--rig", help="Find the daemon by its rig file.")]
SecretKey = Annotated[Path | None, Option(help="Your .key_secret file, for an encrypted socket.")]
DaemonKey = Annotated[Path | None, Option(help="The daemon's .key file, for an encrypted socket.")]
