"""The environment of a Python process that etaloop starts."""

import os
import sys


def child_environment() -> dict[str, str]:
    """A child finds the same packages as its parent, keeps BLAS to one thread, and leaves systemd alone."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path for path in sys.path if path)}
    environment |= dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment.pop("NOTIFY_SOCKET", None)
    return environment
