"""A software plant on a pseudo-terminal, served by a thread."""

import threading

from sim_plant.plants import FunctionPlant
from sim_plant.pty_transport import PtyTransport
from sim_plant.server import PlantServer


class SoftwareBoard:
    """Its outputs are the last input and its negative."""

    def __init__(self, link=None, clock="host", period=None, **faults):
        self.transport = PtyTransport(link, **faults)
        self.port = self.transport.address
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
