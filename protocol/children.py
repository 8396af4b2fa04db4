"""Starting one of etaloop's modules as a process of its own, and ending it."""

import os
import subprocess
import sys
from contextlib import suppress
from typing import Any

RUN_MODULE = (sys.executable, "-P", "-m")  # -P keeps a user's own protocol.py off the path


def child_environment() -> dict[str, str]:
    """A child finds the same packages as its parent, keeps BLAS to one thread, and leaves systemd alone."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path for path in sys.path if path)}
    environment |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment.pop("NOTIFY_SOCKET", None)
    return environment


def start_child(module: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
    """`options` are Popen's. A session of its own keeps Ctrl-Z from freezing it together with its parent."""
    options.setdefault("env", child_environment())
    command = [*RUN_MODULE, module, *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)


def end_child(process: subprocess.Popen[bytes], grace: float, patience: float = 2.0) -> None:
    """Give it `grace` seconds to leave, and then `patience` seconds to die."""
    for seconds in (grace, patience):
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
        process.kill()
