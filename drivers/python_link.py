"""The plant link to any hardware, through a user's Python file with `read()` and `write(u)`."""

import inspect
import os
import sys
import traceback
from numbers import Real
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np

from drivers.hosted.device import Device, Interrupted
from drivers.hosted.link import HostedLink
from drivers.link import DriverKeys, LinkError
from protocol.arrays import brief
from protocol.errors import BadInput
from protocol.files import read_text
from protocol.plant_messages import MAX_CHANNELS
from protocol.rig import Rig
from protocol.rig_file import PathText

_MAX_BYTES = 2**24
_LONGEST_CAUSE = 300  # characters of an exception's text
_SLOW_LOAD = 'Loading the file must end. Put a main loop under `if __name__ == "__main__":`.'
_SLOW_CALL = "Mend that, or raise plant.timeout if the hardware is that slow."


class PythonKeys(DriverKeys):
    file: PathText

    def resolve(self, rig: Rig) -> tuple[str, None]:
        path = os.path.abspath(rig.locate(self.file))
        _compiled(path)
        return path, None


def _compiled(path: str) -> CodeType:
    text = read_text(Path(path), "plant.file", _MAX_BYTES)
    try:
        return compile(text, path, "exec")
    except (SyntaxError, ValueError, RecursionError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        raise BadInput(f"{path}{line} is not valid Python: {getattr(error, 'msg', error)}") from None


class PythonDevice(Device):
    _outputs = 0  # as many as the first reading had

    def open(self) -> None:
        path = Path(self.settings.address)
        try:
            code = _compiled(str(path))
        except BadInput as error:
            raise LinkError(str(error)) from None
        os.chdir(path.parent)
        # Last, and under a name of its own, so that a board.py can import Adafruit's `board`.
        sys.path.append(str(path.parent))
        self._module = sys.modules["etaloop_plant_file"] = ModuleType("etaloop_plant_file")
        self._module.__file__, sys.argv = str(path), [str(path)]
        exec(code, vars(self._module))
        for name in ("read", "write"):
            if not callable(getattr(self._module, name, None)):
                raise LinkError(f"{path} has no function {name}. It must define read() and write(u).")

    def read(self) -> list[float]:
        reading = self._module.read()
        y = _numbers(reading)
        self._outputs = self._outputs or len(y)
        if not y or len(y) != self._outputs:
            wanted = f"{self._outputs} number(s), as at first" if self._outputs else "a list of numbers"
            raise LinkError(
                f"read() in {self.settings.address} returned {brief(reading)}. It must return {wanted}; "
                "math.nan marks a failed reading."
            )
        return y

    def write(self, u: list[float]) -> list[float]:
        result = self._module.write(list(u))
        if inspect.isawaitable(result) or inspect.isgenerator(result):
            raise LinkError(
                f"write(u) in {self.settings.address} is async or a generator, so calling it writes nothing. "
                "Make it a plain function, which may call asyncio.run."
            )
        return u

    def explain(self, error: BaseException) -> str:
        path = self.settings.address
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f"{path}, line {frames[-1].lineno}, in {frames[-1].name}" if frames else path
        if isinstance(error, Interrupted):
            remedy = _SLOW_LOAD if frames and frames[0].name == "<module>" else _SLOW_CALL
            return f"{where}, hung for {error}. {remedy}"
        cause = " ".join(traceback.format_exception_only(error)[-1].split())[:_LONGEST_CAUSE].rstrip(".")
        return f"{where}, raised {cause}. Check the hardware, and that code."


def _numbers(reading: Any) -> list[float]:
    """A number or a flat sequence of numbers, as floats. Empty for anything else."""
    plain = reading.tolist() if isinstance(reading, np.ndarray) else reading
    values = plain if isinstance(plain, list | tuple) else [plain]
    if len(values) > MAX_CHANNELS or not all(isinstance(v, Real) and not isinstance(v, bool) for v in values):
        return []
    return [float(value) for value in values]


class PythonLink(HostedLink):
    keys, device = PythonKeys, PythonDevice
