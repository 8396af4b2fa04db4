"""The only processes that the page starts: the daemon, and a simulated plant. Neither outlives it."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from controller.client import Connection, find_endpoint
from controller.tools.commands import Command, Commands
from protocol.control_messages import Message
from protocol.endpoints import resolve_endpoint
from protocol.errors import EtaloopError, Refusal
from protocol.rig import Rig
from protocol.sockets import is_listening
from sim_plant.rigs import RIGS, SimRig

# A rig file names a simulated rig by its endpoint. One that falls over could not wait to be armed.
SIMULATED = {f"ipc://simulated-{name}.sock": rig for name, rig in RIGS.items() if not rig.start_pid}
_TICKS_PER_SECOND = 150  # to which a slow simulated rig is sped up
_PATIENCE = 60.0  # seconds, to start


def simulated(rig: Rig) -> SimRig | None:
    return SIMULATED.get(str(getattr(rig.file.plant, "endpoint", "")))


class Launcher:
    def __init__(self) -> None:
        self._commands = Commands()
        self._daemon: Command | None = None
        self._parent = ThreadPoolExecutor(1)  # a child is tied to the thread that started it

    def _start(self, *arguments: object) -> Command:
        return self._parent.submit(self._commands.start, *arguments).result()

    def _wait_for(self, is_ready: Callable[[], object]) -> None:
        try:
            self._commands.wait_for(is_ready, _PATIENCE)
        except EtaloopError as error:
            self._commands.close()
            raise Refusal(f"it did not start, as {error}") from None

    @property
    def ending(self) -> str | None:
        """How the daemon ended, if it has."""
        daemon = self._daemon
        return daemon.last_words if daemon and daemon.process.poll() is not None else None

    def end_of(self, pid: int | None) -> Message | None:
        """If that process was its daemon and has ended: the last `words`, and whether the plant `is_safe`."""
        if not (daemon := self._daemon) or daemon.process.pid != pid or daemon.process.poll() is None:
            return None
        return {"words": daemon.last_words, "is_safe": daemon.process.returncode == 0}

    def play(self, rig: SimRig, period: float, folder: Path) -> str:
        """The plant's endpoint."""
        endpoint = resolve_endpoint("the folder", f"ipc://simulated-{rig.name}.sock", folder)
        path, speed_up = Path(endpoint.removeprefix("ipc://")), max(_TICKS_PER_SECOND * period, 1)
        if not is_listening(path):
            flags = "--endpoint", endpoint, "--period", period, "--speed-up", speed_up
            self.end()
            self._start("plant", rig.name, *flags)
            self._wait_for(lambda: is_listening(path))
        return endpoint

    def run(self, rig: Rig, connection: Connection) -> Connection:
        """Start the daemon, idle, and return once it has met the plant."""
        self.end()
        path, flags = rig.folder / rig.path.name, []
        if played := simulated(rig):
            self.play(played, rig.period, rig.folder)
            flags = ["--lockstep"]
        self._daemon = self._start("run", path, *flags)
        self._wait_for(lambda: replace(connection, endpoint=None, rig=path).ask("status")["connected"])
        with suppress(OSError):
            print(f"Started {rig.path}. Ctrl-C now stops the rig, and ends its daemon.", flush=True)
        return replace(connection, endpoint=find_endpoint(rig=path))

    def end(self) -> bool:
        """False if a daemon could not leave the rig safe."""
        daemon = self._daemon if self.ending is None else None
        self._commands.close()
        if daemon:
            with suppress(OSError):  # the terminal may be gone
                print(f"The daemon has ended: {daemon.last_words}", file=sys.stderr, flush=True)
        return not (daemon and daemon.process.returncode)
