"""An FMU as the server sees it.

The FMU's native code runs in a process of its own. So if it crashes or hangs, this one can still say what
happened, answer Ctrl-C, and remove the unpacked folder.
"""

import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from protocol.arrays import Array
from protocol.environment import child_environment
from protocol.errors import EtaloopError, Refusal
from sim_plant.fmu.variables import Choice, Signals
from sim_plant.models import load_flaws
from sim_plant.plants import FlawedPlant

_TIME_TO_END = 2.0  # seconds


class FmuProcess:
    """Answers the choice with the signals and y(0), and then each (u, period) with the next y."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._folder = tempfile.mkdtemp(prefix="etaloop-fmu-")
        except OSError as error:
            raise Refusal(f"cannot unpack {path}: {error.strerror}. Set TMPDIR to another folder.") from None
        # -P keeps a user's own protocol.py off the path. A new session leaves Ctrl-C to this process.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", "sim_plant.fmu.child", path, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=child_environment(),
            start_new_session=True,
        )
        assert self._child.stdin and self._child.stdout
        self._requests, self._replies = self._child.stdin, self._child.stdout

    def send(self, request: Any) -> None:
        with suppress(OSError):  # `receive` says why it has gone
            pickle.dump(request, self._requests)
            self._requests.flush()

    def receive(self) -> Any:
        try:
            reply = pickle.load(self._replies)
        except (EOFError, pickle.UnpicklingError):
            status = self._child.wait()
            how = f"crashed ({signal.strsignal(-status)})" if status < 0 else f"exited with status {status}"
            reply = Refusal(f"the FMU's code {how}. Try the model in the tool that exported it.")
        if isinstance(reply, EtaloopError):
            raise type(reply)(f"{self.path}: {reply}")
        return reply

    def close(self) -> None:
        try:
            with suppress(OSError):
                self._requests.close()
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(_TIME_TO_END)
        finally:
            self._child.kill()
            self._child.wait()
            self._replies.close()
            shutil.rmtree(self._folder, ignore_errors=True)


class FmuPlant(FlawedPlant):
    """`flaws` has the keys of a model file. `set_period` must come before the first step."""

    def __init__(self, process: FmuProcess, choice: Choice, flaws: dict[str, Any]) -> None:
        self._process, self._period = process, choice.period
        process.send(choice)
        self.signals: Signals = process.receive()
        inputs, outputs = self.signals.inputs, self.signals.outputs
        super().__init__(load_flaws(flaws, len(inputs), len(outputs)), np.array(self.signals.u0, dtype=float))

    def describe(self) -> str:
        step = f"{self._period:g} s" if self._period else "the daemon's period"
        inputs, outputs = (", ".join(map(str, each)) for each in (self.signals.inputs, self.signals.outputs))
        return f"  inputs: {inputs}\n  outputs: {outputs}\n  step: {step}"

    def set_period(self, period: float) -> None:
        # The serial protocol carries 0.01 as 0.0099999998, which a fixed-step solver may refuse.
        with np.errstate(over="ignore"):
            single = np.float32(period)
        self._period = float(str(single)) if float(single) == period else period

    def _limit(self, u: list[float]) -> Array:
        pairs = zip(self.signals.inputs, super()._limit(u).tolist(), strict=True)
        return np.array([each.nearest(value) for each, value in pairs], dtype=float)

    def _sense(self) -> Array:
        return np.array(self._process.receive(), dtype=float)

    def _advance(self, u: Array) -> None:
        self._process.send((u.tolist(), self._period))
