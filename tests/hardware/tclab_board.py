"""The `tclab` package's simulator behind a pseudo-terminal, answering as firmware 2.0.1 does."""

import random
import re

from tclab import TCLabModel

from tests.hardware.terminal import Terminal


class TCLabBoard(Terminal):
    """Time moves on by one period each time that heater 2 is set."""

    def __init__(self, link, period=5.0, baud=115200, seed=1):
        super().__init__(link)
        random.seed(seed)  # the simulator draws its noise from the global generator
        self.model = TCLabModel(synced=False)
        self.model.tlast = 0.0
        self.commands = []
        self.history = []  # (T1, T2, Q1, Q2) of each period, the temperatures without noise
        self.tamper = lambda command, reply: reply
        self._period, self._baud = period, baud
        self._unfinished = b""

    @property
    def heaters(self):
        return self.model.Q1(), self.model.Q2()

    def restart(self):
        self.model.Q1(0)
        self.model.Q2(0)

    def turn(self):
        *lines, self._unfinished = re.split(
            b"[\r\n]", self._unfinished + self.at_baud(self._baud, self.read(0.01))
        )
        for line in lines:
            command, _, value = line.split(b"\0")[0].decode("latin-1").upper().partition(" ")
            if command:
                self.commands.append(command)
                reply = f"{self._obey(command, value)}\r\n".encode("latin-1", "replace")
                self.write(self.at_baud(self._baud, self.tamper(command, reply)))

    def _obey(self, command, value):
        model = self.model
        if command == "VER":
            return "TCLab Firmware 2.0.1 Arduino Leonardo/Micro"
        if command in ("T1", "T2"):
            return f"{getattr(model, command):.3f}"
        if command in ("R1", "R2"):
            return f"{self.heaters[command == 'R2']:.3f}"
        if command in ("Q1", "Q2"):
            power = getattr(model, command)(float(value))
            if command == "Q2":
                self.history.append((model._T1, model._T2, *self.heaters))
                model.update(len(self.history) * self._period)
            return f"{power:.3f}"
        self.restart()
        return {"A": "Start", "X": "Stop"}.get(command, command)
