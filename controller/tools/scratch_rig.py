"""Real etaloop processes in a temporary folder, for the demo and the benchmark."""

import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from controller.client import Connection, Unreachable
from controller.runtime.ipc.child import die_with_parent
from protocol.children import end_child, start_child
from protocol.control_messages import Message
from protocol.errors import EtaloopError

_PATIENCE = 120.0


class ScratchRig(ExitStack):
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
        self._running: set[subprocess.Popen[bytes]] = set()

    def start(self, *arguments: str, module: str = "controller.cli") -> subprocess.Popen[bytes]:
        tie = partial(die_with_parent, signal.SIGTERM)
        with (self.folder / "output.txt").open("ab") as log:
            process = start_child(module, *arguments, cwd=self.folder, stdout=log, stderr=log, preexec_fn=tie)
        self._running.add(process)
        self.callback(self.end, process)
        return process

    def start_daemon(
        self, rig_text: str, *flags: str, endpoint: str | None = None, name: str = "rig"
    ) -> subprocess.Popen[bytes]:
        """`rig_text` is a rig file without its [plant] and [control] tables."""
        plant = f'[plant]\ndriver = "zmq"\nendpoint = "{endpoint or self.plant_endpoint}"\ntimeout = 3.0\n'
        control = f'[control]\nendpoint = "{self.daemon.endpoint}"\n'
        (self.folder / f"{name}.toml").write_text(f"{rig_text}\n{plant}{control}", encoding="utf-8")
        return self.start("run", f"{name}.toml", *flags)

    def end(self, process: subprocess.Popen[bytes]) -> None:
        process.terminate()
        end_child(process, 10)
        self._running.discard(process)

    def check(self) -> None:
        if any(process.poll() is not None for process in self._running):
            raise EtaloopError(f"a process ended early:\n{(self.folder / 'output.txt').read_text()}")

    def wait_for_tick(self, tick: int) -> Message:
        return self.wait_until(lambda status: status["tick"] >= tick)

    def wait_until(self, condition: Callable[[Message], Any], patience: float = _PATIENCE) -> Message:
        """The first status of a connected daemon for which `condition` holds."""
        deadline = time.monotonic() + patience
        while time.monotonic() < deadline:
            self.check()
            with suppress(Unreachable):
                status = self.daemon.ask("status")
                if status["fault"]:
                    raise EtaloopError(f"the daemon faulted: {status['fault']}")
                if status["connected"] and condition(status):
                    return status
            time.sleep(0.05)
        raise EtaloopError(f"the daemon made no progress in {patience:g} s. Is the machine overloaded?")
