"""The options by which `ctl` and `watch` find a daemon."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from controller.runtime.client import REPLY_TIMEOUT, find_endpoint, request
from protocol.control_messages import Message
from protocol.sockets import load_client_keys

Endpoint = Annotated[str | None, Option(help="The daemon's control endpoint; else the only daemon's.")]
RigPath = Annotated[Path | None, Option("--rig", help="Find the daemon by its rig file.")]
SecretKey = Annotated[Path | None, Option(help="Your .key_secret file, for an encrypted socket.")]
DaemonKey = Annotated[Path | None, Option(help="The daemon's .key file, for an encrypted socket.")]


@dataclass(frozen=True)
class Connection:
    endpoint: str | None
    rig: Path | None
    secret_key: Path | None
    daemon_key: Path | None

    def ask(self, command: str, timeout: float = REPLY_TIMEOUT, **fields: Any) -> Message:
        keys = load_client_keys(self.secret_key, self.daemon_key)
        return request(find_endpoint(self.endpoint, self.rig), command, keys=keys, timeout=timeout, **fields)
