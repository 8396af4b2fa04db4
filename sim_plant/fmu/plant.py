"""An FMU as the server sees it.

The FMU's native code runs in a process of its own. So if it crashes or hangs, this one can still say what
happened, answer Ctrl-C, and remove the unpacked folder.
"""

import multiprocessing
import os
import shutil
import signal
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from protocol.arrays import Array
from protocol.errors import EtaloopError, Refusal
from sim_plant.fmu.archive import unpack
from sim_plant.fmu.instance import Instance
from sim_plant.fmu.variables import Choice
from sim_plant.models import Flaws
from sim_plant.plants import FlawedPlant

_TIME_TO_END = 2.0  # seconds


def _host(pipe: Any, path: Path, folder: Path, choice: Choice) -> None:
    """The FMU's process. It gives the channels and y(0), then answers each (u, period) with the next y."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent
    try:
        with closing(Instance(unpack(path, folder), folder, choice)) as fmu, suppress(EOFError, OSError):
            pipe.send((fmu.inputs, fmu.outputs, fmu.u0))
            while True:
                pipe.send(fmu.read())
                fmu.step(*pipe.recv())
    except EtaloopError as error:
        with suppress(OSError):
            pipe.send(error)
    finally:
        shutil.rmtree(folder, ignore_errors=True)  # the parent may have been killed


class FmuPlant(FlawedPlant):
    """With no period in `choice`, `set_period` must come before the first step."""

    def __init__(self, path: Path, choice: Choice, flaws: Flaws) -> None:
        self._path, self._period = path, choice.period
        try:
            self._folder = Path(tempfile.mkdtemp(prefix="etaloop-fmu-"))
        except OSError as error:
            raise Refusal(f"cannot unpack {path}: {error.strerror}. Set TMPDIR to another folder.") from None
        spawning = multiprocessing.get_context("spawn")
        self._pipe, theirs = spawning.Pipe()
        self._child = spawning.Process(target=_host, args=(theirs, path, self._folder, choice))
        # This keeps a user's own signal.py off the child's path, and off no other program's.
        with theirs, patch.dict(os.environ, PYTHONSAFEPATH="1"):
            self._child.start()
        try:
            self._inputs, self._outputs, u0 = self._receive()
            super().__init__(flaws, np.array(u0, dtype=float), len(self._outputs))
        except BaseException:
            self.close()
            raise

    def describe(self) -> str:
        step = f"{self._period:g} s" if self._period else "the daemon's period"
        inputs, outputs = (", ".join(map(str, each)) for each in (self._inputs, self._outputs))
        return f"  inputs: {inputs}\n  outputs: {outputs}\n  step: {step}"

    def set_period(self, period: float) -> None:
        # The serial protocol carries 0.01 as 0.0099999998, which a fixed-step solver may refuse.
        with np.errstate(over="ignore"):
            single = np.float32(period)
        self._period = float(str(single)) if float(single) == period else period

    def _limit(self, u: Any) -> Array:
        pairs = zip(self._inputs, super()._limit(u).tolist(), strict=True)
        return np.array([each.nearest(value) for each, value in pairs], dtype=float)

    @property
    def true(self) -> Array:
        """Once for each period."""
        return np.array(self._receive(), dtype=float)

    def _advance(self, u: Array) -> None:
        with suppress(OSError):  # `_receive` says why it has gone
            self._pipe.send((u.tolist(), self._period))

    def _receive(self) -> Any:
        try:
            reply = self._pipe.recv()
        except (EOFError, OSError):
            self._child.join()
            status = self._child.exitcode or 0
            how = f"crashed ({signal.strsignal(-status)})" if status < 0 else f"exited with status {status}"
            reply = Refusal(f"the FMU's code {how}. Try the model in the tool that exported it.")
        if isinstance(reply, EtaloopError):
            raise type(reply)(f"{self._path}: {reply}")
        return reply

    def close(self) -> None:
        try:
            self._pipe.close()
            self._child.join(_TIME_TO_END)
        finally:
            self._child.kill()
            self._child.join()
            shutil.rmtree(self._folder, ignore_errors=True)
