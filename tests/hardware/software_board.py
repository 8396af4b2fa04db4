"""A software plant on a pseudo-terminal, served by a thread."""

import tempfile
import threading
from pathlib import Path

from protocol.serial_messages import VERSION, Identity
from sim_plant.plants import FunctionPlant
from sim_plant.pty_transport import LineFaults, PtyTransport
from sim_plant.server import PlantServer


class SoftwareBoard:
    """Its outputs are the last input and its negative."""

    def __init__(self, clock="host", period=None, **faults):
        self._folder, own_clock = tempfile.TemporaryDirectory(), clock == "plant"
        self.port = f"{self._folder.name}/port"
        identity = Identity(VERSION, 1, 2, own_clock, period or 0.0)
        self.transport = PtyTransport(identity, Path(self.port), LineFaults(**faults))
        self.applied = []
        self._server = PlantServer(FunctionPlant(self._advance, 1, [0, 0]), self.transport, clock, period)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._serving = True

    def _advance(self, u):
        self.applied.append(float(u[0]))
        return [u[0], -u[0]]

    def _serve(self):
        while self._serving:
            self._server.turn()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._serving = False
        self._thread.join()
        self.transport.close()
        self._folder.cleanup()
