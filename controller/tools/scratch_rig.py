"""Real etaloop processes in a temporary folder, for the demo and the benchmark."""

import shutil
import signal
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from controller.client import Connection
from controller.tools.commands import Command, Commands
from protocol.control_messages import Message
from protocol.errors import EtaloopError


class ScratchRig(Commands):
    """Leaves no process and no file behind, even on Ctrl-C or SIGTERM."""

    def __init__(self) -> None:
        super().__init__()
        self.callback(
            signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler)
        )
        # A socket's path is short, so a deep TMPDIR will not do.
        parent = tempfile.gettempdir()
        self.folder = Path(tempfile.mkdtemp(prefix="etaloop-", dir=parent if len(parent) < 60 else "/tmp"))
        self.callback(shutil.rmtree, self.folder, ignore_errors=True)
        self.plant_endpoint = f"ipc://{self.folder}/plant.sock"
        self.daemon = Connection(f"ipc://{self.folder}/control.sock")

    def start_daemon(
        self, rig_text: str, *flags: str, endpoint: str | None = None, name: str = "rig"
    ) -> Command:
        """`rig_text` is a rig file without its [plant] and [control] tables."""
        plant = f'[plant]\ndriver = "zmq"\nendpoint = "{endpoint or self.plant_endpoint}"\ntimeout = 3.0\n'
        control = f'[control]\nendpoint = "{self.daemon.endpoint}"\n'
        (self.folder / f"{name}.toml").write_text(f"{rig_text}\n{plant}{control}", encoding="utf-8")
        return self.start("run", f"{name}.toml", *flags, cwd=self.folder)

    def wait_for_tick(self, tick: int) -> Message:
        return self.wait_until(lambda status: status["tick"] >= tick)

    def wait_until(self, condition: Callable[[Message], Any]) -> Message:
        """The first status of a connected daemon for which `condition` holds."""

        def fitting_status() -> Message | None:
            if (status := self.daemon.ask("status"))["fault"]:
                raise EtaloopError(f"the daemon faulted: {status['fault']}")
            return status if status["connected"] and condition(status) else None

        return self.wait_for(fitting_status)
