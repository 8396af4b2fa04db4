"""The only processes that the page starts: the daemon, and a simulated plant. Neither outlives it."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from controller.client import Connection, Unreachable, find_endpoint
from controller.runtime.ipc.child import die_with_parent
from protocol.children import end_child, start_child
from protocol.endpoints import resolve_endpoint
from protocol.errors import Refusal
from protocol.rig import Rig
from protocol.sockets import is_listening
from sim_plant.rigs import RIGS, SimRig

# A rig file names a simulated rig by its endpoint. One that falls over could not wait to be armed.
SIMULATED = {f"ipc://simulated-{name}.sock": rig for name, rig in RIGS.items() if not rig.start_pid}
_TICKS_PER_SECOND = 150  # to which a slow simulated rig is sped up
_PATIENCE = 60.0  # seconds, to start or to end


def simulated(rig: Rig) -> SimRig | None:
    return SIMULATED.get(str(getattr(rig.file.plant, "endpoint", "")))


class _Command:
    def __init__(self, processors: set[int], *arguments: object) -> None:
        def tie() -> None:
            die_with_parent(signal.SIGTERM)
            os.sched_setaffinity(0, processors)  # the page keeps off the processor of a loop that it has seen

        self._output = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        streams = {"stdout": self._output, "stderr": subprocess.STDOUT}
        self.process = start_child("controller.cli", *arguments, preexec_fn=tie, **streams)

    @property
    def last_words(self) -> str:
        file = self._output.fileno()
        text = os.pread(file, 4096, max(os.fstat(file).st_size - 4096, 0)).decode(errors="replace").strip()
        return text.rpartition("etaloop: " if "etaloop: " in text else "\n")[2]

    def wait_until(self, is_ready: Callable[[], object]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(Unreachable):
                if is_ready():
                    return
            time.sleep(0.05)
        self.end()
        raise Refusal(f"it did not start: {self.last_words}")

    def end(self) -> None:
        self.process.terminate()
        end_child(self.process, _PATIENCE)


class Launcher:
    def __init__(self) -> None:
        self._plant: _Command | None = None
        self._daemon: _Command | None = None
        self._processors = os.sched_getaffinity(0)
        self._parent = ThreadPoolExecutor(1)  # a child is tied to the thread that started it

    def _start(self, *arguments: object) -> _Command:
        return self._parent.submit(_Command, self._processors, *arguments).result()

    @property
    def ending(self) -> str | None:
        """How the daemon ended, if it has."""
        daemon = self._daemon
        return daemon.last_words if daemon and daemon.process.poll() is not None else None

    def play(self, rig: SimRig, period: float, folder: Path) -> str:
        """The plant's endpoint."""
        endpoint = resolve_endpoint("the folder", f"ipc://simulated-{rig.name}.sock", folder)
        path, speed_up = Path(endpoint.removeprefix("ipc://")), max(_TICKS_PER_SECOND * period, 1)
        if not is_listening(path):
            flags = "--endpoint", endpoint, "--period", period, "--speed-up", speed_up
            self._plant = self._start("plant", rig.name, *flags)
            self._plant.wait_until(lambda: is_listening(path))
        return endpoint

    def run(self, rig: Rig, connection: Connection) -> Connection:
        """Start the daemon, idle, and return once it has met the plant."""
        self.end()
        path, flags = rig.folder / rig.path.name, []
        if played := simulated(rig):
            self.play(played, rig.period, rig.folder)
            flags = ["--lockstep"]
        self._daemon = self._start("run", path, *flags)
        self._daemon.wait_until(
            lambda: replace(connection, endpoint=None, rig=path).ask("status")["connected"]
        )
        with suppress(OSError):
            print(f"Started {rig.path}. Ctrl-C now stops the rig, and ends its daemon.", flush=True)
        return replace(connection, endpoint=find_endpoint(rig=path))

    def end(self) -> bool:
        """False if a daemon could not leave the rig safe. It goes first, since the plant must answer it."""
        daemon = self._daemon if self.ending is None else None
        if daemon:
            daemon.end()
            with suppress(OSError):  # the terminal may be gone
                print(f"The daemon has ended: {self.ending}", file=sys.stderr, flush=True)
        if self._plant:
            self._plant.end()
        return not (daemon and daemon.process.returncode)
